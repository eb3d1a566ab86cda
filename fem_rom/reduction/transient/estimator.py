"""The error estimator for a time loop.

Errors accumulate, so no step's residual tells its error. But the difference v from the history on the leading part of
the basis is the error that a known residual has caused over the run: the difference of the two residuals. So

    ‖error‖ ≈ ‖v‖ ‖P⁻¹ r‖ / ‖P⁻¹ (r - r_leading)‖,

with the residuals sketched, and summed over the steps. Full simulations test this where it may fall short. Each
step's P is that of its regime.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_rom.algebra.solvers.operator import MEASURED
from fem_rom.basis.costs import history_cost, simulation_cost
from fem_rom.basis.training import Estimates
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.marching import Trajectory, step_residuals
from fem_rom.model.systems.scheme import SchemeWeights
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.reduction.transient.regimes import Regimes
from fem_rom.reduction.transient.structure import StructuredBasis
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array, batches, in_rows, squared_norms
from fem_rom.runtime.parallel import together
from fem_rom.runtime.threads import shared_out, worker_count

OVERFLOWED = tuning.TINY ** (-1 / 3)
"""This stands in for an infinity. Products of a few such are still finite."""


@dataclass(frozen=True)
class TransientEstimates(Estimates):
    """The estimates for a time loop. Of each history, k steps are kept, and its error is largest at the first.

    Attributes:
        steps, frames: (P, k), the numbers of those steps; and (P, k, S), their points of the frames' box.
        operands, loads: What each step's residual r is made of: (P, k, 1 + l, r), its solution and then the earlier
            states that it reads, as in `Trajectory`; and (P, k, J), the coefficients of its load.
        sketch: (P, k, width), the sketch of P⁻¹ r.
        field_errors: (P, fields), the estimated relative error of each field.
        regime_errors: (P, R), the part of the error that the residuals of each regime cause.
        zeta: (P,), the ζ of the time scale on which the error changes.
        span: (P,), the length of the run over which the error arises, in units of the loop's own.
    """

    steps: Array
    frames: Array
    operands: Array
    loads: Array
    sketch: Array
    field_errors: Array
    regime_errors: Array
    zeta: Array
    span: Array


class _Batch(NamedTuple):
    """Points that are stepped together, with all that a worker thread must not compute or share."""

    points: Array
    frames: Array
    weights: SchemeWeights
    rng: np.random.Generator


class TransientEstimator(ErrorEstimator[TransientEstimates]):
    """The estimator for a linear time loop. An error is the largest of any step, over the largest solution.

    Attributes:
        regimes: The sets of steps that share a P. The basis holds a sketch for each, the last one first.
        summands: The number of combinations of earlier states that a step reads.
        sigma: The point at which the sketches were drawn.
    """

    points_per_parameter, batch, scouts = tuning.TRANSIENT_POINTS, tuning.TRANSIENT_BATCH, tuning.TRANSIENT_SCOUTS

    def __init__(
        self,
        structure: StructuredBasis,
        regimes: Regimes,
        sampler: Sampler,
        rng: np.random.Generator,
        vanishing: Array,
        highest_floors: Array | None,
    ) -> None:
        super().__init__(structure.basis, sampler, rng, vanishing, highest_floors)
        self.structure, self.evolution, self.regimes = structure, structure.evolution, regimes
        self.sigma = self.evolution.scheme.timeline.points_of(self.basis.solver.point)
        self._typical = sampler.typical(self.points_per_parameter, rng)
        self.summands = self.evolution.step_weights(self._typical[:1]).recall.shape[1]
        # Where all steps are alike, what has overflowed stays so to the last step.
        self._telling = slice(None) if self.evolution.scheme.changing else slice(-1, None)
        self.update_floors()

    @property
    def estimate_cost(self) -> float:
        """The cost of the estimate at one point, which runs the loop on the whole basis and on its leading part."""
        return self.history_cost(self.basis.rank) + self.history_cost(int(tuning.LEADING * self.basis.rank))

    def history_cost(self, rank: int) -> float:
        """Return the cost of a reduced history on that many vectors."""
        return history_cost(rank, np.bincount(self.regimes.variants), self.summands)

    @property
    def simulation_cost(self) -> float:
        """The cost of a full simulation that is compared with the basis."""
        steps = len(self.evolution.scheme.times)
        return simulation_cost(self.basis, self.basis.solver, steps, self.regimes.factorizations)

    @property
    def largest_search(self) -> int:
        """A search grows only while it costs less than a simulation."""
        first = self.points_per_parameter * max(len(self.sampler.box), 2)
        return int(min(max(self.simulation_cost / self.estimate_cost, first), tuning.LATER_SEARCH))

    @property
    def watched(self) -> int:
        return self.batch // 2

    def histories(self, points: Array, system: SteppedSystem | None = None) -> Iterator[Array]:
        """Yield the (P, steps, r) coordinates at a few of the points at a time, by default on the whole basis."""
        system = system or self.structure.system()
        return self._in_batches(lambda batch: self._finite(system.run(batch.weights).y), points, system)

    def typical_sizes(self) -> Array:
        return np.vstack([self.field_sizes(y) for y in self.histories(self._typical)])

    def whole_and_leading(self) -> tuple[SteppedSystem, SteppedSystem]:
        """Return the scheme on the whole basis, and on its leading part."""
        whole, boundary = self.structure.system(), self.structure.boundary
        # A difference of only two or three vectors may be far stiffer than the error, and show too small a gain.
        wanted = min(tuning.LEADING * whole.rank, whole.rank - tuning.SKETCH)
        earlier = [rank for rank in self.structure.stages if boundary < rank < whole.rank]
        return whole, whole.leading(min(earlier, key=lambda rank: abs(rank - wanted), default=boundary))

    def estimate(self, points: Array) -> TransientEstimates:
        whole, leading = self.whole_and_leading()
        with together(self.basis.comm):
            size = 8.0 * worker_count() * whole.width * whole.terms.itemsize
            memory.require(size, "Stepping the reduced system", "Take fewer steps.")
        parts = list(self._in_batches(functools.partial(self._estimated, whole, leading), points, whole))
        return parts[0].joined(*parts[1:])

    def _in_batches[T](self, work: Callable[[_Batch], T], points: Array, system: SteppedSystem) -> Iterator[T]:
        """Do some work on as many points at a time as the system is best stepped at, on any spare cores."""
        for group in itertools.batched((points[rows] for rows in batches(len(points), system.batch)), worker_count()):
            clocked = [(part, self.evolution.scheme.clocked(part)) for part in group]
            pieces = [_Batch(part, at, self.evolution.weights_at(at), self.rng.spawn(1)[0]) for part, at in clocked]
            with np.errstate(all="ignore"):
                results = shared_out(work, pieces)
            yield from results

    def _estimated(self, whole: SteppedSystem, leading: SteppedSystem, batch: _Batch) -> TransientEstimates:
        points, frames, weights, rng = batch
        run, coarser = whole.run(weights), leading.run(weights)
        y, sketch = self._finite(run.y), self._sketched(weights, run)
        v = y.copy()
        v[..., : leading.rank] -= self._finite(coarser.y)
        residuals, causes = (squared_norms(part) for part in (sketch, sketch - self._sketched(weights, coarser)))
        ratio = np.sqrt(residuals.sum(axis=1) / np.maximum(causes.sum(axis=1), tuning.TINY**2)) * self.correction
        norms, changes = self.step_norms(y), self.step_norms(v)
        sizes = np.maximum(norms.max(axis=1), self.floors)
        change = changes.max(axis=1) / sizes
        errors = np.minimum(np.minimum(ratio, OVERFLOWED)[:, None] * change, OVERFLOWED)
        # Where the later vectors change next to nothing, they show no gain, and the residual alone is the estimate.
        alone = np.sqrt(residuals.max(axis=1, keepdims=True) / sketch.shape[2]) * self.basis.scales / sizes
        errors = np.where((ratio > tuning.FAR_APART)[:, None], np.maximum(errors, alone), errors)
        errors[~np.isfinite(run.y[:, self._telling]).all(axis=(1, 2))] = OVERFLOWED

        profiles = [(part / sizes[:, None]).max(axis=2) for part in (changes, norms)] + [np.sqrt(residuals)]
        flags = self.regimes.flags()
        profiles += [np.sqrt(residuals) * own for own in flags if len(flags) > 1]
        shares = np.sqrt(residuals @ flags.T / np.maximum(residuals.sum(axis=1, keepdims=True), tuning.TINY**2))
        by_regime = errors.max(axis=1, keepdims=True) * shares
        rows, steps = np.arange(len(points))[:, None], kept_steps(profiles, rng)
        kept, before = v[rows, steps], v[rows, np.maximum(steps - 1, 0)]
        moved, size = (squared_norms(part).sum(axis=1) for part in (kept - before, kept))
        zeta = np.exp(-np.sqrt(moved / np.maximum(size, tuning.TINY**2)))
        direction = kept / np.maximum(change.max(axis=1), tuning.TINY)[:, None, None]
        operands = np.concatenate([y[rows, steps][:, :, None], self._finite(run.recalled[rows, steps])], axis=2)
        of_steps = steps, frames[rows, steps], operands, weights.g[rows, steps], sketch[rows, steps]
        own = *of_steps, errors, by_regime, zeta, np.ones(len(points))
        return TransientEstimates(points, y[rows, steps], sizes, errors.max(axis=1), direction, *own)

    def residual_sizes(self, points: Array, system: SteppedSystem, directions: Array) -> Array:
        """Return the (P,) relative sizes of P⁻¹ r over the run, for the system on some `directions` of the basis."""
        terms, loads = self.basis.sketch(self.basis.rank)
        sketch = terms @ directions.T, loads

        def sizes(batch: _Batch) -> Array:
            run = system.run(batch.weights)
            residuals = squared_norms(self._sketched(batch.weights, run, sketch)).sum(axis=1)
            return np.sqrt(residuals / np.maximum(squared_norms(self._finite(run.y)).max(axis=1), tuning.TINY**2))

        return np.concatenate(list(self._in_batches(sizes, points, system)))

    def _sketched(self, weights: SchemeWeights, run: Trajectory, sketch: tuple[Array, Array] | None = None) -> Array:
        """Return the sketch of P⁻¹ r in every step, (P, steps, width)."""
        terms, loads = sketch or self.basis.sketch(run.y.shape[2])
        if len(self.regimes) == 1:
            return self._finite(step_residuals(weights, run, terms, loads))
        result = np.empty((*run.y.shape[:2], tuning.WIDE_SKETCH), run.y.dtype)
        for regime in range(len(self.regimes)):
            steps = self.regimes.steps(regime)
            result[:, steps] = step_residuals(weights, run, *_of_regime(terms, loads, regime), steps)
        return self._finite(result)

    def sketch_of(self, regime: int, rank: int) -> tuple[Array, Array]:
        """Return one regime's sketches of the terms, on the leading vectors of the basis, and of the loads."""
        return _of_regime(*self.basis.sketch(rank), regime)

    def _finite(self, values: Array) -> Array:
        """Return (P, steps, ...) values `bounded`. Only the steps that would show an overflow are searched."""
        return values if abs(values[:, self._telling]).max(initial=0) < OVERFLOWED else bounded(values)

    def step_norms(self, y: Array) -> Array:
        """Return the norm of each field along the last axis, for coordinates along the last axis."""
        return self.basis.field_norms(in_rows(y)).reshape(*y.shape[:-1], len(self.basis.scales))

    def arguments(self, estimates: TransientEstimates) -> Array:
        return estimates.frames

    def solved_by(self, system: ReducedSystem, estimates: TransientEstimates) -> Array:
        assert isinstance(system, SteppedSystem)
        histories = (y for batch in self.histories(estimates.points, system) for y in batch)
        return np.array([y[steps] for y, steps in zip(histories, estimates.steps, strict=True)])

    def distance(self, earlier: SteppedSystem, at: TransientEstimates) -> float:
        """Return the relative error of a system on the leading vectors against the whole basis, at one point."""
        difference = next(self.histories(at.points))
        difference[..., : earlier.rank] -= next(self.histories(at.points, earlier))
        return float(self.relative(difference, at.sizes)[0])

    def further_snapshots(self, points: Array) -> Iterator[Array]:
        """Yield `snapshots` at points that need no estimate."""
        return map(self.at_bends, self.histories(points))

    def at_bends(self, y: Array) -> Array:
        """Return the `snapshots` of (P, steps, r) histories, in those steps where they bend."""
        bends = np.sqrt(squared_norms(np.diff(y, 2, axis=1, prepend=y[:, :1], append=y[:, -1:])))
        kept = y[np.arange(len(y))[:, None], kept_steps([bends], self.rng)]
        return self.over_sizes(kept, np.maximum(self.field_sizes(y), self.floors))

    def over_sizes(self, y: Array, sizes: Array) -> Array:
        """Divide each of (P, k, r) coordinates by the size of the field in which its basis vector lies."""
        return y * (self.basis.vector_norms() / sizes[:, None]).max(axis=2)[:, None]

    def note_vanishing(self, sizes: Array, at: TransientEstimates) -> None:
        """Find the fields that are zero but for rounding, from their true sizes at the one point of `at`.

        The solver must hold a step's matrix there.
        """
        solver = self.basis.solver
        magnitude = abs(self.basis.vectors(at.y[0, : tuning.DERIVED_STEPS])).max(axis=0)
        noises = solver.system.unknowns.field_norms(solver.solve(solver.rounding(magnitude), MEASURED))[0]
        is_zero = (sizes < tuning.VANISHING * noises) & (at.field_errors[0] > tuning.NO_DIGIT)
        self.vanishing = np.maximum(self.vanishing, is_zero * noises / tuning.EPSILON)
        self.floors = np.maximum(self.floors, self.vanishing)


