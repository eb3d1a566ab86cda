"""The reduced system of a time loop: the user's own scheme, stepped on the Galerkin projection of its terms."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_rom.errors import FemRomError, SingularError
from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.model.systems.inverses import StepInverses
from fem_rom.model.systems.marching import Trajectory, differentiated, marched, run_of
from fem_rom.model.systems.scheme import Scheme, SchemeWeights
from fem_rom.model.systems.timeline import AT_ONCE, Schedule, Timeline, TimeSteps
from fem_rom.model.systems.transition import Transition
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import number
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import IN_CACHE, Array, batches

_HISTORY_ENTRIES = 2**21  # of all the points that are stepped together


@dataclass(frozen=True, eq=False)
class SteppedSystem(ReducedSystem):
    """A linear time loop in reduced coordinates, with the equations of scheme.py.

    Attributes:
        terms, loads: The (q, r, r) matrices T_q and the (J, r) vectors b_j.
        starts: (vectors, r), the vectors of which the states' first values are combined.
        settled_under: Values of the inputs. If they are given, a run begins in the steady state that they lead to.
    """

    kind = "stepped"

    scheme: Scheme
    terms: Array
    loads: Array
    starts: Array
    settled_under: Array | None = None

    @property
    def rank(self) -> int:
        return self.terms.shape[2]

    @property
    def format_version(self) -> int:  # type: ignore[override]
        """A reader of version 6 would take the matrices of the first step for those of all."""
        return 8 if self.timeline.inputs.names else 7 if self.scheme.changing else 5

    @property
    def matrix_count(self) -> int:  # type: ignore[override]
        return self.scheme(self.scheme.box.centre[None]).count if self.scheme.changing else 1

    @property
    def timeline(self) -> Timeline:  # type: ignore[override]
        return self.scheme.timeline

    @property
    def batch(self) -> int:
        """The number of points that are best stepped together."""
        if self.scheme.changing and not self.scheme.timeline.shares_variants:
            return 1
        return max(1, min(IN_CACHE // self.rank**2, _HISTORY_ENTRIES // self.width))

    @property
    def width(self) -> int:
        """The approximate count of numbers that one point's run holds in memory."""
        scheme = self.scheme
        weights = len(scheme.theta) + len(scheme.beta) + len(scheme.updates) if scheme.changing else 0
        return len(scheme.times) * ((2 * scheme.states + 3) * self.rank + len(scheme.g) + 4 * weights)

    def on(self, directions: Array) -> "SteppedSystem":
        """Return the system's Galerkin projection on orthonormal (r', r) directions."""
        left, right = directions.conj(), directions.T
        projected = SteppedSystem(self.scheme, left @ self.terms @ right, self.loads @ left.T, self.starts @ left.T)
        return projected.symmetrized(self._hermitian)

    @functools.cached_property
    def _hermitian(self) -> Array:
        """Flags the terms that are exactly Hermitian. That only helps a loop with many matrices."""
        return np.array([bool(self.scheme.changing) and np.array_equal(term, term.conj().T) for term in self.terms])

    def symmetrized(self, flags: Array) -> "SteppedSystem":
        """Return the system with the flagged terms exactly Hermitian, where that helps. They must be so to rounding."""
        if not self.scheme.changing:
            return self
        terms = [(term + term.conj().T) / 2 if flag else term for term, flag in zip(self.terms, flags, strict=True)]
        return replace(self, terms=np.array(terms))

    def leading(self, rank: int) -> "SteppedSystem":
        """Return the system's Galerkin projection on its first `rank` basis vectors."""
        terms = np.ascontiguousarray(self.terms[:, :rank, :rank])
        return SteppedSystem(self.scheme, terms, self.loads[:, :rank], self.starts[:, :rank])

    def during(self, timeline: TimeSteps) -> "SteppedSystem":
        """Return the system for another run."""
        return replace(self, scheme=replace(self.scheme, timeline=timeline))

    def starting_from(self, states: Array) -> "SteppedSystem":
        """Return the system whose runs begin with these (m, r) states, at all points."""
        identity = Coefficients(map(number, np.eye(len(states)).ravel()), self.scheme.theta.box)
        return replace(self, scheme=replace(self.scheme, initial=identity), starts=states, settled_under=None)

    def transition(self, frame: Array) -> Transition:
        """Return the step at one point of the frames' box."""
        return Transition.of(self.terms, self.loads, self.scheme.at_frames(frame[None, None]))

    def run(self, weights: SchemeWeights, first: Array | None = None) -> Trajectory:
        """Step the loop with the weights of P points. Where it is singular or blows up, the result is not finite.

        Any (P, m, r) `first` states take the place of those that the weights give.
        """
        inverses = StepInverses(self.terms, self.loads, weights, self._hermitian)
        return run_of(inverses, weights, weights.initial @ self.starts if first is None else first)

    def _resting_frames(self, points: Array) -> Array:
        """Return the (P, S) frames of which the runs begin in the steady state."""
        frames = self.scheme.clocked(points, slice(1))[:, 0]
        frames[:, points.shape[1] : -1] = self.settled_under
        return frames

    def _settled(self, points: Array) -> Array | None:
        """Return the (P, m, r) first states, if they are steady ones."""
        if self.settled_under is None:
            return None
        return np.array([self.steady_states(frame) for frame in self._resting_frames(points)])

    def steady_states(self, frame: Array) -> Array:
        """Return the (m, r) states that a run of steps like that of one frame tends to."""
        step = self.transition(frame)
        limit = step.limit((step.weights.initial[0] @ self.starts).ravel(), step.weights.g[0, 0] @ step.pushes)
        if limit is None:
            where = self.scheme.theta.box.describe(frame)
            raise FemRomError(f"The time loop does not decay at {where}, and so has no steady state there.")
        return limit.reshape(self.scheme.states, self.rank)

    def _require_finite(self, y: Array, points: Array) -> None:
        if not (is_finite := np.isfinite(y if self.scheme.changing else y[:, -1])).all():
            where = self.scheme.box.describe(points[np.argwhere(~is_finite)[0, 0]])
            raise SingularError(f"The model's matrix is singular at {where}, or its scheme is unstable there.")

    def __call__(self, points: Array) -> Array:
        shape = len(points), len(self.scheme.times), self.rank
        size = (np.prod(shape, dtype=float) + self.width) * self.terms.itemsize
        memory.require(size, f"{shape[0]:,} reduced histories of {shape[1]:,} steps", "Take fewer points at once.")
        y = np.empty(shape, self.terms.dtype)
        for rows in batches(len(points), self.batch):
            y[rows] = self.run(self.scheme(points[rows]), self._settled(points[rows])).y
        self._require_finite(y, points)
        return y

    def stretches(self, point: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Run the loop at one point, and hold only a stretch of its steps at a time.

        Yields the steps of each stretch, their (K, r) coordinates, and the (m, r) states after them.
        """
        states = self._settled(point[None])
        for steps in batches(len(self.scheme.times), AT_ONCE):
            run = self.run(weights := self.scheme(point[None], steps), states)
            self._require_finite(run.y, point[None])
            states = run.last_states(weights)
            yield steps, run.y[0], states[0]

    def batches_of_frames(self, points: Array, steps: Array) -> Iterator[tuple[Array | slice, Array, Array]]:
        if len(self.scheme.times) <= AT_ONCE or not steps.size * len(points):
            yield from super().batches_of_frames(points, steps)
            return
        steps = steps.ravel()
        order = np.argsort(steps, kind="stable")
        for i, point in enumerate(points):
            for stretch, y, _ in self.stretches(point):
                rows = order[slice(*np.searchsorted(steps, [stretch.start, stretch.stop], sorter=order))]
                if len(rows):
                    at = self.timeline.frame_points(point[None], steps[rows])
                    yield i * len(steps) + rows, y[steps[rows] - stretch.start], at

    def frames(self, points: Array, steps: Array) -> Array:
        if len(self.scheme.times) <= AT_ONCE or not steps.size * len(points):
            return super().frames(points, steps)
        size = float(len(points) * steps.size * self.rank * self.terms.itemsize)
        memory.require(size, f"{len(points):,} reduced histories of {steps.size:,} steps", "Choose fewer steps.")
        result = np.empty((len(points) * steps.size, self.rank), self.terms.dtype)
        for rows, y, _ in self.batches_of_frames(points, steps):
            result[rows] = y
        return result

    def jacobian(self, point: Array) -> Array:
        """Return the (s, steps, r) derivatives at one point, which obey the same scheme under other loads."""
        if not len(point):
            return np.zeros((0, len(self.scheme.times), self.rank), self.terms.dtype)
        weights, slopes = self.scheme(point[None]), self.scheme.slopes(point)
        first, first_slopes = weights.initial @ self.starts, slopes.initial @ self.starts
        if (settled := self._settled(point[None])) is not None:
            first, first_slopes = settled, self._steady_slopes(self._resting_frames(point[None])[0], settled[0])
        inverses = StepInverses(self.terms, np.eye(self.rank), weights, self._hermitian)
        run = marched(inverses, weights, first, weights.g @ self.loads)
        return marched(inverses, weights, first_slopes, *differentiated(weights, slopes, run, self.terms, self.loads)).y

    def _steady_slopes(self, frame: Array, states: Array) -> Array:
        """Return the (s, m, r) derivatives of the steady `states` of a frame."""
        step, slopes = self.transition(frame), self.scheme.slopes_at_frames(frame[None], len(self.scheme.box))
        first = slopes.initial @ self.starts
        limit = step.limit(first.reshape(len(first), -1), step.slopes(slopes, states.ravel())[1])
        assert limit is not None
        return limit.reshape(first.shape)

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        converted = map(convert, self.scheme.coefficients.values())
        return replace(self, scheme=Scheme(self.scheme.timeline, self.scheme.states, *converted))

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        schedule = self.scheme.timeline.schedule
        *_, (time, bounds) = schedule.box.ranges.items()
        entry: dict[str, Any] = {name: encode(coefficients) for name, coefficients in self.scheme.coefficients.items()}
        entry |= {"time": [time, *bounds], "states": self.scheme.states}
        entry |= {"origin": schedule.origin, "has_tables": schedule.has_tables}
        if schedule.input_count:
            entry |= {"inputs": [[name, *ends] for name, ends in schedule.inputs.ranges.items()]}
            entry |= {"decays": schedule.decays}
        return {self.kind: entry}

    def arrays(self, group: str) -> dict[str, Array]:
        arrays = {f"{group}/terms": self.terms, f"{group}/loads": self.loads, f"{group}/starts": self.starts}
        return arrays | {"stepped/times": self.scheme.timeline.schedule.times}  # which pieces share

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        entry, schedule = file.header[cls.kind], _read_schedule(file, file.header[cls.kind])
        coefficients, states = (file.coefficients(entry[n], schedule.box) for n in Scheme.COEFFICIENTS), entry["states"]
        scheme = Scheme(TimeSteps(schedule), int(states), *coefficients)
        counts = [len(scheme.beta), len(scheme.updates), len(scheme.initial)]
        for group, rank in ranks.items():
            terms = file.array(f"{group}/terms", len(scheme.theta), rank, rank)
            loads, starts = file.array(f"{group}/loads", len(scheme.g), rank), file.array(f"{group}/starts", None, rank)
            is_whole = counts == [states * width for width in (len(terms), states + 1, len(starts))]
            expect(is_whole, "its time loop is invalid")
            yield cls(scheme, terms, loads, starts)


def _read_schedule(file: ModelFile, entry: dict[str, Any]) -> Schedule:
    """Read a loop's schedule. A file without an origin has a first step of the size of the second."""
    axes, times = [*entry.get("inputs", ()), entry["time"]], file.array("stepped/times", None, kinds="f")
    box = Box({**file.box.ranges, **{name: bounds for name, *bounds in axes}})
    expect(len(box) == len(file.box) + len(axes), "its time or an input has the name of a parameter")
    expect(len(times), "its time loop is invalid")
    origin = float(entry.get("origin", 2 * times[0] - (times[1] if len(times) > 1 else box.upper[-1])))
    expect(np.isfinite(origin) and (np.diff(times, prepend=origin) > 0).all(), "its time loop is invalid")
    has_tables = bool(entry.get("has_tables", "joint" in file.header))
    return Schedule(box, times, origin, len(axes) - 1, has_tables, bool(entry.get("decays")))
