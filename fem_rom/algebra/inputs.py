"""Users' matrices and vectors, checked and cut to this rank's rows."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_rom.algebra.matrices import SCALAR, local_rows
from fem_rom.errors import FemRomError
from fem_rom.parameters.checks import numeric
from fem_rom.parameters.coefficients import as_expression
from fem_rom.parameters.expressions import ONE, Expr
from fem_rom.runtime.arrays import Array


def pairs(entries: Any, what: str, kind: str) -> list[tuple[Expr, Any]]:
    """A list of (coefficient, object) pairs, with the coefficients as trees."""
    if not isinstance(entries, list | tuple) or not all(is_pair(entry) for entry in entries):
        raise FemRomError(f"{what} must be a list of (coefficient, {kind}) pairs.")
    return [(as_expression(coefficient), item) for coefficient, item in entries]


def is_pair(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2


def vector_pairs(entries: Any, what: str) -> list[tuple[Expr, Any]]:
    """As `pairs`, where one vector alone stands for itself."""
    if isinstance(entries, list | tuple) and (not entries or any(is_pair(entry) for entry in entries)):
        return pairs(entries, what, "vector")
    return [(ONE, entries)]


def scalars(values: Array, what: str) -> Array:
    """Finite values in PETSc's scalar type."""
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


def as_matrix(matrix: Any, what: str) -> Any:
    """A square PETSc AIJ matrix or SciPy CSR array. Collective for a PETSc matrix."""
    if isinstance(matrix, PETSc.Mat):
        if not matrix.isAssembled():
            raise FemRomError(f"{what} is not assembled: call its assemble() first.")
        shape = matrix.getSize()
        if matrix.getType() not in ("seqaij", "mpiaij"):
            matrix = matrix.convert("aij", PETSc.Mat())
    else:
        matrix = matrix if scipy.sparse.issparse(matrix) else numeric(matrix, what)
        shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise FemRomError(f"{what} must be a square matrix, and has shape {shape}.")
    return matrix if isinstance(matrix, PETSc.Mat) else scipy.sparse.csr_array(matrix)


def matrix_rows(matrix: Any, owned: range, size: int, what: str) -> scipy.sparse.csr_array:
    """A copy of this rank's rows, without stored zeros."""
    is_petsc = isinstance(matrix, PETSc.Mat)
    if (shape := matrix.getSize() if is_petsc else matrix.shape) != (size, size):
        raise FemRomError(f"Mismatched sizes: {what} has shape {shape}, and the first has {(size, size)}.")
    if is_petsc and range(*matrix.getOwnershipRange()) != owned:
        raise FemRomError(f"The rows of {what} are distributed differently from those of the first matrix.")
    rows = local_rows(matrix) if is_petsc else matrix[owned.start : owned.stop].copy()
    rows.sum_duplicates()
    rows.data = scalars(rows.data, what.capitalize())
    rows.eliminate_zeros()
    return rows


def vector_rows(vector: Any, owned: range, size: int, what: str) -> Array:
    """This rank's entries of a vector, which is given whole or as those entries."""
    if isinstance(vector, PETSc.Vec):
        vector = vector.array_r
    values = numeric(vector.toarray() if scipy.sparse.issparse(vector) else vector, what)
    if values.ndim == 2 and 1 in values.shape:
        values = values.ravel()
    if values.shape not in ((size,), (len(owned),)):
        raise FemRomError(f"Mismatched sizes: {what} has shape {values.shape}, and the matrices {size} rows.")
    return scalars(values[owned.start : owned.stop] if len(values) == size else values, what.capitalize())
