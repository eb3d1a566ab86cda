"""The greedy step of an eigenproblem: preconditioned residuals, as in Davidson's method.

The preconditioner is A - s M at some point. One serves much of the box. Where it gains too little, as it does under a
high contrast, it is factorized anew at the worst point. If that happens often, and factors are cheap, each step is
kept to the points that are like its preconditioner.
"""

import logging
from collections.abc import Callable

import numpy as np

from fem_rom.algebra.eigen.shifts import PencilAtPoint
from fem_rom.basis.costs import vectors_per_factorization
from fem_rom.basis.training import independent_residuals
from fem_rom.errors import SingularError
from fem_rom.reduction import tuning
from fem_rom.reduction.eigen.estimator import EigenEstimates, EigenEstimator
from fem_rom.reduction.eigen.stability import DefiniteBasis, KernelBasis
from fem_rom.reduction.eigen.start import shift_under
from fem_rom.runtime.arrays import Array, in_rows

logger = logging.getLogger(__name__)


class DavidsonSteps:
    """Steps that add the corrections of the worst Ritz pairs to a basis. Its methods are collective.

    Args:
        at: Gives the pencil at a point. Its solver is the basis's, is now the preconditioner, and others may move it.

    Attributes:
        has_grown: Whether the last step could add a vector.
    """

    def __init__(self, estimator: EigenEstimator, stable: DefiniteBasis, at: Callable[[Array], PencilAtPoint]) -> None:
        self._estimator, self._stable, self._at = estimator, stable, at
        self._solver = solver = estimator.basis.solver
        self._point, self._weights = solver.point, solver.weights
        self._poor_steps = self._poor_in_a_row = self._failures = 0
        self.has_grown = False

    def prepare(self) -> None:
        """Bring the solver back to the preconditioner, if a count or a full-order solve has moved it."""
        self._solver.factorize(self._point, may_keep=True, weights=self._weights)

    def factorized(self, point: Array) -> PencilAtPoint:
        """Move the preconditioner to a point, with a shift that lies under the eigenvalues there."""
        at, window, values = self._at(point), self._estimator.window, self._estimator.estimate(point[None]).values[0]
        if np.isnan(values[0]):
            shift = window.shift
        elif window.shift < 0 and (at.pencil.wanted.above is None or at.has_semidefinite_mass):
            shift = shift_under(values, isinstance(self._stable, KernelBasis))
        else:  # in buckling, a shift also damps the negative load factors
            shift = np.nanmin(values) / 2
        try:
            at.factorize(shift)
        except SingularError:
            at.factorize(at.shift().value)
        self._point, self._weights = point, self._solver.weights
        return at

    def has_stalled(self, worst: EigenEstimates) -> bool:
        """Tell whether no step can help the worst point: it lacks a pair, or its own factors have failed it."""
        is_stalled = np.isnan(worst.values[0, 0]) or self._failures >= tuning.PATIENCE
        self._failures *= not is_stalled
        self.has_grown &= not np.isnan(worst.values[0, 0])
        return bool(is_stalled)

    def _add_corrections(self, estimates: EigenEstimates, chosen: Array) -> None:
        """Add the preconditioned residuals of some pairs, which are numbered through all points."""
        pencil, x = self._estimator.pencil, self._estimator.basis.vectors(in_rows(estimates.shapes)[chosen])
        theta = pencil.coefficients(estimates.points[chosen // estimates.values.shape[1]])
        residuals = pencil.matrices.combined(pencil.shifted(theta, estimates.values.ravel()[chosen]), x)
        self._stable.add(self._solver.solve(residuals), tuning.WEAK_CORRECTION)

    def converged(self, at: EigenEstimates) -> EigenEstimates | None:
        """Extend the basis by one point's own factors, until the error there is a small share of what it was.

        Returns the estimate there, or None if the error does not fall so fast.
        """
        self.factorized(at.points[0])
        enough = tuning.EIGEN_CONVERGED * at.errors.max()
        for _ in range(tuning.PATIENCE):
            self._add_corrections(at, np.flatnonzero(at.errors[0] > enough / 2))
            if (at := self._estimator.estimate(at.points)).error[0] <= enough:
                return at
        return None

    def _contrasts(self, points: Array) -> Array:
        """Return how unlike the preconditioner's stiffness that at each point is, by the ratios of their diagonals."""
        pencil, result = self._estimator.pencil, []
        own, *others = pencil.coefficients(np.vstack([self._point, points]))
        stiffness, mass = (abs(pencil.matrices.diagonal(of(own))) for of in (pencil.of_stiffness, pencil.of_mass))
        free = np.flatnonzero((stiffness > 0) & (mass > 0))
        for theta in others:
            ratios = abs(pencil.matrices.diagonal(pencil.of_stiffness(theta)))[free] / stiffness[free]
            result.append([ratios.max(initial=0), -ratios.min(initial=np.inf)])
        most, least = np.max(pencil.comm.allgather(result), axis=0).T
        return np.maximum(most / np.maximum(-least, tuning.TINY), 1)

    def __call__(self, worst: EigenEstimates, target: float) -> EigenEstimates:
        """Extend the basis for some points, of which the first is the worst. Return that one's new estimate."""
        basis = self._estimator.basis
        is_cheap = vectors_per_factorization(basis, self._solver) < tuning.CHEAP_FACTORS
        is_local = is_cheap and self._poor_steps >= tuning.POOR_STEPS
        has_waited = self._poor_in_a_row >= (1 if is_cheap else tuning.POOR_STEPS)
        moves = has_waited or (is_local and self._contrasts(worst.points[:1])[0] > tuning.EIGEN_ALIKE)
        if moves and not np.array_equal(worst.points[0], self._point):
            self.factorized(worst.points[0])
        self.prepare()
        errors, least = worst.errors, max(target / tuning.OVERSHOOT, tuning.WEAKEST * worst.error[0])
        if is_local:
            errors = errors * (self._contrasts(worst.points) <= tuning.SLACK * tuning.EIGEN_ALIKE)[:, None]
        chosen = independent_residuals(in_rows(worst.sketches), errors.ravel(), least, tuning.EIGEN_BLOCK)
        rank = basis.rank
        self._add_corrections(worst, chosen)
        after = self._estimator.estimate(worst.points[:1])
        gain = worst.error[0] / max(after.error[0], tuning.TINY)
        logger.debug("rank %d: %.1e falls to %.1e", basis.rank, worst.error[0], after.error[0])
        is_poor = bool(gain < tuning.EIGEN_GAIN and after.error[0] > target)
        self._poor_in_a_row = self._poor_in_a_row + 1 if is_poor else 0
        self._poor_steps += is_poor and worst.error[0] < 1 / 2
        is_own = np.array_equal(worst.points[0], self._point)
        self.has_grown = basis.rank > rank
        has_failed = not self.has_grown or (is_own and gain < tuning.NO_GAIN and after.error[0] > target)
        self._failures = self._failures + 1 if has_failed else 0
        return after
