"""The reductor of a nonlinear time loop.

It is the POD-greedy method (Haasdonk and Ohlberger, ESAIM: M2AN 42, 2008). A step simulates the run with the largest
estimate, and the model learns from that. The estimator measures the very model that is handed over, so there is nothing
left to compress.
"""

import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fem_rom.algebra.eim_error import reported_effect
from fem_rom.algebra.nonlinear.jacobians import Jacobians
from fem_rom.algebra.nonlinear.loop import NonlinearEvolution
from fem_rom.errors import ConvergenceError
from fem_rom.model.data import ModelData
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.nonlinear.loop import NonlinearLoopSystem
from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.parameters.box import Box
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.accuracy.quantities import Quantity
from fem_rom.reduction.accuracy.search import Search
from fem_rom.reduction.nonlinear.outputs import OutputCubatures
from fem_rom.reduction.nonlinear_loops import memory
from fem_rom.reduction.nonlinear_loops.divergence import DivergenceTest
from fem_rom.reduction.nonlinear_loops.estimator import NonlinearLoopEstimator, RunEstimates
from fem_rom.reduction.nonlinear_loops.learning import Learner
from fem_rom.reduction.nonlinear_loops.simulations import FullOrderSimulator, Simulation, step_tolerance
from fem_rom.reduction.nonlinear_loops.start import features, first_estimator, first_simulation, sampler_for
from fem_rom.reduction.nonlinear_loops.trials import TrialRun, TrialRuns
from fem_rom.reduction.reductor import Reductor, Subbox
from fem_rom.reduction.report import Stopwatch
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.orthogonalization import new_directions
from fem_rom.runtime.parallel import SERIAL

logger = logging.getLogger(__name__)


