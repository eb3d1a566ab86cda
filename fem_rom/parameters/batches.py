"""Evaluation of many similar expressions, as empirical interpolation gives, by one array operation for all alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_rom.parameters.box import Box
from fem_rom.parameters.expressions import OPERATIONS, Expr, chain_rule
from fem_rom.parameters.joint import joint_in
from fem_rom.runtime.arrays import Array, batches

_AT_ONCE = 2**18  # values in the table of all nodes


def _inputs(arguments: Sequence[tuple[Array, bool]], table: Array) -> list[Array]:
    """Take a batch's arguments from the rows of a table. Each is given as its nodes, and whether those are real."""
    return [table.real[rows] if is_real else table[rows] for rows, is_real in arguments]


class Batches:
    """Expression nodes, grouped by depth and operation so that each group is evaluated at once.

    The `nodes` come after their arguments, and their leaves are numbers, parameters and entries. `arguments` and
    `results` hold indices into them.
    """

    def __init__(self, nodes: Sequence[Expr], arguments: list[list[int]], results: list[int], box: Box) -> None:
        depths: list[int] = []
        groups: dict[tuple[Any, ...], list[int]] = {}
        for i, (node, own) in enumerate(zip(nodes, arguments, strict=True)):
            depths.append(1 + max((depths[j] for j in own), default=-1))
            if own:
                groups.setdefault((depths[i], node.op, *(nodes[j].is_real for j in own)), []).append(i)
        self._batches = [
            (op, np.array(rows), tuple(zip(np.array([arguments[i] for i in rows]).T, flags, strict=True)))
            for (_, op, *flags), rows in sorted(groups.items())
        ]
        dtype = float if all(node.is_real for node in nodes) else complex
        self._numbers = np.array([node.data if node.op == "number" else 0 for node in nodes], dtype)
        self._parameters = [i for i, node in enumerate(nodes) if node.op == "parameter"]
        self._axes = [box.index(nodes[i].data) for i in self._parameters]
        self._joints = []  # each with its axes, the nodes that are its entries, and their numbers
        for joint in joint_in(nodes):
            rows = [i for i, node in enumerate(nodes) if node.op == "entry" and node.data[0].key == joint.key]
            self._joints.append((joint, joint.axes(box), rows, [nodes[i].data[1] for i in rows]))
        self._results, self._is_real = np.array(results), all(nodes[i].is_real for i in results)

    def __len__(self) -> int:
        return len(self._batches)

    def _table(self, points: Array) -> Array:
        table = np.repeat(self._numbers[:, None], len(points), axis=1)
        table[self._parameters] = points.T[self._axes]
        for joint, axes, rows, numbers in self._joints:
            table[rows] = joint(points[:, axes]).T[numbers]
        for op, nodes, arguments in self._batches:
            table[nodes] = OPERATIONS[op][0](*_inputs(arguments, table))
        return table

    def _of_results(self, table: Array) -> Array:
        return (table.real if self._is_real else table)[self._results].T

    def values(self, points: Array) -> Array:
        """Evaluate the expressions at (P, s) points, with shape (P, q)."""
        parts = batches(len(points), max(16, _AT_ONCE // len(self._numbers)))
        with np.errstate(all="ignore"):
            return np.concatenate([self._of_results(self._table(points[rows])) for rows in parts])

    def jacobian(self, point: Array) -> Array:
        """Differentiate the expressions at one point, with shape (s, q)."""
        slopes = np.zeros((len(self._numbers), len(point)), self._numbers.dtype)
        slopes[self._parameters, self._axes] = 1
        for joint, axes, rows, numbers in self._joints:
            slopes[np.ix_(rows, axes)] = joint.jacobians(point[None, axes])[0].T[numbers]
        with np.errstate(all="ignore"):
            table = self._table(point[None])
            for op, nodes, arguments in self._batches:
                slopes[nodes] = chain_rule(op, _inputs(arguments, table), _inputs(arguments, slopes))
        return self._of_results(slopes)
