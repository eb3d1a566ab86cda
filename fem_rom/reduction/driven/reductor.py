"""The reductor for a linear time loop with inputs. It is that of any time loop, with a further test at each point."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.basis.training import Estimates
from fem_rom.errors import SingularError
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.parameters.box import Box
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.driven.estimator import DrivenEstimator
from fem_rom.reduction.driven.switching import switched_error
from fem_rom.reduction.driven.trials import HeldSteps, TrialSteps
from fem_rom.reduction.reductor import Subbox
from fem_rom.reduction.report import Stopwatch
from fem_rom.reduction.transient.corrections import corrected_error
from fem_rom.reduction.transient.estimator import TransientEstimates
from fem_rom.reduction.transient.reductor import TransientReductor
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class WorstCaseCandidate(Candidate):
    """A compressed model on trial, whose `solve` gives its difference itself: it has worst signals of its own."""

    def difference(self, estimates: Estimates) -> Array:
        return self.solve(estimates)


class DrivenReductor(TransientReductor):
    """The reductor for an affine time loop with inputs. Its `box` is that of the search, in trials.py.

    The box is never halved, since a run could not pass from one piece to another as an input changes.
    """

    estimator: DrivenEstimator
    estimator_type, splits = DrivenEstimator, False

    def __init__(self, evolution: AffineEvolution, tol: float, watch: Stopwatch) -> None:
        super().__init__(evolution.during(trials := TrialSteps(evolution.scheme)), tol, watch)
        self._switches = bool(trials.switching)
        self._calm, self._schedule = evolution.during(HeldSteps(evolution.scheme)), evolution.scheme.timeline.schedule

    def start(self, subbox: Subbox) -> None:
        super().start(subbox)
        self.estimator.settled, self._has_missed = self.tol, False

    def release(self) -> None:
        self._schedule = replace(self._schedule, decays=self.estimator.decays)
        super().release()

    def _simulation_pays(self, worst: TransientEstimates) -> bool:
        """A simulation shows the trial run, and so is of no use where the worst case is worse."""
        return bool(worst.field_errors[0].max() >= worst.error[0]) and super()._simulation_pays(worst)

    def _is_in_doubt(self, point: Array) -> bool:
        """The estimator's P is for the time scale of the loop's steps, and the worst case may be on any other."""
        return True

    def confirm(self, at: TransientEstimates, target: float) -> tuple[float, Callable[[], object]]:
        """Measure the error by corrections, which cover any signal.

        A simulation covers the trial run alone. It follows where the corrections cannot be trusted, keep growing, or
        leave in doubt what changing matrices do.
        """
        results = []
        if self._is_clean(target):
            with contextlib.suppress(SingularError):
                corrected = corrected_error(self.estimator, at, self._residuals.at_own_point, tuning.CORRECTIONS)
                error = max(corrected.error, self._error_when_switched(at, corrected.vectors))
                is_miss = error > tuning.SLACK * target
                # A first miss is mostly a time scale that the basis lacks. Once it has that, the estimator sees it.
                estimated = error if is_miss and not self._has_missed else float(at.error[0])
                self._has_missed = self._has_missed or is_miss
                results.append(self._mending(estimated, error, corrected.vectors))
                if (
                    corrected.has_converged
                    or is_miss
                    or (corrected.has_levelled and not self._evolution.scheme.changing)
                ):
                    return results[0]
        return max([*results, self.solve_full(at, target)], key=lambda result: result[0])

    def _error_when_switched(self, at: TransientEstimates, vectors: Array) -> float:
        """Return the most that some further `vectors` change in a run whose inputs switch the matrices."""
        if not self._switches:
            return 0.0
        estimator, system = self.estimator, self.estimator.structure.system()
        with estimator.structure.on_trial():
            estimator.structure.add(vectors)
            error = switched_error(estimator, at, system, np.eye(system.rank))
            return float(estimator.relative(error[None], at.sizes)[0])

    def project(self, directions: Array) -> Candidate:
        estimator, system = self.estimator, self.estimator.structure.system().on(directions)
        switched: list[tuple[Array, Array]] = []  # a point, and the error of the worst switching there

        def difference(estimates: TransientEstimates) -> Array:
            result = estimator.difference(estimates, system, directions)
            distances = estimator.relative(result, estimates.sizes)
            # That search is dear. It is made once, and only for a candidate that has not yet failed.
            if self._switches and not switched and 0 < distances.max(initial=0) < self.tol:
                at = estimates[[int(distances.argmax())]]
                switched.append((at.points[0], switched_error(estimator, at, system, directions)))
            for point, error in switched:
                result[(estimates.points == point).all(axis=1), 3] = error  # in place of a random direction
            return result

        return WorstCaseCandidate(system, directions, difference, tuning.DISTANCE_SAFETY)

    def finished(self, system: ReducedSystem) -> tuple[Box, ReducedSystem]:
        assert isinstance(system, SteppedSystem)
        return self._schedule.parameters, system.during(TimeSteps(self._schedule))

    def describe(self) -> dict[str, Any]:
        schedule, described = self._schedule, super().describe()
        scheme, steps = replace(self._evolution.scheme, timeline=TimeSteps(schedule)), f"{len(schedule.times):,} steps"
        length = f"of up to {steps}" if scheme.longest_run else "of any length"
        described["method"] = (
            f"Galerkin projection of a time loop, for signals of {', '.join(schedule.inputs.names)} {length}"
        )
        if not schedule.decays:
            described["notes"] = [
                f"The time loop does not decay on all of the box, so the error holds for {steps} only."
            ]
        return described
