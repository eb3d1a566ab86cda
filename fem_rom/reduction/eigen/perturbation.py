"""The error that approximate matrices cause in the modes, to first order.

They are approximate where coefficients are interpolated, or come from the model of an earlier problem.
"""

from collections.abc import Callable

import numpy as np

from fem_rom.algebra.eigen.pencil import AffinePencil
from fem_rom.algebra.eigen.shifts import PencilAtPoint
from fem_rom.model.systems.eigen.spectrum import CLUSTER, Spectrum, shape_sizes, value_sizes
from fem_rom.reduction.accuracy.quantity_errors import QuantityErrors
from fem_rom.reduction.eigen.estimator import EigenEstimates, EigenEstimator
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import inner


def perturbation_effect(
    estimator: EigenEstimator,
    points: Array,
    sample: EigenEstimates,
    quantities: QuantityErrors | None,
    factorized: Callable[[Array], PencilAtPoint],
) -> float:
    """Return the largest relative change that the exact forms make in any mode or quantity at some points. Collective.

    The `sample` shows how near the eigenvalues come to each other. `factorized` gives the pencil at a point, with its
    solver at a shift.
    """
    pencil, count, largest = estimator.pencil, estimator.window.count, 0.0
    gaps, estimates = _least_gaps(estimator, sample.values), estimator.estimate(points)
    for point, pairs in zip(estimates.points, estimator.spectra(estimates), strict=True):
        if not len(pairs):
            return 1.0
        pairs, at = Spectrum(pairs.values, estimator.basis.vectors(pairs.shapes)), factorized(point)
        x, sizes = pairs.shapes, value_sizes(pairs.values, count)[:count]
        change = _residuals(pencil.exact_at(point), point, pairs[:count]) - _residuals(pencil, point, pairs[:count])
        couplings = inner(pencil.comm, x, change).T
        mixing = couplings / sizes[:, None] / gaps[:, : len(x)] * (1 - np.eye(count, len(x)))
        moves = mixing @ x + at.solver.solve(change - couplings @ at.times_mass(x))
        norms = pencil.unknowns.field_norms
        of_shapes = norms(moves) / shape_sizes(norms(x[:count]), estimator.basis.scales)
        largest = max(largest, of_shapes.max(), (abs(couplings.diagonal()) / sizes).max())
        if quantities and quantities.quantities:
            own = (quantities.caused_by_vector(point, *both) for both in zip(x, moves, strict=False))
            largest = max(largest, *own)
    return float(largest)


def _residuals(pencil: AffinePencil, point: Array, pairs: Spectrum) -> Array:
    theta = pencil.coefficients(point[None]).repeat(len(pairs), axis=0)
    return pencil.matrices.combined(pencil.shifted(theta, pairs.values), pairs.shapes)


def _least_gaps(estimator: EigenEstimator, values: Array) -> Array:
    """Return how near each wanted eigenvalue may come to each watched one, from their (P, w) values at some points."""
    count, values = estimator.window.count, np.nan_to_num(values[~np.isnan(values[:, 0])])
    sizes = np.reshape([value_sizes(row, count)[:count] for row in values], (len(values), count))
    seen = (abs(values[:, :count, None] - values[:, None]) / sizes[..., None]).min(axis=0, initial=np.inf)
    return np.maximum(seen / 2, CLUSTER)
