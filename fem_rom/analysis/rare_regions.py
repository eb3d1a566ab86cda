"""Tests of whether an output's variance comes from a region that its samples have missed, or have met rarely.

Sets of samples that all miss a region agree with each other, so their scatter does not show it. There are two tests.
With d the distance of a value from the mean, the variance rests on about (Σ d²)² / Σ d⁴ samples. And a scan of the
box, by importance sampling that favours the tails of each distribution, estimates the variance due to values far
beyond all of the samples.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from fem_rom.runtime.arrays import Array

_RAREST = 1e-9  # the probability of the furthest tail that is scanned
_ENOUGH = 400  # samples behind a variance
_MOST_UNSEEN = 0.01  # the share of the variance that the samples may miss


def is_constant(values: Array) -> bool:
    """Tell whether the values are all the same, up to rounding."""
    return bool(np.ptp(values) <= 1e-14 * abs(values).max())


def towards_tails(parameters: int, count: int, seed: int) -> tuple[Array, Array]:
    """Draw (count, s) probabilities that reach far into the tails, and return them with their (count,) density."""
    unit = stats.qmc.Sobol(parameters, seed=seed).random(count)
    # On each axis a share of the points goes by decades towards the two ends, and the others are spread evenly.
    share, decades = min(0.5, 3 / parameters), np.log(0.5 / _RAREST)
    signed = 2 * unit / share - 1
    distance = 0.5 * np.exp(-decades * np.minimum(abs(signed), 1))
    unit = np.where(unit < share, np.where(signed < 0, distance, 1 - distance), (unit - share) / (1 - share))
    density = 1 - share + share / (2 * decades * np.maximum(np.minimum(unit, 1 - unit), _RAREST))
    return unit, density.prod(axis=1)


class Scan:
    """An output's values at `count` points that reach far into the tails.

    Args:
        evaluated: The output at (P, s) probabilities. Values that are not finite are passed over.
    """

    def __init__(self, evaluated: Callable[[Array], Array], parameters: int, count: int) -> None:
        unit, density = towards_tails(parameters, count, seed=100)
        values = evaluated(unit)
        is_finite = np.isfinite(values)
        self._values, self._weights = values[is_finite], 1 / (count * density[is_finite])
        self._count = count

    def is_constant_with(self, samples: Array) -> bool:
        """Tell whether the scanned values and the samples are all the same."""
        return is_constant(np.append(self._values, samples))

    def doubt(self, samples: Array) -> str | None:
        """Say why the deviation of independent samples cannot be trusted, in words that follow the output's name."""
        if self.is_constant_with(samples):
            return (
                f"has the same value at all {samples.size + self._count:,} points that were tried. It is constant, or "
                "varies only in a region so rare that they missed it"
            )
        distances, scanned = abs(samples - samples.mean()), abs(self._values - samples.mean())
        size = max(distances.max(), scanned.max(initial=0))
        squares, is_beyond = (distances / size) ** 2, scanned > 2 * distances.max()
        unseen = self._weights[is_beyond] @ (scanned[is_beyond] / size) ** 2
        if is_constant(samples) or unseen > _MOST_UNSEEN * squares.mean():
            return (
                f"reaches {self._values[scanned.argmax()]:.3g} in a rare region that its {samples.size:,} samples "
                "missed, so its deviation is too small"
            )
        squares /= squares.max()
        if (effective := squares.sum() ** 2 / (squares**2).sum()) < _ENOUGH:
            return (
                f"varies mostly in a rare region: its deviation rests on about {effective:.0f} of {samples.size:,} "
                f"samples, and may be wrong by {100 / np.sqrt(effective):.0f} %"
            )
        return None
