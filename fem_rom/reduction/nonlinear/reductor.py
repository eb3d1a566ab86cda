"""The reductor of a steady nonlinear problem.

A greedy step mends whichever part of the model is at fault at each of the worst points. If that is the basis, the
full-order problem is solved there, from the model's solution and with factors that are at hand, and the basis gains
that solution. If it is the cubature, that learns from the residuals which the estimator has assembled anyway.

The estimator measures the very model that is handed over, so there is nothing left to compress.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fem_rom.algebra.nonlinear.jacobians import Jacobians
from fem_rom.algebra.nonlinear.residual import NonlinearDecomposition
from fem_rom.algebra.nonlinear.solving import NewtonSolver
from fem_rom.basis.pod import pod
from fem_rom.basis.training import Estimates
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.accuracy.quantities import Quantity
from fem_rom.reduction.accuracy.search import Search
from fem_rom.reduction.nonlinear import branches
from fem_rom.reduction.nonlinear.estimator import NonlinearEstimator
from fem_rom.reduction.nonlinear.newton_steps import Measurement
from fem_rom.reduction.nonlinear.outputs import OutputCubatures
from fem_rom.reduction.nonlinear.snapshots import SnapshotSolver
from fem_rom.reduction.nonlinear.start import first_estimator, first_solution, sampler_for
from fem_rom.reduction.reductor import Reductor, Subbox
from fem_rom.reduction.report import Stopwatch
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


class NonlinearReductor(Reductor[Estimates]):
    """The `Reductor` of a `NonlinearDecomposition`. It never splits the box."""

    estimator: NonlinearEstimator
    splits = False

    def __init__(self, problem: NonlinearDecomposition, tol: float, watch: Stopwatch) -> None:
        self._cubatures = OutputCubatures(problem.system.outputs, problem.functionals)
        self._problem = problem = replace(problem, system=replace(problem.system, outputs=self._cubatures.outputs))
        super().__init__(problem.system, problem.system.box, tol, watch)
        kept = int(np.clip(tuning.KEPT_UNKNOWNS // problem.system.size, 1, tuning.KEPT_JACOBIANS))
        self._solver = NewtonSolver(problem.residual, self.resources.enter_context(Jacobians(problem.residual, kept)))
        self._visits: dict[bytes, list[float]] = {}  # the errors that each point had when a step was made for it
        self._errors: list[float] = []  # the worst of each step
        self._has_trained = self._has_compared = False

    def start(self, subbox: Subbox) -> None:
        sampler, target = sampler_for(self._problem), tuning.TARGET * self.tol
        point, root = first_solution(self._solver, sampler, self.rng, tuning.NEGLIGIBLE * target)
        self.estimator = estimator = first_estimator(self._problem, self._solver, sampler, self.rng, point, root.x)
        estimator.target, self.snapshots = target, SnapshotSolver(estimator, self._solver)
        self.snapshots.adopt(point, root)
        estimator.update_floors()
        in_fluxes = [e for own in self._problem.integrals for e in own.integrand.coefficients.expressions]
        self.search = Search(estimator, self.system.suspects(in_fluxes))
        # A model of one vector is slow to solve and shows little, so the corners come first.
        self.train_on(estimator.estimate(self.box.corners(tuning.FIRST_CORNERS, self.rng)))
        self.watch.lap("first solve")

    def worst(self, target: float) -> Estimates:
        """Return the worst training points. Once the corners are nearly done, draw the training set proper."""
        self.estimator.is_training = True
        worst = super().worst(target)
        if not self._has_trained and worst.error.max(initial=0) < max(target, tuning.CORNER_ERROR):
            self._has_trained = True
            self.renew_training_set()
            worst = super().worst(target)
        self.estimator.is_training = False
        return worst

    def extend(self, worst: Estimates, target: float) -> None:
        estimator, goal = self.estimator, max(target, self.noise)
        estimator.target, self.steps = target, self.steps + 1
        for i in np.flatnonzero(worst.error > goal).tolist():
            point = worst.points[i]
            # The steps for earlier points may have mended it; or it can wait, as later ones may.
            if i and estimator.predicted_at(point) <= max(goal, tuning.WAITING * worst.error[0]):
                continue
            result = estimator.measured(point)
            error = result.error * estimator.correction if result else 1.0
            if error <= goal or self._is_stuck(point, error):
                self.training.record(replace(worst[[i]], error=np.array([error])))
            elif not result or self._needs_vector(result):
                self.snapshots.take(point, result)
        estimator.teach_cubature()
        self._note_progress(float(worst.error[0]))
        logger.debug("rank %d, %d fluxes, after %.1e", self.rank, estimator.model.flux_count, worst.error[0])

    def _note_progress(self, error: float) -> None:
        """Take an error to be noise if it is below half the digits, and many steps have not lowered it."""
        self._errors.append(error)
        recent, earlier = self._errors[-2 * tuning.PATIENCE :], self._errors[: -2 * tuning.PATIENCE]
        level = float(np.median(recent))
        if earlier and min(recent) > min(earlier) / tuning.NO_GAIN and level < tuning.HALF_DIGITS:
            self.noise = max(self.noise, tuning.SAFETY * level)

    def _needs_vector(self, result: Measurement) -> bool:
        """Tell whether the basis is to blame for an error. If so, note how far the projection magnifies its own."""
        if result.cubature_error > result.error / 2:
            return result.projection_error > result.error / 4
        if result.error < tuning.NO_DIGIT:
            magnified = result.error / max(result.projection_error, tuning.NEGLIGIBLE * result.error)
            self.snapshots.magnification = max(magnified, self.snapshots.magnification / tuning.LEAST_GROWTH)
        return True

    def _is_stuck(self, point: Array, error: float) -> bool:
        """Tell whether steps for a point have ceased to lower its error. That error is then taken to be noise."""
        errors = self._visits.setdefault(point.tobytes(), [])
        errors.append(error)
        has_stalled = len(errors) > 2 * tuning.PATIENCE and error > min(errors[: -2 * tuning.PATIENCE]) / tuning.NO_GAIN
        is_rounded = len(errors) > 2 and error < tuning.NEAR_ROUNDING * self.estimator.rounding
        if is_stuck := has_stalled or is_rounded or self.estimator.model.flux_count > tuning.MOST_FLUXES:
            self.noise = max(self.noise, tuning.LEAST_GROWTH * error)
        return is_stuck

    def prepare_outputs(self) -> None:
        self._cubatures.fit(self.estimator.basis, self.estimator.fresh_solutions, tuning.OUTPUT_SHARE * self.tol)

    def test_points(self, validation: Estimates, limit: float) -> Iterator[Estimates]:
        """Yield the worst points, whose estimates may rest on borrowed Jacobians. If they pass, test the branch."""
        yield from (validation[[row]] for row in range(min(2, len(validation))))
        self.require_one_branch()

    def require_one_branch(self) -> None:
        """Raise if the model's solutions jump; or, when first asked, if they are not those of `solve`."""
        self.estimator.model.renew_starts()
        branches.require_no_jump(self.estimator.model, self._solver)
        if not self._has_compared:
            self._has_compared = True
            branches.require_users_branch(self.estimator.model, self._solver)

    def solve_full(self, at: Estimates, target: float) -> tuple[float, Callable[[], object]]:
        """Take one exact Newton step from the model's solution, which gives its error up to the error's square."""
        result = self.estimator.measured(at.points[0], is_exact=True)
        error = result.error if result else 1.0
        self.estimator.calibrate(float(at.error[0]), error)
        return error, lambda: self.extend(replace(at, error=np.array([error])), target)

    def project(self, directions: Array) -> Candidate:
        system = self.estimator.model.restricted(directions)
        return Candidate(system, directions, lambda estimates: system(estimates.points))

    def candidates(self, validation: Estimates, level: float) -> Iterator[Candidate]:
        return iter(())

    def final_pod(self, validation: Estimates, level: float) -> Callable[[float], Array]:
        """Return the POD for a basis that is longer than max_rank allows. The Dirichlet values stay as they are."""
        estimator, lifted = self.estimator, self.estimator.model.lifted
        y = np.vstack([estimator.model.system.starts, validation.y])
        modes = pod(estimator.over_sizes(y, np.maximum(estimator.field_sizes(y), estimator.floors))[:, lifted:])
        return lambda error: np.vstack([np.eye(lifted, self.rank), np.pad(modes(error), ((0, 0), (lifted, 0)))])

    def quantity_size(self, quantity: Quantity, point: Array, term_size: float) -> tuple[float, float]:
        x = self._solver.solution(point).x
        return float(quantity.full(point, x[None])[0]), max(self.estimator.rounding, tuning.FEW_ROUNDINGS) * term_size

    def work(self) -> dict[str, Any]:
        """Return the report's entries for the full-order solver, once the `resources` have been closed."""
        return {"solver": self._solver.jacobians.name, **self._solver.jacobians.work}

    def describe(self) -> dict[str, Any]:
        return {"method": self._method, **self.work()}

    def release(self) -> None:
        points = sum(len(cubature.tests) for cubature in self.estimator.model.system.cubatures)
        projection = "Galerkin" if self.estimator.basis.is_galerkin else "least-squares"
        self._method = f"greedy Newton solves, {projection} projection with a cubature of {points:,} points"
        super().release()
        del self.snapshots
