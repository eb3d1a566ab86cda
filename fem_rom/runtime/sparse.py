"""Products and solves with a sparse matrix that rank 0 has made, on distributed vectors and without PETSc."""

from typing import Any

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, fetcher, total

_PER_MESSAGE = 2**25  # entries of a matrix: MPI before version 4 cannot send 2 GiB at once
_TOLERANCE, _MOST_ITERATIONS = 1e-15, 5000


class SharedMatrix:
    """A sparse matrix whose rows are shared out among the ranks. Making it and all of its methods are collective.

    Args:
        matrix: The whole matrix in CSR format on rank 0. The other ranks pass None.
        rows, columns: How many entries this rank has of a product, and of the vector that is multiplied.
    """

    def __init__(self, comm: Comm, matrix: Any, rows: int, columns: int) -> None:
        self._comm, sizes = comm, comm.allgather(rows)
        starts, rounds = np.cumsum([0, *sizes]), comm.bcast(None if matrix is None else 1 + matrix.nnz // _PER_MESSAGE)
        parts = []
        for k in range(rounds):
            bounds = [starts[:-1] + np.array(sizes) * i // rounds for i in (k, k + 1)]
            parts.append(comm.scatter(None if matrix is None else [matrix[a:b] for a, b in zip(*bounds, strict=True)]))
        own = scipy.sparse.vstack(parts, format="csr")
        wanted = np.unique(own.indices)
        self._diagonal = own.diagonal(int(starts[comm.rank]))  # for `solve`, whose matrix is square
        self._own, self._fetch = own[:, wanted], fetcher(comm, columns, wanted)

    def __matmul__(self, vector: Array) -> Array:
        return self._own @ self._fetch(vector[None])[0]

    def solve(self, rhs: Array) -> Array:
        """Solve with a symmetric positive semidefinite matrix, by conjugate gradients with Jacobi's preconditioner.

        The solution is zero where a row is empty. The caller checks that it is accurate enough.
        """

        def dot(left: Array, right: Array) -> float:
            return total(self._comm, [np.vdot(left, right).real])[0]

        weights = np.divide(1, self._diagonal, out=np.zeros(len(rhs)), where=self._diagonal > 0)
        x, residual, direction = np.zeros_like(rhs), rhs, weights * rhs
        size = first = dot(residual, direction)
        for _ in range(_MOST_ITERATIONS):
            if not size > _TOLERANCE**2 * first:
                break
            product = self @ direction
            step = size / dot(direction, product)
            x, residual = x + step * direction, residual - step * product
            size, before = dot(residual, weights * residual), size
            direction = weights * residual + size / before * direction
        return x
