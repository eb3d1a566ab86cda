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
    def tables(self) -> tuple[Array, Array]:
        """The operands, laid out for products: (N, K', r) for the K' of the solution, and (K - K', N, r) for others."""
        own, recalled = np.split(self.operands, [self.integrand.own_count], axis=1)
        return np.ascontiguousarray(own), np.ascontiguousarray(recalled.swapaxes(0, 1))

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
    def read(cls, file: ModelFile, entry: dict[str, Any], group: str, box: Box, rank: int, rows: int, states: int = 0) -> Self:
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


class CubatureAtPoint:
    """A cubature at one parameter point, as a function of the (r,) real coordinates y."""

    def __init__(self, cubature: Cubature, point: Array, states: Array | None) -> None:
        (self._operands, self._of_states), self._tests = cubature.tables, in_rows(cubature.tests)
        self._rows, self._fluxes = in_rows(self._operands), Fluxes(cubature.integrand, point, cubature.data)
        self._recalled, self._values = cubature.integrand.recalled, np.empty(cubature.operands.shape[1::-1])
        self._own, of_states = self._values[: self._operands.shape[1]], self._values[self._operands.shape[1] :]
        if states is not None:
            for values, table, state in zip(of_states, self._of_states, self._recalled, strict=True):
                table.dot(states[state], values)
        self._latest: Array | None = None

    def fluxes(self, y: Array) -> Array:
        """Return the (N, F) fluxes."""
        self._latest, self._own[:] = y, self._rows.dot(y).reshape(self._operands.shape[:2]).T
        return self._fluxes(self._values.T)

    def __call__(self, y: Array) -> Array:
        """Return the (k,) integrals."""
        return self.fluxes(y).ravel().dot(self._tests)

    def _moved_to(self, y: Array) -> Fluxes:
        if self._latest is None or not np.array_equal(y, self._latest):
            self.fluxes(y)
        return self._fluxes

    def by_coordinates(self, y: Array) -> Array:
        """Return the (k, r) derivatives of the integrals by the coordinates."""
        slopes = self._moved_to(y).by_operands(0, len(self._own))
        changes = slopes * self._operands if slopes.shape[2] == 1 else slopes @ self._operands
        return self._tests.T @ in_rows(changes)

    def by_states(self, y: Array, count: int) -> Array:
        """Return the (count, k, r) derivatives of the integrals by the coordinates of that many states."""
        slopes = self._moved_to(y).by_operands(len(self._own), len(self._recalled))
        result = np.zeros((count, self._tests.shape[1], len(y)))
        for state in set(self._recalled):
            own = np.equal(self._recalled, state)
            result[state] = self._tests.T @ in_rows(slopes[..., own] @ self._of_states[own].swapaxes(0, 1))
        return result

    def by_parameters(self, y: Array, count: int, axes: Array | None = None) -> Array:
        """Return the (k, count) derivatives of the integrals by the first `count` parameters, or any flagged `axes`."""
        return self._tests.T @ in_rows(self._moved_to(y).by_parameters(count, axes))
