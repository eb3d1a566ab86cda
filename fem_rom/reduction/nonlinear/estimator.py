"""The error estimator of a nonlinear model. It measures the very model that is handed over, as a query solves it.

It has two stages. The first predicts the error with no work of the full size, so that a search can visit hundreds of
points. The second measures it by a full-order Newton step: where the prediction is highest, until no other point can
be the worst; and at a few others, as an audit. The ratios of the two stages say how far predictions are trusted.
"""

import collections
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fem_rom.algebra.nonlinear.jacobians import Jacobian
from fem_rom.algebra.nonlinear.solving import NewtonSolver
from fem_rom.basis.training import Estimates
from fem_rom.model.systems.nonlinear.continuation import Continuation
from fem_rom.model.systems.nonlinear.system import DenseInverse
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.reduction.nonlinear.newton_steps import Measurement, NewtonSteps, ReducedSolution
from fem_rom.reduction.nonlinear.projection import NonlinearProjection
from fem_rom.runtime.arrays import Array

_IMPATIENT = Continuation(shortest=0.02)  # a query takes the same steps, and then goes on to shorter ones
_AT_ONCE = 4  # measurements, which share a block solve


class NonlinearEstimator(ErrorEstimator[Estimates]):
    """The estimator for a `NonlinearProjection`. Where the model has no solution, the error is 1.

    Args:
        reference: The Jacobian that preconditions the basis's sketch.

    Attributes:
        target: The error that the build aims at. Far from it, rough estimates will do.
        magnitude: (n,), the size of each entry of a typical solution.
        is_training: Whether it is enough to know if some error is above the target. A search needs the largest one.
    """

    points_per_parameter, batch = tuning.NONLINEAR_POINTS, tuning.NONLINEAR_BATCH
    scouts = tuning.NONLINEAR_SCOUTS

    def __init__(
        self,
        model: NonlinearProjection,
        solver: NewtonSolver,
        reference: Jacobian,
        sampler: Sampler,
        rng: np.random.Generator,
        vanishing: Array,
    ) -> None:
        super().__init__(model.basis, sampler, rng, vanishing)
        self.model, self._solver, self._reference, self.target = model, solver, reference, 0.0
        self._steps = NewtonSteps(model, solver)
        self.magnitude = abs(reference.x)
        self.is_training = False
        self._lessons: list[Measurement] = []  # those with the largest errors of the cubature, since it last learnt
        self._typical = sampler.typical(tuning.TRANSIENT_POINTS, rng)
        self._ratios = collections.deque([1.0], tuning.AUDITED)  # of measured errors to predicted ones
        self._outside = collections.deque([1.0], tuning.AUDITED)  # the share of each of those outside the basis
        # What is known of one version of the model, by the point: some solutions, and the worst measurements.
        self._version = model.version
        self._predictions: dict[bytes, tuple[ReducedSolution | None, float]] = {}
        self._measured: dict[bytes, Measurement] = {}

    @property
    def largest_search(self) -> int:
        return tuning.NONLINEAR_SEARCH

    @property
    def watched(self) -> int:
        return tuning.NONLINEAR_WATCHED

    def typical_sizes(self) -> Array:
        return self.field_sizes(self._coordinates(self._typical, list(map(self.solved, self._typical))))

    def update_floors(self) -> None:
        super().update_floors()
        self._solver.floors, self.model.floor = self.floors, float((self.floors / self.basis.scales).min())
        self.model.renew_starts()
        self._predictions, self._measured = {}, {}

    def solved(self, point: Array) -> ReducedSolution | None:
        """Solve the model at a point, or return None if that fails."""
        root = self.model.system.solved(point, _IMPATIENT, tuning.NEGLIGIBLE * self.target)
        if root is None or not isinstance(root.inverse, DenseInverse):
            return None
        return ReducedSolution(point, root.x, root.inverse, np.maximum(self.field_sizes(root.x[None])[0], self.floors))

    def fresh_solutions(self) -> tuple[Array, Array]:
        """Solve the model at a few fresh points. Return those where that succeeds, and the coordinates there."""
        solutions = list(filter(None, map(self.solved, self.sampler.sample(tuning.OUTPUT_POINTS, self.rng))))
        return np.array([own.point for own in solutions]), np.array([own.y for own in solutions])

    def _coordinates(self, points: Array, solutions: list[ReducedSolution | None]) -> Array:
        """Return the (P, r) coordinates of solutions. For one that was not found, they are its nearest start's."""
        system = self.model.system
        y = [
            own.y if own else system.starts[system.nearest(point)] for point, own in zip(points, solutions, strict=True)
        ]
        return np.reshape(y, (len(points), system.rank))

    def estimate(self, points: Array) -> Estimates:
        pairs = list(map(self._prediction, points))
        solutions, predicted = [solution for solution, _ in pairs], np.array([error for _, error in pairs])
        errors, measured = np.full(len(points), np.nan), {}
        errors[[own is None for own in solutions]] = 1
        audits = np.flatnonzero(np.isnan(errors))[tuning.AUDIT // 2 :: tuning.AUDIT].tolist()
        while rows := self._next_to_measure(predicted, errors, audits)[:_AT_ONCE]:
            for row, result in zip(rows, self._measure([own for row in rows if (own := solutions[row])]), strict=True):
                errors[row] = min(result.error * self.correction, 1)
                measured[row] = result.inside, result.projection_error
        errors = np.where(np.isnan(errors), np.minimum(predicted * np.median(self._ratios), 1), errors)
        y = self._coordinates(points, solutions)
        sizes = np.maximum(self.field_sizes(y), self.floors)
        return Estimates(points, y, sizes, errors, self._error_direction(y, sizes, measured))

    def predicted_at(self, point: Array) -> float:
        """Return the first stage's estimate at one point."""
        return min(self._prediction(point)[1] * float(np.median(self._ratios)), 1)

    def _prediction(self, point: Array) -> tuple[ReducedSolution | None, float]:
        """Solve the model at a point, and predict its error. A fair solution becomes a start."""
        if self._version != self.model.version:
            self._version, self._predictions, self._measured = self.model.version, {}, {}
        if (key := point.tobytes()) not in self._predictions:
            solution = self.solved(point)
            self._predictions[key] = solution, (error := self._predicted(solution) if solution else np.inf)
            if solution and error * np.median(self._ratios) < tuning.NO_DIGIT:
                self.model.note_start(point, solution.y)
        return self._predictions[key]

    def _predicted(self, solution: ReducedSolution) -> float:
        """Predict the error from the sketch of the residual, and from the cubature's noise."""
        sketch, noises = self.model.indicators(solution.point, solution.y)
        of_basis = self._steps.gain(solution, self._reference)[0] * sketch / (solution.sizes / self.basis.scales).min()
        of_cubature = self.relative(noises @ solution.inverse.matrix.T, solution.sizes)
        return float(np.nan_to_num(np.sqrt(of_basis**2 + np.mean(of_cubature**2)), nan=1.0))

    def _next_to_measure(self, predicted: Array, errors: Array, audits: list[int]) -> list[int]:
        """List the points that need measuring, of those whose `errors` are still NaN. The most urgent come first."""
        largest, open_rows = np.nanmax(errors, initial=0), np.flatnonzero(np.isnan(errors))
        far_off = tuning.SLACK * self.target
        if largest > far_off or not len(open_rows):
            return []
        open_rows = open_rows[np.argsort(-predicted[open_rows], kind="stable")]
        if self.is_training:
            misses_target = largest > self.target or predicted[open_rows[0]] * np.median(self._ratios) > far_off
            in_doubt = open_rows[predicted[open_rows] * max(self._ratios) > self.target]
            return [] if misses_target else in_doubt.tolist()
        if predicted[open_rows[0]] * min(self._ratios) > tuning.SLACK * far_off:  # the reductor will measure it
            return []
        at_most = predicted[open_rows] * max(self._ratios) * tuning.SLACK
        suspects = open_rows[at_most > max(largest, self.target / tuning.SAFETY)]
        return [*suspects.tolist(), *(row for row in audits if row in open_rows and row not in suspects)]

    def _measure(self, solutions: list[ReducedSolution], is_exact: bool = False) -> list[Measurement]:
        """Measure some solutions, unless they have just been. Keep as lessons those where the cubature is at fault."""
        latest = {key: result for key, result in self._measured.items() if result.is_exact or not is_exact}
        fresh = [own for own in solutions if own.point.tobytes() not in latest]
        results = self._steps(list(map(self._relinearized, fresh)), None if is_exact else self.target) if fresh else []
        for solution, result in zip(fresh, results, strict=True):
            latest[solution.point.tobytes()], predicted = result, self._prediction(solution.point)[1]
            if max(result.error, predicted) > tuning.LESSON * self.target and result.error < tuning.NO_DIGIT:
                self._ratios.append(result.error * self.correction / max(predicted, tuning.TINY))
                self._outside.append(result.projection_error / max(result.error, tuning.TINY))
            if result.cubature_error > max(tuning.LESSON * self.target, result.error / tuning.FINER):
                self._lessons.append(result)
        self._lessons = sorted(self._lessons, key=lambda own: own.cubature_error)[-tuning.MOST_LESSONS :]
        results = [latest[own.point.tobytes()] for own in solutions]
        worst = sorted(latest.items(), key=lambda item: item[1].error)[-tuning.MOST_LESSONS :]
        self._measured = dict(worst)
        return results

    def _relinearized(self, solution: ReducedSolution) -> ReducedSolution:
        """Give a solution its own Jacobian, in place of the one that Newton's method last used."""
        inverse = self.model.system.equations(solution.point).linearized(solution.y)
        return replace(solution, inverse=inverse or solution.inverse)

    def measured(self, point: Array, is_exact: bool = False) -> Measurement | None:
        """Measure the error at a point, if the model has a solution there. With `is_exact`, no Jacobian is borrowed."""
        return self._measure([solution], is_exact)[0] if (solution := self._prediction(point)[0]) else None

    def teach_cubature(self) -> None:
        """Have the cubature learn from the measurements at which it was at fault. Their residuals are at hand."""
        lessons, self._lessons = self._lessons, []
        if lessons:
            points, residuals = np.array([own.solution.point for own in lessons]), [own.residual for own in lessons]
            y = np.array([np.pad(own.solution.y, (0, self.basis.rank - len(own.solution.y))) for own in lessons])
            errors = np.array([own.cubature_error for own in lessons])
            self.model.learn(points, y, np.array(residuals), errors, tuning.LESSON * self.target)

    def _error_direction(self, y: Array, sizes: Array, measured: Mapping[int, tuple[Array, float]]) -> Array:
        """Return coordinates that resemble each error. `measured` has the parts within and outside the basis of some.

        The part outside is rough, as the solution's own part along the latest vectors is. The part within is smooth,
        and where it has not been measured, the solution itself stands in for it.
        """
        first, share = max(self.model.lifted, int(tuning.LEADING * self.basis.rank)), float(np.median(self._outside))
        latest = y * (np.arange(y.shape[1]) >= first)
        latest[:, first:] += (
            tuning.NEGLIGIBLE * self.target * np.linalg.norm(y, axis=1, keepdims=True)
        )  # for a snapshot
        inside, outside = max(1 - share**2, 0) ** 0.5 * self._of_unit_size(y, sizes), np.full(len(y), share)
        for row, parts in measured.items():
            inside[row], outside[row] = parts
        return self._of_unit_size(inside + outside[:, None] * self._of_unit_size(latest, sizes), sizes)

    def _of_unit_size(self, y: Array, sizes: Array) -> Array:
        return y / np.maximum(self.relative(y, sizes), tuning.TINY)[:, None]

    def other_error_directions(self, estimates: Estimates) -> list[Array]:
        """Return the error's direction with alternating signs."""
        alternating = estimates.error_direction * (-1) ** np.arange(self.basis.rank)
        return [self._of_unit_size(alternating, estimates.sizes)]
