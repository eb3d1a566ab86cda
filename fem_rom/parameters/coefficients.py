"""Coefficients: the scalar functions θ_q(mu) that multiply the terms of an affine decomposition."""

import cmath
import contextlib
import functools
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval

from fem_rom.errors import FemRomError
from fem_rom.parameters import chebyshev
from fem_rom.parameters.batches import Batches
from fem_rom.parameters.box import Box
from fem_rom.parameters.callables import note_present_values, outcome, warn_if_changed
from fem_rom.parameters.expressions import OPERATIONS, Expr, chain_rule, in_order, number
from fem_rom.parameters.joint import JointCoefficients, joint_in
from fem_rom.runtime.arrays import Array

_NODES_PER_BATCH = 8  # from this many on, gathering like operations saves more than it costs


@functools.singledispatch
def as_expression(coefficient: Any) -> Expr:
    """Convert a user's coefficient to an expression tree. The finite element layer registers UFL expressions here."""
    if isinstance(coefficient, Expr):
        return coefficient
    if isinstance(coefficient, np.ndarray) and coefficient.ndim == 0:
        coefficient = coefficient.item()
    if isinstance(coefficient, numbers.Complex):
        if not np.isfinite(complex(coefficient)):
            raise FemRomError(f"The coefficient {coefficient} is not finite.")
        return number(complex(coefficient))
    if callable(coefficient):
        return Expr("callable", data=coefficient)
    raise FemRomError(
        "A coefficient is a number, a scalar UFL expression in Parameters, or a function of the parameter "
        f"mapping, not {coefficient!r:.80}."
    )


