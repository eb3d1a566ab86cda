"""A parameterized linear system in split form: Σ θ_q(mu) A_q x = Σ g_j(mu) b_j."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_rom.algebra import inputs
from fem_rom.algebra.factorization import Factorization, mumps_options
from fem_rom.algebra.matrices import SCALAR, Matrices
from fem_rom.errors import FemRomError
from fem_rom.parameters.box import Box, Point, agreed_points
from fem_rom.parameters.checks import checked_mapping
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import Expr
from fem_rom.parameters.features import narrow_features
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, together, total


@dataclass(frozen=True)
class Vectors:
    """Σ g_j(mu) b_j, with this rank's entries of the b_j as a (J, n) array."""

    coefficients: Coefficients
    rows: Array


class System:
    """A parameterized linear system, without a mesh.

    Args:
        terms: (coefficient, matrix) pairs, of SciPy or PETSc matrices. The matrices are copied.
        rhs: A vector, or (coefficient, vector) pairs.
        parameters: Maps each name to its (lower, upper).
        outputs: Maps names to vectors l, or to (coefficient, vector) pairs. The output is l · x.
        petsc_options: MUMPS settings, such as {"mat_mumps_icntl_14": 50}.
        petsc_options_prefix: The prefix under which PETSc's own options database is read.
        comm: The ranks that share the rows of SciPy matrices, each of which passes them whole. The default
            is MPI.COMM_WORLD. PETSc matrices keep their distribution.

    Construction and `solve` are collective.
    """

    def __init__(
        self,
        terms: Sequence[tuple[Any, Any]],
        rhs: Any,
        *,
        parameters: Mapping[str, tuple[float, float]],
        outputs: Mapping[str, Any] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fem_rom_",
        comm: Any = None,
    ) -> None:
        self._box = Box(parameters)
        self._options = mumps_options(petsc_options)
        self._prefix = petsc_options_prefix
        checked = inputs.pairs(terms, "terms", "matrix")
        if not checked:
            raise FemRomError("terms is empty: a system needs at least one (coefficient, matrix) pair.")
        first = next((matrix for _, matrix in checked if isinstance(matrix, PETSc.Mat)), None)
        self.comm = _communicator(comm, first)
        # Under MPI, petsc4py frees the objects of discarded systems only when asked to, collectively.
        PETSc.garbage_cleanup(self.comm)

        with together(self.comm):
            matrices = [inputs.as_matrix(matrix, f"Matrix {q}") for q, (_, matrix) in enumerate(checked)]
            self.size: int = matrices[0].shape[0] if first is None else first.getSize()[0]
            bounds = [self.size * (self.comm.rank + i) // self.comm.size for i in (0, 1)]
            self._owned = range(*(bounds if first is None else first.getOwnershipRange()))
            merged: dict[Expr, Any] = {}
            for q, ((coefficient, _), matrix) in enumerate(zip(checked, matrices, strict=True)):
                rows = inputs.matrix_rows(matrix, self._owned, self.size, f"matrix {q}")
                merged[coefficient] = merged[coefficient] + rows if coefficient in merged else rows
            self._load = self._vectors(rhs, "the right-hand side")
            self._outputs = {
                _output_name(name): self._vectors(entries, f"output {name!r}")
                for name, entries in checked_mapping("outputs", outputs).items()
            }
        # An empty term is dropped, with its coefficient: that of a region which does not exist may be undefined.
        merged = {c: rows for c, rows in merged.items() if total(self.comm, rows.nnz)} or merged
        self._coefficients = Coefficients(merged, self._box)
        self._matrices = Matrices(list(merged.values()), self.comm)
        self._direct: Factorization | None = None
        # A Problem fills these in: the field of each row, and how to get the mesh for display.
        self._fields: Array = np.zeros(len(self._owned), np.int16)
        self._display: Callable[[], Any] | None = None

    def _vectors(self, entries: Any, what: str) -> Vectors:
        merged: dict[Expr, Array] = {}
        for coefficient, vector in inputs.vector_pairs(entries, what):
            rows = inputs.vector_rows(vector, self._owned, self.size, what)
            merged[coefficient] = merged.get(coefficient, 0) + rows
        block = np.array(list(merged.values()), SCALAR).reshape(len(merged), len(self._owned))
        return Vectors(Coefficients(merged, self._box), block)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's (lower, upper), in order."""
        return dict(self._box.ranges)

    def solve(self, mu: Point) -> Array:
        """The full-order solution at one point, by MUMPS: this rank's entries.

        The factorization is kept, so that the next call reuses its analysis.
        """
        point = self._box.point(agreed_points(self.comm, self._box, mu))
        if self._direct is None:
            self._direct = self._factorization()
        self._factorize(self._direct, point)
        return self._direct.refined(self._weights(point[None])[1] @ self._load.rows)[0]

    def _weights(self, points: Array) -> tuple[Array, Array]:
        """θ and g at (P, s) points: shapes (P, q) and (P, J). Collective, so that all ranks fail together."""
        with together(self.comm):
            theta = inputs.scalars(self._coefficients(points), "A coefficient of the matrix")
            g = inputs.scalars(self._load.coefficients(points), "A coefficient of the load")
        return theta, g

    def _features(self, box: Box, place: Callable[[Array], Array] = np.asarray) -> Array:
        """Points of `box` on narrow features of θ and g. `place` carries its points to the system's. Collective."""
        sources = [self._coefficients, self._load.coefficients]
        return narrow_features(lambda points: np.hstack(self._weights(place(points))), box, sources)

    def _factorization(self) -> Factorization:
        return Factorization(self._matrices, self._options, self._prefix)

    def _factorize(self, factors: Factorization, point: Array) -> None:
        factors.factorize(self._weights(point[None])[0][0], self._box.describe(point))

    def _balanced(self) -> "System":
        """The same system, with rows of one size if its load lies in rows far larger than most. Collective.

        That is so with a penalty, and a small relative residual then says nothing of the other rows.
        """
        theta, g = (abs(w).mean(axis=0) for w in self._weights(self._box.spread(9, np.random.default_rng(0))))
        sizes = theta @ np.array([abs(term).sum(axis=1) for term in self._matrices.rows])
        exponents = np.frexp(sizes)[1]
        scales = np.ldexp(1.0, int(total(self.comm, exponents.sum())) // self.size - exponents)
        load = g @ abs(self._load.rows)
        if norms(self.comm, load) <= 30 * norms(self.comm, scales * load):
            return self
        scaled = copy.copy(self)
        scaled._matrices = Matrices(
            [scipy.sparse.diags_array(scales) @ term for term in self._matrices.rows], self.comm
        )
        scaled._load, scaled._direct = Vectors(self._load.coefficients, self._load.rows * scales), None
        return scaled

    def _restricted(self, box: Box) -> "System":
        """The same system on a part of its box, sharing the matrices."""

        def moved(vectors: Vectors) -> Vectors:
            return Vectors(Coefficients(vectors.coefficients.expressions, box), vectors.rows)

        part = copy.copy(self)
        part._box, part._coefficients = box, Coefficients(self._coefficients.expressions, box)
        part._load = moved(self._load)
        part._outputs = {name: moved(vectors) for name, vectors in self._outputs.items()}
        return part


def _communicator(given: Any, matrix: PETSc.Mat | None) -> Any:
    """A communicator that outlives the user's mesh and matrices: a predefined one where that is the same."""
    wanted = (given or MPI.COMM_WORLD) if matrix is None else matrix.comm.tompi4py()
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD, given):
        if comm is not None and comm.Compare(wanted) in (MPI.IDENT, MPI.CONGRUENT):
            return comm
    raise FemRomError("The matrices live on a subset of the ranks: pass their communicator as comm.")


def _output_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise FemRomError(f"An output's name must be a non-empty, printable string, not {name!r}.")
    return name
