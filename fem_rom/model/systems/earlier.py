"""The reduced system of an earlier problem in a chain, whose coordinates are coefficients of the later one."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from fem_rom.model.systems.base import ReducedSystem
from fem_rom.parameters.box import Box
from fem_rom.parameters.joint import JointCoefficients
from fem_rom.runtime.arrays import Array


class EarlierCoordinates(JointCoefficients):
    """The coordinates y(mu) that a steady reduced `system` gives on its own `box`.

    Args:
        features: Points on the narrow features of the problem that it was built from.
    """

    def __init__(self, system: ReducedSystem, box: Box, features: Array | None = None) -> None:
        self.system, self.box = system, box
        self._features = np.zeros((0, len(box))) if features is None else features
        self._change: Callable[[Array], Array] | None = None
        # The matrix, the load and the outputs ask for the same points in turn.
        points = box.spread(3, np.random.default_rng(0))
        self._latest = points, system(points)
        arrays = (*system.arrays(system.kind).values(), self._latest[1])
        super().__init__(box.names, system.rank, not np.iscomplexobj(self._latest[1]), arrays)

    def __call__(self, points: Array) -> Array:
        distinct, rows = _without_repeats(points)
        known, y = self._latest
        if not np.array_equal(distinct, known):
            y = self.system.at(distinct[0])[None] if len(distinct) == 1 else self._in_a_batch(distinct)
            self._latest = distinct, y
        return (y if self._change is None else y + self._change(y))[rows]

    def _in_a_batch(self, points: Array) -> Array:
        return self.system(points) if len(points) else self._latest[1][:0]

    def jacobians(self, points: Array) -> Array:
        distinct, rows = _without_repeats(points)
        return np.array([self.system.jacobian(point) for point in distinct])[rows]

    def features(self) -> Array:
        return self._features

    @contextlib.contextmanager
    def perturbed(self, change: Callable[[Array], Array]) -> Iterator[None]:
        """Add a function of the (P, r) coordinates to them within a context, to see what an error in them does."""
        try:
            self._change = change
            yield
        finally:
            self._change = None


def _without_repeats(points: Array) -> tuple[Array, Array]:
    """Drop each point that equals the one before, as those of a history's steps do. Also return where each went."""
    is_new = np.ones(len(points), bool)
    is_new[1:] = (points[1:] != points[:-1]).any(axis=1)
    return points[is_new], np.cumsum(is_new) - 1
