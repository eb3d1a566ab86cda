"""Errors of a steady model that no residual shows: its true error, and the effects of rounding and interpolation."""

from collections.abc import Callable

import numpy as np

from fem_rom.algebra.affine.matrices import ROUNDING
from fem_rom.algebra.eim_error import ALLOWED, effect
from fem_rom.algebra.solvers.operator import MEASURED
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.quantities import Quantity
from fem_rom.reduction.accuracy.quantity_errors import QuantityErrors
from fem_rom.reduction.steady.estimator import SteadyEstimates, SteadyEstimator
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms


def true_error(estimator: SteadyEstimator, solver: Solver, at: SteadyEstimates) -> float:
    """Return the true relative error at the one point of `at`, where the solver is factorized. Collective."""
    b, reduced = at.g @ estimator.system.load.rows, estimator.basis.vectors(at.y)
    x = reduced + solver.solve(solver.residual(b, reduced), MEASURED)
    # Factors lose digits that one more solve gives back. An iteration has stopped for its own error.
    residual = solver.residual(b, x) if solver.is_direct else b[:0]
    *correction, noise = solver.solve(np.vstack([residual, solver.rounding(x[0])]), MEASURED)
    return estimator.note_solution(at, x[0], x[0] + sum(correction) - reduced[0], noise)


def quantity_size(
    estimator: SteadyEstimator, solver: Solver, quantity: Quantity, term_size: float
) -> tuple[float, float]:
    """Return a quantity's size where the solver is factorized, and what rounding can add to it. Collective."""
    point, eim = solver.point, estimator.system.eim
    x = solver.solution(point, may_keep=True)[None]
    for _ in range(tuning.FEW_SOLVES):  # from the solution of the interpolated form to that of the true one
        x += solver.solve(eim.residual(point, x)) if eim else 0
    noise = solver.solve(solver.rounding(x[0]) * estimator.basis.random(1), MEASURED)
    size, change = quantity.full(point, np.vstack([x, noise]))
    return size, change + tuning.EPSILON * term_size


def raise_rounding_bound(estimator: SteadyEstimator) -> None:
    """Raise the estimator's bound to what the reduced system shows at points that were not factorized. Collective.

    In the full system, rounding harms a stiff part that floats in a soft body. In the reduced one, where every basis
    vector spans both parts, the stiff part's rounding swamps the soft part.
    """
    basis, system, floors = estimator.basis, estimator.system, estimator.floors
    theta, g = system.weights(points := estimator.sampler.sample(2 * tuning.FEW_POINTS, estimator.rng))
    terms, y = basis.projected()[0], estimator.solutions(theta, g)

    loads = basis.tested(system.matrices.absolute_products(estimator.magnitude))
    changes = estimator.solutions(theta, ROUNDING * abs(theta), (terms, loads))
    in_full = estimator.relative(changes, np.maximum(system.unknowns.field_norms(estimator.magnitude[None]), floors))

    row_sizes = abs(theta) @ np.sqrt((abs(terms) ** 2).mean(axis=2)) * np.linalg.norm(y, axis=1, keepdims=True)
    noise = tuning.EPSILON * row_sizes * estimator.rng.standard_normal(row_sizes.shape)
    changes = estimator.solutions(theta, noise, (terms, np.eye(terms.shape[1])))
    rounding = np.maximum(in_full, estimator.relative(changes, np.maximum(basis.field_norms(y), floors)))
    if rounding.max() > estimator.rounding:
        estimator.rounding, estimator.worst_rounded = float(rounding.max()), points[rounding.argmax()]


def measured_rounding(estimator: SteadyEstimator, factorized: Callable[[Array], Solver], harmless: float) -> float:
    """Return the error that rounding really causes where its bound is largest. Collective.

    `factorized` gives a solver at a point. Rounding differs at random, so a few points are tried, unless the first
    shows an error that is `harmless`.
    """
    sampler, rng, largest = estimator.sampler, estimator.rng, 0.0
    around = sampler.to_unit(estimator.worst_rounded[None]).repeat(tuning.FEW_SOLVES, axis=0)
    around[1:] += (0.5 - around[1:]) * 1e-3 * rng.random(around[1:].shape)
    samples = estimator.estimate(sampler.from_unit(around))
    for row in range(len(samples)):
        solver = factorized(samples.points[row])
        if (largest := max(largest, true_error(estimator, solver, samples[[row]]))) < harmless:
            break
    # The bound is for entries that all round the same way. That happens on regular grids, and only at some points.
    x = estimator.basis.vectors(samples.y[:1])[0]
    bound = estimator.relative_to(solver.solve(solver.rounding(x), MEASURED)[0], x)
    for theta in estimator.system.weights(sampler.sample(tuning.FEW_POINTS, rng))[0]:
        actual, most = norms(solver.comm, solver.solve(solver.matrices.rounding_in_sum(theta, x), MEASURED))
        # The budget will take this SAFETY times, where SLACK is enough.
        largest = max(largest, tuning.SLACK / tuning.SAFETY * bound * actual / max(most, tuning.TINY))
    return largest


def interpolation_effect(
    estimator: SteadyEstimator,
    estimates: SteadyEstimates,
    quantities: QuantityErrors,
    solver: Solver,
    first: float,
    tol: float,
    spare: float = 0.0,
) -> float:
    """Return the relative error where the coefficients' error times the system's gain is largest. Collective.

    `first` is the effect on the whole vector where the coefficients' error alone is largest. `spare` is the part of
    `tol` that the reduction does not need.
    """
    if not (eim := estimator.system.eim):
        return 0.0
    errors, measure = eim.errors(estimates.points), quantities.caused_by_vector if quantities.quantities else None
    # Points on a resonance have been given no error, and are not held to tol.
    doubts = errors * np.maximum(estimates.gain, 1) * (estimates.error > 0)
    expected = first * float(doubts.max() / max(errors.max(), tuning.TINY))
    if not measure and len(estimator.floors) == 1 and 0 < expected < tuning.NEGLIGIBLE * tol / tuning.OVERSHOOT:
        return max(first, expected)
    allowed = float(np.clip(spare, *np.multiply(ALLOWED, tol)))
    # An output's error changes sign over the box, and so can be small at any one point.
    rows = [doubts.argmax(), *(np.argsort(doubts)[[-len(doubts) // 10, -len(doubts) // 4]] if measure else ())]
    return max(first, effect(solver, estimates.points[rows], estimator.floors, allowed, measure))
