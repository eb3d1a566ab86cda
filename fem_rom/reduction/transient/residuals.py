"""New basis vectors from the transformed system, without any step of the full one.

With ζ < 1, Σ_k ζ^k x_k solves one steady system P(mu, ζ): a Laplace transform of the run. P⁻¹ turns the dominant
residuals of the worst histories into vectors like their errors, in one block solve.
"""

import logging
import warnings

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from fem_rom.algebra.solvers.operator import FINE
from fem_rom.basis.costs import vectors_per_factorization
from fem_rom.basis.training import independent_residuals
from fem_rom.errors import SingularError
from fem_rom.model.systems.projected import combine
from fem_rom.reduction import tuning
from fem_rom.reduction.transient.estimator import TransientEstimates, TransientEstimator
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


class TransformedResiduals:
    """A source of preconditioned residuals. Its methods are collective.

    P is kept while it is like the transformed matrix of the worst point, on the time scale of that point's error.

    Attributes:
        has_been_far: Whether some worst point has been unlike σ.
    """

    def __init__(self, estimator: TransientEstimator) -> None:
        self._estimator, self._basis, self._solver = estimator, estimator.basis, estimator.basis.solver
        self._evolution, self._sigma, self.has_been_far = estimator.evolution, self._solver.point[:-1], False

    def __call__(self, worst: TransientEstimates, goal: float) -> Array:
        """Return new vectors for these points. They are solved finely, since this basis is never truncated."""
        return self._solver.solve(self._dominant(self._preconditionable(worst), goal), FINE)

    def at_own_point(self, at: TransientEstimates, zeta: float) -> Array:
        """Return new vectors for the one point of `at`, however small its error, from factors at that point."""
        self._evolution.factorize(self._solver, at.points[0], zeta)
        vectors = self._solver.solve(self._dominant(at, 0), FINE)
        self._solver.verify()
        return vectors

    def _preconditionable(self, worst: TransientEstimates) -> TransientEstimates:
        """Factorize anew if P does not suit the first point, and return the points that it suits."""
        solver, point = self._solver, worst.points[0]
        zetas = np.minimum(self._estimator.zeta, np.exp(-worst.pace))
        wanted = self._evolution.weights(worst.points, 1).transformed(zetas)
        limit = max(tuning.ALIKE, 2 * vectors_per_factorization(self._basis, solver))
        if self._condition(solver.weights, wanted[0]) > limit:
            logger.debug("factorizing at %s, for ζ = %.3f", self._evolution.scheme.box.describe(point), zetas[0])
            self.has_been_far = self.has_been_far or self.is_far(point, zetas[0])
            try:
                self._evolution.factorize(solver, point, zetas[0])
                solver.verify()
            except SingularError:  # a solution may grow at just that rate. The step's own matrix must be regular.
                self._evolution.factorize(solver, point)
        others = range(1, len(worst))
        suited = [i for i in others if not self.has_been_far or self._condition(solver.weights, wanted[i]) < limit]
        return worst[[0, *suited]]

    def is_far(self, point: Array, zeta: float) -> bool:
        """Return whether P at that point is unlike P at σ."""
        pair = self._evolution.weights(np.array([self._sigma, point]), 1).transformed(zeta)
        return self._condition(*pair) > tuning.UNLIKE

    def _condition(self, first: Array, second: Array) -> float:
        """Estimate the condition number of A⁻¹ B by power iterations, for reduced matrices with these weights."""
        count, free, result = len(self._solver.weights), slice(self._estimator.structure.boundary, None), 1.0
        matrices = combine(np.array([first[:count], second[:count]]), self._basis.projected()[0][:count])[:, free, free]
        for divisor, matrix in (matrices, matrices[::-1]) if matrices.size else ():
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # it may be singular
                lu, v = lu_factor(divisor, check_finite=False), self._estimator.rng.standard_normal(len(matrix))
                for _ in range(4):
                    v = lu_solve(lu, matrix @ v / np.linalg.norm(v), check_finite=False)
            result *= float(np.linalg.norm(v))
        return result if np.isfinite(result) else np.inf

    def _dominant(self, worst: TransientEstimates, goal: float) -> Array:
        """Return the most independent POD modes of each history's residuals, which are weighted by its error."""
        basis, weights = self._basis, self._evolution.weights(worst.points)
        left, values, right = np.linalg.svd(worst.sketch, full_matrices=False)
        # The most that each mode makes up of one step's residual.
        largest = np.maximum(np.linalg.norm(worst.sketch, axis=2).max(axis=1, keepdims=True), tuning.TINY)
        errors = np.minimum(worst.error, 1)[:, None] * abs(left * values[:, None]).max(axis=1) / largest
        least = max(goal / tuning.OVERSHOOT, tuning.WEAKEST * errors.max())
        chosen = independent_residuals(right.reshape(errors.size, -1), errors.ravel(), least, tuning.SKETCH)
        rows, modes = np.unravel_index(chosen, errors.shape)

        def mixed(history: Array) -> Array:
            return np.einsum("dk,dk...->d...", left[rows, :, modes].conj(), history)

        g, y = mixed(weights.g[rows[:, None], worst.steps[rows]]), mixed(worst.y[rows])
        stacked = np.vstack([y, *mixed(worst.recalled[rows]).swapaxes(0, 1)])  # so that the basis is read once
        x, *recalled = np.split(basis.vectors(stacked), len(stacked) // len(y))
        result = basis.residuals(weights.theta[rows], g, x)
        for i, state in enumerate(recalled):
            result += basis.system.matrices.combined(weights.recall[rows, i], state)
        return result * ~self._evolution.fixed
