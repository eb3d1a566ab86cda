"""Scalar functions s_k(x; mu) that mix parameters with position, known at a sample of places.

Each is an expression whose "datum" leaves stand for parameter-free quantities, such as a coordinate or a
coefficient function. With one place's numbers put in, it is an ordinary coefficient.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import OPERATIONS, Expr, holders, in_order, number, substituted
from fem_rom.parameters.features import narrow_features
from fem_rom.parameters.joint import joint_in
from fem_rom.parameters.roots import points_on_roots
from fem_rom.runtime.arrays import Array

_BINS = 64  # of each datum's range. A sample has places from every one that is not empty.
_TRIED = 4  # places at which the factors are searched for narrow features


@dataclass(frozen=True, eq=False)
class Factors:
    """K non-affine functions of position and parameters, sampled at R places for empirical interpolation.

    Attributes:
        data, places: The (R, D) values of the data, and the (R, gdim) coordinates.
        quoted: What the factors are in the user's terms, for messages.
    """

    expressions: tuple[Expr, ...]
    box: Box
    data: Array
    places: Array
    quoted: str

    def __getitem__(self, rows: Array | slice) -> "Factors":
        return replace(self, data=self.data[rows], places=self.places[rows])

    def __call__(self, points: Array) -> Array:
        """Evaluate the factors at (P, s) points, with shape (P, K, R). Raise if one is not finite."""
        values = self.of(self.expressions, points[:, None])
        if not np.isfinite(values).all():
            _, point, row = np.argwhere(~np.isfinite(values))[0]
            raise FemRomError(f"{self.quoted} is not finite {self.where(points[point], row)}.")
        return values.swapaxes(0, 1)

    @functools.cached_property
    def features(self) -> Array:
        """Points (F, s) on the features that are narrow in a parameter or in time."""
        nodes = in_order(self.expressions)
        holds_data = holders(nodes, lambda node: node.op == "datum")
        parts = (*self.expressions, *(part for node in nodes if node in holds_data for part in node.args))
        uniform = Coefficients(dict.fromkeys(part for part in parts if part not in holds_data and part.args), self.box)
        # A spike whose centre depends on position shows only at a place; one in a small region, only without the data.
        rows = np.random.default_rng(0).permutation(len(self.data))[:_TRIED]
        at_places = (coefficient for row in rows for coefficient in self.at_place(self.expressions, row))
        tried = Coefficients(dict.fromkeys([*at_places, *uniform.expressions]), self.box)

        def finite(points: Array) -> Array:
            return np.nan_to_num(uniform.unchecked(points), posinf=0, neginf=0)

        on_roots = points_on_roots(tried)
        return np.vstack([on_roots, narrow_features(finite, self.box, [uniform])]) if len(uniform) else on_roots

    def where(self, point: Array, row: int) -> str:
        return f"at {self.box.describe(point)}, near x = ({', '.join(f'{x:.4g}' for x in self.places[row])})"

    def of(self, roots: Sequence[Expr], points: Array) -> Array:
        """Evaluate any expressions in the same data. Points (R, s) go with one place each, and (P, 1, s) with all."""
        nodes = in_order(roots)
        last_use = {argument: node for node in nodes for argument in node.args} | dict.fromkeys(roots)
        values: dict[Expr, Any] = {}
        rows = points.reshape(-1, len(self.box))
        joints = {joint.key: joint(rows[:, joint.axes(self.box)]) for joint in joint_in(nodes)}
        with np.errstate(all="ignore"):
            for node in nodes:
                if node.args:
                    values[node] = OPERATIONS[node.op][0](*(values[argument] for argument in node.args))
                    for argument in {a for a in node.args if last_use[a] is node}:
                        del values[argument]
                elif node.op == "entry":
                    values[node] = joints[node.data[0].key][:, node.data[1]].reshape(points.shape[:-1])
                else:
                    values[node] = self._leaf(node, points)
        shape = np.broadcast_shapes(points.shape[:-1], (len(self.data),))
        return np.array([np.broadcast_to(values[root], shape) for root in roots])

    def _leaf(self, node: Expr, points: Array) -> Any:
        if node.op == "datum":
            column = self.data[:, node.data]
            return np.ascontiguousarray(column if column.imag.any() else column.real)
        return points[..., self.box.index(node.data)] if node.op == "parameter" else node.data

    def at_place(self, roots: Sequence[Expr], row: int) -> list[Expr]:
        """Put one place's data into expressions, which leaves functions of the parameters alone."""
        return substituted(roots, lambda leaf: number(self.data[row, leaf.data]) if leaf.op == "datum" else leaf)


def thinned(data: Array, count: int, rng: np.random.Generator) -> Array:
    """Choose about `count` rows of (R, D) data: half at random, and half spread over the values, to keep rare ones."""
    if len(data) <= count:
        return np.arange(len(data))
    # A datum may have no finite value at a place where its branch of a conditional is not taken.
    columns = [np.nan_to_num(column.real + column.imag, posinf=0, neginf=0) for column in data.T]
    columns += [np.log(c) for c in columns if 0 < 100 * c.min() < c.max()]
    columns = [(c - c.min()) * ((_BINS - 1) / np.ptp(c)) for c in columns if np.ptp(c)]
    chosen = [rng.choice(len(data), count // 2, replace=False)]
    each = max(1, count // (2 * _BINS * max(1, len(columns))))
    slots, rows = rng.integers(each, size=len(data)), np.arange(len(data))
    for column in columns:
        table = np.full(_BINS * each, column.argmin())
        table[column.astype(int) * each + slots] = rows
        chosen += [table, np.array([column.argmin(), column.argmax()])]
    return np.unique(np.concatenate(chosen))
