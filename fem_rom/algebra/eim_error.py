"""The error that empirical interpolation (EIM) of a problem's coefficients causes in its solution."""

import logging
from collections.abc import Callable

import numpy as np

from fem_rom.algebra.affine.eim import EimApproximation
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.solvers.operator import MEASURED
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.parameters.features import mixed_with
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
    """The coefficients must be approximated again, to the accuracy that is the exception's argument."""


def first_effect(solver: Solver, tol: float) -> float:
    """Measure the EIM error where the coefficients are furthest off, before a basis is built. Collective."""
    return effect(solver, worst_points(solver.system), None, ALLOWED[0] * tol) if solver.system.eim else 0.0


def worst_points(system: AffineSystem) -> Array:
    """Return the points at which the interpolated coefficients are furthest off. Collective."""
    assert system.eim
    rng, features = np.random.default_rng(3), system.eim.features
    points = system.box.sample(_SEARCH, rng)
    points = np.vstack([points, features, mixed_with(features, points, rng)])
    return points[np.argsort(-system.eim.errors(points))[: _ROUGH if system.eim.shortfall else 1]]


def effect(solver: Solver, points: Array, floors: Array | None, allowed: float, also: Measure | None = None) -> float:
    """Estimate the solution's relative error from EIM, by the true form's residual at (P, s) points. Collective.

    With `floors` it is that of the worst field, and otherwise that of the whole vector. Raises if it is more than
    `allowed`.
    """
    system, eim, largest = solver.system, solver.system.eim, 0.0
    assert eim is not None
    for point in points:
        x = solver.solution(point, may_keep=True)[None]
        change = solver.solve(eim.residual(point, x) - system.residual(point, x), MEASURED)
        changes, sizes = system.unknowns.field_norms(np.vstack([change, x]))
        if floors is None:
            changes, sizes = np.linalg.norm(changes), np.linalg.norm(sizes) or np.inf
        largest = max(largest, float(np.max(changes / np.maximum(sizes, 0 if floors is None else floors))))
        largest = max(largest, also(point, x[0], change[0]) if also else 0)
        logger.debug("at %s: interpolation adds %.1e", system.box.describe(point), largest)
    return reported_effect(eim, largest, allowed)


def reported_effect(eim: EimApproximation, measured: float, allowed: float) -> float:
    """Return a measured EIM error times a safety factor. Raise if that is more than `allowed`."""
    largest = _SAFETY * measured
    if largest > allowed and eim.shortfall:
        raise ConvergenceError(f"{eim.shortfall} Its effect on the solution is up to {largest:.0e}.")
    if largest > allowed and not eim.is_finest:
        raise TooCoarseError(eim.accuracy * allowed / largest / 10)
    return largest