def bounded(values: Array) -> Array:
    """Replace what has overflowed in an unstable scheme."""
    return values if abs(values).max(initial=0) < OVERFLOWED else np.where(abs(values) < OVERFLOWED, values, OVERFLOWED)


def _of_regime(terms: Array, loads: Array, regime: int) -> tuple[Array, Array]:
    """Return one regime's part of the sketches of the terms and of the loads. The last regime's comes first."""
    own = batches(loads.shape[1], tuning.WIDE_SKETCH)[-1 - regime]
    return terms[:, own], loads[:, own]


def kept_steps(profiles: list[Array], rng: np.random.Generator) -> Array:
    """Choose (P, k) steps: the peak of each (P, steps) profile in turn, the ends, and more where profiles are high."""
    count, steps = profiles[0].shape
    shares = [*profiles, np.ones((count, steps)), np.tile(1 / np.arange(1, steps + 1), (count, 1))]
    density = sum(share / np.maximum(share.sum(axis=1, keepdims=True), tuning.TINY) for share in shares)
    order = rng.exponential(size=(count, steps)) / density
    order[:, [0, -1]] = 0
    for i, profile in enumerate(profiles[::-1]):
        order[np.arange(count), profile.argmax(axis=1)] = -1 - i
    return np.argsort(order, axis=1, kind="stable")[:, : tuning.KEPT_STEPS]
