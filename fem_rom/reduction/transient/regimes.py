"""The regimes of a time loop: sets of steps whose matrices are alike, so that one preconditioner serves each.

Most loops have one regime. Steps that grow over decades have several, and so has a fan that is switched on and off.
Steps are compared by their coefficients. Where the terms are definite, two sums of them differ on any vector by no
more than their coefficients do.
"""

from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class Regimes:
    """A division of the steps into R regimes, in the order in which they begin.

    Attributes:
        of_steps: (steps,), the regime of each step.
        typical: (R,), a step in the middle of each regime, whose weights stand for all of it.
        zetas: (R,), the ζ of the Laplace transform that gives each regime's P, on the time scale of all its steps.
        variants: (steps,), the variant of each step, from which the cost of a run follows.
    """

    of_steps: Array
    typical: Array
    zetas: Array
    variants: Array

    def __len__(self) -> int:
        return len(self.typical)

    def steps(self, regime: int) -> Array | slice:
        """Return the index of a regime's steps."""
        return np.flatnonzero(self.of_steps == regime) if len(self) > 1 else slice(None)

    def flags(self) -> Array:
        """Tell whether each step is in each regime, with shape (R, steps)."""
        return self.of_steps == np.arange(len(self))[:, None]

    @property
    def factorizations(self) -> int:
        """The number that a full simulation makes."""
        return 1 + int(np.count_nonzero(np.diff(self.variants)))


def regimes_at(evolution: AffineEvolution, point: Array, decay: float) -> Regimes:
    """Divide the steps by their weights at one point. Each ζ falls by exp(-`decay`) over its regime. Collective."""
    weights = evolution.weights(point[None], slice(None) if evolution.scheme.changing else slice(1))
    variants, steps = np.resize(weights.variants, len(evolution.scheme.times)), weights.distinct[0]
    # The step's own matrix does not show the size of an explicit step, and the transformed one does.
    places = _logarithms(steps.theta, steps.transformed(np.exp(-decay / len(variants))))[variants]
    radius = np.log(tuning.REGIME)
    while len(groups := _divided(places, np.arange(len(places)), radius)) > tuning.MOST_REGIMES:
        radius *= tuning.LEAST_GROWTH
    groups.sort(key=min)
    of_steps = np.empty(len(places), int)
    for regime, group in enumerate(groups):
        of_steps[group] = regime
    typical = [group[_distances(places[group]).argmin()] for group in groups]
    return Regimes(of_steps, np.array(typical), np.exp(-decay / np.bincount(of_steps)), variants)


def _logarithms(theta: Array, transformed: Array) -> Array:
    """Return the logarithm of each term's size in each variant, from two sets of (V, q) weights.

    Where a term is switched off or changes its sign, it counts as clearly unlike its largest value, and no more. Many
    terms that change their sign are the ripples of an interpolated coefficient, and are left out.
    """
    sizes, turns = abs(theta) + abs(transformed), (theta.real > 0).any(axis=0) & (theta.real < 0).any(axis=0)
    is_used = np.isfinite(sizes).all(axis=0) & (sizes != sizes[0]).any(axis=0)
    is_used &= ~turns | (turns.sum() <= tuning.MOST_TURNING)
    sizes = sizes[:, is_used]
    is_off = turns[is_used] | (sizes.min(axis=0) <= tuning.ROUNDED * sizes.max(axis=0))
    return np.log(np.maximum(sizes, is_off * sizes.max(axis=0) / tuning.REGIME**2))


def _distances(places: Array) -> Array:
    """Return how far each of (K, c) places is from the furthest other one, in any column."""
    return np.maximum(places.max(axis=0) - places, places - places.min(axis=0)).max(axis=1, initial=0)


def _divided(places: Array, steps: Array, radius: float) -> list[Array]:
    """Divide some steps into groups, whose (steps, c) `places` are all within `radius` of that of one member."""
    if _distances(places[steps]).min() <= radius:
        return [steps]
    spans = np.ptp(places[steps], axis=0)
    column, count = places[steps, spans.argmax()], max(2, np.ceil(spans.max() / (2 * radius)))
    cells = np.minimum(np.floor((column - column.min()) / spans.max() * count), count - 1)
    return [group for cell in np.unique(cells) for group in _divided(places, steps[cells == cell], radius)]
