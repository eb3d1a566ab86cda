"""The error estimator of a nonlinear loop. It runs the very model that is handed over, and needs no full-size work.

Each step has two residuals: the sketch of what the basis leaves of the true one, and the noise of the cubature. Both
drive the model's own linearized steps, so the estimate grows and fades as an error in that run does. The full
simulations of the build say by what factor it is off.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_rom.basis.training import Estimates
from fem_rom.errors import ConvergenceError, SingularError
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.nonlinear.loop import NonlinearLoopSystem, SolvedStep
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.reduction.nonlinear_loops.calibration import Calibration
from fem_rom.reduction.nonlinear_loops.projection import LoopProjection
from fem_rom.reduction.nonlinear_loops.trials import TrialRun, TrialRuns
from fem_rom.reduction.transient.estimator import kept_steps
from fem_rom.runtime.arrays import Array, in_rows


@dataclass(frozen=True)
class RunEstimates(Estimates):
    """The estimates for runs, of each of which k `steps` are kept: (P, k), with their (P, k, S) `frames`."""

    steps: Array
    frames: Array


@dataclass(frozen=True, eq=False)
class ReducedRun:
    """The model's (K, r) coordinates `y` in a `trial`, and the fields' `sizes`.

    Attributes:
        of_basis, of_cubature: (K, r), the errors that each is predicted to cause.
        predicted: (2, fields), the relative sizes of those two.
    """

    trial: TrialRun
    y: Array
    sizes: Array
    of_basis: Array
    of_cubature: Array
    predicted: Array


@dataclass(frozen=True, eq=False)
class LearntRun:
    """A simulated `trial` with the coordinates `y` of some `steps`, which have a relative `error` of their own."""

    trial: TrialRun
    steps: Array
    y: Array
    error: float


class NonlinearLoopEstimator(ErrorEstimator[RunEstimates]):
    """The estimator for a `LoopProjection`. Where the model's run fails, the error is 1.

    Attributes:
        learnt: The simulations that the model has learnt from, by their points. There the error is known.
    """

    points_per_parameter, batch, scouts = tuning.LOOP_POINTS, tuning.LOOP_BATCH, tuning.LOOP_SCOUTS

    def __init__(
        self, model: LoopProjection, trials: TrialRuns, sampler: Sampler, rng: np.random.Generator, vanishing: Array
    ) -> None:
        super().__init__(model.basis, sampler, rng, vanishing)
        self.model, self.trials = model, trials
        self._sizes: dict[bytes, Array] = {}
        self.calibration = Calibration(len(self.basis.scales))
        self.learnt: dict[bytes, LearntRun] = {}
        self._version, self._known = model.version, dict[bytes, tuple[RunEstimates, Array | None]]()
        self._worst_runs: dict[bytes, ReducedRun] = {}

    @property
    def largest_search(self) -> int:
        return max(tuning.LOOP_SEARCH, self.points_per_parameter * len(self.sampler.box))

    @property
    def watched(self) -> int:
        return self.batch // 2

    def suspects(self) -> Array:
        """Return the points halfway from those that were learnt last to their nearest neighbours among all of those."""
        unit = self.sampler.to_unit(np.reshape(list(map(np.frombuffer, self.learnt)), (-1, len(self.sampler.box))))
        latest = unit[-tuning.LOOP_BATCH :, None]
        nearest = np.linalg.norm(latest - unit, axis=2).argsort(axis=1)[:, 1:3]
        return self.sampler.from_unit(in_rows((latest + unit[nearest]) / 2))

    def note_sizes(self, point: Array, sizes: Array) -> None:
        self._sizes[point.tobytes()] = sizes

    def typical_sizes(self) -> Array:
        """Return the sizes in the runs so far: of those inside the box, if there are any."""
        points, sizes = np.array(list(map(np.frombuffer, self._sizes))), np.array(list(self._sizes.values()))
        is_inside = (abs(self.sampler.to_unit(points) - 0.5) < 0.5 - tuning.FLOOR).all(axis=1)
        return sizes[is_inside] if is_inside.any() else sizes

    def update_floors(self) -> None:
        earlier = self.floors
        super().update_floors()
        self.floors = np.where(abs(np.log(self.floors / earlier)) < np.log(tuning.SAFETY), earlier, self.floors)
        if not np.array_equal(self.floors, earlier):
            self.model.floor = float((self.floors / self.basis.scales).min())
            self.model.renew()

    def _forget_older_models(self) -> None:
        if self._version != self.model.version:
            self._version, self._known, self._worst_runs = self.model.version, {}, {}

    def run_at(self, point: Array) -> tuple[TrialRun, ReducedRun | None]:
        """Return a point's trial, and the model's run in it. The worst few are kept, as they will be simulated."""
        self._forget_older_models()
        if (known := self._worst_runs.get(key := point.tobytes())) is not None:
            return known.trial, known
        learnt, model = self.learnt.get(key), self.model
        trial = learnt.trial.on(self.basis.rank) if learnt else self.trials.at(point, model.system, model.directions)
        if run := self.run(trial):
            runs = sorted([*self._worst_runs.items(), (key, run)], key=lambda item: item[1].predicted.max())
            self._worst_runs = dict(runs[-self.batch :])
        return trial, run

    def run(self, trial: TrialRun) -> ReducedRun | None:
        """Run the model and predict its errors, or return None if a step fails."""
        system, (count, _) = self.model.system, trial.frames.shape
        y, errors = np.empty((count, system.rank)), np.empty((count, 1 + tuning.FEW_SOLVES, system.rank))
        try:
            with np.errstate(all="ignore"):
                for k, (solution, error) in enumerate(self._with_errors(self.model.solved(trial), count)):
                    y[k], errors[k] = solution, error
        except (ConvergenceError, SingularError):
            return None
        if not abs(errors).max() < 1 / tuning.TINY**0.5:
            return None
        y, errors = y @ self.model.directions, errors @ self.model.directions
        sizes = np.maximum(self.field_sizes(y[None])[0], self.floors)
        of_basis, *noises = self.field_sizes(errors.swapaxes(0, 1)) / sizes
        parts = np.array([of_basis, np.sqrt(np.mean(np.square(noises), axis=0))])
        return ReducedRun(trial, y, sizes, errors[:, 0], errors[:, 1], parts)

    def _with_errors(self, steps: Iterator[SolvedStep], count: int) -> Iterator[tuple[Array, Array]]:
        """Yield each step's solution, with a few predictions of its error. Each stretch is linearized once."""
        model, system = self.model, self.model.system
        of_states = np.zeros((1 + tuning.FEW_SOLVES, system.scheme.states * system.rank))
        for stretch in itertools.batched(steps, stretch_length(count)):
            middle, stride = stretch[len(stretch) // 2], 1 + len(stretch) // (2 * tuning.FEW_SOLVES)
            linear, inverse = system.linearized(middle, np.zeros(len(middle.frame) - 1, bool))
            gains, advance = linear.y_slopes[: of_states.shape[1]], linear.after_slopes[: of_states.shape[1]]
            signs = model.indicators(stretch[::stride])
            residuals = np.concatenate([(signs.sketches @ model.rough_residuals)[:, None], signs.noises], axis=1)
            forced = residuals @ inverse.T
            pushes = (middle.weights.updates[:, -1:] * forced[:, :, None]).reshape(len(forced), *of_states.shape)
            for k, step in enumerate(stretch):
                yield step.root.x, of_states @ gains + forced[k // stride]
                of_states = of_states @ advance + pushes[k // stride]

    def estimate(self, points: Array) -> RunEstimates:
        self._forget_older_models()
        parts = list(map(self._estimated, points))
        return (parts[0] if parts else self._failed(self.sampler.middle)[:0]).joined(*parts[1:])

    def _estimated(self, point: Array) -> RunEstimates:
        if (key := point.tobytes()) not in self._known:
            run = self.run_at(point)[1]
            self._known[key] = self._of_run(point, run) if run else (self._failed(point), None)
        known, predicted = self._known[key]
        return known if predicted is None else replace(known, error=np.array([self.calibration.error(predicted)]))

    def true_error(self, run: ReducedRun, learnt: LearntRun) -> float:
        difference = run.y[learnt.steps] - np.pad(learnt.y, ((0, 0), (0, self.basis.rank - learnt.y.shape[1])))
        return min(float(np.hypot(self.relative(difference[None], run.sizes)[0], learnt.error)), 1)

    def _of_run(self, point: Array, run: ReducedRun) -> tuple[RunEstimates, Array | None]:
        """Return the estimate of a run. Unless its error is known, also return the prediction that is to give it."""
        learnt = self.learnt.get(point.tobytes())
        if self.calibration.error(run.predicted) < tuning.NO_DIGIT:
            self.note_sizes(point, self.field_sizes(run.y[None])[0])
        error = run.of_basis + run.of_cubature
        profiles = [(self.basis.field_norms(own) / run.sizes).max(axis=1)[None] for own in (error, run.y)]
        (steps,) = kept_steps(profiles, self.rng)
        direction = error[steps] / max(profiles[0].max(), tuning.TINY)
        own = (
            point,
            run.y[steps],
            run.sizes,
            self.true_error(run, learnt) if learnt else 0.0,
            direction,
            steps,
            run.trial.frames[steps],
        )
        return RunEstimates(*(np.asarray(part)[None] for part in own)), None if learnt else run.predicted

    def _failed(self, point: Array) -> RunEstimates:
        steps, typical = np.arange(min(self.trials.length, tuning.KEPT_STEPS)), self.model.system.typical
        y = np.tile(typical @ self.model.directions, (1, len(steps), 1))
        sizes = np.maximum(self.field_sizes(y), self.floors)
        return RunEstimates(point[None], y, sizes, np.ones(1), y, steps[None], self.trials.held(point[None], steps))

    def fresh_solutions(self) -> tuple[Array, Array]:
        """Draw a few of the steps that have been seen since the model last changed: their frames and coordinates."""
        if not (seen := [own for own, _ in self._known.values() if own.error[0] < 1]):
            return np.zeros((0, 0)), np.zeros((0, 0))
        frames, y = (np.vstack([in_rows(getattr(own, name)) for own in seen]) for name in ("frames", "y"))
        rows = self.rng.permutation(len(y))[: 2 * tuning.OUTPUT_POINTS]
        return frames[rows], y[rows]

    def arguments(self, estimates: RunEstimates) -> Array:
        return estimates.frames

    def solved_by(self, system: ReducedSystem, estimates: RunEstimates) -> Array:
        """Run another model. Where it fails, its coordinates are zero."""
        assert isinstance(system, NonlinearLoopSystem)
        y = np.zeros((*estimates.steps.shape, system.rank))
        for rows, point, steps in zip(y, estimates.points, estimates.steps, strict=True):
            try:
                trial = self.trials.at(point, system, np.eye(system.rank))
                rows[:] = np.array([step.root.x for step in system.run(trial.frames, trial.states)])[steps]
            except ConvergenceError:
                continue
        return y

    def over_sizes(self, y: Array, sizes: Array) -> Array:
        """Divide each of (P, k, r) coordinates by the size of the field in which its basis vector lies."""
        return y * (self.basis.vector_norms() / sizes[:, None]).max(axis=2)[:, None]

    def other_error_directions(self, estimates: RunEstimates) -> list[Array]:
        """Return the error's direction with alternating signs."""
        return [estimates.error_direction * (-1) ** np.arange(self.basis.rank)]


def stretch_length(count: int) -> int:
    """Return the number of steps that share a linearization, in a run of `count`."""
    return int(np.clip(count // tuning.LINEARIZATIONS, tuning.FEW_SOLVES, tuning.STEPS_AT_ONCE))
