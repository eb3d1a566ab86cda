"""Balanced truncation of a discrete linear system, by the square-root method.

It keeps the states that are both easy to reach from the inputs and easy to see in the outputs (Moore, IEEE Trans.
Autom. Control 26, 1981). Twice the sum of the Hankel singular values that are dropped bounds the error of the
frequency response.
"""

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.transition import DOUBLINGS
from fem_rom.model.twin.state_space import AffineStateSpace
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array, positive

_NEGLIGIBLE = 1e-13  # the share of a Gramian's factor, or of the largest Hankel singular value, that is rounding


def truncated(system: AffineStateSpace, order: int, inputs: Box) -> AffineStateSpace:
    """Return a system with at most `order` states, of which one is left for any constant terms.

    Each input counts by its range, and each output against its own response. The states are measured from the steady
    state that is nearest to the first one. What is left of the first state counts as one more input.
    """
    A, B, C = system.A, system.B * inputs.width, system.C
    reach = _gramian_factor(A, B)
    with np.errstate(all="ignore"):
        # A state that nothing changes, such as a constant strain, is steady as it is.
        steady = np.linalg.lstsq(np.eye(len(A)) - A, np.column_stack([B, A @ system.x0 + system.f - system.x0]))[0]
    gains, drift = steady[:, :-1], steady[:, -1]
    shares = np.linalg.lstsq(gains, -drift)[0].real
    left, resting = -drift - gains @ shares, shares * inputs.width
    if np.linalg.norm(left) > _NEGLIGIBLE**0.75 * np.linalg.norm(drift):
        reach = _gramian_factor(A, np.column_stack([B, left - A @ left]))
    weights = 1 / positive(np.linalg.norm(C @ reach, axis=1))
    sight = _gramian_factor(A.conj().T, (C * np.where(np.linalg.norm(C @ reach, axis=1), weights, 0)[:, None]).conj().T)
    U, values, Vh = np.linalg.svd(sight.conj().T @ reach, full_matrices=False)
    # The inputs `resting` hold the state x0 - left. Only the rest of the state and of the inputs are truncated.
    offset = C @ (system.x0 - left) + system.d
    has_constants = bool(resting.any() or offset.any())
    count = min(order - has_constants, int((values > _NEGLIGIBLE * values.max(initial=0)).sum()))
    scales = values[:count] ** -0.5
    test, trial = (sight @ U[:, :count] * scales).conj().T, reach @ Vh[:count].conj().T * scales
    B = test @ system.B
    return AffineStateSpace(test @ A @ trial, B, C @ trial, system.D, -B @ resting, offset, test @ left, system.dt)


def _gramian_factor(A: Array, B: Array) -> Array:
    """Return Z with Z Zᴴ = Σ_k A^k B Bᴴ (Aᴴ)^k, by doubling the sum's terms (Smith, SIAM J. Appl. Math. 16, 1968)."""
    factor = B
    for _ in range(DOUBLINGS + 4):
        with np.errstate(all="ignore"):
            later, A = A @ factor, A @ A
        if not np.isfinite(later).all():
            break
        if np.linalg.norm(later) <= _NEGLIGIBLE * np.linalg.norm(factor):
            return factor
        factor = np.linalg.qr(np.hstack([factor, later]).conj().T, mode="r").conj().T
    raise FemRomError("Balanced truncation needs a loop that decays, and this one does not. Leave out order.")
