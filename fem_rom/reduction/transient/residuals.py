"""New basis vectors from the transformed system, without any step of the full one.

With ζ < 1, Σ_k ζ^k x_k solves one steady system P(mu, ζ): a Laplace transform of the run. P⁻¹ turns the dominant
residuals of the worst histories into vectors like their errors, in one block solve.
"""

import itertools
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
from fem_rom.reduction.transient.simulations import rounding
from fem_rom.runtime.arrays import Array, in_rows, squared_norms

logger = logging.getLogger(__name__)


class TransformedResiduals:
    """A source of preconditioned residuals. Its methods are collective.

    P is kept while it is like the transformed matrix of the worst point, on the time scale of that point's error. A
    block of residuals comes from one regime, and the matrix is that of the step with the largest of them.

    Attributes:
        has_been_far: Whether some worst point has been unlike σ.
    """

    def __init__(self, estimator: TransientEstimator) -> None:
        self._estimator, self._basis, self._solver = estimator, estimator.basis, estimator.basis.solver
        self._evolution, self._sigma, self.has_been_far = estimator.evolution, estimator.sigma, False
        self._regimes, self._regime = estimator.regimes, 0

    def __call__(self, worst: TransientEstimates, goal: float) -> Array:
        """Return new vectors for these points. They are solved finely, since this basis is never truncated."""
        errors = worst.regime_errors.max(axis=0)
        if errors[self._regime] < max(goal, min(errors.max(), 1) / tuning.LINGERING):
            self._regime = int(errors.argmax())
        worst = worst[np.argsort(-worst.regime_errors[:, self._regime], kind="stable")]
        return self._solver.solve(self._dominant(self._preconditionable(worst), goal), FINE)

    def at_own_point(self, at: TransientEstimates, highest: float) -> Array:
        """Return new vectors for the one point of `at`, however small its error, from factors at that point.

        They come from all regimes, each on its own time scale; or with the ζ `highest`, if that is lower.
        """
        blocks, order, estimator = [], range(len(self._regimes)), self._estimator
        for regime in reversed(order) if self._regime else order:
            self._regime, zeta = regime, min(self._regimes.zetas[regime] ** (1 / at.span[0]), highest)
            self._evolution.factorize(self._solver, at.points[0], zeta, step := self._peaks(at)[0])
            blocks.append(self._solver.solve(self._dominant(at, 0), FINE))
            self._solver.verify()
            if regime in order[1:-1]:  # the reductor has bounded rounding in the first regime and in the last
                estimator.rounding = max(estimator.rounding, rounding(estimator, at, step))
        return np.vstack(blocks)

    def _sketches(self, estimates: TransientEstimates) -> Array:
        """Return the sketched residuals of the kept steps, with zeros for those outside the present regime."""
        return estimates.sketch * (self._regimes.of_steps[estimates.steps] == self._regime)[..., None]

    def _peaks(self, estimates: TransientEstimates) -> Array:
        """Return the step of the present regime in which each point has its largest residual."""
        sizes = squared_norms(self._sketches(estimates))
        peaks = estimates.steps[np.arange(len(sizes)), sizes.argmax(axis=1)]
        return np.where(sizes.any(axis=1), peaks, self._regimes.typical[self._regime])

    def _preconditionable(self, worst: TransientEstimates) -> TransientEstimates:
        """Factorize anew if P does not suit the first point, and return the points that it suits."""
        solver, point, steps = self._solver, worst.points[0], self._peaks(worst)
        zetas = np.minimum(self._regimes.zetas[self._regime] ** (1 / worst.span), worst.zeta)
        wanted = self._evolution.step_weights(worst.points, steps).transformed(zetas)
        # Poorer factors give more vectors, and those are dearer where a reduced run has many matrices.
        of_variants = self._estimator.estimate_cost * (1 - 1 / (1 + self._regimes.variants.max()))
        limit = max(tuning.ALIKE, 2 * vectors_per_factorization(self._basis, solver, of_variants))
        if self._condition(solver.weights, wanted[0]) > limit:
            place = self._evolution.scheme.box.describe(point)
            logger.debug("factorizing at %s, for step %d and ζ = %.3f", place, steps[0], zetas[0])
            self.has_been_far = self.has_been_far or self.is_far(point, zetas[0], steps[0])
            try:
                self._evolution.factorize(solver, point, zetas[0], steps[0])
                solver.verify()
            except SingularError:  # a solution may grow at just that rate. The step's own matrix must be regular.
                self._evolution.factorize(solver, point, step=steps[0])
        others = range(1, len(worst))
        suited = [i for i in others if not self.has_been_far or self._condition(solver.weights, wanted[i]) < limit]
        return worst[[0, *suited]]

    def is_far(self, point: Array, zeta: float, step: int = 0) -> bool:
        """Return whether P at that point is unlike P at σ."""
        pair = self._evolution.step_weights(np.array([self._sigma, point]), step).transformed(zeta)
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
        sketches = self._sketches(worst)
        left, values, right = np.linalg.svd(sketches, full_matrices=False)
        # The most that each mode makes up of one step's residual.
        largest = np.maximum(np.linalg.norm(sketches, axis=2).max(axis=1, keepdims=True), tuning.TINY)
        errors = np.minimum(worst.regime_errors[:, self._regime, None], 1)
        errors = errors * abs(left * values[:, None]).max(axis=1) / largest
        least = max(goal / tuning.OVERSHOOT, tuning.WEAKEST * errors.max())
        chosen = independent_residuals(right.reshape(errors.size, -1), errors.ravel(), least, tuning.SKETCH)
        rows, modes = np.unravel_index(chosen, errors.shape)
        return self._combined(worst[rows], left[rows, :, modes].conj()) * ~self._evolution.fixed

    def _combined(self, estimates: TransientEstimates, shares: Array) -> Array:
        """Return the sum of each history's residuals, (P, n), in which its kept steps have the (P, k) `shares`."""
        basis, weights, y = self._basis, self._evolution.weights_at(estimates.frames), estimates.operands
        steps, matrices = weights.of_steps(), basis.system.matrices
        # A residual is b - Σ_i (Σ_q w_iq T_q) x_i, over the solution and the recalled states.
        w = np.concatenate([steps.theta[:, :, None], -steps.recall], axis=2)
        result = np.einsum("pk,pkj->pj", shares, estimates.loads) @ basis.system.load.rows
        if weights.count == 1:
            x = basis.vectors(in_rows(np.einsum("pk,pkir->ipr", shares, y)))  # together, so that it is read once
            for i, own in enumerate(np.split(x, y.shape[2])):
                result -= matrices.combined(w[:, 0, i], own)
            return result
        # Where the weights differ from step to step, each term acts on a vector of its own.
        by_term = -np.einsum("pk,pkiq,pkir->qpr", shares, w, y, optimize=True)
        for terms in itertools.batched(range(len(matrices)), tuning.SKETCH):
            for q, x in zip(terms, np.split(basis.vectors(in_rows(by_term[list(terms)])), len(terms)), strict=True):
                matrices.add_product(q, x, result)
        return result
