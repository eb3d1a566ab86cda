"""The search of the box for the points with the largest errors."""

import math
from collections.abc import Callable

import numpy as np

from fem_rom.basis.training import Estimates
from fem_rom.parameters.features import mixed_with
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.runtime.arrays import Array


class Search[E: Estimates]:
    """A source of training and validation points, which remembers where errors were large. It is collective.

    A search estimates the error at fresh random points, and then climbs: it tries points near the worst ones, for a few
    generations. So it finds a corner or a ridge that the sample has only touched.

    Args:
        features: (F, s), points on the narrow features of the coefficients, which a random sample would miss.

    Attributes:
        size: The number of fresh points in the next search.
    """

    def __init__(self, estimator: ErrorEstimator[E], features: Array) -> None:
        self._estimator, self._sampler, self._rng = estimator, estimator.sampler, estimator.rng
        self.features, self._worst, self._missed = features, features[:0], features[:0]
        self.size = min(estimator.points_per_parameter * max(len(self._sampler.box), 2), tuning.FIRST_SEARCH)

    def sample(self, count: int | None = None) -> Array:
        """Return `count` fresh points, with points on the coefficients' features and those that are remembered."""
        fresh = self._sampler.sample(count or self.size, self._rng)
        along_features = mixed_with(self.features, fresh[::2], self._rng)
        remembered = self._worst, self._missed, self._estimator.suspects()
        return _distinct(np.vstack([fresh, self.features, along_features, *remembered]))

    def estimate(self, points: Array, known: E) -> E:
        """Return the estimates at some points, each once. Those that are `known` are not computed again."""
        is_wanted = (known.points[:, None] == points).all(axis=2).any(axis=1)
        return known[is_wanted].joined(self._estimator.estimate(new_points(points, known)))

    def note_miss(self, point: Array) -> None:
        """Take note of an error that earlier samples have missed. Later ones hold its point, and small ones grow."""
        self._missed = np.vstack([self._missed, point])
        self.size = min(2 * self.size, self._estimator.largest_search)

    def worst_points(self, enough: float = np.inf) -> E:
        """Search until an estimate exceeds `enough`, or to the end. Return all estimates, with the worst first."""
        estimates = self._estimator.estimate(self.sample())
        estimates = self.climb(estimates, lambda estimates: estimates.error[:, None], enough)[0]
        self._worst = estimates.points[: self._estimator.batch]
        return estimates

    def climb(self, estimates: E, errors: Callable[[E], Array], enough: float = np.inf) -> tuple[E, Array]:
        """Try points near the worst, until one of the (P, G) `errors` of some estimates exceeds `enough`.

        Returns all estimates and their errors, with the worst point first.
        """
        dimension, climbers = len(self._sampler.box), self._estimator.batch // 2
        values = errors(estimates)
        # More parameters need more children to try each axis, and more generations to move along several.
        heights = [values.max()]
        for _ in range(2 + math.isqrt(dimension)):
            if heights[-1] > enough or (len(heights) > 2 and heights[-1] < tuning.LEAST_GROWTH * heights[-3]):
                break
            parents = estimates.points[_worst_first(values)[:climbers]].repeat(min(2 + dimension, climbers), axis=0)
            if len(children := new_points(self._sampler.nearby(parents, self._rng), estimates)):
                nearby = self._estimator.estimate(children)
                estimates, values = estimates.joined(nearby), np.vstack([values, errors(nearby)])
            heights.append(values.max())
        order = _worst_first(values)
        return estimates[order], values[order]


def new_points(points: Array, known: Estimates) -> Array:
    """Return those of the points at which `known` has no estimate, each once."""
    return _distinct(points[(points[:, None] != known.points).any(axis=2).all(axis=1)])


def _distinct(points: Array) -> Array:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _worst_first(errors: Array) -> Array:
    return np.argsort(-errors.max(axis=1), kind="stable")
