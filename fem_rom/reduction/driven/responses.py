"""The responses of a reduced loop to its inputs over any length of run, at one point of the search.

The matrices are frozen at that point. The load is then g + Σ_c s_c(k) g_c in step k, with a *channel* g_c for each
input that is in no matrix, and any signals s_c between -1 and 1. So the solution is the *base* run, under g from the
initial state, plus the convolution of each signal with its channel's impulse response.

A response may last for millions of steps. It is sampled at the same number of lags in each octave, and those of one
octave follow from the earlier ones by one product with a power of the step's map.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.model.systems.marching import step_residuals
from fem_rom.model.systems.scheme import SchemeWeights
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.model.systems.transition import DOUBLINGS, Transition
from fem_rom.reduction import tuning
from fem_rom.reduction.driven.trials import HeldSteps
from fem_rom.runtime.arrays import Array, in_rows


@dataclass(frozen=True, eq=False)
class Excitation:
    """What drives the loop at one point of the search.

    Attributes:
        step, weights: The point's own step, and its weights with the leading axes (1, 1).
        loads: (1 + C, J), the coefficients of the base load and of each channel.
        frames: (1 + C, S), the point of the frames' box for the base, and what a signal of 1 in each channel adds.
    """

    step: int
    weights: SchemeWeights
    loads: Array
    frames: Array

    @classmethod
    def at(cls, evolution: AffineEvolution, point: Array) -> "Excitation":
        """Evaluate the coefficients. A held input's channel leads from its value to the further end. Collective."""
        timeline = evolution.scheme.timeline
        assert isinstance(timeline, HeldSteps)
        box, step = timeline.schedule.box, timeline.own_step(point)
        frame = timeline.clocked(point[None], np.array([step]))[0, 0]
        frame[timeline.linear] = box.centre[timeline.linear]
        axes = timeline.linear + [axis for axis in timeline.held if axis not in timeline.switching]
        ends = np.tile(frame, (1 + len(axes), 1))
        ends[1 + np.arange(len(axes)), axes] = np.where(frame > box.centre, box.lower, box.upper)[axes]
        weights, is_held = evolution.weights_at(ends[None]), np.isin(axes, timeline.held)[:, None]

        def channels(values: Array) -> Array:
            shifts = (values[1:] - values[0]) / (1 + is_held)
            return np.vstack([values[0] + (shifts * is_held).sum(axis=0), shifts])

        own = SchemeWeights(weights.of_steps(slice(1)), np.zeros(1, int), weights.g[:, :1], weights.initial)
        return cls(step, own, channels(weights.g[0]), channels(ends))


@dataclass(frozen=True, eq=False)
class Responses:
    """The base run and the C impulse responses of one reduced system, at L sampled lags.

    Attributes:
        lags, widths: (L,), rising from 0; and the number of steps that each stands for.
        loads, states, y: (L, 1 + C, ...), the coefficients of each sample's load, its states and its solution.
        has_died: Whether any disturbance has died away by the last lag.
    """

    step: Transition
    lags: Array
    widths: Array
    loads: Array
    states: Array
    y: Array
    has_died: bool

    def following(self, lags: Array, columns: Array) -> Array:
        """Return the (k, r) solutions one step after some samples. Column 0 is the base, whose load goes on."""
        step, g = self.step, self.loads[lags, columns]
        states = self.states[lags, columns] @ step.advance + g @ step.pushes
        return states @ step.gains + (g * (columns == 0)[:, None]) @ step.responses

    def operands(self) -> Array:
        """Return each sample's solution and then its recalled states, with shape (L, 1 + C, 1 + l, r)."""
        run = self.step.as_run(in_rows(self.states), in_rows(self.y))
        both = np.concatenate([run.y[0, :, None], run.recalled[0]], axis=1)
        return both.reshape(*self.y.shape[:2], *both.shape[1:])

    def residuals(self, terms: Array, loads: Array) -> Array:
        """Return each sample's residual, (L, 1 + C, k), in k equations with (q, k, r) terms and (J, k) loads."""
        weights, run = self.step.weights, self.step.as_run(in_rows(self.states), in_rows(self.y))
        weights = SchemeWeights(weights.distinct, weights.variants, in_rows(self.loads)[None], weights.initial)
        return step_residuals(weights, run, terms, loads).reshape(*self.y.shape[:2], -1)


