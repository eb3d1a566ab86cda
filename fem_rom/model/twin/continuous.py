"""The continuous-time system that a discrete one samples.

With the inputs held over each step, ẋ = A_c x + B_c u has the discrete system's outputs at the end of each step. So
[A_c, B_c] is a matrix logarithm. Modes that vanish within a step, or change their sign in each, have none. Those are
Dirichlet values, constraints, and the ringing of the Crank-Nicolson scheme, and they are taken to settle at once.
"""

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.errors import FemRomError
from fem_rom.model.twin.state_space import AffineStateSpace

_VANISHED = 1e-9  # the share of a mode that one step may leave for it to settle at once
_ON_AXIS = 1e-6  # the angle within which an eigenvalue counts as negative


def continuous_form(system: AffineStateSpace) -> AffineStateSpace:
    """Return the continuous-time system, whose `A`, `B` and `f` give the rate of change of the states."""
    A, (scales, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
    loads, C = np.column_stack([system.B, system.f]) / scales[:, None], system.C * scales

    def has_logarithm(real: complex, imaginary: float = 0.0) -> bool:
        value = real + 1j * imaginary
        return bool(abs(value) > _VANISHED and abs(np.angle(value)) < np.pi - _ON_AXIS)

    T, Z, count = scipy.linalg.schur(A, sort=has_logarithm)
    slow, fast = T[:count, :count], T[count:, count:]
    if abs(np.linalg.eigvals(fast)).max(initial=0) >= 1:
        raise FemRomError("This loop has a mode that changes its sign in each step for ever, and no continuous form.")
    # Sylvester's equation parts the two sets of modes.
    coupling = (
        scipy.linalg.solve_sylvester(slow, -fast, -T[:count, count:]) if slow.size and fast.size else T[:count, count:]
    )
    to_slow, to_fast = Z[:, :count].conj().T - coupling @ Z[:, count:].conj().T, Z[:, count:].conj().T
    seen_slow, seen_fast = C @ Z[:, :count], C @ (Z[:, :count] @ coupling + Z[:, count:])
    pushes = to_slow @ loads
    # The discrete outputs read the states before a step, and the continuous ones those after it.
    seen_after = np.linalg.solve(slow.T, seen_slow.T).T
    direct = np.column_stack([system.D, system.d]) - seen_after @ pushes
    direct += seen_fast @ np.linalg.solve(np.eye(len(fast)) - fast, to_fast @ loads)
    rates = scipy.linalg.logm(slow) / system.dt if count else slow
    # ∫ exp(A_c s) ds over a step is what takes B_c to B. It is regular even for a mode that does not decay.
    integral = scipy.linalg.expm(system.dt * np.block([[rates, np.eye(count)], [np.zeros((count, 2 * count))]]))
    inflow = np.linalg.solve(integral[:count, count:], pushes)
    x0 = to_slow @ (system.x0 / scales)
    return AffineStateSpace(
        rates, inflow[:, :-1], seen_after, direct[:, :-1], inflow[:, -1], direct[:, -1], x0, system.dt
    )
