"""The matrices of an affine decomposition: distributed by rows, and applied to blocks of vectors.

A block of k vectors is a C-ordered (k, n) array of this rank's entries.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_rom.algebra.affine.graph import Graph
from fem_rom.errors import FemRomError
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import offset, total

type Rows = scipy.sparse.csr_array
"""This rank's rows of a matrix, with global column indices."""

SCALAR = np.dtype(PETSc.ScalarType)
ROUNDING = np.finfo(float).eps / 8  # the relative error of a stored entry that is taken as typical
_EQUAL = 1e-14  # two matrices whose products agree to this share of every row's size are equal
_FEW = 0.2  # below this share of the rows, picking them out costs less than working on all
_ALIKE = 1.5  # terms share a region that is at most this many times the smaller one's


def scalars(values: Array, what: str) -> Array:
    """Convert values to PETSc's scalar type. Raise if they are not finite, or are complex on a real build."""
    if not np.isfinite(values).all():
        raise FemRomError(f"{what} holds NaN or an infinity: every entry must be finite.")
    if np.iscomplexobj(values) and SCALAR.kind != "c":
        if values.imag.any():
            raise FemRomError(
                f"{what} is complex, and this PETSc is built for real numbers. Install the 'fenicsx-complex' "
                "extra, or another complex build, instead."
            )
        values = values.real
    return values.astype(SCALAR, copy=False)


@contextlib.contextmanager
def temporary[T: PETSc.Object](item: T) -> Iterator[T]:
    """Destroy a PETSc object at the end of a `with` block. Under MPI, dropping the last reference does not free it."""
    try:
        yield item
    finally:
        item.destroy()


def local_rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """Return this rank's rows of a PETSc matrix, with global column indices."""
    indptr, indices, data = matrix.getValuesCSR()
    return scipy.sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def csr_arrays(rows: scipy.sparse.csr_array) -> tuple[Array, Array, Array]:
    indptr, indices = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
    return indptr, indices, rows.data.astype(SCALAR, copy=False)


def petsc_matrix(rows: scipy.sparse.csr_array, comm: Any, columns: int | None = None, block_size: int = 1) -> PETSc.Mat:
    """Make a PETSc matrix of this rank's rows. On one rank it shares the arrays of `rows`.

    It is square, unless this rank's share of the `columns` is given.
    """
    rows.sort_indices()
    create = PETSc.Mat().createAIJWithArrays if comm.size == 1 else PETSc.Mat().createAIJ
    sizes = (rows.shape, rows.shape) if columns is None else ((rows.shape[0], None), (columns, rows.shape[1]))
    matrix = create(sizes, csr=csr_arrays(rows), comm=comm)
    if block_size > 1:
        matrix.setBlockSize(block_size)
    return matrix


def transposed_rows(rows: scipy.sparse.csr_array, comm: Any) -> scipy.sparse.csr_array:
    """Return this rank's rows of the plain transpose of a square matrix. Collective."""
    with temporary(petsc_matrix(rows, comm)) as matrix, temporary(matrix.transpose(PETSc.Mat())) as transposed:
        return local_rows(transposed)


def rows_product(left: scipy.sparse.csr_array, right: scipy.sparse.csr_array, comm: Any) -> scipy.sparse.csr_array:
    """Return this rank's rows of the product of two square matrices. Collective."""
    if comm.size == 1:
        return left @ right
    a, b = petsc_matrix(left, comm), petsc_matrix(right, comm)
    with temporary(a), temporary(b), temporary(a.matMult(b)) as product:
        return local_rows(product)


