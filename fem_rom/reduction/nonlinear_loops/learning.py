"""What a model learns from a full simulation: POD modes for its basis, and fluxes for its cubature.

How fine both must be depends on how far the loop magnifies their errors, which is not known beforehand. So the model is
run again, and compared with the simulation's coordinates. While it misses those, it learns more finely. That takes no
further simulation, and what it has found is the first guess for points nearby.
"""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_rom.reduction import tuning
from fem_rom.reduction.nonlinear_loops.estimator import LearntRun, NonlinearLoopEstimator, ReducedRun, stretch_length
from fem_rom.reduction.nonlinear_loops.simulations import Simulation
from fem_rom.reduction.nonlinear_loops.trials import TrialRun
from fem_rom.runtime.arrays import Array, evenly_spread, squared_norms

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fineness:
    """The shares of the target that the basis may leave of a run's steps, and that the cubature may add to one."""

    modes: float = tuning.MODE_SHARE
    fluxes: float = tuning.FLUX_SHARE

    def refined(self, of_basis: float, of_cubature: float, excess: float) -> "Fineness":
        """Lower the share of each part that is predicted to cause much of an error that is `excess` times too large."""
        factor = float(np.clip(tuning.SLACK * excess, tuning.SAFETY, tuning.FINER**2))
        return Fineness(
            self.modes / (factor if of_basis > of_cubature / tuning.FINER else 1),
            self.fluxes / (factor if of_cubature > of_basis / tuning.FINER else 1),
        )

    def relaxed(self, factor: float) -> "Fineness":
        return Fineness(min(factor * self.modes, tuning.MODE_SHARE), min(factor * self.fluxes, tuning.FLUX_SHARE))


