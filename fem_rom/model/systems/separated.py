"""A separated expansion: y(mu) = Σ_k φ_k Π_j F_j^k(mu_j), with each factor interpolated between its nodes.

This is the form that the high-order proper generalized decomposition (HOPGD) gives. It solves no system online.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy  # its submodules are slow to import, and load on first use
from numpy.polynomial.chebyshev import chebder

from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.parameters import chebyshev
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array


class SeparatedExpansion(ReducedSystem):
    """A sum of m modes, each weighted by a product of functions of one parameter.

    Args:
        axes: The nodes of each parameter, (n_j,).
        factors: The values F_j^k at them, (n_j, m).
        modes: The φ_k in the model's basis, (m, r).
        interpolation: "spline" for not-a-knot cubics, or "chebyshev" if the axes are Chebyshev nodes.
    """

    kind = "separated"

    def __init__(
        self, box: Box, axes: Sequence[Array], factors: Sequence[Array], modes: Array, interpolation: str
    ) -> None:
        self.box, self.axes, self.factors = box, list(axes), list(factors)
        self.modes, self.mode_count, self.interpolation = modes, len(modes), interpolation
        if interpolation == "spline":
            self.splines = [scipy.interpolate.CubicSpline(x, f) for x, f in zip(axes, factors, strict=True)]
            return
        count = max(map(len, axes))
        self._degrees, self._scale = np.arange(float(count)), 2 / box.width
        self._series = np.array([np.pad(chebyshev.transform(f), ((0, count - len(f)), (0, 0))) for f in factors])

    @property
    def rank(self) -> int:
        return self.modes.shape[1]

    def values(self, points: Array) -> Array:
        """Return every factor at (P, s) points, with shape (s, P, m)."""
        if self.interpolation == "spline":
            return np.array([spline(x) for spline, x in zip(self.splines, points.T, strict=True)])
        t = np.minimum((points - self.box.lower) * self._scale - 1, 1)
        return np.cos(np.arccos(t.T)[..., None] * self._degrees) @ self._series

    def __call__(self, points: Array) -> Array:
        if len(points) > 1024:
            return np.vstack([self(points[i : i + 1024]) for i in range(0, len(points), 1024)])
        return np.multiply.reduce(self.values(points)) @ self.modes

    def jacobian(self, point: Array) -> Array:
        products = np.tile(self.values(point[None])[:, 0], (len(point), 1, 1))
        for j, value in enumerate(point):
            if self.interpolation == "spline":
                products[j, j] = self.splines[j](value, 1)
            else:
                series = chebder(self._series[j], scl=self._scale[j])
                t = (value - self.box.lower[j]) * self._scale[j] - 1
                products[j, j] = chebyshev.polynomials(np.array(t), len(series)) @ series
        return products.prod(axis=1) @ self.modes

    def compressed(self, basis: Array) -> tuple["SeparatedExpansion", Array]:
        """Return the same function on a basis of no more vectors than there are modes, and that basis."""
        if len(self.modes) >= len(basis):
            return self, np.ascontiguousarray(basis)
        q, r = np.linalg.qr(self.modes.T)
        return SeparatedExpansion(self.box, self.axes, self.factors, r.T, self.interpolation), q.T @ basis

    def mode_coordinates(self) -> Array:
        return self.modes

    def factor_curves(self, points: Array) -> list[tuple[Array, Array, Array]]:
        return list(zip(self.axes, self.factors, self.values(points), strict=True))

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        return self

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        return {self.kind: {"interpolation": self.interpolation}}

    def arrays(self, group: str) -> dict[str, Array]:
        arrays = {f"{group}/modes": self.modes}
        for j, (axis, factor) in enumerate(zip(self.axes, self.factors, strict=True)):
            arrays |= {f"{group}/axis_{j}": axis, f"{group}/factor_{j}": factor}
        return arrays

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        interpolation, box = file.header[cls.kind]["interpolation"], file.box
        for group, rank in ranks.items():
            modes = file.array(f"{group}/modes", None, rank)
            axes = [file.array(f"{group}/axis_{j}", None, kinds="f") for j in range(len(box))]
            factors = [file.array(f"{group}/factor_{j}", len(x), len(modes)) for j, x in enumerate(axes)]
            expect(interpolation in ("spline", "chebyshev") and min(map(len, axes)) > 1, "its factors are invalid")
            if group != cls.kind:  # a piece has the box that its nodes span
                box = Box({name: (x.min(), x.max()) for name, x in zip(box.names, axes, strict=True)})
            yield cls(box, axes, factors, modes, interpolation)