class Coefficients:
    """Several coefficients on one box, evaluated together."""

    def __init__(self, expressions: Iterable[Expr], box: Box) -> None:
        self.expressions = tuple(expressions)
        self.box = box
        self.nodes = in_order(self.expressions)
        place = {node: i for i, node in enumerate(self.nodes)}
        self.arguments = [[place[arg] for arg in node.args] for node in self.nodes]
        self.results = [place[expression] for expression in self.expressions]
        for node in self.nodes:
            if node.op == "parameter":
                box.index(node.data)
        note_present_values((node for node in self.nodes if node.op == "callable"), box)

    def __len__(self) -> int:
        return len(self.expressions)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the nodes first, each after its arguments, or pickle would recurse as deep as the trees are."""
        return {"nodes": self.nodes, **vars(self)}

    @functools.cached_property
    def _batches(self) -> Batches | None:
        if len(self) < _NODES_PER_BATCH or any(node.op in ("callable", "series") for node in self.nodes):
            return None
        batches = Batches(self.nodes, self.arguments, self.results, self.box)
        return batches if len(self.nodes) >= _NODES_PER_BATCH * len(batches) > 0 else None

    def __call__(self, points: Array) -> Array:
        """Evaluate the coefficients at (P, s) points, with shape (P, q). Raise if one is not finite."""
        return self._finite(self._evaluated(points, may_fail=False), points, "The coefficient")

    @functools.cached_property
    def _constants(self) -> Array | None:
        """The (q,) values if all coefficients are numbers, as those of loads and outputs often are; otherwise None."""
        return self(self.box.centre[None])[0] if all(node.op == "number" for node in self.nodes) else None

    def at(self, point: Array) -> Array:
        """Evaluate the coefficients at one point, with shape (q,). Raise if one is not finite.

        This works on numbers, because an operation on an array of one entry costs ten times as much.
        """
        if self._constants is not None:
            return self._constants.copy()
        if self._batches is None:
            table = self._values(point)
            values = [table[i] for i in self.results]
            if all(map(cmath.isfinite, values)):
                return np.array(values)
        return self(point[None])[0]

    def unchecked(self, points: Array) -> Array:
        """Evaluate the coefficients at (P, s) points, with NaN or an infinity where one has no finite value."""
        return self._evaluated(points, may_fail=True)

    def with_data(self, points: Array, data: Sequence[Array]) -> list[Any]:
        """Evaluate expressions with "datum" leaves, unchecked. Each datum has the P points on its last axis."""
        values = self._values(points, data)
        return [values[i] for i in self.results]

    def _evaluated(self, points: Array, may_fail: bool) -> Array:
        if self._batches:
            return self._batches.values(points)
        values = self._values(points, may_fail=may_fail)
        is_complex = any(np.iscomplexobj(values[i]) for i in self.results)
        result = np.empty((len(points), len(self)), complex if is_complex else float)
        for column, i in enumerate(self.results):
            result[:, column] = values[i]
        return result

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives at one point, with shape (s, q)."""
        return self.jacobians(point[None], len(point))[0]

    def jacobians(self, points: Array, count: int, axes: Array | None = None) -> Array:
        """Return the derivatives by the first `count` parameters at (P, s) points, with shape (P, count, q).

        If `axes` flags some of those parameters, the derivatives by the others are zero, and need not exist.
        """
        batches = self._batches if len(points) == 1 else None
        result = batches.jacobian(points[0])[None, :count] if batches else self._slopes(points, count)
        result = result if axes is None else np.where(axes[:, None], result, 0)
        rows = result.reshape(count * len(points), len(self))
        self._finite(rows, points.repeat(count, axis=0), "The derivative of the coefficient")
        return result

    def _slopes(self, points: Array, count: int) -> Array:
        values = self._values(points)
        slopes: list[Array] = []
        joints = {joint.key: self._joint_slopes(joint, points)[:, :count] for joint, _ in self._joints}
        with np.errstate(all="ignore"):
            for node, own in zip(self.nodes, self.arguments, strict=True):
                if own:
                    slopes.append(chain_rule(node.op, [values[i] for i in own], [slopes[i] for i in own]))
                elif node.op == "entry":
                    slopes.append(joints[node.data[0].key][..., node.data[1]].T)
                else:
                    at = points if node.op in ("callable", "series") else points[:1]
                    slopes.append(np.array([self._leaf_slope(node, point)[:count] for point in at]).T)
        shape = count, len(points)
        return np.reshape([np.broadcast_to(slopes[i], shape) for i in self.results], (len(self), *shape)).T

    @functools.cached_property
    def _joints(self) -> list[tuple[JointCoefficients, list[int]]]:
        """The joint coefficients of which some nodes are entries, each with its axes."""
        return [(joint, joint.axes(self.box)) for joint in joint_in(self.nodes)]

    def _joint_slopes(self, joint: JointCoefficients, points: Array) -> Array:
        """Return the derivatives of joint coefficients by all parameters of the box, with shape (P, s, count)."""
        axes = joint.axes(self.box)
        own = joint.jacobians(points[:, axes])
        result = np.zeros((*points.shape, joint.count), own.dtype)
        result[:, axes] = own
        return result

    def _finite(self, values: Array, points: Array, what: str) -> Array:
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise FemRomError(
                f"{what} {self.expressions[column]} is not finite at {self.box.describe(points[row])}: "
                f"it is {values[row, column]}."
            )
        return values

    @functools.cached_property
    def _plan(self) -> tuple[list[Any], list[tuple[int, int]], list[tuple[int, Expr, list[int]]]]:
        """The nodes sorted for evaluation, in three lists.

        The first has the value of each node that is a number, and None for the others. The second has the index and
        axis of each parameter. The third has each remaining node with its index and the indices of its arguments.
        """
        nodes = list(enumerate(self.nodes))
        return (
            [node.data if node.op == "number" else None for node in self.nodes],
            [(i, self.box.index(node.data)) for i, node in nodes if node.op == "parameter"],
            [(i, node, self.arguments[i]) for i, node in nodes if node.op not in ("number", "parameter")],
        )

    def _values(self, points: Array, data: Sequence[Array] = (), may_fail: bool = False) -> list[Any]:
        """Evaluate every node: to arrays at (P, s) points, and to numbers at one point of shape (s,)."""
        constants, parameters, others = self._plan
        values, columns = constants.copy(), points.T
        for i, axis in parameters:
            values[i] = columns[axis]
        if not others:  # np.errstate would take longer than all the rest
            return values
        joints = {}
        for joint, axes in self._joints:
            joints[joint.key] = joint(points[:, axes]).T if points.ndim == 2 else joint(points[None, axes])[0]
        with np.errstate(all="ignore"):
            for i, node, arguments in others:
                if arguments:
                    values[i] = OPERATIONS[node.op][0](*[values[j] for j in arguments])
                elif node.op == "entry":
                    values[i] = joints[node.data[0].key][node.data[1]]
                elif may_fail and node.op == "callable":
                    each = (outcome(node.data, dict(zip(self.box.names, point, strict=True))) for point in points)
                    values[i] = np.array([np.nan if value is None else value for value in each], complex)
                else:
                    values[i] = data[node.data] if node.op == "datum" else self._leaf(node, points)
        return values

    def _leaf(self, node: Expr, points: Array) -> Any:
        """Evaluate a Chebyshev series or a Python function, at (P, s) points or at one point."""
        if node.op == "series":
            axes, t = self._series_arguments(node, points)
            return chebyshev.evaluate(node.data[1], t[..., axes])
        warn_if_changed(node)
        if points.ndim == 1:
            return np.array(self._call(node, tuple(points)))[()]
        return np.array([self._call(node, point) for point in zip(*points.T, strict=True)])

    def _series_arguments(self, node: Expr, points: Array) -> tuple[list[int], Array]:
        return [self.box.index(name) for name in node.data[0]], 2 * self.box.to_unit(points) - 1

    def _call(self, node: Expr, point: tuple[float, ...]) -> complex:
        try:
            value = complex(node.data(dict(zip(self.box.names, point, strict=True))))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            if isinstance(error, KeyError):
                cause = f"it asks for the unknown parameter {error}"
            raise FemRomError(
                f"The coefficient {node} gave no finite number at {self.box.describe(np.array(point))}: {cause}."
            ) from error
        return value if value.imag else value.real

    def _leaf_slope(self, node: Expr, point: Array) -> Array:
        if node.op == "callable":
            f = functools.partial(self._leaf, node)
            return np.array([_slope(f, self.box, point, axis) for axis in range(len(point))])
        slope: list[Any] = [0.0] * len(point)
        if node.op == "parameter":
            slope[self.box.index(node.data)] = 1.0
        elif node.op == "series":
            axes, t = self._series_arguments(node, point[None])
            for i, axis in enumerate(axes):
                derivative = chebder(node.data[1], axis=i, scl=2 / self.box.width[axis])
                slope[axis] = chebyshev.evaluate(derivative, t[:, axes])[0]
        return np.array(slope)