def rows_times(factors: Array, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Multiply each row by its factor.

    SciPy's product with a diagonal matrix would work in a vector of the whole length.
    """
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    result = scipy.sparse.csr_array((data, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)
    result.eliminate_zeros()
    return result


def zero_fixed(matrix: PETSc.Mat, fixed: Array) -> None:
    """Put zeros in the rows and columns that `fixed` flags. Collective."""
    with temporary(matrix.createVecLeft()) as free:
        free.array[:] = ~fixed
        matrix.diagonalScale(free, free)


def without_fixed(rows: scipy.sparse.csr_array, fixed: Array, comm: Any) -> scipy.sparse.csr_array:
    """Copy this rank's rows, with zeros in the rows and columns that `fixed` flags. Collective."""
    if comm.size == 1:  # which spares two conversions
        is_free = ~(fixed[rows.indices] | fixed.repeat(np.diff(rows.indptr)))
        data = rows.data.astype(SCALAR) * is_free
        return scipy.sparse.csr_array((data, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)
    with temporary(petsc_matrix(rows.copy(), comm)) as matrix:
        zero_fixed(matrix, fixed)
        return local_rows(matrix)


def on_block(operation: Callable[..., Any], matrix: PETSc.Mat, block: Array, out: Array | None = None) -> Array:
    """Apply a PETSc operation on dense matrices to a block.

    Input and result are laid out like the columns and the rows of `matrix`.
    """
    block = np.require(block, SCALAR, ["C", "W"])
    result = np.empty((len(block), matrix.getLocalSize()[0]), SCALAR) if out is None else out
    if len(block):
        rows, columns = matrix.getSizes()
        source = PETSc.Mat().createDense((columns, (None, len(block))), array=block.ravel(), comm=matrix.comm)
        target = PETSc.Mat().createDense((rows, (None, len(result))), array=result.ravel(), comm=matrix.comm)
        with temporary(source), temporary(target):
            operation(source, target)
    return result


def multiply(matrix: PETSc.Mat, block: Array, *, transpose: bool = False, out: Array | None = None) -> Array:
    """Multiply each vector of a block by a matrix, or by its plain transpose."""
    return on_block(matrix.transposeMatMult if transpose else matrix.matMult, matrix, block, out)


def multiply_rows(rows: Rows, block: Array, comm: Any, *, transpose: bool = False) -> Array:
    """Do what `multiply` does, for a square matrix that is given by this rank's rows. Collective."""
    with temporary(petsc_matrix(rows, comm)) as matrix:
        return multiply(matrix, block, transpose=transpose)


class Matrices:
    """The matrices A_q of an affine decomposition A(mu) = Σ θ_q(mu) A_q. Every method is collective."""

    def __init__(self, rows: Sequence[scipy.sparse.csr_array], comm: Any) -> None:
        self.comm = comm
        self.rows = list(rows)
        self.local_size, self.size = self.rows[0].shape
        self.start = offset(comm, self.local_size)
        self.petsc = [petsc_matrix(term, comm) for term in self.rows]
        self._probe = np.random.default_rng(comm.rank).uniform(1, 2, (1, self.local_size))
        self._regions: dict[bool, list[tuple[list[int], Array | slice]]] = {}
        self._within: dict[tuple[int, bool], PETSc.Mat] = {}
        self.symmetries = [self._symmetry(q) for q in range(len(self))]
        self.symmetric = [sign == 1 for sign in self.symmetries]
        self.real = [not any(comm.allgather(bool(np.iscomplex(term.data).any()))) for term in self.rows]

    def __len__(self) -> int:
        return len(self.rows)

    def _symmetry(self, q: int) -> int:
        """Return 1 for a symmetric term, -1 for a skew-symmetric one such as convection, and otherwise 0."""
        plain, transposed = (multiply(self.petsc[q], self._probe, transpose=flag)[0] for flag in (False, True))
        slack = _EQUAL * abs(self.rows[q]).sum(axis=1)
        return next((sign for sign in (1, -1) if self._count(abs(plain - sign * transposed) <= slack) == self.size), 0)

    def fingerprint(self, rows: scipy.sparse.csr_array) -> tuple[Array, Array]:
        """Return a matrix's product with a fixed random vector, and how far rounding may move each entry of it."""
        return multiply_rows(rows, self._probe, self.comm)[0], _EQUAL * abs(rows).sum(axis=1)

    def apply(self, q: int, block: Array, *, transpose: bool = False, out: Array | None = None) -> Array:
        """Multiply each vector of a block by A_q, or by its plain transpose."""
        return multiply(self.petsc[q], block, transpose=transpose and not self.symmetric[q], out=out)

    def apply_within(
        self, q: int, block: Array, support: Array | slice, *, transpose: bool = False, out: Array | None = None
    ) -> Array:
        """Multiply a block by A_q or its plain transpose, and return only the entries in the term's `support`."""
        if isinstance(support, slice):
            return self.apply(q, block, transpose=transpose, out=out)
        if transpose and not self.symmetric[q]:
            return self.apply(q, block, transpose=True).take(support, axis=1, out=out, mode="clip")
        if (q, transpose) not in self._within:
            self._within[q, transpose] = petsc_matrix(self.rows[q][support], self.comm, self.local_size)
        return multiply(self._within[q, transpose], block, out=out)

    def add_product(self, q: int, block: Array, result: Array) -> None:
        """Add A_q times a block to `result`."""
        support = next(support for terms, support in self.regions() if q in terms)
        result[:, support] += self.apply_within(q, block, support)

    def regions(self, transpose: bool = False) -> list[tuple[list[int], Array | slice]]:
        """Group the terms whose products, or transposed products, fill much the same entries.

        Each group comes with those entries on this rank: as indices where they are few, as for one material of many,
        and otherwise as a slice of all.
        """
        if transpose not in self._regions:
            wide: list[int] = []
            groups: list[tuple[list[int], Array]] = []
            for q, rows in enumerate(self.rows):
                # A sum with random positive weights cancels with probability zero.
                own = (self.apply(q, self._probe, transpose=True)[0] if transpose else np.diff(rows.indptr)) != 0
                if self._count(own) >= _FEW * self.size:
                    wide.append(q)
                    continue
                for terms, held in groups:
                    if self._count(held | own) <= _ALIKE * min(self._count(held), self._count(own)):
                        terms.append(q)
                        held |= own
                        break
                else:
                    groups.append(([q], own))
            self._regions[transpose] = [(wide, slice(None)), *((terms, np.flatnonzero(held)) for terms, held in groups)]
        return self._regions[transpose]

    def _count(self, flags: Array) -> int:
        return int(total(self.comm, np.count_nonzero(flags)))

    @functools.cached_property
    def coverage(self) -> float:
        """The number of entries that the terms' products fill, summed over the terms and divided by the size."""
        filled = sum(len(terms) * self._probe[0, support].size for terms, support in self.regions())
        return float(total(self.comm, filled)) / self.size

    @functools.cached_property
    def entries_per_row(self) -> float:
        """The mean number of stored entries in a row, summed over all terms."""
        return float(total(self.comm, sum(term.nnz for term in self.rows))) / self.size

    def combined(self, weights: Array, block: Array, *, transpose: bool = False) -> Array:
        """Compute (Σ_q w_q A_q) x for each vector x. `weights` is (q,), or (k, q) to give each vector its own."""
        result = np.zeros(block.shape, SCALAR)
        weights, work = np.atleast_2d(weights), np.empty_like(result)
        for terms, support in self.regions(transpose):
            for q in (q for q in terms if weights[:, q].any()):
                out = work if isinstance(support, slice) else None
                product = self.apply_within(q, block, support, transpose=transpose, out=out)
                product *= weights[:, q, None]
                result[:, support] += product
        return result

    def summed(self, weights: Array) -> scipy.sparse.csr_array:
        """Return this rank's rows of Σ_q w_q A_q."""
        return functools.reduce(lambda a, b: a + b, (w * t for w, t in zip(weights, self.rows, strict=True)))

    def own_columns(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Drop the columns of other ranks' unknowns. An estimate can afford that, to save a message."""
        return rows if self.comm.size == 1 else rows[:, self.start : self.start + self.local_size]

    def absolute_products(self, x: Array) -> Array:
        """Estimate |A_q| |x| for one vector, with shape (q, n)."""
        return np.array([abs(self.own_columns(term)) @ abs(x) for term in self.rows])

    def rounding_in_sum(self, weights: Array, x: Array) -> Array:
        """Return what storing the sum changes in (Σ_q w_q A_q) x by rounding, and ε |A| |x|, with shape (2, n)."""
        stored, terms = self.own_columns(self.summed(weights)), map(self.own_columns, self.rows)
        precise = x.astype(np.result_type(x, np.longdouble))
        change = stored @ precise - sum(w * (term @ precise) for w, term in zip(weights, terms, strict=True))
        return np.array([change, ROUNDING * (abs(stored) @ abs(x))], SCALAR)

    def diagonal(self, weights: Array) -> Array:
        """Return the diagonal of Σ_q w_q A_q, for (q,) or (k, q) weights."""
        return weights @ self._diagonals

    @functools.cached_property
    def _diagonals(self) -> Array:
        return np.array([term.diagonal(self.start) for term in self.rows])

    def rescale(self, block: Array, weights: Array, other: Array) -> None:
        """Scale (k, n) residuals in place, from the diagonal for their (k, q) `weights` to the diagonal for `other`.

        A multigrid cycle that was made for the `other` weights then suits the inside of every material.
        """
        wanted, own = abs(self.diagonal(other)), abs(self.diagonal(weights))
        block *= wanted
        block /= np.maximum(own, np.finfo(float).eps * wanted + np.finfo(float).tiny, out=own)

    def may_cancel(self, weights: Array) -> bool:
        """Tell whether symmetric terms have opposite signs, as stiffness and mass have near a resonance."""
        signed = (weights[self.symmetric, None] * self._diagonals[self.symmetric]).real
        return bool(self._count(signed > 0) and self._count(signed < 0))

    def has_one_sign(self, weights: Array) -> bool:
        """Tell whether the diagonal of Σ_q w_q A_q has one sign throughout, as that of a definite matrix does."""
        diagonal = self.diagonal(weights).real
        return self.size in (self._count(diagonal > 0), self._count(diagonal < 0))

    @functools.cached_property
    def pattern(self) -> scipy.sparse.csr_array:
        """The joint sparsity pattern: ones wherever a term has an entry, and on the diagonal."""
        union = scipy.sparse.eye_array(self.local_size, self.size, k=self.start, format="csr")
        for term in self.rows:
            union = union + abs(term)
        union.data[:] = 1
        return union

    @functools.cached_property
    def graph(self) -> Graph:
        return Graph(self.own_columns(self.pattern), np.diff(self.pattern.indptr), self.comm)