class Learner:
    """The learner for the model of an estimator. Its methods are collective."""

    def __init__(self, estimator: NonlinearLoopEstimator) -> None:
        self._estimator, self._model, self._basis = estimator, estimator.model, estimator.basis
        self._fineness: dict[bytes, Fineness] = {}  # what would have been enough, at each point that has been learnt

    def fineness_at(self, point: Array) -> Fineness:
        """Return that of the nearest point that has been learnt."""
        unit = self._estimator.sampler.to_unit
        distances = {
            key: np.linalg.norm(np.diff(unit(np.array([point, np.frombuffer(key)])), axis=0)) for key in self._fineness
        }
        return self._fineness[min(distances, key=distances.__getitem__)] if distances else Fineness()

    def attempts(self, point: Array, simulation: Simulation, target: float) -> Iterator[float]:
        """Learn from a simulation, ever more finely until that is enough. Yield the model's error in it each time.

        It also ends when the simulation has no finer modes to give. The point then needs a finer one.
        """
        estimator, goal = self._estimator, tuning.LEARNT * target
        sizes, fineness = np.maximum(simulation.sizes, estimator.floors), self.fineness_at(point)
        for _ in range(tuning.PATIENCE):
            allowed = max(fineness.modes * target, simulation.accuracy)
            trial, y = self._learn_modes(point, simulation, sizes, allowed)
            self._teach_cubature(trial, y, sizes, fineness.fluxes * target)
            run = estimator.run_at(point)[1]
            error = estimator.true_error(run, estimator.learnt[point.tobytes()]) if run else 1.0
            parts = estimator.calibration.parts(run.predicted) if run else (1.0, 1.0)
            logger.debug("%d fluxes and %s leave %.1e", self._model.flux_count, fineness, error)
            if error <= goal:
                self._fineness[point.tobytes()] = fineness.relaxed(max(1, goal / tuning.FINER / error))
            else:
                self._fineness[point.tobytes()] = fineness = replace(fineness, modes=allowed / target).refined(
                    *parts, error / goal
                )
            yield error
            if error <= goal or allowed == simulation.accuracy:
                return

    def mends_cubature(self, point: Array, run: ReducedRun | None, target: float) -> bool:
        """Teach the cubature the model's own run, if it is to blame for most of a small error. Return whether it was.

        That takes a few residuals, and no simulation.
        """
        if run is None:
            return False
        (of_basis, of_cubature), known = self._estimator.calibration.parts(run.predicted), self._model.flux_count
        if of_basis < of_cubature < tuning.NO_DIGIT and known < tuning.MOST_FLUXES:
            share = self.fineness_at(point).fluxes
            for least in (share * target, share * target / tuning.FINER**2):
                if self._model.flux_count == known:
                    self._teach_cubature(run.trial, run.y, run.sizes, least)
        return self._model.flux_count > known

    def _learn_modes(
        self, point: Array, simulation: Simulation, sizes: Array, allowed: float
    ) -> tuple[TrialRun, Array]:
        """Have the model hold a simulation to a relative error. Return its trial and its steps on the new basis."""
        basis, lacking = self._basis, zip(simulation.lacking, sizes, strict=True)
        self._model.add(np.vstack([own.modes(tuning.STORED * allowed * size) for own, size in lacking]))
        if basis.rank == self._model.structure.boundary:  # nothing moves, and any vector will do
            self._model.add(basis.random(1).real)
        trial, y = simulation.trial.on(basis.rank), simulation.coordinates(basis)
        snapshots = self._estimator.over_sizes(y[None], sizes[None])[0]
        snapshots = snapshots[steps := _telling_steps(snapshots)]
        if trial.states is not None:
            snapshots = np.vstack([snapshots, self._estimator.over_sizes(trial.states[None], sizes[None])[0]])
        self._model.hold(point, snapshots / allowed)
        self._estimator.learnt[point.tobytes()] = LearntRun(trial, steps, y[steps], tuning.STORED * allowed)
        return trial, y

    def _teach_cubature(self, trial: TrialRun, y: Array, sizes: Array, least: float) -> None:
        """Teach the cubature some steps of a run, the noisiest above all, until it errs by less than `least`.

        The first lesson may take any step, since the sample is blind to a flux that is zero at all its points.
        """
        for lesson in range(tuning.LESSON_ROUNDS):
            noises, effects = self._noises(trial, y, sizes)
            shares = np.log(np.clip(np.nan_to_num(noises / least, nan=1 / least), 1, None))
            if not (marks := np.cumsum(shares + ((shares > 0) | (lesson == 0))))[-1]:
                return
            # Neighbours teach much the same, so the steps are spread evenly over the sum of those shares.
            places = (np.arange(tuning.STEPS_AT_ONCE) + self._estimator.rng.random()) / tuning.STEPS_AT_ONCE
            chosen = {int(shares.argmax()), *np.searchsorted(marks, places * marks[-1]).tolist()}
            steps = {k: step for k, step in enumerate(self._model.replayed(trial, y)) if k in chosen}
            if not self._model.teach([*steps.values()], [effects[k // stretch_length(len(y))] for k in steps], least):
                return

    def _noises(self, trial: TrialRun, y: Array, sizes: Array) -> tuple[Array, list[Array]]:
        """Return the relative error that the cubature's noise adds to each step; and the `effects` of each stretch."""
        weights = np.linalg.norm(self._estimator.over_sizes(self._model.directions[None], sizes[None])[0], axis=1)
        noises, effects = [], []
        for stretch in itertools.batched(self._model.replayed(trial, y), stretch_length(len(y))):
            middle = stretch[len(stretch) // 2]
            inverse = middle.equations.linearized(middle.root.x)
            effects.append(weights[:, None] * inverse.matrix if inverse else np.full((1, len(weights)), np.nan))
            with np.errstate(all="ignore"):
                noises.append(squared_norms(self._model.indicators(stretch).noises @ effects[-1].T).mean(axis=1))
        return np.sqrt(np.concatenate(noises)), effects


def _telling_steps(snapshots: Array) -> Array:
    """Choose the steps to keep: all of a short run, and of a long one the last and a sample by their leverage."""
    if len(snapshots) <= tuning.MOST_MODES:
        return np.arange(len(snapshots))
    left, values, _ = np.linalg.svd(snapshots, full_matrices=False)
    leverages = squared_norms(left[:, values >= tuning.ROUNDED * values[0]])
    chances = tuning.MOST_MODES * leverages / leverages.sum()
    return np.union1d(np.flatnonzero(evenly_spread(len(left)) < chances), len(left) - 1)
