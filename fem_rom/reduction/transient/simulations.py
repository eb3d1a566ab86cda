"""Full simulations that test a reduced time loop, and show the vectors that it lacks. They hold few steps at once."""

import itertools
from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.affine.matrices import ROUNDING
from fem_rom.algebra.eim_error import reported_effect, worst_points
from fem_rom.algebra.evolution import AffineEvolution, unstable
from fem_rom.algebra.solvers.operator import MEASURED
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.basis.pod import scaled_modes
from fem_rom.reduction import tuning
from fem_rom.reduction.transient.estimator import TransientEstimates, TransientEstimator
from fem_rom.reduction.transient.stability import has_blown_up, has_flared, is_conditional
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, total


@dataclass(frozen=True)
class Comparison:
    """What a full simulation has shown.

    Attributes:
        error, sizes: The true relative error of the worst field, and each field's largest norm.
        lacking: (k, n), the POD modes of the part of the history that lies outside the basis.
    """

    error: float
    sizes: Array
    lacking: Array


def compare(estimator: TransientEstimator, at: TransientEstimates, goal: float) -> Comparison:
    """Simulate the one point of `at`. What is far below `goal` does not count as lacking. Collective."""
    basis, evolution, point = estimator.basis, estimator.evolution, at.points[0]
    unknowns, comm, y = basis.system.unknowns, basis.comm, next(estimator.histories(at.points))[0]
    weights, errors, sizes = 1 / at.sizes[0, unknowns.fields], np.zeros(unknowns.field_count), []
    lacking, latest, overlaps = basis.rows[:0].copy(), np.zeros(unknowns.local_size), []
    for steps in itertools.batched(evolution.simulated(basis.solver, point), tuning.KEPT_STEPS):
        x, reduced, y = np.array(steps), y[: len(steps)], y[len(steps) :]
        with np.errstate(over="ignore"):
            errors = np.maximum(errors, unknowns.field_norms(x - basis.vectors(reduced)).max(axis=0))
        sizes.append(unknowns.field_norms(x))
        overlaps += [np.vdot(before, now).real for before, now in itertools.pairwise([latest, *x])]
        latest = x[-1].copy()
        x -= basis.vectors(basis.coordinates(x))
        lacking = scaled_modes(np.vstack([lacking, x * weights]), tuning.KEPT_STEPS, comm)
    history, flips = np.vstack(sizes), total(comm, np.array(overlaps)) < 0
    relative = history / at.sizes[0]
    has_failed = has_blown_up(relative, flips[-1]) or (evolution.scheme.changing and has_flared(relative, flips))
    if has_failed and is_conditional(evolution, point):
        raise unstable(evolution, point)
    lengths, largest = norms(comm, lacking), history.max(axis=0)
    error = float((errors / np.maximum(largest, estimator.floors)).max())
    # The error may be far above what is lacking, as it accumulates.
    share = np.clip(goal / tuning.OVERSHOOT / max(error, tuning.TINY), tuning.NEGLIGIBLE, 1)
    return Comparison(error, largest, lacking[lengths >= share * lengths.max(initial=0)] / weights)


def rounding(estimator: TransientEstimator, at: TransientEstimates, step: int) -> float:
    """Bound the relative error that rounding a step's matrix causes over the run, at the one point of `at`.

    The solver must hold the matrix of a transformed run of such steps.
    """
    evolution, basis, matrices = estimator.evolution, estimator.basis, estimator.evolution.inner.matrices
    x = basis.vectors(at.y[0, [(estimator.step_norms(at.y[0]) / at.sizes[0]).sum(axis=1).argmax()]])[0]
    products = abs(evolution.step_weights(at.points, step).theta[0, : len(matrices)]) @ matrices.absolute_products(x)
    noise = evolution.system.unknowns.field_norms(basis.solver.solve(ROUNDING * products[None], MEASURED))[0]
    return float((noise / at.sizes[0]).max() + tuning.FEW_ROUNDINGS + tuning.EPSILON * len(evolution.scheme.times))


def interpolation_effect(evolution: AffineEvolution, solver: Solver, allowed: float) -> float:
    """Return the error to report for interpolated coefficients, from both runs where they differ most. Collective."""
    system, largest = evolution.system, 0.0
    if not system.eim or not evolution.true_history:
        return 0.0
    for point in evolution.scheme.timeline.points_of(worst_points(system)):
        both = zip(evolution.simulated(solver, point), evolution.exact_history(solver, point), strict=True)
        changes, sizes = np.max([system.unknowns.field_norms(np.array([x - true, true])) for x, true in both], axis=0)
        is_seen = sizes > tuning.ROUNDED * sizes.max()
        largest = max(largest, (changes[is_seen] / sizes[is_seen]).max(initial=0))
    return reported_effect(system.eim, largest, allowed)
