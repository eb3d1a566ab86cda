"""The error estimator for a time loop with inputs.

Each point of the search has two tests, and its error is that of the worse one:

1. The *trial run*: the loop's own steps under signals that switch, estimated as any other history is. It shows what
   changing matrices do, and is the run that a full simulation repeats.
2. The *worst case* of all signals over any length of run, with the matrices frozen at the point. Where the matrices
   never change, this covers everything. The leading part of the basis gives the gain from residuals to errors, as it
   does for a history, and both are summed over the lags.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.reduction import tuning
from fem_rom.reduction.driven.responses import Excitation, Responses, responses
from fem_rom.reduction.driven.worst_case import WorstCase, held_solutions, lengths
from fem_rom.reduction.transient.estimator import OVERFLOWED, TransientEstimates, TransientEstimator, bounded
from fem_rom.runtime.arrays import Array, in_rows

_OF_STEPS = "y", "error_direction", "steps", "frames", "operands", "loads", "sketch"


@dataclass(frozen=True)
class DrivenEstimates(TransientEstimates):
    """The estimates for a loop with inputs. The kept steps are from the trial run and from the worst case in turn.

    Attributes:
        field_errors, run_sizes: (P, fields), the errors and the sizes in the trial run alone.
        snapshots: (P, k, r), relative vectors for a POD, from both tests.
    """

    run_sizes: Array
    snapshots: Array


class DrivenEstimator(TransientEstimator):
    """The estimator for a loop whose timeline is a `TrialSteps`.

    Attributes:
        decays: Whether the loop has died away at all points so far. Once it has not, only its own steps are tested.
        settled: The error below which the basis can tell that a loop does not decay.
    """

    decays, settled = True, 0.0

    @property
    def estimate_cost(self) -> float:
        return 2 * super().estimate_cost

    def _responses(self, point: Array, *systems: SteppedSystem) -> tuple[Excitation, list[Responses]]:
        excitation = Excitation.at(self.evolution, point)
        with np.errstate(all="ignore"):
            sampled = responses(systems, excitation, len(self.evolution.scheme.times), self.decays)
        return excitation, [replace(own, y=bounded(own.y), states=bounded(own.states)) for own in sampled]

    def _worst_case(self, sampled: Responses, least: Array) -> WorstCase:
        return WorstCase(sampled, self.step_norms, self.basis.vector_norms(), least, len(self.evolution.scheme.times))

    def estimate(self, points: Array) -> DrivenEstimates:
        runs, systems = super().estimate(points), self.whole_and_leading()
        with np.errstate(all="ignore"):
            parts = [self._with_worst_case(runs[[i]], *systems) for i in range(len(runs))]
        if not parts:
            return DrivenEstimates(**vars(runs), run_sizes=runs.sizes, snapshots=runs.y)
        return parts[0].joined(*parts[1:])

    def _with_worst_case(
        self, run: TransientEstimates, whole: SteppedSystem, leading: SteppedSystem
    ) -> DrivenEstimates:
        """Add the second test to the estimates of one trial run."""
        excitation, (fine, coarse) = self._responses(run.points[0], whole, leading)
        worst, count = self._worst_case(fine, run.sizes[0]), tuning.KEPT_STEPS
        v = fine.y - np.pad(coarse.y, ((0, 0), (0, 0), (0, whole.rank - leading.rank)))
        change, like_error = worst.errors(v, count, self.rng)
        regime = int(self.regimes.of_steps[excitation.step])
        sketch, of_coarse = (bounded(own.residuals(*self.sketch_of(regime, own.y.shape[2]))) for own in (fine, coarse))
        error = self._error(worst, change, sketch, of_coarse) if abs(fine.y).max() < OVERFLOWED else OVERFLOWED
        if not fine.has_died and error < self.settled:
            self.decays = False

        frozen = self._kept_steps(excitation, fine, worst, sketch)
        frozen["error_direction"] = like_error / max(change, tuning.TINY)
        rows = np.arange(count) % run.y.shape[1]  # a short run has too few steps
        of_run = {name: getattr(run, name)[0, rows] for name in _OF_STEPS}
        of_run["error_direction"] = of_run["error_direction"] * self._growth(run.sizes, worst.sizes[None])[0]
        errors = float(run.error[0]), error
        tests = [_weighted(test, own, max(errors)) for test, own in zip((of_run, frozen), errors, strict=True)]
        combined: dict[str, Any] = {name: _in_turn(*(test[name] for test in tests))[None] for name in _OF_STEPS}
        if error > run.error[0]:
            combined |= {"error": np.array([error])} | self._time_scale(worst, fine, coarse, v)
        regime_errors = np.maximum(run.regime_errors, error * (np.arange(len(self.regimes)) == regime))
        snapshots = np.vstack([self.over_sizes(run.y, run.sizes)[0], worst.snapshots(tuning.KEPT_STEPS, self.rng)])
        combined |= {"sizes": worst.sizes[None], "regime_errors": regime_errors}
        kept = {field.name: getattr(run, field.name) for field in fields(run)}
        return DrivenEstimates(**kept | combined, run_sizes=run.sizes, snapshots=snapshots[None])

    def _error(self, worst: WorstCase, change: float, sketch: Array, of_coarse: Array) -> float:
        """Scale the worst `change` from the leading basis to the whole, by the sketched residuals of both."""
        residual = worst.total(sketch)
        ratio = residual / max(worst.total(sketch - of_coarse), tuning.TINY) * self.correction
        # Where the later vectors show no gain, the residual alone is the estimate.
        alone = residual / np.sqrt(sketch.shape[2]) if ratio > tuning.FAR_APART else 0.0
        return min(max(ratio * change, alone), OVERFLOWED)

    def _kept_steps(self, excitation: Excitation, fine: Responses, worst: WorstCase, sketch: Array) -> dict[str, Array]:
        """Return the worst case's counterparts of a history's kept steps: large solutions, and large residuals."""
        count, box = tuning.KEPT_STEPS, self.evolution.scheme.theta.box
        sums, operands = worst.telling_sums(sketch, count, self.rng), fine.operands()
        y, signals = self._solutions(fine, worst, count)
        return {
            "y": y,
            "steps": np.full(count, excitation.step),
            "frames": np.clip(excitation.frames[0] + signals @ excitation.frames[1:], box.lower, box.upper),
            "operands": np.tensordot(sums, operands.reshape(sums.shape[1], *operands.shape[2:]), 1),
            "loads": sums @ in_rows(fine.loads),
            "sketch": sums @ in_rows(sketch),
        }

    def _time_scale(self, worst: WorstCase, fine: Responses, coarse: Responses, v: Array) -> dict[str, Array]:
        """Return the `zeta` and the `span` of an error that is like the differences `v` of two responses.

        A mode that each step multiplies by λ is best found with (1 - ζ) / (1 + ζ) = |1 - λ| / |1 + λ|. So ζ is negative
        for the ringing of a scheme, which signals that alternate can build up, and which no smooth run shows.
        """
        lags, columns = worst.main_samples(v, self.rng)
        now, later = v[lags, columns], fine.following(lags, columns)
        later[:, : coarse.y.shape[2]] -= coarse.following(lags, columns)
        moved, kept = (lengths((later + sign * now) * worst.scales[lags]) for sign in (-1, 1))
        zetas, lag = (kept - moved) / np.maximum(kept + moved, tuning.TINY), np.median(fine.lags[lags])
        span = max(1.0, tuning.DECAY * lag / len(self.evolution.scheme.times))
        return {"zeta": np.nan_to_num(np.sort(zetas)[[len(zetas) // 2]]), "span": np.array([span])}

    def _solutions(self, sampled: Responses, worst: WorstCase | None, count: int) -> tuple[Array, Array]:
        """Return (count, r) solutions and their last signals: the largest solutions, and some under held signals."""
        signals, shares = _held_signals(count, sampled.y.shape[1] - 1)
        y = held_solutions(sampled, signals, shares)
        if worst is None:
            return y, signals
        return np.vstack([worst.corners, y])[:count], np.vstack([worst.corner_signals, signals])[:count]

    def _growth(self, run_sizes: Array, sizes: Array) -> Array:
        """Return the (P, 1, r) factors that take a change of trial runs to one that is as large against `sizes`."""
        ones = np.ones((len(sizes), 1, self.basis.rank))
        return self.over_sizes(ones, run_sizes) / self.over_sizes(ones, sizes)

    def difference(self, estimates: TransientEstimates, system: SteppedSystem, directions: Array) -> Array:
        """Return the (P, k, r) errors of a system on some `directions` of the basis: in trial runs, and at worst."""
        assert isinstance(estimates, DrivenEstimates)
        directions = np.pad(directions, ((0, 0), (0, self.basis.rank - directions.shape[1])))
        in_runs = super().solved_by(system, estimates)[:, ::2] @ directions - estimates.y[:, ::2]
        in_runs, whole = in_runs * self._growth(estimates.run_sizes, estimates.sizes), self.structure.system()
        result = np.empty_like(estimates.y)
        for i, point in enumerate(estimates.points):
            fine, other = self._responses(point, whole, system)[1]
            worst, count = self._worst_case(fine, estimates.run_sizes[i]), in_runs.shape[1]
            at_worst = worst.errors(other.y @ directions - fine.y, count, np.random.default_rng(0))[1]
            if self.decays and fine.has_died and not other.has_died:  # its error would grow without end
                at_worst[0] = worst.corners[0]
            result[i] = _in_turn(in_runs[i], at_worst)
        return result

    def distance(self, earlier: SteppedSystem, at: TransientEstimates) -> float:
        return float(self.relative(self.difference(at, earlier, np.eye(earlier.rank)), at.sizes)[0])

    def solved_by(self, system: ReducedSystem, estimates: TransientEstimates) -> Array:
        """Return the kept steps of the trial runs, in turn with solutions under held signals."""
        assert isinstance(system, SteppedSystem)
        result = super().solved_by(system, estimates)
        for own, point in zip(result, estimates.points, strict=True):
            own[1::2] = self._solutions(self._responses(point, system)[1][0], None, len(own) // 2)[0]
        return result

    def snapshots(self, estimates: TransientEstimates) -> Array:
        assert isinstance(estimates, DrivenEstimates)
        return estimates.snapshots

    def further_snapshots(self, points: Array) -> Iterator[Array]:
        whole, histories = self.structure.system(), (y for batch in self.histories(points) for y in batch)
        for point, y in zip(points, histories, strict=True):
            sizes = np.maximum(self.field_sizes(y[None]), self.floors)
            worst = self._worst_case(self._responses(point, whole)[1][0], sizes[0])
            yield np.hstack([self.at_bends(y[None]), worst.snapshots(tuning.KEPT_STEPS, self.rng)[None]])


def _weighted(test: dict[str, Array], error: float, largest: float) -> dict[str, Array]:
    """Scale a test's residuals by its error, and its directions by its share of the `largest`, as both tests need."""
    factor = min(error, 1) / max(float(lengths(test["sketch"]).max()), tuning.TINY)
    scaled = {name: factor * test[name] for name in ("operands", "loads", "sketch")}
    return test | scaled | {"error_direction": test["error_direction"] * error / max(largest, tuning.TINY)}


def _in_turn(first: Array, second: Array) -> Array:
    return np.stack([first, second], axis=1).reshape(2 * len(first), *first.shape[1:])


@functools.cache
def _held_signals(count: int, channels: int) -> tuple[Array, Array]:
    """Draw (count, channels) signals of ±1, and the share of the lags for which each is held. Half are held for all."""
    rng = np.random.default_rng(0)
    return rng.choice([-1.0, 1.0], (count, channels)), np.where(np.arange(count) % 2, rng.random(count), 1)
