"""The count of the full-order eigenvalues at some points of the box.

A mode that the basis has never seen leaves no residual: it may have another symmetry, or live in a part of the body
that is stiff in the middle of the box. But the inertia of A - λ M counts the eigenvalues under any λ, so one
factorization shows whether the reduced problem has them all. That is done where each part of the body is softest
and heaviest beside the wanted modes, at corners, and at random points. If a mode is missing, more points follow.
"""

import logging
from collections.abc import Callable, Iterator

import numpy as np

from fem_rom.algebra.eigen.shifts import PencilAtPoint
from fem_rom.algebra.eigen.solving import separator
from fem_rom.errors import SingularError
from fem_rom.model.systems.eigen.spectrum import value_sizes
from fem_rom.reduction import tuning
from fem_rom.reduction.eigen.estimator import EigenEstimates, EigenEstimator
from fem_rom.runtime.arrays import Array, positive
from fem_rom.runtime.parallel import total

logger = logging.getLogger(__name__)


class Census:
    """The numbers of eigenvalues that the full-order problem has under certain values. Its methods are collective.

    Args:
        at: Gives the pencil at a point, with a solver that may be moved.
        negatives: The negative eigenvalues of A - λ M where the wanted ones begin, if they are alike at all points.
    """

    def __init__(
        self, estimator: EigenEstimator, at: Callable[[Array], PencilAtPoint], negatives: int | None, tol: float
    ) -> None:
        self._estimator, self._at, self._negatives, self._tol = estimator, at, negatives, tol
        self._most = max(tuning.COUNTED, 2 * len(estimator.sampler.box))
        self._points, self._counts = estimator.visited[:0], list[tuple[float, int]]()

    @property
    def sample_size(self) -> int:
        """The number of points among which those to count at are chosen. A third are corners."""
        return 3 * self._most

    def take(self, sample: EigenEstimates) -> None:
        """Count at some further points of a sample: first those where a mode is most likely to be missing."""
        estimator, box = self._estimator, self._estimator.sampler.box
        corners = np.flatnonzero(((sample.points == box.lower) | (sample.points == box.upper)).all(axis=1))
        order = dict.fromkeys([*self._softest(sample), *corners.tolist(), *range(len(sample))[::-1]])
        is_new = (sample.points[:, None] != self._points).any(axis=2).all(axis=1) & ~np.isnan(sample.values[:, 0])
        chosen = sample[[row for row in order if is_new[row]][: self._most]]
        self._points, estimator.visited = (np.vstack([own, chosen.points]) for own in (self._points, estimator.visited))
        for point, pairs in zip(chosen.points, estimator.spectra(chosen), strict=True):
            self._counts.append(self._counted(self._at(point), pairs.values))

    def _counted(self, at: PencilAtPoint, values: Array) -> tuple[float, int]:
        """Return a value just over the wanted Ritz values, and the number of true eigenvalues from the floor to it."""
        count = self._estimator.window.count
        cut, margin = separator(values, count), self._tol * value_sizes(values, count)[count - 1] / 2
        if cut > values[-1]:  # all guards are in the cluster of the last wanted pair, and there may be more
            cut = values[count - 1] - margin
        above, under = at.pencil.wanted.above, self._negatives
        under = at.negatives(at.regular(above or 0.0, 1)) if under is None else under
        try:
            return cut, at.negatives(cut) - under
        except SingularError:
            return cut, -1

    def doubtful(self) -> EigenEstimates:
        """Return the estimates at those points where the basis, as it is now, has another count."""
        estimates, rows = self._estimator.estimate(self._points), []
        most = self._estimator.window.count + self._estimator.window.guards
        for row, (pairs, (cut, count)) in enumerate(zip(self._estimator.spectra(estimates), self._counts, strict=True)):
            if (found := np.count_nonzero(pairs.values < cut)) != min(count, most):
                logger.debug("%d of %d eigenvalues under %g at %s", found, count, cut, self._points[row])
                rows.append(row)
        return estimates[rows]

    def _softest(self, sample: EigenEstimates) -> Iterator[int]:
        """Yield points at which, between them, each unknown is about as near to resonating as it is anywhere."""
        pencil, window = self._estimator.pencil, self._estimator.window
        theta, highest = pencil.coefficients(sample.points), np.nan_to_num(sample.values[:, window.count - 1])

        def nearness(row: int) -> Array:
            stiffness = pencil.matrices.diagonal(pencil.of_stiffness(theta[row])).real
            inertia = pencil.matrices.diagonal(pencil.of_mass(theta[row])).real * (highest[row] - window.shift)
            return np.where(stiffness != 0, inertia, 0) / positive(abs(stiffness))

        best, nearest = np.zeros(pencil.unknowns.local_size, int), np.zeros(pencil.unknowns.local_size)
        for row in range(len(sample)):
            own = nearness(row)
            best[own > nearest], nearest = row, np.maximum(nearest, own)
        is_open = nearest > 0
        for _ in range(self._most):
            if not (votes := total(pencil.comm, np.bincount(best[is_open], minlength=len(sample)))).any():
                return
            yield (row := int(votes.argmax()))
            is_open &= tuning.AS_SOFT * nearness(row) < nearest