def responses(systems: Sequence[SteppedSystem], excitation: Excitation, steps: int, endless: bool) -> list[Responses]:
    """Sample the responses of some systems at the same lags.

    If they are to be `endless`, they last until the first system has died away, and a little longer for the others.
    Otherwise, or if the first system does not decay, they last for `steps` steps.
    """
    loads, samplers = excitation.loads, [_Octaves(system, excitation) for system in systems]
    died_at = DOUBLINGS + 1
    for octave in range(DOUBLINGS + 1):
        for sampler in samplers:
            sampler.add_octave(octave)
        died_at = min(died_at, octave) if samplers[0].has_died else died_at
        is_done = all(sampler.has_died for sampler in samplers) or octave >= died_at + tuning.FURTHER_OCTAVES
        if is_done if endless else 2 ** (octave + 1) >= steps:
            break
    lags, widths = (np.concatenate(parts) for parts in zip(*_octaves()[0][: octave + 2], strict=True))
    count = len(lags) if endless and samplers[0].has_died else int(np.searchsorted(lags, steps))
    g = np.zeros((count, *loads.shape), loads.dtype)
    g[:, 0], g[0] = loads[0], loads
    result = []
    for sampler in samplers:
        step, states = sampler.step, np.concatenate(sampler.samples)[:count]
        y = (in_rows(states) @ step.gains).reshape(*g.shape[:2], step.gains.shape[1]) + g @ step.responses
        result.append(Responses(step, lags[:count], widths[:count], g, states, y, sampler.has_died))
    return result


class _Octaves:
    """The states of one system's responses, an octave of lags at a time."""

    def __init__(self, system: SteppedSystem, excitation: Excitation) -> None:
        self.step = step = Transition.of(system.terms, system.loads, excitation.weights)
        pushes, self._powers, self.has_died = excitation.loads @ step.pushes, step.powers(), False
        first = np.zeros_like(pushes)
        first[0] = (excitation.weights.initial[0] @ system.starts).ravel()
        self._push = pushes[0]  # what the base load adds over the steps of one power
        self._earlier = (first @ step.advance + pushes)[None]  # samples that are spread evenly over all lags so far
        self.samples = [first[None], self._earlier]

    def add_octave(self, octave: int) -> None:
        (power, has_died), earlier = next(self._powers), self._earlier
        later = (in_rows(earlier) @ power).reshape(earlier.shape)
        later[:, 0] += self._push
        self.samples.append(later)
        self._earlier, self._push = (
            np.concatenate([earlier, later])[_octaves()[1][octave]],
            self._push @ power + self._push,
        )
        self.has_died = self.has_died or has_died


@functools.cache
def _octaves() -> tuple[list[tuple[Array, Array]], list[Array]]:
    """Return the lags and the widths of the first two steps and of each octave; and the samples that each one keeps.

    Of two neighbours, one is kept at random. Evenly spaced lags could all meet an oscillation in the same phase.
    """
    rng, earlier, kept = np.random.default_rng(0), np.array([1]), []
    octaves = [(np.arange(2), np.ones(2))]
    for length in 2 ** np.arange(DOUBLINGS + 1):
        octaves.append((earlier + length, np.full(len(earlier), length / len(earlier))))
        is_full, count = len(earlier) == tuning.LAGS_AN_OCTAVE, len(earlier)
        kept.append(2 * np.arange(count) + rng.integers(0, 2, count) if is_full else np.arange(2 * count))
        earlier = np.append(earlier, earlier + length)[kept[-1]]
    return octaves, kept