class NonlinearLoopReductor(Reductor[RunEstimates]):
    """The `Reductor` of a `NonlinearEvolution`. Its `box` is that of the search, in trials.py, and is never split."""

    estimator: NonlinearLoopEstimator
    splits = False

    def __init__(self, evolution: NonlinearEvolution, tol: float, watch: Stopwatch) -> None:
        self._cubatures = OutputCubatures(evolution.affine.system.outputs, evolution.functionals)
        system = replace(evolution.affine.system, outputs=self._cubatures.outputs)
        self._evolution = evolution = replace(evolution, affine=replace(evolution.affine, system=system))
        self._schedule = evolution.affine.scheme.timeline.schedule
        self._trials = TrialRuns(self._schedule)
        super().__init__(system, self._trials.box, tol, watch)
        self._jacobians = self.resources.enter_context(Jacobians(evolution.loop.residual))
        self._simulator = FullOrderSimulator(evolution.loop, self._jacobians)
        self._visits: dict[bytes, list[float]] = {}  # the errors that were left at each point, after learning from it
        self._has_trained, self._points = False, 0

    @property
    def rank(self) -> int:
        """The number of the model's directions, of which `project` takes combinations."""
        return len(self.estimator.model.directions)

    def start(self, subbox: Subbox) -> None:
        sampler, target = sampler_for(self._evolution, self._trials), tuning.TARGET * self.tol
        accuracy = max(tuning.KEPT_FINER * tuning.MODE_SHARE * target, tuning.ROUNDED)
        point, simulation = first_simulation(self._simulator, self._trials, sampler, self.rng, accuracy)
        self.estimator = first_estimator(self._evolution, self._jacobians, self._trials, sampler, self.rng, simulation)
        self._learner = Learner(self.estimator)
        self.estimator.note_sizes(point, simulation.sizes)
        self.estimator.update_floors()
        self._learn(point, simulation, target)
        self.search = Search(self.estimator, features(self._evolution, self._trials, self.rng))
        self.train_on(self.estimator.estimate(self.box.corners(tuning.LOOP_CORNERS, self.rng)))
        self.watch.lap("first simulation")

    def worst(self, target: float) -> RunEstimates:
        """Return the worst training points. Once the corners are half done, choose the runs, and draw more points."""
        worst = self._truly_worst(target)
        if not self._has_trained and worst.error.max(initial=0) < max(target, (tuning.NO_DIGIT * target) ** 0.5):
            self._has_trained = True
            if memory.choose_runs(self.estimator, self._evolution.affine.scheme):
                self.estimator.learnt.clear()  # their runs have changed
                self.estimator.model.renew()
            self.renew_training_set()
            worst = self._truly_worst(target)
        return worst

    def _truly_worst(self, target: float) -> RunEstimates:
        """Go on estimating while an older error may be far larger, since a simulation costs a dozen estimates."""
        worst = super().worst(target := tuning.LOOP_LEEWAY * target)
        while len(worst) and self.training.error > tuning.FINER * worst.error[0]:
            worst = self.training.worst(max(target, self.noise), self.estimator.watched)
        return worst

    def extend(self, worst: RunEstimates, target: float) -> None:
        self.steps += 1
        runs = [(point, self.estimator.run_at(point)[1]) for point in worst.points[: self.estimator.batch]]
        if not self._learner.mends_cubature(*runs[0], target):
            self.solve_full(worst[:1], target)[1]()
            return
        for (point, run), error in zip(runs[1:], worst.error[1:], strict=False):
            if error > tuning.LOOP_LEEWAY * target:
                self._learner.mends_cubature(point, run, target)

    def solve_full(self, at: RunEstimates, target: float) -> tuple[float, Callable[[], object]]:
        estimator, point = self.estimator, at.points[0]
        trial, run = estimator.run_at(point)
        accuracy = max(tuning.KEPT_FINER * self._learner.fineness_at(point).modes * target, estimator.rounding)
        try:
            simulation = self._simulator(trial, accuracy, estimator.floors, estimator.basis, run.y if run else None)
        except ConvergenceError:
            if trial.states is None:
                raise
            # The model's steady state may be at fault, and the run can begin as usual.
            run, simulation = None, self._simulator(TrialRun(trial.frames), accuracy, estimator.floors, estimator.basis)
        error = simulation.error(estimator.floors)
        logger.debug(
            "rank %d at %s: error %.1e, estimate %.1e", self.rank, self.box.describe(point), error, at.error[0]
        )
        estimator.note_sizes(point, simulation.sizes)
        is_telling = tuning.NEAR_ROUNDING * estimator.rounding < error < tuning.NO_DIGIT
        if run and is_telling and point.tobytes() not in estimator.learnt:
            estimator.calibration.note(run.predicted, simulation.errors / run.sizes)
        return error, functools.partial(self._learn, point, simulation, target)

    def _learn(self, point: Array, simulation: Simulation, target: float) -> None:
        """Learn from a simulation. If an error is left, find out whether the loop diverges, or that error is noise."""
        estimator, model = self.estimator, self.estimator.model
        # A field that was zero in the first simulation may not be so in all.
        estimator.vanishing *= simulation.sizes <= tuning.VANISHING * tuning.EPSILON * estimator.vanishing
        model.accuracy = min(model.accuracy, tuning.ROUGHER * step_tolerance(simulation.accuracy, len(simulation.y)))
        test = DivergenceTest(self._simulator, estimator, simulation)
        for error in self._learner.attempts(point, simulation, target):
            if error > min(tuning.SENSITIVE * target, tuning.NO_DIGIT):
                test.require_within_reach(target, is_basis_long=self.rank > tuning.LONG_BASIS)
        (errors := self._visits.setdefault(point.tobytes(), [])).append(error)
        has_stalled = len(errors) > 2 and error > min(errors[:-2]) / tuning.NO_GAIN
        if error > max(target, self.noise) and (has_stalled or model.flux_count > tuning.MOST_FLUXES):
            test.require_insensitive()
            if self.system.eim:  # this raises if the boundary values or the initial state can be made finer
                reported_effect(self.system.eim, error, target)
            self.noise = max(self.noise, tuning.LEAST_GROWTH * error)

    def prepare_outputs(self) -> None:
        self._cubatures.fit(self.estimator.basis, self.estimator.fresh_solutions, tuning.OUTPUT_SHARE * self.tol)

    def test_points(self, validation: RunEstimates, limit: float) -> Iterator[RunEstimates]:
        """Yield the worst few points that the model has not learnt from, and that are not beside each other."""
        unit, chosen = self.estimator.sampler.to_unit(validation.points), list[int]()
        for row, point in enumerate(validation.points):
            is_apart = all(abs(unit[row] - unit[other]).max() > tuning.APART for other in chosen)
            if is_apart and point.tobytes() not in self.estimator.learnt and len(chosen) < tuning.LOOP_TESTS:
                chosen.append(row)
                yield validation[[row]]

    def project(self, directions: Array) -> Candidate:
        model = self.estimator.model
        system = model.system.on(directions)
        solve = functools.partial(self.estimator.solved_by, system)
        return Candidate(system, directions @ model.directions, solve, tuning.SAFETY)

    def candidates(self, validation: RunEstimates, level: float) -> Iterator[Candidate]:
        return iter(())

    def final_pod(self, validation: RunEstimates, level: float) -> Callable[[float], Array]:
        """Return the POD for a basis that is longer than max_rank allows."""
        model = self.estimator.model
        modes = model.structure.pod(self.estimator.snapshots(validation))
        return lambda error: new_directions(
            np.zeros((0, self.rank)), modes(error).real @ model.directions.T, SERIAL, 0.1
        )

    def quantity_size(self, quantity: Quantity, point: Array, term_size: float) -> tuple[float, float]:
        steps = self._simulator.steps(TrialRun(self._trials.signals_at(point)[0]), tuning.ROUNDED)
        size = max(float(quantity.full(step.frame, step.x[None])[0]) for step in steps)
        return size, max(self.estimator.rounding, tuning.ROUNDED) * term_size

    def release(self) -> None:
        self._points = sum(len(cubature.tests) for cubature in self.estimator.model.system.cubatures)
        self._schedule = replace(self._schedule, decays=memory.is_covered(self.estimator))
        super().release()
        del self._learner

    def describe(self) -> dict[str, Any]:
        schedule, notes = self._schedule, []
        steps, inputs = f"{len(schedule.times):,} time steps", ", ".join(schedule.inputs.names)
        runs = f"a time loop, for held, switched and random signals of {inputs}" if inputs else steps
        if inputs and not schedule.decays:
            notes.append(f"The time loop does not settle within its trial runs, so the error holds for {steps} only.")
        method = f"POD-greedy Galerkin projection of {runs}, with a cubature of {self._points:,} points"
        return {"method": method, "notes": notes, "solver": self._jacobians.name, **self._jacobians.work}

    def finished(self, system: ReducedSystem) -> tuple[Box, ReducedSystem]:
        assert isinstance(system, NonlinearLoopSystem)
        accuracy = min(system.accuracy, NonlinearLoopSystem.accuracy)
        return self._schedule.parameters, replace(system.during(TimeSteps(self._schedule)), accuracy=accuracy)

    def published(self, data: ModelData) -> ModelData:
        """Leave out the keys that the steps solve for. They stay in the coordinates."""
        shown = self._evolution.shown
        basis, floors = np.ascontiguousarray(data.basis[:, : shown.local_size]), data.floors[: shown.field_count]
        return replace(data, unknowns=shown, basis=basis, floors=floors, report=replace(data.report, size=shown.size))
