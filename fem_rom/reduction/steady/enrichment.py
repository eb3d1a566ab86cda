"""The two ways in which a greedy step extends the basis of a steady problem.

Near σ, the preconditioner P = A(σ) turns a residual into nearly the error itself, at the price of one solve. Far from σ
it gives mostly vectors that no solution needs. Then it is cheaper to factorize at the worst point, and to add the
solution's Taylor coefficients there, as a Taylor reduced basis does. They cost one solve each too, and hold nothing but
what nearby solutions are made of.

A factorization mends one place, and a block of residuals gains a little at many. So the last decade or so, where many
points are just above the target, is again left to residuals, with whatever factors are at hand.

With multigrid, each residual gets one cycle, and the projection does the work of a Krylov method for all points at
once. The cycle moves to the worst point only if the steps stall.
"""

import logging
import math

import numpy as np

from fem_rom.algebra.solvers.operator import FINE
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.algebra.taylor import independent_lines, taylor_vectors
from fem_rom.basis.costs import vectors_per_factorization
from fem_rom.basis.training import independent_residuals
from fem_rom.reduction import tuning
from fem_rom.reduction.steady.estimator import SteadyEstimates, SteadyEstimator
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


class ResidualSteps:
    """Steps that add P⁻¹ times the residuals of the worst points, in one block solve. They are collective.

    Attributes:
        poor_steps: How many steps in a row have gained too little to be worth keeping P for.
        has_stalled: Whether the last step left its worst point near where it was.
    """

    def __init__(self, estimator: SteadyEstimator) -> None:
        self._estimator, self._count, self.poor_steps = estimator, 0, 0
        self.has_stalled = False

    def can_finish(self, error: float, target: float) -> bool:
        """Return whether a few steps are likely to reach the target for less than a factorization would cost."""
        basis = self._estimator.basis
        decades = min(tuning.FINISH_DECADES, tuning.FINISH_PER_VECTOR * vectors_per_factorization(basis, basis.solver))
        return not self.has_stalled and error < 10**decades * target

    def __call__(self, worst: SteadyEstimates, target: float) -> SteadyEstimates:
        """Take a step. Return the new estimates at the points whose residuals were used, if the step was judged."""
        estimator, basis = self._estimator, self._estimator.basis
        least = max(target / tuning.OVERSHOOT, tuning.WEAKEST * min(worst.error.max(initial=0), 1))
        chosen = worst[independent_residuals(worst.sketch, worst.error, least, basis.sketch_width)]
        self._add(chosen)
        self._count += 1
        if self._count <= tuning.FIRST_STEPS:
            estimator.update_floors()
        if self._count < tuning.FIRST_STEPS or not len(chosen):
            return chosen[:0]
        # With a perfect preconditioner these points would have no error left, so their gain shows what P is worth.
        after = estimator.estimate(chosen.points)
        decades = np.log10(np.clip(chosen.error / np.maximum(after.error, tuning.TINY), tuning.TINY, 1e3)).mean()
        needed = tuning.PROGRESS / (1 + vectors_per_factorization(basis, basis.solver) / len(chosen))
        needed = tuning.CYCLE_PROGRESS if basis.uses_cycles else needed
        logger.debug("rank %d: %d points gained %.2f decades, of %.2f", basis.rank, len(chosen), decades, needed)
        # Points that have met the target say little of P, as their errors are mostly what was left out on purpose.
        self.poor_steps = 0 if decades >= needed or after.error.max() <= target else self.poor_steps + 1
        self.has_stalled = after.error.max() > max(target, chosen.error[0] / 10**tuning.FINISH_PROGRESS)
        return after

    def _add(self, chosen: SteadyEstimates) -> None:
        """Solve for the residuals, for the probes for resonances, and in the first step for the effect of rounding."""
        estimator, basis = self._estimator, self._estimator.basis
        solver, resonances, is_first = basis.solver, estimator.resonances, not self._count
        residuals = basis.residuals(chosen.theta, chosen.g, basis.vectors(chosen.y))
        if basis.uses_cycles:
            solver.matrices.rescale(residuals, chosen.theta, solver.weights)
        blocks = [residuals, resonances.probes(solver), *([solver.rounding(estimator.magnitude)] if is_first else [])]
        solved = solver.solve(np.vstack(blocks), basis.accuracy)
        if is_first:
            estimator.note_rounding(solved[-1], estimator.magnitude, solver.point)
            solved = solved[:-1]
        resonances.advance(basis.add(solved), solved[len(residuals) :])


