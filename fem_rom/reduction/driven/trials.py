"""The box that a build with inputs searches, and the signals that it tries at each point of it.

A linear input needs no search, since the response to any signal follows from that to an impulse. Any other input is
*held*: it is one more axis of the search, as a parameter is. So is the time, if the steps depend on it.
"""

import functools
import hashlib

import numpy as np

from fem_rom.model.systems.scheme import Scheme
from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.parameters.box import Box
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array

_GENERIC = 0.8137  # a share of a linear input's range at which no load vanishes by chance
_SETTINGS = 4  # of the held inputs in one run. Each has a matrix of its own to invert.
_AT_AN_END = 0.7  # the chance that a value is an end of its range


class HeldSteps(TimeSteps):
    """A timeline for the points of the search, in which the inputs never change.

    Attributes:
        axes: Those of the frames' box that are searched. A box needs an axis, so without any other the time is one.
        linear, held: The axes of the frames' box that are inputs of each kind.
        switching: Those of the held ones that stand in a matrix.
    """

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(schedule := scheme.timeline.schedule)
        frames, count = schedule.box, len(schedule.parameters)
        self.linear = [frames.index(name) for name in scheme.linear_inputs]
        self.held = [axis for axis in range(count, len(frames) - 1) if axis not in self.linear]
        self.switching = [axis for axis in self.held if frames.names[axis] in scheme.in_matrices]
        self.axes = [*range(count), *self.held]
        self._has_time = scheme.is_timed or not self.axes
        self.axes += [len(frames) - 1] * self._has_time
        self.box = Box({frames.names[axis]: frames.ranges[frames.names[axis]] for axis in self.axes})

    def points_of(self, frames: Array) -> Array:
        return frames[..., self.axes]

    def own_step(self, point: Array) -> int:
        """Return the step that a point stands for: the one that is nearest to its time."""
        return int(abs(self.times - point[-1]).argmin()) if self._has_time else 0

    def settings_at(self, point: Array, rng: np.random.Generator) -> Array:
        """Return a point, and a few that differ from it only in the inputs that stand in the matrices."""
        columns = [self.axes.index(axis) for axis in self.switching]
        shares = rng.integers(0, 3, (tuning.MOST_SETTINGS**2, len(columns))) / 2
        shares = rng.permutation(np.unique(shares, axis=0))[: tuning.MOST_SETTINGS]
        settings = np.tile(point, (1 + len(shares), 1))
        settings[1:, columns] = self.box.lower[columns] + shares * self.box.width[columns]
        return np.clip(settings, self.box.lower, self.box.upper)

    def clocked(self, points: Array, steps: Array | slice = slice(None)) -> Array:
        times, frames = self.times[steps], self.schedule.box
        result = np.empty((len(points), times.shape[-1], len(frames)))
        result[:] = frames.from_unit(np.full(len(frames), _GENERIC))
        result[..., self.axes], result[..., -1] = points[:, None], times
        return result


class TrialSteps(HeldSteps):
    """A timeline for the points of the search, in which the inputs switch at random, and on all time scales.

    The signals are a function of the point. In the point's own step, the held inputs have the point's values.
    """

    shares_variants = False

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        self._signals_at = functools.lru_cache(16)(self._drawn)

    def clocked(self, points: Array, steps: Array | slice = slice(None)) -> Array:
        result, chosen = super().clocked(points, steps), self.steps[steps]
        for frames, point, own in zip(result, points, np.broadcast_to(chosen, result.shape[:2]), strict=True):
            frames[:, self.linear + self.held] = self._signals_at(point.astype(float).tobytes())[own]
        return result

    def _drawn(self, point_bytes: bytes) -> Array:
        """Return the (steps, inputs) signals at a point, those of the linear inputs first."""
        rng = np.random.default_rng(int.from_bytes(hashlib.blake2b(point_bytes, digest_size=8).digest()))
        point, box = np.frombuffer(point_bytes), self.schedule.box
        unit = np.zeros((len(self.times), len(box)))
        for axis in self.linear:
            unit[:, axis] = (self._stretches(rng) + rng.integers(2)) % 2
        frames = box.from_unit(unit)
        if self.held:
            shares, stretches = rng.random((_SETTINGS, len(box))), self._stretches(rng)
            settings = box.from_unit(np.where(rng.random(shares.shape) < _AT_AN_END, shares.round(), shares))
            settings[0, self.axes] = point
            order = np.cumsum(rng.integers(1, _SETTINGS, stretches[-1] + 1))
            chosen = (order[stretches] - order[stretches[self.own_step(point)]]) % _SETTINGS
            frames[:, self.held] = settings[chosen][:, self.held]
        return frames[:, self.linear + self.held]

    def _stretches(self, rng: np.random.Generator) -> Array:
        """Cut the run into stretches of one step up to half of it, and return the number of each step's stretch."""
        count = len(self.times)
        lengths = np.floor(max(count / 2, 1) ** rng.random(min(count, 256)))
        return np.searchsorted(np.cumsum(lengths), self.steps, side="right")
