"""Outputs in reduced coordinates: polynomials of degree at most 2 in y and its conjugate, and cubatures."""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.base import Converter
from fem_rom.model.systems.nonlinear.cubature import Cubature
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import AT_ONCE, Array, batches


@dataclass(frozen=True, eq=False)
class OutputTerm:
    """One term Σ_j g_j(mu) T_j(y, ..) of an output, which is constant, linear or quadratic in the coordinates y.

    Attributes:
        tensors: The T_j, with shape (J,), (J, r) or (J, r, r).
        conjugated: For each argument of the T_j, whether it is the conjugate of y.
    """

    coefficients: Coefficients
    tensors: Array
    conjugated: tuple[bool, ...] = (False,)

    def _parts(self, *ys: Array) -> Array:
        """Return each T_j of (P, r) arguments, with shape (P, J)."""
        ys = tuple(y.conj() if flag else y for y, flag in zip(ys, self.conjugated, strict=True))
        if len(ys) < 2:
            return ys[0] @ self.tensors.T if ys else self.tensors
        return np.einsum("jpr,pr->pj", ys[0] @ self.tensors, ys[1])

    def __call__(self, y: Array, points: Array) -> Array:
        return (self._parts(*[y] * len(self.conjugated)) * self.coefficients(points)).sum(axis=1)

    def at(self, y: Array, point: Array) -> complex:
        """Evaluate the term at one point with (r,) coordinates."""
        parts = self.tensors
        for flag in self.conjugated[::-1]:
            argument = y.conj() if flag else y
            parts = parts.dot(argument) if parts.ndim == 2 else parts @ argument  # each is the quicker for its shape
        return parts.dot(self.coefficients.at(point))

    def magnitude(self, y: Array, points: Array) -> Array:
        """Return the sum of the magnitudes of the summands, at each of P points."""
        return abs(self._parts(*[y] * len(self.conjugated)) * self.coefficients(points)).sum(axis=1)

    def slopes(self, y: Array, jacobian: Array, points: Array, axes: Array | None) -> Array:
        """Return the term's derivatives by the product rule, with the shapes of `Output.slopes`."""
        of_coefficients = self.coefficients.jacobians(points, len(jacobian), axes).swapaxes(0, 1)
        parts = self._parts(*[y] * len(self.conjugated))
        return (of_coefficients * parts).sum(axis=2) + self.along(y, jacobian, points)

    def along(self, y: Array, directions: Array, points: Array) -> Array:
        """Return the term's derivatives in its coordinates alone, with the shapes of `Output.along`."""
        same, g, result = [y] * len(self.conjugated), self.coefficients(points), np.zeros(directions.shape[:2])
        for i in range(len(same) if len(directions) else 0):
            changes = [self._parts(*same[:i], dy, *same[i + 1 :]) for dy in directions]
            result = result + (np.array(changes) * g).sum(axis=2)
        return result


@dataclass(frozen=True, eq=False)
class Output:
    """An output, as a sum of `terms`; and for a nonlinear problem, of `cubatures` too.

    `error` is its estimated largest absolute error over the box, if that is known.
    """

    terms: tuple[OutputTerm, ...]
    error: float | None = None
    cubatures: tuple[Cubature, ...] = ()

    @property
    def coefficients(self) -> list[Coefficients]:
        """All functions of the parameters that the output holds."""
        return [*(term.coefficients for term in self.terms), *(own.integrand.coefficients for own in self.cubatures)]

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        terms = tuple(replace(term, coefficients=convert(term.coefficients)) for term in self.terms)
        return replace(self, terms=terms, cubatures=tuple(own.with_coefficients(convert) for own in self.cubatures))

    def __call__(self, y: Array, points: Array) -> Array:
        """Evaluate the output at P points with (P, r) coordinates."""
        width = max(1, *(int(np.prod(term.tensors.shape[:2])) for term in self.terms))  # intermediate values a point
        parts = batches(len(y), AT_ONCE // width)
        values = np.concatenate([sum(term(y[rows], points[rows]) for term in self.terms) for rows in parts])
        return values + np.array(list(map(self._integrated, y, points))) if self.cubatures else values

    def _integrated(self, y: Array, point: Array) -> float:
        """Return the sum of the cubatures."""
        return self._finite(sum(own.at(point)(y.real)[0] for own in self.cubatures), point, "value")

    def _finite[T: (float, Array)](self, values: T, point: Array, what: str) -> T:
        if not np.isfinite(values).all():
            where = self.terms[0].coefficients.box.describe(point)
            raise FemRomError(f"An output has no finite {what} at {where}: its integrand gives NaN or an infinity.")
        return values

    def at(self, y: Array, point: Array) -> complex:
        """Evaluate the output at one point with (r,) coordinates."""
        value = self.terms[0].at(y, point)
        for term in self.terms[1:]:
            value = value + term.at(y, point)
        return value + self._integrated(y, point) if self.cubatures else value

    def slopes(self, y: Array, jacobian: Array, points: Array, axes: Array | None = None) -> Array:
        """Return the (s, K) derivatives at K points, from the (K, r) coordinates y and their (s, K, r) `jacobian`.

        If `axes` flags some of the s, the coefficients are taken to be constant along the others.
        """
        slopes = np.sum([term.slopes(y, jacobian, points, axes) for term in self.terms], axis=0)
        for own, (k, point) in itertools.product(self.cubatures, enumerate(points)):
            slopes[:, k] += self._finite(own.at(point).by_parameters(y[k].real, len(jacobian), axes)[0], point, "slope")
        return slopes + self._cubatures_along(y, jacobian, points)

    def along(self, y: Array, directions: Array, points: Array) -> Array:
        """Return the (d, K) derivatives along (d, K, r) `directions` of the (K, r) coordinates y, at fixed points."""
        slopes = np.sum([term.along(y, directions, points) for term in self.terms], axis=0)
        return slopes + self._cubatures_along(y, directions, points)

    def _cubatures_along(self, y: Array, directions: Array, points: Array) -> Array:
        slopes = np.zeros(directions.shape[:2])
        for own, (k, point) in itertools.product(self.cubatures, enumerate(points)):
            slopes[:, k] += directions[:, k].real @ self._finite(
                own.at(point).by_coordinates(y[k].real)[0], point, "slope"
            )
        return slopes
