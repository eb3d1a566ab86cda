"""The number of a Hermitian matrix's negative eigenvalues.

By Sylvester's law of inertia, it is the number of negative pivots in an LDLᴴ factorization. For A - s M, it rises by
one wherever s passes an eigenvalue whose shape has a positive mass. So two factorizations count the eigenvalues in an
interval, whether or not any iteration has found them.
"""

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from fem_rom.algebra.affine.matrices import SCALAR, multiply, petsc_matrix, temporary
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.errors import MissingLibraryError
from fem_rom.runtime.arrays import Array, positive
from fem_rom.runtime.parallel import Comm, inner, norms, offset, total

_PREFIX, _UNPIVOTED = "fem_rom_inertia_", {"rowperm": "NOROWPERM", "equil": "false"}
_SOFT = 1e-8  # the share of its Schur complement that a constraint gets on the diagonal, where there is no pivoting
_LANCZOS_STEPS, _NEGATIVE = 40, 1e-8


def negative_count(solver: Solver, point: Array, weights: Array) -> int:
    """Count the negative eigenvalues of the solver's terms with these weights. It may move the solver. Collective."""
    solver.factorize(point, may_keep=True, weights=weights)
    return solver.negative_pivots if SCALAR.kind != "c" else _by_superlu(solver.operator.rows, solver.comm)


def _by_superlu(rows: scipy.sparse.csr_array, comm: Comm) -> int:
    """Count by SuperLU_DIST, since the complex MUMPS does not. PETSc reads its pivots only if they are exactly real."""
    if not PETSc.Sys.hasExternalPackage("superlu_dist"):
        raise MissingLibraryError(
            "On a complex build, EigenProblem and certify=True need SuperLU_DIST, which this PETSc lacks. Use the "
            "'fenicsx-complex' extra, or a PETSc that was configured with --download-superlu_dist."
        )
    real = _with_soft_constraints(rows, comm).real
    if is_complex := bool(total(comm, np.count_nonzero(rows.data.imag))):  # its real form has each eigenvalue twice
        real = scipy.sparse.kron(real, np.eye(2), "csr") + scipy.sparse.kron(rows.imag, [[0, -1], [1, 0]], "csr")
    database = PETSc.Options(f"{_PREFIX}mat_superlu_dist_")
    matrix = petsc_matrix(scipy.sparse.csr_array(real, copy=True), comm)
    with temporary(matrix), temporary(PETSc.PC().create(comm)) as pc:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.HERMITIAN, True)
        pc.setOptionsPrefix(_PREFIX)
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("superlu_dist")
        for name, value in _UNPIVOTED.items():
            database[name] = value
        try:
            pc.setUp()
        finally:
            for name in _UNPIVOTED:
                del database[name]
        return int(pc.getFactorMatrix().getInertia()[0]) // (1 + is_complex)


def _with_soft_constraints(rows: scipy.sparse.csr_array, comm: Comm) -> scipy.sparse.csr_array:
    """Put a small negative number in place of each zero on the diagonal, such as those of a pressure."""
    start = offset(comm, rows.shape[0])
    diagonal = abs(rows.diagonal(start))
    with temporary(petsc_matrix(abs(rows).power(2), comm)) as squares:
        schur = multiply(squares, np.divide(1, diagonal, out=0 * diagonal, where=diagonal > 0)[None])[0].real
    entries = _SOFT * (diagonal == 0) * np.where(schur > 0, schur, abs(rows).sum(axis=1))
    return rows - scipy.sparse.diags_array(entries, offsets=start, shape=rows.shape, format="csr")


def is_semidefinite(rows: scipy.sparse.csr_array, comm: Comm) -> bool:
    """Tell whether a short Lanczos iteration finds no negative eigenvalue of a Hermitian matrix. Collective.

    The matrix is scaled to rows of size 1, so a negative part shows however small or light it is.
    """
    sizes = abs(rows).sum(axis=1)
    scales = (sizes > 0) / np.sqrt(positive(sizes))
    x = np.random.default_rng([2, comm.rank]).standard_normal((1, len(sizes)))
    diagonal, beside, before = list[float](), [float(norms(comm, x)[0])], 0 * x
    with temporary(petsc_matrix(rows, comm)) as matrix:
        while len(diagonal) < _LANCZOS_STEPS and beside[-1] > _NEGATIVE**0.5:
            x = x / beside[-1]
            image = scales * multiply(matrix, scales * x) - beside[-1] * before
            diagonal.append(float(inner(comm, x, image)[0, 0].real))
            before, x = x, image - diagonal[-1] * x
            beside.append(float(norms(comm, x)[0]))
    return bool(scipy.linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))[0] > -_NEGATIVE)
