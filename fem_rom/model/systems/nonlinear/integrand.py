"""The integrand of a nonlinear form, as plain data that NumPy evaluates at quadrature points.

A residual is ∫ Σ_f s_f(z, d; mu) B_f v, in which B_f v is a value or a derivative of the test function v. Its factors
s_f are called fluxes here: they are the heat flux for ∇v, the stress for ∇v in elasticity, and the source for v. They
depend on the operands z, which are values and derivatives of the solution, and on data d that vary with position. A
functional has one flux, and no test function.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import OPERATIONS, ZERO, Expr, apply, chain_rule, holders, in_order
from fem_rom.runtime.arrays import Array

type Operation = tuple[int, str, list[int]]
"""A node's number, its operation, and the numbers of its arguments."""

_FUNCTIONS = {op: function for op, (function, _) in OPERATIONS.items()}
_ON_ARRAYS = _FUNCTIONS | {"power": operator.pow}  # which takes a square or a reciprocal many times faster


@dataclass(frozen=True, eq=False)
class Integrand:
    """The F fluxes of one integral. All their values are real.

    Attributes:
        fluxes: Their expressions. The "datum" leaves number the operands, then the coefficients, and then the data.
        operand_count: The number K of operands.
        coefficients: The largest parts of the fluxes that depend on the parameters alone.
        recalled: In a time loop, the last operands are not of the solution but of the states with these numbers.
    """

    fluxes: Coefficients
    operand_count: int
    coefficients: Coefficients
    recalled: tuple[int, ...] = ()

    @property
    def own_count(self) -> int:
        """The number of the first operands, which are those of the solution."""
        return self.operand_count - len(self.recalled)

    @classmethod
    def of(cls, fluxes: Sequence[Expr], operands: Sequence[int], data: Sequence[int], box: Box) -> Self:
        """Arrange expressions in the parameters and in "datum" leaves, which `operands` and `data` list by number."""
        nodes = in_order(fluxes)
        spatial = holders(nodes, lambda node: node.op == "datum")
        parts = (part for node in nodes if node in spatial for part in node.args)
        uniform = [part for part in dict.fromkeys([*parts, *fluxes]) if part not in spatial and part.op != "number"]
        leaves = [*(Expr("datum", data=i) for i in operands), *uniform, *(Expr("datum", data=i) for i in data)]
        done = {leaf: Expr("datum", data=i) for i, leaf in enumerate(leaves)}
        for node in (node for node in in_order(fluxes, set(uniform)) if node not in done):
            done[node] = _real(node.op, [done[arg] for arg in node.args]) if node.args else node
        return cls(Coefficients([done[flux] for flux in fluxes], box), len(operands), Coefficients(uniform, box))

    @functools.cached_property
    def program(self) -> tuple[dict[int, int], list[Operation], list[Operation]]:
        """The node of each "datum" leaf; the operations that hold no operand; and those that do."""
        nodes, arguments = self.fluxes.nodes, self.fluxes.arguments
        varying = holders(nodes, lambda node: node.op == "datum" and node.data < self.operand_count)
        operations = [(i, node.op, arguments[i]) for i, node in enumerate(nodes) if node.args]
        return (
            {node.data: i for i, node in enumerate(nodes) if node.op == "datum"},
            [operation for operation in operations if nodes[operation[0]] not in varying],
            [operation for operation in operations if nodes[operation[0]] in varying],
        )


def _real(op: str, arguments: list[Expr]) -> Expr:
    """Apply an operation to arguments that are known to be real."""
    return arguments[0] if op in ("complex", "conj", "real") else ZERO if op == "imag" else apply(op, *arguments)


