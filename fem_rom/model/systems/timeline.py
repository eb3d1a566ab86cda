"""The frames of a model: the solutions that it gives at one point of the box.

A transient model has a frame for each time step. A steady model is a history of one frame, so that code which works
on frames serves both. An eigenproblem's model has a frame for each mode. A frame's point is the parameter values,
followed in a time loop by the values of any inputs and by the time.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array, batches, in_rows

AT_ONCE = 4096
"""The number of frames that are best held at once."""


class Timeline:
    """The timeline of a steady model, which has one frame and no time. A transient model has `TimeSteps`.

    Attributes:
        times: The time of each step, or None for a steady model.
        steps: The numbers of all steps, in the shape that they add to a result: () for a steady model.
        batch: The number of points whose frames are best held at once.
        inputs: The ranges of the signals that are given with a query.
        signals: (steps, inputs), those signals, once they have been given.
        noun, usual: What a frame is called, and the one that is shown unless another is chosen.
    """

    times: Array | None = None
    signals: Array | None = None
    steps, batch = np.array(0), AT_ONCE
    inputs = Box({}, may_be_empty=True)
    noun, usual = "step", -1

    def frame_box(self, box: Box) -> Box:
        """Return the box in which the frames' points lie, given the `box` of the parameters."""
        return box

    def chosen(self, steps: object) -> Array:
        """Return the numbers of the steps that a user's index, slice or list stands for. None stands for all."""
        if steps is not None:
            raise FemRomError("This model is steady, and has no steps to choose from.")
        return self.steps

    def frame_points(self, points: Array, steps: Array) -> Array:
        """Return the point of each frame, for K steps at each of (P, s) points in turn: P K rows."""
        return points

    def frames(self, coordinates: Callable[[Array], Array], points: Array, steps: Array) -> Array:
        """Evaluate `coordinates` at (P, s) points, and keep K steps of each in turn. The shape is (P K, r)."""
        return coordinates(points)


class SeveralFrames(Timeline):
    """A timeline with `count` frames at each point, among which a user chooses by `steps`."""

    def __init__(self, count: int) -> None:
        self.steps, self.batch = np.arange(count), max(1, AT_ONCE // count)

    def chosen(self, steps: object) -> Array:
        if steps is None or isinstance(steps, slice):
            return self.steps[steps or slice(None)]
        given, count = np.asarray(steps), len(self.steps)
        if given.ndim > 1 or (given.size and given.dtype.kind not in "iu"):
            raise FemRomError(f"steps must be a {self.noun}'s number, a list of them or a slice, not {steps!r:.60}.")
        if len(bad := given[(given < -count) | (given >= count)]):
            raise FemRomError(f"There is no {self.noun} {bad[0]}: the {self.noun}s are numbered from 0 to {count - 1}.")
        return np.asarray(self.steps[given.astype(int)])

    def frames(self, coordinates: Callable[[Array], Array], points: Array, steps: Array) -> Array:
        parts = [in_rows(coordinates(points[rows])[:, steps.ravel()]) for rows in batches(len(points), self.batch)]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]


class ModeNumbers(SeveralFrames):
    """The frames of an eigenproblem: its modes, with the lowest first. They all have the same point, and no time."""

    noun, usual = "mode", 0

    def frame_points(self, points: Array, steps: Array) -> Array:
        return points.repeat(steps.size, axis=0)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The steps for which a time loop was stated, and what is known of any further ones.

    Attributes:
        box: That of the frames. Its axes are the parameters, the inputs and the time.
        times, origin: The time of each step, and the time before the first.
        input_count: The number of inputs.
        has_tables: Whether some data are known for these steps only.
        decays: Whether a build has found that the response to an input dies away, so that its error holds for ever.
    """

    box: Box
    times: Array
    origin: float
    input_count: int = 0
    has_tables: bool = False
    decays: bool = False

    @functools.cached_property
    def parameters(self) -> Box:
        return Box(dict(list(self.box.ranges.items())[: -1 - self.input_count]), may_be_empty=True)

    @functools.cached_property
    def inputs(self) -> Box:
        return Box(dict(list(self.box.ranges.items())[-1 - self.input_count : -1]), may_be_empty=True)

    @functools.cached_property
    def step_size(self) -> float | None:
        """The size of all steps, or None if they differ by more than the rounding of their times."""
        sizes, mean = np.diff(self.times, prepend=self.origin), (self.times[-1] - self.origin) / len(self.times)
        slack = 1e-9 * mean + 1e-14 * max(abs(self.origin), abs(self.times[-1]))
        return float(f"{mean:.15g}") if abs(sizes - mean).max() <= slack else None

    def times_of(self, first: int, count: int) -> Array:
        """Return the times of `count` steps from the one numbered `first`. Further steps have the size of the last."""
        known, end = self.times[first : first + count], len(self.times)
        if len(known) == count:
            return known
        size = self.step_size or self.times[-1] - self.times[-2]
        return np.append(known, self.times[-1] + size * np.arange(max(first, end) - end + 1, first + count - end + 1))


class TimeSteps(SeveralFrames):
    """The timeline of one run of a transient model.

    Args:
        times: Those of the run's steps, if they are not those of the schedule.
        signals: (steps, inputs), the value of each input in each step. A model with inputs cannot run without them.

    Attributes:
        box: That of the points for which the timeline gives frames.
        is_resumed: Whether the run begins elsewhere than in the loop's initial state.
    """

    times: Array
    is_resumed = False
    shares_variants = True
    """Whether the matrices change in the same steps at all points, so that these are best stepped together."""

    def __init__(self, schedule: Schedule, times: Array | None = None, signals: Array | None = None) -> None:
        self.schedule, self.signals, self.box, self.inputs = schedule, signals, schedule.parameters, schedule.inputs
        self.times = schedule.times if times is None else times
        super().__init__(len(self.times))

    def frame_box(self, box: Box) -> Box:
        return self.schedule.box

    def frame_points(self, points: Array, steps: Array) -> Array:
        return in_rows(self.clocked(points, steps.ravel()))

    def clocked(self, points: Array, steps: Array | slice = slice(None)) -> Array:
        """Append to (P, s) points the inputs and the time of K steps, or of (P, K) steps. The shape is (P, K, S)."""
        times, count = self.times[steps], points.shape[1]
        result = np.empty((len(points), times.shape[-1], len(self.schedule.box)))
        result[..., :count], result[..., -1] = points[:, None], times
        if self.signals is not None:
            result[..., count:-1] = self.signals[steps]
        elif self.inputs.names:
            raise FemRomError(
                f"The inputs need signals: pass inputs={{{self.inputs.names[0]!r}: ...}}, with an array, a number or a "
                f"function of the time for each of {', '.join(self.inputs.names)}. Where a call has no such argument, "
                "give it model.with_inputs(...)."
            )
        return result

    def like(self, other: "TimeSteps") -> "TimeSteps":
        """Return the timeline of this loop with the signals of another one's run, if that has any."""
        return self if other.signals is None else TimeSteps(self.schedule, other.times, other.signals)

    def through(self, frames: Array) -> "TimeSteps":
        """Return the timeline of the run whose frames have these (K, S) points."""
        return TimeSteps(self.schedule, frames[:, -1], frames[:, len(self.schedule.parameters) : -1])

    def points_of(self, frames: Array) -> Array:
        """Return the points of `box` to which the points of some frames belong."""
        return frames[..., : len(self.box)]
