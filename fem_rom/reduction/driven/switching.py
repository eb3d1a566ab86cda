"""The largest difference that signals can cause between two reduced loops, where inputs stand in the matrices.

Switching between matrices can do more harm than any one of them, as pumping a swing does. The worst signals solve a
problem of optimal control, here by successive approximations. A backward sweep gives each state's effect on the last
difference, and a forward sweep then makes the choice that adds most to it in each step. That finds a local maximum
among a few settings of the inputs, so B runs with different starts are swept together.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.model.systems.transition import Transition
from fem_rom.reduction import tuning
from fem_rom.reduction.driven.estimator import DrivenEstimator
from fem_rom.reduction.driven.responses import Excitation, responses
from fem_rom.reduction.driven.trials import HeldSteps
from fem_rom.reduction.transient.estimator import TransientEstimates, bounded
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class SwitchedLoop:
    """A reduced loop that may take any of S settings in each stride of steps, with C channels.

    Attributes:
        advances, pushes: (S, N, N) and (S, 1 + C, N), those of a stride under each setting's loads.
        first: (N,), the initial states.
        reading: (N, r), takes the last states to their part of the next solution, in coordinates of the whole basis.
    """

    advances: Array
    pushes: Array
    first: Array
    reading: Array

    @classmethod
    def of(cls, system: SteppedSystem, directions: Array, settings: Sequence[Excitation]) -> Self:
        """Make strides of one step, for a system on some `directions` of the whole basis."""
        steps = [Transition.of(system.terms, system.loads, setting.weights) for setting in settings]
        advances = np.array([step.advance for step in steps])
        pushes = np.array([setting.loads @ step.pushes for setting, step in zip(settings, steps, strict=True)])
        first = (settings[0].weights.initial[0] @ system.starts).ravel()
        return cls(advances, pushes, first, steps[0].gains @ directions)

    def doubled(self, times: int) -> Self:
        """Return the loop whose strides are 2**`times` of these."""
        advances, pushes = self.advances, self.pushes
        for _ in range(times):
            advances, pushes = advances @ advances, pushes @ advances + pushes
        return replace(self, advances=advances, pushes=pushes)

    def effects(self, choices: Array, directions: Array) -> Array:
        """Return the (K, B, N) effects of the states after each stride on the last solution, along B directions."""
        effects, runs = np.empty((*choices.shape, len(self.first)), self.advances.dtype), np.arange(len(directions))
        effects[-1] = directions.conj() @ self.reading.T
        for k in range(len(choices) - 1, 0, -1):
            effects[k - 1] = (self.advances @ effects[k].T)[choices[k], :, runs]
        return effects


def switched_error(
    estimator: DrivenEstimator, at: TransientEstimates, system: SteppedSystem, directions: Array
) -> Array:
    """Return the (r,) error of a system on some `directions` of the basis, at one point, under the worst switching.

    It is scaled to be as large against the sizes of `at` as it is against the largest solution. This is collective.
    """
    evolution, rank, whole = estimator.evolution, estimator.basis.rank, estimator.structure.system()
    timeline = evolution.scheme.timeline
    assert isinstance(timeline, HeldSteps)
    settings = [Excitation.at(evolution, point) for point in timeline.settings_at(at.points[0], estimator.rng)]
    directions, steps = np.pad(directions, ((0, 0), (0, rank - directions.shape[1]))), len(timeline.times)
    scales, runs = estimator.over_sizes(np.ones((1, 1, rank)), at.sizes)[0, 0], []
    with np.errstate(all="ignore"):
        loops = SwitchedLoop.of(whole, np.eye(rank), settings), SwitchedLoop.of(system, directions, settings)
        if estimator.decays:
            steps = max(
                steps, *(int(tuning.MEMORY * responses([system], each, 1, True)[0].lags[-1]) for each in settings)
            )
        for doublings in sorted({0, max(0, math.ceil(math.log2(steps / tuning.STRIDES)))}):
            first, second = (loop.doubled(doublings) for loop in loops)
            runs.append(worst_solutions(first, second, min(steps >> doublings, tuning.STRIDES), scales, estimator.rng))
        y, own = bounded(np.hstack(runs))
    # Switching may also cause a larger solution than any one setting does.
    sizes = np.maximum(estimator.field_sizes(y[None]), at.sizes)
    errors = estimator.over_sizes((own - y)[None], sizes)[0]
    return errors[np.linalg.norm(errors, axis=1).argmax()] / scales


def worst_solutions(
    first: SwitchedLoop, second: SwitchedLoop, strides: int, scales: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the (B, r) last solutions of both loops in runs in which they differ most, with (r,) `scales` on them."""
    holds = np.geomspace(1, np.sqrt(strides), tuning.SWEPT_RUNS).round().astype(int)
    choices = np.array([rng.integers(len(first.advances), size=strides).repeat(hold)[:strides] for hold in holds]).T
    directions = rng.standard_normal((len(holds), len(scales)))
    for _ in range(tuning.SWEEPS):
        effects = first.effects(choices, directions * scales), second.effects(choices, -directions * scales)
        one, other = _swept((first, second), effects, choices)
        directions = (one - other) * scales
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), tuning.TINY)
    return one, other


def _swept(loops: Sequence[SwitchedLoop], effects: Sequence[Array], choices: Array) -> list[Array]:
    """Run the loops with the best setting and signs of the channels in each stride, and update the (K, B) choices."""
    of_loads = sum(np.tensordot(own, loop.pushes, (2, 2)).real for loop, own in zip(loops, effects, strict=True))
    signs, runs = np.where(np.less(of_loads, 0), -1.0, 1.0), np.arange(choices.shape[1])
    signs[..., 0] = 1
    states = [np.tile(loop.first, (len(runs), 1)) for loop in loops]
    for k, scores in enumerate((signs * of_loads).sum(axis=3)):
        options = [state @ loop.advances for state, loop in zip(states, loops, strict=True)]
        for option, own in zip(options, effects, strict=True):
            scores += (option * own[k]).sum(axis=2).real.T
        choices[k] = best = scores.argmax(axis=1)
        taken = signs[k, runs, best, None]
        states = [own[best, runs] + (taken @ loop.pushes[best])[:, 0] for own, loop in zip(options, loops, strict=True)]
    return [state @ loop.reading for state, loop in zip(states, loops, strict=True)]
