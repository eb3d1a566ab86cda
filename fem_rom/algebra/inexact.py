"""What interpolating a problem's coefficients does to its solution."""

import logging
from collections.abc import Callable

import numpy as np

from fem_rom.algebra.factorization import Factorization
from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)

FIRST_ACCURACY = 2e-2
"""The share of tol to which coefficients are interpolated at first."""
ALLOWED = 0.1, 0.3
"""The share of tol that their effect may always take; and the most, where the reduction has left that much."""
_SAFETY = 4.0  # on the effect, which is measured at few points
_SEARCH = 200  # points among which the worst interpolated is taken
_ROUGH = 6  # points where the interpolation has not converged, so that its error says little of its effect


type Measure = Callable[[Array, Array, Array], float]
"""Takes a point, its solution and a change of that, to a relative error."""


class TooCoarseError(FemRomError):
    """The coefficients must be interpolated again, to the accuracy that is its argument."""


def first_effect(factors: Factorization, tol: float) -> float:
    """The effect where the coefficients are furthest off, found before anything is built on them. Collective."""
    system = factors.system
    if not (truth := system.truth):
        return 0.0
    points = system.box.sample(_SEARCH, np.random.default_rng(3))
    worst = points[np.argsort(-truth.errors(points))[: _ROUGH if truth.shortfall else 1]]
    return effect(factors, worst, None, ALLOWED[0] * tol)


def effect(
    factors: Factorization, points: Array, floors: Array | None, allowed: float, also: Measure | None = None
) -> float:
    """The relative error to claim for the interpolation, from the true form at (P, s) points. Collective.

    With `floors` it is that of the worst field, and otherwise that of the whole vector. Raises if it is more than
    `allowed`.
    """
    system, truth, largest = factors.system, factors.system.truth, 0.0
    assert truth is not None
    for point in points:
        x = factors.solution(point, may_keep=True)[None]
        change = factors.solve(truth.residual(point, x) - system.residual(point, x))
        changes, sizes = system.unknowns.field_norms(np.vstack([change, x]))
        if floors is None:
            changes, sizes = np.linalg.norm(changes), np.linalg.norm(sizes) or np.inf
        largest = max(largest, _SAFETY * float(np.max(changes / np.maximum(sizes, 0 if floors is None else floors))))
        largest = max(largest, _SAFETY * also(point, x[0], change[0]) if also else 0)
        logger.debug("at %s: interpolation adds up to %.1e", system.box.describe(point), largest)
    if largest > allowed and truth.shortfall:
        raise ConvergenceError(f"{truth.shortfall} Its effect on the solution is up to {largest:.0e}.")
    if largest > allowed and not truth.is_finest:
        raise TooCoarseError(truth.accuracy * allowed / largest / 10)
    return largest
