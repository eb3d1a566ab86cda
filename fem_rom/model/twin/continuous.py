"""The continuous-time system that a discrete one samples.

With the inputs held over each step, ẋ = A_c x + B_c u has the discrete system's outputs at the end of each step. So
[A_c, B_c] is a matrix logarithm. Two kinds of mode have no real one:

- Those that vanish within a step, as for Dirichlet values and constraints. They are taken to settle at once.
- Those that change their sign in each step, as the Crank-Nicolson scheme's ringing does. Each becomes a pair of states
  that turns by half a circle in a step.
"""

from dataclasses import replace

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.errors import FemRomError
from fem_rom.model.twin.linear_system import AffineStateSpace
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array

_VANISHED = 1e-6  # the share of a mode that one step may leave for it to settle at once
_ON_AXIS = 1e-3  # the angle within which an eigenvalue counts as negative
_DELAYED = 1e-4  # the share of an output's response that may be lost with the modes that vanish


def continuous_form(system: AffineStateSpace, inputs: Box) -> AffineStateSpace:
    """Return the continuous-time form of a discrete system."""
    slow, vanishing = system.parted(lambda value: abs(value) > _VANISHED)
    if (_early_response(vanishing, inputs) > _DELAYED * _early_response(system, inputs)).any():
        raise FemRomError(
            "This loop has no continuous form, since an output depends on an earlier step through a pure delay."
        )
    plain, ringing = (slow + vanishing.settled(0)).parted(lambda value: abs(np.angle(value)) < np.pi - _ON_AXIS)
    identity, decay = np.eye(ringing.order), _logarithm(-ringing.A)
    turning = np.block([[decay, -np.pi * identity], [np.pi * identity, decay]])
    unseen = replace(ringing, B=0 * ringing.B, C=0 * ringing.C, f=0 * ringing.f, x0=0 * ringing.x0)
    return _with_rates(plain + ringing + unseen, scipy.linalg.block_diag(_logarithm(plain.A), turning) / system.dt)


def _logarithm(A: Array) -> Array:
    if not A.size:
        return A
    logarithm = scipy.linalg.logm(A)
    return logarithm if np.iscomplexobj(A) else logarithm.real


def _early_response(system: AffineStateSpace, inputs: Box, steps: int = 16) -> Array:
    """Return for each output the size of its first responses to the inputs, the constant load and the first state."""
    states, sizes = np.column_stack([system.B * inputs.width, system.f, system.x0]), abs(system.D) @ inputs.width
    for _ in range(steps):
        sizes, states = sizes + abs(system.C @ states).sum(axis=1), system.A @ states
    return sizes


def _with_rates(system: AffineStateSpace, rates: Array) -> AffineStateSpace:
    """Return the continuous system with the matrix `rates`, whose exponential over a step is the discrete one's."""
    count, system = system.order, replace(system, is_continuous=True)
    if not count:
        return system
    # The discrete outputs read the states before a step, and the continuous ones those after it.
    C = np.linalg.solve(system.A.T, system.C.T).T
    # ∫ exp(A_c s) ds over a step is what takes B_c to B. It is regular even for a mode that does not decay.
    integral = scipy.linalg.expm(system.dt * np.block([[rates, np.eye(count)], [np.zeros((count, 2 * count))]]))
    return system.rewritten(rates, np.linalg.solve(integral[:count, count:], system.loads), C, -C @ system.loads)
