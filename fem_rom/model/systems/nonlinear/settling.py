"""The steady state of a nonlinear time loop, and how fast the loop returns to it.

The steady states z are a fixed point of the step Φ. They are found by pseudo-transient continuation (Kelley and Keyes,
SIAM J. Numer. Anal. 35, 1998): implicit Euler steps of dz/dk = Φ(z) - z, which span more and more steps k of the loop.
So where there are several steady states, the search ends as a rule in the one that a run tends to.
"""

from collections.abc import Callable

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.loop import LinearStep
from fem_rom.model.systems.transition import DOUBLINGS, doubled, random_rows
from fem_rom.runtime.arrays import Array

_MOST_MOVES = 120
_LINEAR, _TRUSTED = 0.1, 0.4  # a move is lengthened, or at least taken, if it needs less than this share as correction
_SHORTEST, _LONGEST = 2.0**-4, 2.0 ** (DOUBLINGS + 8)  # the steps that a move spans
_SETTLED = 1e-8  # the relative size of the last move. Newton's method leaves about its square.
_FORGOTTEN = 0.05  # the share of a change that is left when the loop has settled


def fixed_point(step_from: Callable[[Array], LinearStep], states: Array, floor: float) -> LinearStep | None:
    """Return the step from the stable steady state that some (N,) states lead to, or None if none is found.

    `floor` is the norm below which a change of the solution is no longer relative to it.
    """
    step, span, count = step_from(states), 1.0, len(states)
    for _ in range(_MOST_MOVES):
        gains, size = step.y_slopes[:count], max(float(np.linalg.norm(step.y)), floor)
        try:
            inverse = np.linalg.inv((1 + 1 / span) * np.eye(count) - step.after_slopes[:count])
            moved = step_from(step.states + (move := (step.after - step.states) @ inverse))
            correction = (moved.after - moved.states - move / span) @ inverse
            length, error = (float(np.linalg.norm(own @ gains)) for own in (move, correction))
        except (FemRomError, np.linalg.LinAlgError):
            length, error = 0.0, np.inf
        if not error <= (allowed := max(length, _SETTLED * size)) * _TRUSTED:
            if (span := span / 4) < _SHORTEST:
                return None
        elif span == _LONGEST and length <= _SETTLED * size:
            return moved if _is_stable(moved) else None
        else:
            step, span = moved, min(span * (16 if error <= _LINEAR * allowed else 2), _LONGEST)
    return None


def _is_stable(step: LinearStep) -> bool:
    """Tell whether a random disturbance of a steady state dies away."""
    count = len(step.states)
    powers = doubled(step.after_slopes[:count], step.y_slopes[:count], random_rows(count))
    return any(has_died for _, has_died in powers)


def steady_slopes(step: LinearStep) -> Array:
    """Return the (S, N) derivatives of a steady state by the axes of its frame, from the step that it makes."""
    advance, pushes = np.split(step.after_slopes, [len(step.states)])
    return np.linalg.solve(np.eye(len(advance)) - advance.T, pushes.T).T


def steps_to_settle(step: LinearStep) -> float:
    """Return about the steps in which a steady state follows a small change of the axes that `step` has slopes for."""
    count, slopes = len(step.states), steady_slopes(step)
    gains, steps, power, span = step.y_slopes[:count], 0, step.after_slopes[:count], 1
    allowed = _FORGOTTEN * np.linalg.norm(slopes @ gains + step.y_slopes[count:], axis=1)
    while (np.linalg.norm(slopes @ gains, axis=1) > allowed).any():
        if steps > 2**DOUBLINGS:
            return np.inf
        slopes, steps = slopes @ power, steps + span
        if steps >= 8 * span:
            power, span = power @ power, 2 * span
    return steps
