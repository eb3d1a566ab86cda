"""The energy Re a(v, v; mu) of a steady problem, and the space of the vectors that meet its conditions with zeros."""

import functools
from collections.abc import Iterator

import numpy as np

from fem_rom.algebra.affine.conditions import EssentialConditions
from fem_rom.algebra.affine.matrices import (
    SCALAR,
    Matrices,
    Rows,
    multiply_rows,
    rows_product,
    transposed_rows,
    without_fixed,
)
from fem_rom.algebra.affine.system import AffineSystem, AffineVector
from fem_rom.model.bounds.rounding import PIVOT_ERROR
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import total


class EnergyForm:
    """A system's form as it was stated, with no condition built in. Its methods are collective.

    Attributes:
        theta, terms: The affine decomposition of the form.
        values: The Dirichlet values, with the slaves filled.
        is_kept: Flags this rank's unknowns that are free. With a null space, one for each null vector is held.
    """

    def __init__(self, system: AffineSystem) -> None:
        self.system, self.comm = system, system.comm
        length = system.matrices.local_size
        self._conditions = conditions = system.conditions or EssentialConditions(np.zeros(length, bool))
        stated = dict(zip(system.theta.expressions, system.matrices.rows, strict=True))
        for coefficient, rows in conditions.differences:
            stated[coefficient] = stated[coefficient] + rows if coefficient in stated else rows
        stated = {coefficient: rows for coefficient, rows in stated.items() if total(self.comm, rows.nnz)}
        self.theta, self.terms = Coefficients(stated, system.box), Matrices(list(stated.values()), self.comm)
        values = np.array([u for _, u in conditions.values], SCALAR).reshape(len(conditions.values), length)
        h = Coefficients([coefficient for coefficient, _ in conditions.values], system.box)
        self.values = AffineVector(h, self._tied(conditions.filling, values))
        self.is_kept = ~conditions.is_bound
        if system.null:
            self.is_kept[system.null.held] = False

    def _tied(self, rows: Rows | None, block: Array) -> Array:
        return block if rows is None else multiply_rows(rows, block, self.comm)

    def homogeneous(self, block: Array) -> Array:
        """Return vectors with the same free unknowns, whose Dirichlet values are zero and whose ties hold."""
        return self._tied(self._conditions.filling, block * ~self._conditions.is_bound)

    def tested(self, block: Array) -> Array:
        """Return loads that do the same work on all homogeneous vectors, and are zero on the bound unknowns.

        It may overwrite `block`.
        """
        loads = self._tied(self._conditions.testing, block)
        loads[:, self._conditions.is_bound] = 0
        return loads

    def free_part(self, block: Array) -> Array:
        return block * ~self._conditions.is_bound

    def is_hermitian(self, q: int) -> bool:
        return self.terms.symmetric[q] and self.terms.real[q]

    def apply(self, q: int, block: Array, adjoint: bool = False) -> Array:
        """Multiply a block by the stated term A_q, or by its adjoint."""
        return self.terms.apply(q, block.conj(), transpose=True).conj() if adjoint else self.terms.apply(q, block)

    def restricted(self, rows: Rows) -> Rows:
        """Return the matrix of the same form on the kept unknowns, with zeros for the others."""
        filling, testing = self._conditions.filling, self._conditions.testing
        if filling is not None and testing is not None:
            rows = rows_product(testing, rows_product(rows, filling, self.comm), self.comm)
        return without_fixed(rows, ~self.is_kept, self.comm)

    def sizes(self, rows: Rows) -> Array:
        """Return a diagonal S with |xᴴ A x| ≤ xᴴ S x: the mean of the sums of |A| along each row and column."""
        magnitudes = abs(rows)
        return (magnitudes.sum(axis=1) + self.column_sums(magnitudes, np.ones(rows.shape[0]))) / 2

    def column_sums(self, rows: Rows, weights: Array) -> Array:
        """Return this rank's entries of the weighted sum of a real matrix's rows."""
        return multiply_rows(rows, weights[None], self.comm, transpose=True)[0].real

    def hermitian_parts(self, rows: Rows) -> Iterator[tuple[complex, Rows]]:
        """Yield the Hermitian parts of A and of i A, each with that factor."""
        adjoint = transposed_rows(rows, self.comm).conj()
        yield 1, (rows + adjoint) / 2
        if SCALAR.kind == "c":
            yield 1j, (rows - adjoint) * 0.5j

    def is_rounding(self, part: Rows, sizes: Array) -> bool:
        """Tell whether a part is nothing but the rounding of a matrix with these `sizes`."""
        return not total(self.comm, np.count_nonzero(abs(part).sum(axis=1) > PIVOT_ERROR * sizes))

    @functools.cached_property
    def restricted_terms(self) -> list[Rows]:
        return [self.restricted(rows) for rows in self.terms.rows]

    @functools.cached_property
    def term_sizes(self) -> Array:
        """The (q, n) `sizes` of the restricted terms."""
        return np.array([self.sizes(rows) for rows in self.restricted_terms])
