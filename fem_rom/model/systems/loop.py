"""What the reduced systems of all time loops share: the scheme, runs with their starts, and the file's entry."""

import abc
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.model.systems.scheme import Scheme, SchemeWeights
from fem_rom.model.systems.timeline import AT_ONCE, Schedule, Timeline, TimeSteps
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import number
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array, batches


@dataclass(frozen=True, eq=False)
class LinearStep:
    """A step from the (N,) `states`, at the `frame` point, with its first derivatives.

    Attributes:
        y, after: The step's (r,) solution, and the (N,) states after it.
        y_slopes, after_slopes: (N + S, r) and (N + S, N), their derivatives by the states, and then by each axis of
            the frame but the time.
    """

    frame: Array
    states: Array
    y: Array
    after: Array
    y_slopes: Array
    after_slopes: Array

    def moved(self, frame: Array, states: Array) -> "LinearStep":
        """Return the step from other states and at another frame, for a loop that is affine in all that differs."""
        change = np.concatenate([states - self.states, (frame - self.frame)[:-1]])
        y, after = self.y + change @ self.y_slopes, self.after + change @ self.after_slopes
        return LinearStep(frame, states, y, after, self.y_slopes, self.after_slopes)


@dataclass(frozen=True, eq=False)
class LoopSystem(ReducedSystem):
    """A time loop in reduced coordinates. The affine part of its steps has the equations of scheme.py.

    Attributes:
        terms, loads: The (q, r, r) matrices T_q and the (J, r) vectors b_j.
        starts: (vectors, r), the vectors of which the states' first values are combined.
        settled_under: Values of the inputs. If they are given, a run begins in the steady state that they lead to.
    """

    scheme: Scheme
    terms: Array
    loads: Array
    starts: Array
    settled_under: Array | None = None

    @abc.abstractmethod
    def step(self, frame: Array, states: Array, memo: Any = None) -> tuple[Array, Array, Any]:
        """Make one step from the (m, r) states. Return its solution, the states after it, and a memo.

        The memo never changes. Given to the next step, it saves work.
        """

    @abc.abstractmethod
    def linear_step(self, frame: Array, states: Array, axes: Array) -> LinearStep:
        """Make one step with its derivatives. Those along the frame's axes are zero, but for the flagged `axes`."""

    @abc.abstractmethod
    def stretch(self, point: Array, steps: slice, states: Array | None) -> tuple[Array, Array]:
        """Make K steps at a point, from (m, r) states or the initial ones. Return (K, r) y, and the last states."""

    @abc.abstractmethod
    def limit(self, frame: Array) -> Array | None:
        """Return the (m, r) states that a run of steps like that of one frame tends to, or None if there are none."""

    @property
    def rank(self) -> int:
        return self.terms.shape[2]

    @property
    def timeline(self) -> Timeline:  # type: ignore[override]
        return self.scheme.timeline

    @property
    def fingerprint(self) -> Array:
        """Numbers that tell the system from one on another basis."""
        return self.terms[0]

    def during(self, timeline: TimeSteps) -> Self:
        """Return the system for another run."""
        return replace(self, scheme=replace(self.scheme, timeline=timeline))

    def starting_from(self, states: Array) -> Self:
        """Return the system whose runs begin with these (m, r) states, at all points."""
        identity = Coefficients(map(number, np.eye(len(states)).ravel()), self.scheme.theta.box)
        return replace(self, scheme=replace(self.scheme, initial=identity), starts=states, settled_under=None)

    def resting_frames(self, points: Array) -> Array:
        """Return the (P, S) frames of which the runs begin in the steady state."""
        frames = self.scheme.clocked(points, slice(1))[:, 0]
        frames[:, points.shape[1] : -1] = self.settled_under
        return frames

    def settled(self, points: Array) -> Array | None:
        """Return the (P, m, r) first states, if they are steady ones."""
        if self.settled_under is None:
            return None
        return np.array([self.steady_states(frame) for frame in self.resting_frames(points)])

    def steady_states(self, frame: Array) -> Array:
        """Return the `limit` at one frame, or raise if there is none."""
        if (limit := self.limit(frame)) is None:
            where = self.scheme.theta.box.describe(frame)
            raise FemRomError(f"The time loop does not decay at {where}, and so has no steady state there.")
        return limit

    def held_solution(self, weights: SchemeWeights, states: Array) -> Array:
        """Return the last solution, as far as the (m, r) states that copy it in the first step of `weights` hold it.

        Each coordinate lies in one field, and so in one such state.
        """
        updates = weights.of_step(0).updates[0]
        copies = np.vstack([states[(updates[:, -1] == 1) & ~updates[:, :-1].any(axis=1)], np.zeros(self.rank)])
        return copies[abs(copies).argmax(axis=0), np.arange(self.rank)]

    def stretches(self, point: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Run the loop at one point, and hold only a stretch of its steps at a time.

        Yields the steps of each stretch, their (K, r) coordinates, and the (m, r) states after them.
        """
        states = None if (settled := self.settled(point[None])) is None else settled[0]
        for steps in batches(len(self.scheme.times), AT_ONCE):
            y, states = self.stretch(point, steps, states)
            yield steps, y, states

    def histories_for(self, points: Array, work_space: int = 0) -> Array:
        """Make room for the (P, steps, r) coordinates at some points, if they fit beside that many other numbers."""
        shape = len(points), len(self.scheme.times), self.rank
        size = (np.prod(shape, dtype=float) + work_space) * self.terms.itemsize
        memory.require(size, f"{shape[0]:,} reduced histories of {shape[1]:,} steps", "Take fewer points at once.")
        return np.empty(shape, self.terms.dtype)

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

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        converted: dict[str, Any] = {name: convert(own) for name, own in self.scheme.coefficients.items()}
        return replace(self, scheme=replace(self.scheme, **converted))

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        schedule = self.scheme.timeline.schedule
        *_, (time, bounds) = schedule.box.ranges.items()
        entry: dict[str, Any] = {name: encode(coefficients) for name, coefficients in self.scheme.coefficients.items()}
        entry |= {"time": [time, *bounds], "states": self.scheme.states}
        entry |= {"origin": schedule.origin, "has_tables": schedule.has_tables}
        if schedule.input_count:
            entry |= {"inputs": [[name, *ends] for name, ends in schedule.inputs.ranges.items()]}
            entry |= {"decays": schedule.decays}
        return {"stepped": entry}

    def arrays(self, group: str) -> dict[str, Array]:
        arrays = {f"{group}/terms": self.terms, f"{group}/loads": self.loads, f"{group}/starts": self.starts}
        return arrays | {"stepped/times": self.scheme.timeline.schedule.times}  # which pieces share


def read_loops(file: ModelFile, ranks: Mapping[str, int]) -> Iterator[tuple[Scheme, Array, Array, Array]]:
    """Read back what a `LoopSystem` has written: the scheme, terms, loads and starts of each group."""
    entry = file.header["stepped"]
    schedule, states = _read_schedule(file, entry), entry["states"]
    theta, g, beta, updates, initial = (file.coefficients(entry[name], schedule.box) for name in Scheme.COEFFICIENTS)
    scheme = Scheme(TimeSteps(schedule), int(states), theta, g, beta, updates, initial)
    for group, rank in ranks.items():
        terms = file.array(f"{group}/terms", len(theta), rank, rank)
        loads, starts = file.array(f"{group}/loads", len(g), rank), file.array(f"{group}/starts", None, rank)
        widths = len(terms), states + 1, len(starts)
        is_whole = [len(beta), len(updates), len(initial)] == [states * width for width in widths]
        expect(is_whole, "its time loop is invalid")
        yield scheme, terms, loads, starts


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
