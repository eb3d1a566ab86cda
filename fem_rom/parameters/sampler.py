"""Sampling of the parameter box, denser where the coefficients change by decades."""

from collections.abc import Callable

import numpy as np

from fem_rom.parameters.box import Box, near_ends
from fem_rom.runtime.arrays import Array

_ENDS = 10.0 ** -np.arange(1.25, 10, 0.25)
_MARKS = np.unique(np.concatenate([np.linspace(0, 1, 17), _ENDS, 1 - _ENDS]))
_MOST_DECADES = 14  # a coefficient that falls further is taken to vanish


class Sampler:
    """A map of the box to [0, 1]^s, in which a decade of any coefficient is as long as the whole plain range.

    So a conductivity over eight decades is measured logarithmically, and so is 1/2 - ν in 1 / (1 - 2ν). A parameter
    whose range is wide is measured logarithmically whatever the coefficients do.

    Args:
        theta: Gives the (P, q) coefficients at (P, s) points.
    """

    def __init__(self, box: Box, theta: Callable[[Array], Array]) -> None:
        self.box = box
        self._values: list[Array] = []
        self._marks: list[Array] = []
        # Off the centre, where coefficients such as mu1 * mu2 may vanish along a whole line.
        through = box.from_unit(np.full(len(box), 0.4619))
        for axis, (lower, upper) in enumerate(box.ranges.values()):
            values = np.clip(lower + (upper - lower) * _MARKS, lower, upper)
            if box.is_wide[axis]:
                values = np.append(values, np.geomspace(lower, upper, 33))
            values = np.unique(np.append(values, upper))
            line = np.where(np.arange(len(box)) == axis, values[:, None], through)
            sizes = abs(np.column_stack([theta(line), values if box.is_wide[axis] else np.ones(len(values))]))
            length = np.cumsum(np.diff(values) / (upper - lower) + _decades(sizes))
            self._values.append(values)
            self._marks.append(np.append(0, length / length[-1]))

    def to_unit(self, points: Array) -> Array:
        return np.column_stack([*map(np.interp, points.T, self._values, self._marks)])

    def from_unit(self, unit: Array) -> Array:
        points = np.column_stack([*map(np.interp, unit.T, self._marks, self._values)])
        return np.clip(points, self.box.lower, self.box.upper)

    @property
    def middle(self) -> Array:
        """The midpoint in these coordinates; but the box's own centre on the axes where that is near enough."""
        is_near = abs(self.to_unit(self.box.centre[None])[0] - 0.5) < 0.1
        return np.where(is_near, self.box.centre, self.from_unit(np.full((1, len(self.box)), 0.5))[0])

    def off_centre(self, shift: float) -> Array:
        """Return a point beside the middle: about `shift` away on each axis, and on none of the box's diagonals."""
        shifts = shift * (1 + np.arange(len(self.box)) / len(self.box))
        return self.from_unit(self.to_unit(self.middle[None]) + shifts)[0]

    def middles(self, rng: np.random.Generator) -> Array:
        """Return the middle, and then a few points beside it, in case the matrix is singular there."""
        shifts = rng.uniform(0.05, 0.25, (3, len(self.box))) * [[1], [-1], [1]]
        return np.vstack([self.middle, self.from_unit(self.to_unit(self.middle[None]) + shifts)])

    def typical(self, count: int, rng: np.random.Generator) -> Array:
        """Draw quasi-random points of the interior."""
        return self.from_unit(self.box.unit_sequence(count, rng))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw corners, points on and near faces and edges, and interior points: `count` in all.

        A quarter are placed by the plain ranges, and the others in the sampler's coordinates.
        """
        corners = self.box.corners(count // 3, rng)
        unit = self.box.unit_sequence(count - len(corners), rng)
        outer = unit[: len(unit) // 2]
        np.copyto(outer, near_ends(outer.shape, rng), where=rng.random(outer.shape) < 0.7)
        points = self.from_unit(unit)
        points[::4] = self.box.from_unit(unit[::4])
        return np.vstack([corners, points])

    def nearby(self, parents: Array, rng: np.random.Generator) -> Array:
        """Move each of (P, s) points along a few axes: by a step of any size, or to near an end."""
        unit = self.to_unit(parents)
        moved = unit + rng.standard_normal(unit.shape) * 10 ** rng.uniform(-3, 0, (len(unit), 1))
        moved = np.where(rng.random(unit.shape) < 0.45, near_ends(unit.shape, rng), moved)
        return np.where(rng.random(unit.shape) < 1.5 / len(self.box), self.from_unit(moved), parents)

    def across(self, parents: Array, rng: np.random.Generator) -> Array:
        """Move each of (P, s) points along one axis, to anywhere in its range. With many parameters, along a few."""
        unit = rng.random(parents.shape)
        unit = np.where(rng.random(unit.shape) < 1 - 3 / len(self.box), unit.round(), unit)
        order = rng.random(parents.shape).argsort(axis=1)
        return np.where(order <= len(self.box) // 5, self.from_unit(unit), parents)


def _decades(sizes: Array) -> Array:
    """Return the most decades that a column changes by between each two rows.

    A column that dips towards zero does not count.
    """
    least, most = sizes.min(axis=0), sizes.max(axis=0)
    counts = (least > 10.0**-_MOST_DECADES * most) & (sizes[[0, -1]].min(axis=0) < 2 * least)
    return abs(np.diff(np.log10(sizes[:, counts]), axis=0)).max(axis=1, initial=0)
