"""The runs on which the model of a nonlinear loop is trained and tested: one for each point of the search.

Without inputs, that is the user's own run. With inputs, no finite search covers every signal. So a point of the search
also has a value for each input, and one more axis that chooses the kind of signal. Along that axis the inputs are held
at those values, noisy, stepped between random levels, a square wave, and switched at random between the ends of their
ranges. What is random is a function of the point. About half the runs begin in a steady state, if the loop has one.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from fem_rom.model.systems.loop import LoopSystem
from fem_rom.model.systems.timeline import Schedule
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array

_HELD, _AT_REST, _AFTER_REST, _NOISE, _LEVELS, _SQUARE, _SWITCHED = range(7)
_AT_AN_END = 0.7  # the chance that a random level is an end of its range


@dataclass(frozen=True, eq=False)
class TrialRun:
    """A run with (K, S) `frames`. It begins in the (m, r) `states` of a model, or for None in the initial state."""

    frames: Array
    states: Array | None = None

    def on(self, rank: int) -> "TrialRun":
        """Return the run on a basis that has grown to this rank."""
        if self.states is None:
            return self
        return TrialRun(self.frames, np.pad(self.states, ((0, 0), (0, rank - self.states.shape[1]))))


class TrialRuns:
    """The runs of a loop with some schedule.

    Attributes:
        parameters: The box of the problem's own.
        box: That of the search.
        length: The number of steps in a run.
        may_rest: Whether a run may begin in a steady state.
    """

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._count = schedule, len(schedule.box) - 1
        self.box, self.length, self.may_rest = schedule.parameters, len(schedule.times), False
        self.parameters = schedule.parameters
        if schedule.input_count:
            name = "signal"
            while name in schedule.box.names:
                name += "_"
            self.box = Box({**schedule.parameters.ranges, **schedule.inputs.ranges, name: (0, 1)})

    def held(self, points: Array, steps: Array) -> Array:
        """Return the (P, K, S) frames of some steps at (P, s) points, with the inputs held at the points' values."""
        frames = np.empty((len(points), len(steps), self._count + 1))
        frames[..., :-1], frames[..., -1] = (
            points[:, None, : self._count],
            self._schedule.times_of(0, self.length)[steps],
        )
        return frames

    def points_with(self, values: Array) -> Array:
        """Return the points whose runs hold the parameters and inputs with which (P, ·) rows begin."""
        return np.pad(values[:, : self._count], ((0, 0), (0, len(self.box) - self._count)))

    def signals_at(self, point: Array) -> tuple[Array, Array | None]:
        """Return the frames of a point's run, and the frame in whose steady state it may begin."""
        frames, inputs = self.held(point[None], np.arange(self.length))[0], self._schedule.inputs
        if not inputs.names:
            return frames, None
        rng = np.random.default_rng(int.from_bytes(hashlib.blake2b(point.tobytes(), digest_size=8).digest()))
        kind, rest, columns = (
            min(int(point[-1] * (_SWITCHED + 1)), _SWITCHED),
            frames[0].copy(),
            slice(-1 - len(inputs), -1),
        )
        if kind == _AFTER_REST:
            rest[columns] = inputs.from_unit(_levels(rng, len(inputs)))
        elif kind > _AFTER_REST:
            frames[:, columns] = inputs.from_unit(np.transpose([_signal(kind, self.length, rng) for _ in inputs.names]))
        rests = kind in (_AT_REST, _AFTER_REST) or (kind > _AFTER_REST and rng.random() < 0.5)
        return frames, rest if rests and self.may_rest else None

    def at(self, point: Array, system: LoopSystem, directions: Array) -> TrialRun:
        """Return the run of a point, for a system on some directions. Where it lacks a steady state, none begins so."""
        frames, rest = self.signals_at(point)
        states = None if rest is None else system.limit(rest)
        return TrialRun(frames, None if states is None else states @ directions)


def _levels(rng: np.random.Generator, count: int) -> Array:
    shares = rng.random(count)
    return np.where(rng.random(count) < _AT_AN_END, shares.round(), shares)


def _signal(kind: int, length: int, rng: np.random.Generator) -> Array:
    """Draw one input's signal, as shares of its range. Its stretches last from one step to half the run."""
    lengths = np.floor(max(length / 2, 1) ** rng.random(length)).astype(int)
    if kind == _NOISE:
        knots = np.arange(0, length + lengths[0], max(1, lengths[0] // 4))
        return np.interp(np.arange(length), knots, rng.random(len(knots)))
    stretches = np.searchsorted(
        np.cumsum(np.full(length, lengths[0]) if kind == _SQUARE else lengths), np.arange(length), "right"
    )
    return _levels(rng, length)[stretches] if kind == _LEVELS else (stretches + rng.integers(2)) % 2
