"""An output as its bound needs it: its derivative as a combination of the vectors W, and a bound on its curvature."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fem_rom.model.bounds.residuals import ResidualTerms
from fem_rom.model.bounds.rounding import PIVOT_ERROR, UncertainCoefficients
from fem_rom.model.outputs import OutputTerm
from fem_rom.model.systems.base import Converter, ModelFile, expect
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class BoundedTerm:
    """One term Σ_j g_j(mu) T_j(x, ..) of an output, which is constant, linear or quadratic in the solution x.

    Attributes:
        conjugated, tensors: As for an `OutputTerm`, on the R mended coordinates.
        start: Where its vectors begin in W. For each argument in turn, these are the derivatives of the T_j by that
            argument: J of them if the term is linear, and J R if it is quadratic.
        magnitudes: (J, R), with which (magnitudes @ |y|)^degree exceeds |T_j|(|x|, ..).
        curvatures: (J,), multiples of the energy at the first anchor that exceed |T_j(e, e)|; 0 unless it is quadratic.
    """

    coefficients: UncertainCoefficients
    conjugated: tuple[bool, ...]
    start: int
    tensors: Array
    magnitudes: Array
    curvatures: Array

    def value(self, y: Array, point: Array) -> complex:
        return OutputTerm(self.coefficients.functions, self.tensors, self.conjugated).at(y, point)

    def add_derivative(self, g: Array, y: Array, into: Array) -> None:
        """Write the combinations for w and w' into the two rows of `into`, where a change e adds wᴴe + conj(w'ᴴe)."""
        for k, flag in enumerate(self.conjugated):
            c = g if len(self.conjugated) == 1 else np.outer(g, y.conj() if self.conjugated[1 - k] else y).ravel()
            into[int(flag), self.start + k * len(c) : self.start + (k + 1) * len(c)] = c if flag else c.conj()

    def rounding(self, g: Array, y_sizes: Array) -> float:
        """Return what rounding may add when the term is evaluated."""
        each = (self.magnitudes @ y_sizes) ** len(self.conjugated) if self.conjugated else abs(self.tensors)
        return PIVOT_ERROR * float(self.coefficients.sizes(g, PIVOT_ERROR) @ each)

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        return {"coefficients": self.coefficients.header(encode), "conjugated": self.conjugated, "start": self.start}

    def arrays(self, group: str) -> dict[str, Array]:
        return {f"{group}/{name}": getattr(self, name) for name in ("tensors", "magnitudes", "curvatures")}

    @classmethod
    def read(cls, file: ModelFile, entry: dict[str, Any], group: str, residuals: ResidualTerms) -> Self:
        coefficients = UncertainCoefficients.read(file, entry["coefficients"])
        flags = tuple(map(bool, entry["conjugated"]))
        count, rank, start = len(coefficients), residuals.duals.shape[1], int(entry["start"])
        expect(len(flags) <= 2, "an output is more than quadratic")
        expect(0 <= start <= residuals.count - count * (0, 1, 2 * rank)[len(flags)], "an output's vectors are missing")
        tensors = file.array(f"{group}/tensors", count, *[rank] * len(flags))
        magnitudes = file.array(f"{group}/magnitudes", count, rank, kinds="f")
        return cls(coefficients, flags, start, tensors, magnitudes, file.array(f"{group}/curvatures", count, kinds="f"))
