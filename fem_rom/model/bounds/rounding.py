"""What a bound allows for rounding, and for coefficients that a file could not store exactly."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fem_rom.model.systems.base import Converter, ModelFile, expect
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array

PRODUCT_ERROR = 4 * float(np.finfo(float).eps)
"""A computed A x is taken to be within this share of |A| |x|."""
PIVOT_ERROR = 4e-14
"""A factorization is taken to be exact for a matrix whose diagonal differs by this share of each row's size."""
_UNSEEN = 4.0  # a series may differ from its function by this many times what a sample of the box shows


@dataclass(frozen=True, eq=False)
class UncertainCoefficients:
    """Coefficients, each with the absolute `errors` that it may have. These are zero until a file stores a callable."""

    functions: Coefficients
    errors: Array

    @classmethod
    def exact(cls, functions: Coefficients) -> Self:
        return cls(functions, np.zeros(len(functions)))

    def __len__(self) -> int:
        return len(self.errors)

    def sizes(self, values: Array, share: float = PRODUCT_ERROR) -> Array:
        """Return magnitudes of which `share` covers both the rounding of these values and their errors."""
        return abs(values) + self.errors / share

    def converted(self, convert: Converter[Coefficients], points: Array) -> Self:
        """Convert the coefficients, and measure at (P, s) points how much that changes them."""
        functions = convert(self.functions)
        changes = abs(functions(points) - self.functions(points)).max(axis=0)
        return type(self)(functions, self.errors + _UNSEEN * changes)

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        return encode(self.functions) | {"errors": self.errors.tolist()}

    @classmethod
    def read(cls, file: ModelFile, entry: dict[str, Any]) -> Self:
        functions, errors = file.coefficients(entry, file.box), np.array(entry["errors"], float)
        expect(errors.shape == (len(functions),) and (errors >= 0).all(), "a coefficient's error is invalid")
        return cls(functions, errors)