class Fluxes:
    """An integrand at one parameter point, on N quadrature points with (D, N) `data`. Results may hold NaN."""

    def __init__(self, integrand: Integrand, point: Array, data: Array) -> None:
        self._integrand, self._point, self._count = integrand, point, data.shape[1]
        self._leaves, self._fixed, self._varying = integrand.program
        self._values: list[Any] = [node.data for node in integrand.fluxes.nodes]
        self._set([*integrand.coefficients.at(point).real, *data], integrand.operand_count, self._fixed)

    def _set(self, inputs: Sequence[Any] | Array, first: int, operations: list[Operation]) -> None:
        """Give values to the leaves from the number `first` on, and carry out the operations that follow from them."""
        values, value_of = self._values, self._values.__getitem__
        functions = _ON_ARRAYS if operations is self._varying else _FUNCTIONS
        for number, value in enumerate(inputs, first):
            if number in self._leaves:
                values[self._leaves[number]] = value
        with np.errstate(all="ignore"):
            for i, op, arguments in operations:
                values[i] = functions[op](*map(value_of, arguments))

    def __call__(self, operands: Array) -> Array:
        """Return the (N, F) fluxes for (N, K) operands. The derivatives are those at the operands of the last call."""
        self._set(np.ascontiguousarray(operands.T), 0, self._varying)
        results = self._integrand.fluxes.results
        fluxes = np.empty((self._count, len(results)))
        for column, i in enumerate(results):
            fluxes[:, column] = self._values[i]
        return fluxes

    def by_operands(self, first: int, count: int) -> Array:
        """Return the (N, F, count) derivatives of the fluxes by the operands from the number `first` on."""
        return self._derivatives(np.eye(count), first, self._varying)

    def by_parameters(self, count: int, axes: Array | None = None) -> Array:
        """Return the (N, F, count) derivatives of the fluxes by the first `count` parameters, or any flagged `axes`."""
        slopes = self._integrand.coefficients.jacobians(self._point[None], count, axes)[0].real
        return self._derivatives(slopes.T, self._integrand.operand_count, self._fixed + self._varying)

    def _derivatives(self, seeds: Array, first: int, operations: list[Operation]) -> Array:
        """Differentiate in forward mode. `seeds` has the derivatives of the leaves from the number `first` on."""
        results = self._integrand.fluxes.results
        derivatives = np.empty((len(results), seeds.shape[1], self._count))
        # The plain chain rule is several times quicker. It gives NaN for 0 times infinity, as for a root of zero.
        for rule in (_plain_chain_rule, _careful_chain_rule):
            slopes = {self._leaves[i]: seed[:, None] for i, seed in enumerate(seeds, first) if i in self._leaves}
            varying = slopes.keys()
            with np.errstate(all="ignore"):
                for i, op, arguments in operations:
                    if not varying.isdisjoint(arguments) and op not in ("less", "equal"):
                        slopes[i] = rule(op, arguments, self._values, slopes)
            for derivative, i in zip(derivatives, results, strict=True):
                derivative[:] = slopes.get(i, 0)
            if np.isfinite(derivatives.sum()):
                break
        return np.ascontiguousarray(derivatives.transpose(2, 0, 1))


def _plain_chain_rule(op: str, arguments: list[int], values: list[Any], slopes: Mapping[int, Array]) -> Any:
    own, first, last = [values[j] for j in arguments], slopes.get(arguments[0]), slopes.get(arguments[-1])
    if op in ("add", "multiply"):  # which are most of all operations
        if op == "multiply":
            first, last = None if first is None else own[1] * first, None if last is None else own[0] * last
        return first + last if first is not None and last is not None else last if first is None else first
    if op == "where":
        return np.where(own[0], slopes.get(arguments[1], 0), slopes.get(arguments[2], 0))
    if op == "power" and last is None:  # which needs no logarithm
        return own[1] * own[0] ** (own[1] - 1) * first
    partials: Callable[..., tuple[Any, ...]] = OPERATIONS[op][1]
    return functools.reduce(
        np.add, (p * slopes[j] for p, j in zip(partials(*own), arguments, strict=True) if j in slopes)
    )


def _careful_chain_rule(op: str, arguments: list[int], values: list[Any], slopes: Mapping[int, Array]) -> Array:
    return chain_rule(op, [values[j] for j in arguments], [slopes.get(j, 0) for j in arguments])
