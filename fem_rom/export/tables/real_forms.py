"""The real form of a reduced system, whose coordinates may be complex.

A complex vector becomes its real part followed by its imaginary part, and a matrix A becomes [[Re A, -Im A], [Im A,
Re A]]. A term with a complex coefficient becomes two: the term with its real part, and i times the term with the other.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_rom.export.tables.complex_parts import Parts
from fem_rom.export.tables.scopes import Scope
from fem_rom.export.tables.structs import Struct
from fem_rom.parameters.expressions import ZERO
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class RealForm:
    """The real form of a system whose coordinates have 2 `parts` if they are complex, and otherwise 1."""

    parts: int

    @classmethod
    def of(cls, arrays: Iterable[Array], coefficients: Iterable[Parts]) -> Self:
        """Return the form for a system with these data. The complex build gives real problems complex types too."""
        is_complex = any(array.imag.any() for array in arrays) or any(own.imag != ZERO for own in coefficients)
        return cls(1 + is_complex)

    def vectors(self, vectors: Array) -> Array:
        """Convert (..., r) vectors."""
        return np.concatenate([vectors.real, vectors.imag][: self.parts], axis=-1)

    def functionals(self, rows: Array) -> Array:
        """Convert (..., r) rows that act on the coordinates to rows that act on the real ones. They may be complex."""
        return rows if self.parts == 1 else np.concatenate([rows, 1j * rows], axis=-1)

    def terms(self, terms: Array) -> Array:
        """Convert (q, k) vectors, or (q, k, r) matrices, which are then stored column by column."""
        return self.vectors(terms if terms.ndim == 2 else self.functionals(terms).swapaxes(1, 2))

    def sums(self, scope: Scope, terms: Array, *weights: Sequence[Parts]) -> list[Struct]:
        """Return the sum of some terms for each set of coefficients. All these sums have the same real terms."""
        turned = [q for q in range(len(terms)) if any(own[q].imag != ZERO for own in weights)]
        real_terms = self.terms(np.concatenate([terms, 1j * terms[turned]]) if turned else terms)
        shared = {"count": len(real_terms), "size": int(np.prod(real_terms.shape[1:])), "terms": real_terms}
        reals = ([part.real for part in own] + [own[q].imag for q in turned] for own in weights)
        return [Struct("Sum", weights=scope.variables(own), **shared) for own in reals]