class _Watched(dict[str, float]):
    """A point that notes which of its values are asked for."""

    def __init__(self, point: Iterable[tuple[str, float]], asked: set[str]) -> None:
        super().__init__(point)
        self._asked = asked

    def __getitem__(self, name: str) -> float:
        self._asked.add(name)
        return super().__getitem__(name)


def names_used(expressions: Iterable[Expr], box: Box) -> set[str]:
    """Find the parameters that expressions depend on.

    A Python function depends on those that it asks for, or changes with.
    """
    nodes, points = in_order(expressions), box.spread(8, np.random.default_rng(0))
    used = {node.data for node in nodes if node.op == "parameter"}
    used.update(*(joint.names for joint in joint_in(nodes)), *(node.data[0] for node in nodes if node.op == "series"))
    for node in (node for node in nodes if node.op == "callable"):
        watched = Coefficients([Expr("callable", data=lambda mu, f=node.data: f(_Watched(mu.items(), used)))], box)
        # Where it fails, the solvers say so with its proper name, if they need it there.
        with contextlib.suppress(FemRomError):
            values = watched(points)
            for axis, name in enumerate(box.names):
                moved = np.where(np.arange(len(box)) == axis, points[::-1], points)
                if name not in used and (watched(moved) != values).any():
                    used.add(name)
    return used


def is_affine_in(coefficients: Coefficients, names: set[str]) -> bool:
    """Tell whether coefficients are written as affine functions of some parameters, for fixed values of the others."""
    degrees: dict[Expr, int] = {}  # in which 2 stands for anything that is not affine
    for node in coefficients.nodes:
        own = [degrees[arg] for arg in node.args]
        if not own:
            holds = node.op != "number" and names & names_used([node], coefficients.box)
            degrees[node] = 0 if not holds else 1 if node.op == "parameter" else 2
        elif node.op == "multiply":
            degrees[node] = min(sum(own), 2)
        elif node.op in ("add", "conj", "real", "imag", "complex") or (node.op == "where" and not own[0]):
            degrees[node] = max(own)
        else:
            degrees[node] = 2 * any(own)
    return all(degrees[expression] < 2 for expression in coefficients.expressions)


def _slope(f: Callable[[Array], Array], box: Box, point: Array, axis: int) -> complex:
    """Differentiate a black box along one axis, by an interpolant on a window that shrinks until it resolves."""
    line = np.tile(point, (9, 1))
    for radius in box.width[axis] / 16 * 0.25 ** np.arange(12):
        lower, upper = max(point[axis] - radius, box.lower[axis]), min(point[axis] + radius, box.upper[axis])
        line[:, axis] = np.clip(lower + (upper - lower) * (chebyshev.nodes(9) + 1) / 2, lower, upper)
        values = f(line)
        series = chebyshev.transform(values - values[0])
        if abs(series[-2:]).max() <= 1e-11 * abs(series).max() + 1e-15 * abs(values).max():
            break
    t = 2 * (point[axis] - lower) / (upper - lower) - 1
    return chebval(t, chebder(series, scl=2 / (upper - lower)))
