"""The steps of a Kalman filter whose state is a reduced loop's, extended by unknown inputs and parameters.

The unknowns make random walks. The covariance is held as Zᵀ Z, for independent standard normal variables that each add
one row of Z to the state. So it cannot lose its definiteness.

For given values of the unknowns that enter nonlinearly, the loop is linear in all else. Each step is linearized at such
values, the *anchor*, and at the states of a run of the loop with them. The filter's own states would not do: they jump
with each reading, as no run does, and so seem to tell apart unknowns that the sensors cannot. Without any nonlinear
unknown, the filter is exact for a linear loop. In a nonlinear loop, all unknowns enter nonlinearly.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_rom.errors import SingularError
from fem_rom.model.sensors import Sensors
from fem_rom.model.systems.loop import LinearStep, LoopSystem
from fem_rom.model.twin.deviations import UncertainFrame
from fem_rom.model.twin.linearization import embedded, input_axes, is_one_map
from fem_rom.model.twin.runs import RunState, first_state
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array, in_rows

_DIFFERENCE = 1e-6  # the share of an unknown's scale over which the first state is differentiated
_SPARE_ROWS = 1.25  # the factor is compressed when it has this many times the rows that it needs


@dataclass(frozen=True, eq=False)
class Belief:
    """What is known after a step: a normal distribution of the N states, and of the S parameters and inputs.

    Attributes:
        state: The mean of the states and of the step's solution.
        given, offsets: (S,), the values that the user gave or guessed, and the mean of what is to be added to them.
        factor, y_factor: (k, N + S) and (k, r), what each variable adds to the states and offsets, and to the solution.
        nominal: The (N,) states at which to linearize the next step; None for the likeliest ones, given its anchor.
        surprise: The standard deviations by which the step's readings missed their prediction; None without any.
    """

    state: RunState
    given: Array
    offsets: Array
    factor: Array
    y_factor: Array
    nominal: Array | None
    surprise: float | None = None

    @property
    def of_values(self) -> Array:
        """The (k, S) columns of the factor for the parameters and the inputs."""
        return self.factor[:, self.state.states.size :].real


@dataclass(frozen=True, eq=False)
class SensorModel:
    """Sensors that read the coordinates `support`, of `rank` in all, with some `noise` and a relative model `error`."""

    sensors: Sensors
    support: slice
    rank: int
    noise: Array
    error: float

    def linearized(self, step: LinearStep, changes: Array) -> tuple[Array, Array]:
        """Return the readings of a step in one row, and what (k, N + S) small changes of its arguments add to them."""
        if (matrix := self.sensors.matrix) is not None:
            rows = in_rows(matrix)[:, self.support].T
            return step.y @ rows, changes @ (step.y_slopes @ rows)
        y, of_y = (embedded(part, self.support, self.rank) for part in (step.y, changes @ step.y_slopes))
        return UncertainFrame(y, step.frame, of_y, changes[:, len(step.states) :].real).slopes(self.sensors)


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """A loop with its sensors and unknowns. It holds no state, so a stretch of steps can be made again.

    Attributes:
        box, guess: The ranges of the S parameters and inputs, and their values at the start.
        axes, drifts, priors: The numbers of the unknowns among them, and the standard deviation of each one's change in
            a step and of its guess.
        start: A `RunState`; None for the initial state; or "steady", for the steady state of the first values.
    """

    system: LoopSystem
    reader: SensorModel
    box: Box
    guess: Array
    axes: Array
    drifts: Array
    priors: Array
    start: Any

    @functools.cached_property
    def nonlinear(self) -> Array:
        """The numbers of the unknowns that need an anchor."""
        return self.axes[[self.box.names[axis] not in self.system.scheme.linear_inputs for axis in self.axes]]

    def scales(self, values: Array) -> Array:
        """Return for each axis the change over which a model typically bends: that of a doubling, or the range."""
        box = self.box
        return np.where(box.lower * box.upper > 0, np.minimum(abs(self.clipped(values)), box.width), box.width)

    def clipped(self, values: Array) -> Array:
        return np.clip(values, self.box.lower, self.box.upper)

    def first(self, anchor: Array) -> Belief:
        """Return the belief before any step, linearized at the (S,) offsets `anchor`."""
        values = self.clipped(self.guess + anchor)
        state, moves = self._first_state(values), np.eye(len(values))[self.axes]
        sizes = (_DIFFERENCE * self.scales(values) * np.where(values > self.box.centre, -1, 1))[self.axes, None]
        nearby = [self._first_state(values + move) for move in sizes * moves]
        of_states = np.reshape([near.states - state.states for near in nearby], (len(moves), state.states.size)) / sizes
        of_y = np.reshape([near.y - state.y for near in nearby], (len(moves), len(state.y))) / sizes
        back, priors = (self.guess - values)[self.axes], self.priors[:, None]
        nominal, states = state.states.ravel(), state.states + (back @ of_states).reshape(state.states.shape)
        state = replace(state, states=states, y=state.y + back @ of_y)
        return Belief(state, self.guess, 0 * anchor, priors * np.hstack([of_states, moves]), priors * of_y, nominal)

    def _first_state(self, values: Array) -> RunState:
        inputs, count = self.system.timeline.inputs, len(self.system.scheme.box)
        start = dict(zip(inputs.names, values[count:], strict=True)) if self.start == "steady" else self.start
        return first_state(self.system, values[:count], start)

    def stepped(self, belief: Belief, given: Array, observed: Array, anchor: Array) -> Belief:
        """Make a step with the (S,) `given` values, and correct it by the readings, of which missing ones are NaN."""
        state, count = belief.state, belief.state.states.size
        walk = np.zeros((len(self.axes), belief.factor.shape[1]))
        walk[np.arange(len(walk)), count + self.axes] = self.drifts
        factor, values = np.vstack([_compressed(belief.factor), walk]), given + belief.offsets
        likely, at = self.expected(replace(belief, given=given, factor=factor), anchor)
        step = self._linearized(at, likely if belief.nominal is None else belief.nominal, state.steps)
        shift = np.concatenate([state.states.ravel() - step.states, values - step.frame[:-1]])
        shift, factor, surprise = self._corrected(step, shift, factor, observed)
        values, states = step.frame[:-1] + shift[count:].real, step.after + shift @ step.after_slopes
        inputs, y = values[len(self.system.scheme.box) :], step.y + shift @ step.y_slopes
        state = RunState(
            float(step.frame[-1]), state.steps + 1, states.reshape(state.states.shape), y, inputs, state.stamp
        )
        after = np.hstack([factor @ step.after_slopes, factor[:, count:]])
        return Belief(
            state,
            given,
            values - given,
            after,
            factor @ step.y_slopes,
            step.after if len(self.nonlinear) else None,
            surprise,
        )

    def expected(self, belief: Belief, anchor: Array) -> tuple[Array, Array]:
        """Return the mean of the (N,) states and of the (S,) values, given that the anchor is right."""
        states, values, axes = belief.state.states.ravel(), belief.given + belief.offsets, self.nonlinear
        if not len(axes):
            return states, values
        spread, anchored = belief.of_values[:, axes], self.clipped(belief.given + anchor)[axes]
        sizes = np.where(spread.any(axis=0), np.linalg.norm(spread, axis=0), 1)
        shift = np.linalg.lstsq((spread / sizes).T, (anchored - values[axes]) / sizes, rcond=None)[0] @ belief.factor
        values += shift[len(states) :].real
        values[axes] = anchored
        return states + shift[: len(states)], values

    @functools.cached_property
    def _only_step(self) -> LinearStep | None:
        """The step with its derivatives, if those are the same wherever the filter goes."""
        system = self.system
        if len(self.nonlinear) or not is_one_map(system):
            return None
        frame, states = np.append(self.guess, system.scheme.times[0]), np.zeros(system.scheme.states * system.rank)
        return system.linear_step(frame, states, input_axes(system))

    def _linearized(self, values: Array, states: Array, number: int) -> LinearStep:
        frame = np.append(values, self.system.scheme.timeline.schedule.times_of(number, 1))
        if self._only_step is None:
            step = self.system.linear_step(frame, states, np.isin(np.arange(len(values)), self.axes))
        else:
            step = self._only_step.moved(frame, states)
        if not np.isfinite(step.after).all():
            where = self.box.describe(values)
            raise SingularError(f"The model's matrix is singular at {where}, or its scheme is unstable there.")
        return step

    def _corrected(
        self, step: LinearStep, shift: Array, factor: Array, observed: Array
    ) -> tuple[Array, Array, float | None]:
        """Take in readings. `shift` is the mean less the step's arguments. Return it, the factor and the surprise."""
        if not (present := ~np.isnan(observed)).any():
            return shift, factor, None
        readings, slopes = self.reader.linearized(step, np.vstack([shift, factor]))
        predicted = readings + slopes[0]
        # The model's own error counts as further noise. Its estimate has a safety factor of 2.
        noise = np.hypot(self.reader.noise, self.reader.error / 2 * abs(predicted))[present]
        misses, slopes = (observed - predicted)[present] / noise, slopes[1:, present] / noise
        if observed[present].imag.any():
            misses, slopes = np.append(misses.real, misses.imag), np.hstack([slopes.real, slopes.imag])
        left, gains, right = np.linalg.svd(slopes.real, full_matrices=False)
        along, seen, shrink = right @ misses.real, left.T @ factor, 1 / np.hypot(1, gains)
        unexplained = np.append(misses.real - along @ right, along * shrink)
        shift, factor = shift + (along * gains * shrink**2) @ seen, factor - (left * (1 - shrink)) @ seen
        return shift, factor, float(np.linalg.norm(unexplained) / np.sqrt(len(misses)))


def _compressed(factor: Array) -> Array:
    """Return a factor of the same covariance with no more rows than it needs, once it has clearly more."""
    parts = np.ascontiguousarray(factor).view(float)  # the variables are real, whatever the state is
    if len(parts) <= _SPARE_ROWS * parts.shape[1]:
        return factor
    return np.ascontiguousarray(np.linalg.qr(parts, mode="r")).view(factor.dtype)
