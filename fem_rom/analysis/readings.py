"""A model's predictions of the measured data, as functions on the box."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.sensors import Sensors
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array, in_rows

_STEP = 1e-5  # of central differences, on the box's scale
_TYPED = 0.01  # the share of a step by which a time may miss the ends of the run
_AT_ONCE = 2**14  # frames


class Prediction(Protocol):
    """A vector of predicted numbers at each point of the box. A steady `ReducedSystem` is such a prediction."""

    def expand(self, points: Array, vectors: Any) -> Array:
        """Return the prediction at (P, s) points, times a matrix with a row for each of its numbers."""

    def jacobian(self, point: Array) -> Array:
        """Return the prediction's derivatives at one point, with a row for each parameter."""


@dataclass(frozen=True)
class Instants:
    """A model at K times, each a `share` of the way from one of its `steps` to the next. A steady model has K = 1.

    Attributes:
        is_early: Flags the times that are before the first solved step, of which the model knows nothing.
    """

    model: ModelData
    steps: Array
    share: Array
    is_early: Array

    @classmethod
    def of(cls, model: ModelData, times: Any = None) -> Self:
        """Return a model's instants at the given times, by default at all of its steps."""
        if times is None:
            steps = model.steps().ravel()
            return cls(model, steps, np.zeros(len(steps)), np.zeros(len(steps), bool))
        if model.times is None:
            raise FemRomError("times is for a transient model, and this one is steady.")
        given, step_times = np.atleast_1d(numeric(times, "times", real=True)), model.times
        first, last = step_times[0], step_times[-1]
        dt = (last - first) / (len(step_times) - 1) if len(step_times) > 1 else model.frame_box.width[-1]
        if given.ndim > 1 or not len(given):
            raise FemRomError(f"times must list the time of each row of observed; its shape is {given.shape}.")
        if len(bad := given[~((given >= first - (1 + _TYPED) * dt) & (given <= last + _TYPED * dt))]):
            start = round(first / dt - 1, 9) * dt + 0
            raise FemRomError(f"The time {bad[0]:g} is outside the model's run, from {start:.6g} to {last:.6g}.")
        share, steps = np.modf(np.interp(given, step_times, np.arange(len(step_times))))
        return cls(model, steps.astype(int), share, given < first - _TYPED * dt)

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def _both(self) -> Array:
        """The steps before the times, and in a second row those after them if any time is between two steps."""
        return np.array([self.steps, self.steps + (self.share > 0)] if self.share.any() else [self.steps])

    def _between(self, values: Array, count: int) -> Array:
        """Interpolate values at `_both` steps of each time, for `count` points. The shape is (count, K, width)."""
        both = values.reshape(count, *self._both.shape, values.shape[-1])
        return both[:, 0] + self.share[:, None] * (both[:, 1] - both[:, 0]) if self.share.any() else both[:, 0]

    def frames(self, points: Array) -> tuple[Array, Array]:
        """Return the (P, K, r) coordinates at (P, s) points, and the frames' points."""
        y, at = self.model.frames(points, self._both)
        return self._between(y, len(points)), self._between(at, len(points))

    def slopes(self, point: Array) -> Array:
        """Return the derivatives of the coordinates at one point, with shape (s, K, r)."""
        return self._between(self.model.slopes(point, self._both), len(point))

    def largest(self, point: Array) -> tuple[Array, Array]:
        """Return the model's solution at one point, at the step where it is largest, and that frame's point."""
        y, at = self.model.frames(point[None])
        step = np.linalg.norm(y, axis=1).argmax()
        return self.model.solution(y[step], at[step]), at[step]

    def expand(self, predict: Callable[[Array, Array], Array], points: Array, vectors: Any) -> Array:
        """Apply `predict` to the `frames` of (P, s) points, in batches, and multiply its rows by `vectors`."""
        size = max(1, _AT_ONCE // max(self.model.steps().size, len(self)))
        return np.vstack([predict(*self.frames(points[i : i + size])) @ vectors for i in range(0, len(points), size)])


@dataclass(frozen=True)
class Readings:
    """A `Prediction` of what sensors read: time by time, and within that sensor by sensor."""

    instants: Instants
    sensors: Sensors

    def _read(self, y: Array, at: Array) -> Array:
        return self.sensors(in_rows(y), in_rows(at)).reshape(len(y), -1)

    def expand(self, points: Array, vectors: Any) -> Array:
        return self.instants.expand(self._read, points, vectors)

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives; for nonlinear readings, by central differences along the coordinates' tangent."""
        box, slopes = self.instants.model.box, self.instants.slopes(point)
        if self.sensors.matrix is not None:
            return (slopes @ in_rows(self.sensors.matrix).T).reshape(len(box), -1)
        steps, (y, at) = np.diag(_STEP * box.stretch(point)), self.instants.frames(point[None])
        ends, at = np.clip(np.vstack([point - steps, point + steps]), box.lower, box.upper), at.repeat(2 * len(box), 0)
        at[..., : len(box)] = ends[:, None]
        values = self._read(y + np.tensordot(ends - point, slopes, 1), at).reshape(2, len(box), -1)
        return (values[1] - values[0]) / np.diag(ends[len(box) :] - ends[: len(box)])[:, None]


@dataclass(frozen=True)
class Condensed:
    """A `Prediction` of whole solutions at K times, as (k, r) `triangles` times the coordinates at their own times."""

    instants: Instants
    triangles: list[tuple[Array, Array]]

    def _applied(self, y: Array) -> Array:
        return np.hstack([(y[:, times] @ triangle.T).reshape(len(y), -1) for times, triangle in self.triangles])

    def expand(self, points: Array, vectors: Any) -> Array:
        return self.instants.expand(lambda y, _: self._applied(y), points, vectors)

    def jacobian(self, point: Array) -> Array:
        return self._applied(self.instants.slopes(point))