class TaylorSteps:
    """Steps that factorize at the worst point, and add the solution's Taylor coefficients. They are collective.

    Args:
        solver: It may be the basis's own if the projection is Galerkin's, whose P is not needed once it is sketched.

    Attributes:
        has_moved: Whether the solver has been factorized away from σ.
    """

    def __init__(self, estimator: SteadyEstimator, solver: Solver) -> None:
        self._estimator, self.solver, self.has_moved = estimator, solver, False

    def factorized(self, point: Array) -> Solver:
        """Return the solver, factorized at a point."""
        basis = self._estimator.basis
        if not self.has_moved and not basis.uses_cycles:
            basis.widen_sketch(tuning.WIDE_SKETCH)  # this is the last chance to apply P⁻¹
        self.has_moved = True
        if not np.array_equal(self.solver.point, point):
            self.solver.factorize(point)
        return self.solver

    def __call__(self, at: SteadyEstimates, target: float) -> float:
        """Add the true error at the one point of `at` and the Taylor coefficients. Return its relative size."""
        estimator, basis = self._estimator, self._estimator.basis
        solver, x = self.factorized(at.points[0]), basis.vectors(at.y)
        error, noise = solver.solve(np.vstack([basis.residuals(at.theta, at.g, x), solver.rounding(x[0])]), FINE)
        true_error = estimator.note_solution(at, x[0] + error, error, noise)
        estimator.calibrate(float(at.error[0]), true_error)
        # With multigrid, a Taylor coefficient would cost as much as a block of cycles.
        coefficients = x[:0] if basis.uses_cycles else self._coefficients(x[0] + error)
        # The error is added whole. Beside a resonance its last digits count, and those of the others too.
        drops = [0] + [target / tuning.OVERSHOOT / (estimator.resonances.gain_limit or 1)] * len(coefficients)
        basis.add(np.vstack([error, coefficients]), np.maximum(drops, tuning.ROUNDED))
        return true_error

    def _coefficients(self, x: Array) -> Array:
        """Expand the solution `x` along a few short, random lines from the point where the solver is factorized."""
        sampler = self._estimator.sampler
        vectors = int(np.clip(tuning.TAYLOR_SHARE * self._estimator.basis.rank, *tuning.TAYLOR_VECTORS))
        (lines, order), unit = expansion_shape(len(sampler.box), vectors), sampler.to_unit(self.solver.point[None])
        steps = tuning.TAYLOR_STEP * self._estimator.rng.uniform(-1, 1, (lines, len(sampler.box)))
        ends = sampler.from_unit(unit + np.where(abs(unit + steps - 0.5) > 0.5, -steps, steps))
        return taylor_vectors(self.solver, x, ends, order)


def expansion_shape(parameters: int, vectors: int) -> tuple[int, int]:
    """Return the number of lines and the order of the highest Taylor expansion that has at most that many vectors.

    The lines are enough to span every mixed derivative below the top order. With many parameters they are not, but
    random lines lean towards the parameters that matter.
    """

    def lines(order: int) -> int:
        return max(min(parameters, tuning.TAYLOR_ORDER), math.comb(parameters + order - 2, order - 1))

    def count(order: int) -> int:
        return sum(independent_lines(parameters, lines(order), j) for j in range(1, order + 1))

    order = max(p for p in range(1, tuning.TAYLOR_ORDER + 1) if p == 1 or count(p) <= vectors)
    return lines(order), order
