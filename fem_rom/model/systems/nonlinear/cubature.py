"""The cubature of one nonlinear integral: a few of its quadrature points, with the basis tabulated there.

The tested integral is Σ_q Σ_f s_f(z_q, d_q; mu) t_qf, with the operands z_q = Z_q y. The t_qf hold the test functions
and the weights. `reduction/nonlinear/hyperreduction.py` chooses them, and the points. In a time loop, some
operands are taken of a state's coordinates in place of y.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_rom.model.systems.base import Converter, ModelFile, expect
from fem_rom.model.systems.nonlinear.integrand import Fluxes, Integrand
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array, in_rows

_WORTH_SELECTING = 0.9


@dataclass(frozen=True, eq=False)
class Cubature:
    """An integrand on N points, for r coordinates and k test functions. An output has k = 1.

    Attributes:
        data: (D, N), what the integrand reads of the position and of fixed functions.
        operands: (N, K, r), the operands of each basis vector.
        tests: (N, F, k), the weight of each flux in each equation.
    """

    integrand: Integrand
    data: Array
    operands: Array
    tests: Array

    def at(self, point: Array, states: Array | None = None) -> "CubatureAtPoint":
        """Fix the parameter point; and in a time loop, the (m, r) states."""
        return CubatureAtPoint(self, point, states)

    @functools.cached_property
    def tables(self) -> "ProductTables":
        return ProductTables(self)

    def restricted(self, directions: Array, test_directions: Array | None) -> Self:
        """Return the cubature for (r', r) combinations of the basis vectors, and any of the test functions."""
        tests = self.tests if test_directions is None else self.tests @ test_directions.T
        return replace(self, operands=self.operands @ directions.T, tests=tests)

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        return replace(self, integrand=replace(self.integrand, coefficients=convert(self.integrand.coefficients)))

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        entry = {"fluxes": encode(self.integrand.fluxes), "coefficients": encode(self.integrand.coefficients)}
        return entry | ({"recalled": self.integrand.recalled} if self.integrand.recalled else {})

    def arrays(self, group: str) -> dict[str, Array]:
        return {f"{group}/{name}": getattr(self, name) for name in ("data", "operands", "tests")}

    @classmethod
    def read(
        cls, file: ModelFile, entry: dict[str, Any], group: str, box: Box, rank: int, rows: int, states: int = 0
    ) -> Self:
        """Read back what `header` and `arrays` gave, for that many coordinates, test functions and states."""
        operands = file.array(f"{group}/operands", None, None, rank, kinds="f")
        data = file.array(f"{group}/data", None, len(operands), kinds="f")
        coefficients = file.coefficients(entry["coefficients"], box)
        fluxes = file.coefficients(entry["fluxes"], box, operands.shape[1] + len(coefficients) + len(data))
        leaves = [node for node in fluxes.nodes if not node.args and node.op != "datum"]
        expect(all(node.op == "number" and node.is_real for node in leaves), "an integrand is invalid")
        tests = file.array(f"{group}/tests", len(operands), len(fluxes), rows, kinds="f")
        recalled = tuple(map(int, entry.get("recalled", ())))
        expect(len(recalled) <= operands.shape[1] and set(recalled) <= set(range(states)), "an integrand is invalid")
        return cls(Integrand(fluxes, operands.shape[1], coefficients, recalled), data, operands, tests)


class ProductTables:
    """A cubature's arrays, laid out for products.

    Where each basis vector lies in one field, many have no part in an integral, as those of a pressure in convection.

    Attributes:
        columns, rows: The coordinates that the operands read, and the equations that the fluxes enter.
        own, recalled: The operands of the solution, (N, K', columns); and those of the states, (K - K', N, columns).
        tests: (N F, rows).
    """

    def __init__(self, cubature: Cubature) -> None:
        self.columns, self.rows = (_nonzero(table) for table in (cubature.operands, cubature.tests))
        own, recalled = np.split(cubature.operands[..., self.columns], [cubature.integrand.own_count], axis=1)
        self.own, self.recalled = np.ascontiguousarray(own), np.ascontiguousarray(recalled.swapaxes(0, 1))
        self.tests = in_rows(np.ascontiguousarray(cubature.tests[..., self.rows]))


def _nonzero(table: Array) -> Array | slice:
    """Select the entries of a table's last axis that are not all zero; or all, unless that saves much."""
    is_used = in_rows(table).any(axis=0)
    return np.flatnonzero(is_used) if is_used.sum() < _WORTH_SELECTING * len(is_used) else slice(None)


class CubatureAtPoint:
    """A cubature at one parameter point, as a function of the (r,) real coordinates y."""

    def __init__(self, cubature: Cubature, point: Array, states: Array | None) -> None:
        self._tables, self._fluxes = cubature.tables, Fluxes(cubature.integrand, point, cubature.data)
        self._operands, self._count = in_rows(self._tables.own), cubature.tests.shape[2]
        self._recalled, self._values = cubature.integrand.recalled, np.empty(cubature.operands.shape[1::-1])
        self._own, of_states = (
            self._values[: cubature.integrand.own_count],
            self._values[cubature.integrand.own_count :],
        )
        if states is not None:
            for values, table, state in zip(of_states, self._tables.recalled, self._recalled, strict=True):
                table.dot(states[state, self._tables.columns], values)
        self._latest: Array | None = None

    def fluxes(self, y: Array) -> Array:
        """Return the (N, F) fluxes."""
        self._latest, self._own[:] = y, self._operands.dot(y[self._tables.columns]).reshape(self._own.shape[::-1]).T
        return self._fluxes(self._values.T)

    def __call__(self, y: Array) -> Array:
        """Return the (k,) integrals."""
        result = np.zeros(self._count)
        result[self._tables.rows] = self.fluxes(y).ravel().dot(self._tables.tests)
        return result

    def _moved_to(self, y: Array) -> Fluxes:
        if self._latest is None or not np.array_equal(y, self._latest):
            self.fluxes(y)
        return self._fluxes

    def _tested(self, changes: Array, columns: Array | slice, count: int) -> Array:
        """Integrate (N, F, ·) changes of the fluxes, into some `columns` of a (k, count) matrix."""
        tested, result = np.zeros((self._count, changes.shape[2])), np.zeros((self._count, count))
        tested[self._tables.rows] = self._tables.tests.T @ in_rows(changes)
        result[:, columns] = tested
        return result

    def by_coordinates(self, y: Array) -> Array:
        """Return the (k, r) derivatives of the integrals by the coordinates."""
        slopes = self._moved_to(y).by_operands(0, len(self._own))
        return self._tested(_applied(slopes, self._tables.own), self._tables.columns, len(y))

    def by_states(self, y: Array, count: int) -> Array:
        """Return the (count, k, r) derivatives of the integrals by the coordinates of that many states."""
        slopes = self._moved_to(y).by_operands(len(self._own), len(self._recalled))
        result = np.zeros((count, self._count, len(y)))
        for state in set(self._recalled):
            own = np.equal(self._recalled, state)
            changes = _applied(slopes[..., own], self._tables.recalled[own].swapaxes(0, 1))
            result[state] = self._tested(changes, self._tables.columns, len(y))
        return result

    def by_parameters(self, y: Array, count: int, axes: Array | None = None) -> Array:
        """Return the (k, count) derivatives of the integrals by the first `count` parameters, or any flagged `axes`."""
        return self._tested(self._moved_to(y).by_parameters(count, axes), slice(None), count)


def _applied(slopes: Array, operands: Array) -> Array:
    """Return the changes of the fluxes with each coordinate, from their (N, F, K) slopes and (N, K, r) operands."""
    return slopes * operands if slopes.shape[2] == 1 else slopes @ operands
