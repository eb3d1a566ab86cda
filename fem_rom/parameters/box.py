"""The parameter box, and points in it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.parameters.checks import checked_range, numeric
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, together

type Point = Sequence[float] | Mapping[str, float] | Array | float
type Points = Point | Sequence[Point]


def near_ends(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw random values at, or close to, 0 and 1. Coefficients such as √mu change fastest there."""
    decades = 0.7 + 7 * rng.random(shape) ** 2  # mostly within three decades, but down to eight
    distance = 10**-decades * (rng.random(shape) < 0.5)
    return abs(rng.integers(0, 2, shape) - distance)


class Box:
    """Named parameters and their ranges. A box that `may_be_empty`, and is, has one point, of shape (0,)."""

    def __init__(self, ranges: Mapping[str, Any], may_be_empty: bool = False) -> None:
        if not isinstance(ranges, Mapping) or not (ranges or may_be_empty):
            raise FemRomError(f"parameters must map at least one name to (lower, upper), not {ranges!r}.")
        self.ranges = {name: checked_range(name, bounds) for name, bounds in ranges.items()}
        self.names = tuple(self.ranges)
        self.lower, self.upper = np.reshape(list(self.ranges.values()), (-1, 2)).T.copy()
        self.width = self.upper - self.lower
        self.centre = (self.lower + self.upper) / 2
        # Of one sign, and more than a decade: such a range is sampled logarithmically too.
        least, most = np.sort(abs(np.array([self.lower, self.upper])), axis=0)
        self.is_wide = ((self.lower > 0) | (self.upper < 0)) & (most > 10 * least)

    def __len__(self) -> int:
        return len(self.names)

    def index(self, name: str) -> int:
        if not self.names:
            raise FemRomError(f"Unknown parameter {name!r}. The problem holds no Parameter.")
        if not isinstance(name, str):
            raise FemRomError(
                f"Give a parameter by its name, such as {self.names[0]!r}, not as a {type(name).__name__}."
            )
        if name not in self.names:
            raise FemRomError(f"Unknown parameter {name!r}. The parameters are {', '.join(self.names)}.")
        return self.names.index(name)

    def describe(self, point: Array) -> str:
        pairs = zip(self.names, point, strict=True)
        return ", ".join(f"{name}={value:.6g}" for name, value in pairs) or "the given data"

    def from_unit(self, unit: Array) -> Array:
        """Map points of [0, 1]^s linearly to the box."""
        return np.clip(self.lower * (1 - unit) + self.upper * unit, self.lower, self.upper)

    def to_unit(self, points: Array) -> Array:
        return (points - self.lower) / self.width

    def from_scale(self, unit: Array) -> Array:
        """Map points of [0, 1]^s to the box, logarithmically along wide ranges and linearly along the others."""
        points, wide = self.from_unit(unit), self.is_wide
        if wide.any():
            points[..., wide] = self.lower[wide] * (self.upper[wide] / self.lower[wide]) ** unit[..., wide]
        return np.clip(points, self.lower, self.upper)

    def to_scale(self, points: Array) -> Array:
        """Map points of the box to [0, 1]^s, as the inverse of `from_scale`."""
        unit, wide = self.to_unit(points), self.is_wide
        unit[..., wide] = np.log(points[..., wide] / self.lower[wide]) / np.log(self.upper[wide] / self.lower[wide])
        return np.clip(unit, 0, 1)

    def stretch(self, point: Array) -> Array:
        """Return the derivative of `from_scale` on each axis, at a point of the box."""
        result, wide = self.width.copy(), self.is_wide
        result[wide] = point[wide] * np.log(self.upper[wide] / self.lower[wide])
        return result

    def point(self, mu: Point) -> Array:
        """Check one point, and return it with shape (s,)."""
        point = self.points(mu)
        if point.ndim != 1:
            raise FemRomError(f"Expected one point, got {len(point)}.")
        return point

    def points(self, mu: Points, remedy: str = "") -> Array:
        """Check points, and return them with shape (s,) for one and (P, s) for several.

        `remedy` ends the message about a point that is outside.
        """
        if values := self._plain(mu):
            return np.array(values, float)
        array = self._shaped(mu)
        # Arithmetic on the bounds may land a few units of rounding beyond them.
        slack = 1e-15 * np.maximum(abs(self.lower), abs(self.upper))
        self._require((array >= self.lower - slack) & (array <= self.upper + slack), array, remedy)
        return np.clip(array, self.lower, self.upper)

    def points_anywhere(self, mu: Points) -> Array:
        """Check points as `points` does, but let them lie outside the box."""
        array = self._shaped(mu)
        self._require(np.isfinite(array), array, "")
        return array

    def _shaped(self, mu: Points) -> Array:
        if mu is None and not self.names:
            mu = ()
        if isinstance(mu, np.ndarray) and mu.ndim == 2:  # checking copies them
            memory.require(10.0 * mu.size, f"Checking {len(mu):,} points", "Evaluate them in pieces.")
        array = np.atleast_1d(numeric(self._ordered(mu), "Parameter values", real=True))
        if array.ndim > 2 or array.shape[-1] != len(self):
            raise FemRomError(
                f"A point has {len(self)} value(s), for {', '.join(self.names) or 'no Parameter'}, and P points have "
                f"shape (P, {len(self)}); got shape {array.shape}."
            )
        return array

    def _require(self, is_valid: Array, array: Array, remedy: str) -> None:
        """Raise an error that names the first of the points' values that is not valid."""
        if not is_valid.all():
            where = tuple(np.argwhere(~is_valid)[0])
            name, value = self.names[where[-1]], array[where]
            row = f" in point {where[0]}" if array.ndim == 2 else ""
            if np.isnan(value):
                raise FemRomError(f"Parameter '{name}' is NaN{row}.")
            bounds = list(self.ranges[name])
            raise FemRomError(f"Parameter '{name}' = {value}{row} is outside its range {bounds}.{remedy}")

    def _plain(self, mu: Any) -> Sequence[float] | None:
        """Return the values of `mu` if it is one point of Python numbers in the box. This spares the full check."""
        values = mu.tolist() if type(mu) is np.ndarray and mu.ndim == 1 else mu
        if type(values) not in (list, tuple):
            is_named = type(mu) is dict and len(mu) == len(self.names)
            values = list(map(mu.get, self.names)) if is_named else [mu]
        if len(values) != len(self.names):
            return None
        for value, (lower, upper) in zip(values, self.ranges.values(), strict=True):
            if not (isinstance(value, (float, int)) and lower <= value <= upper):
                return None
        return values

    def _ordered(self, mu: Any) -> Any:
        if isinstance(mu, Mapping):
            for name in mu:
                self.index(name)
            if missing := [name for name in self.names if name not in mu]:
                raise FemRomError(f"The point gives no value for {', '.join(map(repr, missing))}.")
            return numeric([mu[name] for name in self.names], "Parameter values", real=True).T
        if isinstance(mu, list | tuple) and any(isinstance(row, Mapping) for row in mu):
            return [self._ordered(row) for row in mu]
        return mu

    def halves(self, axis: int, value: float) -> tuple["Box", ...]:
        lower, upper = self.ranges[self.names[axis]]
        return tuple(Box({**self.ranges, self.names[axis]: bounds}) for bounds in ((lower, value), (value, upper)))

    def unit_sequence(self, count: int, rng: np.random.Generator) -> Array:
        """Draw quasi-random points of [0, 1]^s, (count, s): a Kronecker sequence with a random start."""
        ratio = 2.0
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / (len(self) + 1))
        steps = ratio ** -np.arange(1.0, len(self) + 1)
        return (rng.random(len(self)) + np.arange(count)[:, None] * steps) % 1

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        """Draw quasi-random points, (count, s). Along a wide range, every other one is placed logarithmically."""
        unit = self.unit_sequence(count, rng)
        points = self.from_unit(unit)
        points[::2] = self.from_scale(unit[::2])
        return points

    def corners(self, most: int, rng: np.random.Generator) -> Array:
        """Return all corners, or `most` random ones where there are more."""
        if 2 ** len(self) <= most:
            return self.from_unit(np.array(list(itertools.product((0.0, 1.0), repeat=len(self)))))
        return self.from_unit(rng.integers(0, 2, (most, len(self))))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw corners, points on and near faces and edges, and interior points: `count` in all."""
        corners = self.corners(count // 3, rng)
        points = self.spread(count - len(corners), rng)
        outer = points[: len(points) // 2]
        np.copyto(outer, self.from_unit(near_ends(outer.shape, rng)), where=rng.random(outer.shape) < 0.7)
        return np.vstack([corners, points])


def agreed_points(comm: Comm, box: Box, mu: Points) -> Array:
    """Check the points of a collective call, which every rank must pass alike."""
    with together(comm):
        points = box.points(mu)
    require_agreed(comm, points)
    return points


def require_agreed(comm: Comm, points: Array) -> None:
    """Raise unless all ranks have the same points."""
    if not all(np.array_equal(other, points) for other in comm.allgather(points)):
        raise FemRomError("This call is collective, and the ranks passed different points.")
