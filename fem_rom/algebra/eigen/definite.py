"""Proofs that a Hermitian matrix is positive definite, and by them that one matrix is at most a multiple of another.

A Lanczos iteration only suggests the multiple. The proof is a factorization with no negative pivot.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from fem_rom.algebra.affine.matrices import Matrices, Rows, multiply, petsc_matrix, temporary
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.eigen.inertia import negative_count
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.errors import SingularError
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE
from fem_rom.runtime.arrays import Array, positive
from fem_rom.runtime.parallel import inner, norms, total

_ON_MEMORY = tuple(f"mat_mumps_icntl_{i}" for i in (7, 14, 22, 23))  # other options may make the factors inexact
_LANCZOS_STEPS = 16
_MARGINS = 1.03, 1.2, *(2 * 8.0**k for k in range(12))


@dataclass(frozen=True, eq=False)
class DefiniteFactors:
    """The factors of a matrix X that is positive definite on the unknowns that `is_kept` flags. Collective."""

    solver: Solver
    rows: Rows
    is_kept: Array

    @property
    def _scales(self) -> Array:
        return np.sqrt(self.solver.matrices.diagonal(np.ones(1)).real)

    def solve(self, block: Array) -> Array:
        """Solve for loads that are zero on the unknowns which are not kept."""
        return self.solver.solve(block)

    def _random(self) -> Array:
        return np.random.default_rng([3, self.solver.comm.rank]).standard_normal((1, len(self.is_kept))) * self.is_kept

    def softest(self) -> float:
        """Estimate the least eigenvalue of X against its diagonal, by two steps of inverse iteration."""
        scales, comm = self._scales, self.solver.comm
        first = scales * self.solve(scales * (self.is_kept + self._random()))
        second = scales * self.solve(scales * first)
        return float(inner(comm, second, first)[0, 0].real / positive(norms(comm, second)[0] ** 2))

    def extremes(self, other: Rows) -> tuple[Array, Array]:
        """Estimate the least and the largest eigenvalue of a Hermitian matrix against X, and their (2, n) vectors."""
        comm, times_x = self.solver.comm, lambda block: self.solver.matrices.apply(0, block)
        scales = self._scales
        smooth = self.solve(scales * self._random())  # a random vector has next to no energy in the smooth modes
        starts = np.vstack([self._random() / scales, smooth])
        v = (inner(comm, starts, times_x(starts)).diagonal().real ** -0.5 @ starts)[None]
        basis, images, products = v[:0], v[:0], v[:0]
        with temporary(petsc_matrix(other, comm)) as matrix:
            for _ in range(_LANCZOS_STEPS):
                before = inner(comm, v, times_x(v))[0, 0].real
                for _ in range(2):
                    v = v - inner(comm, images, v).T @ basis
                if not (energy := inner(comm, v, image := times_x(v))[0, 0].real) > 1e-12 * before:
                    break
                basis, images = np.vstack([basis, v / energy**0.5]), np.vstack([images, image / energy**0.5])
                products = np.vstack([products, multiply(matrix, basis[-1:])])
                v = self.solve(products[-1:])
        values, vectors = np.linalg.eigh(inner(comm, basis, products))
        return values[[0, -1]], vectors[:, [0, -1]].T @ basis


class Prover:
    """A prover for matrices on a system's unknowns. Collective.

    Attributes:
        is_kept: Flags this rank's unknowns on which the matrices live. Their other rows and columns are zero.
        factorizations, solves: The work so far.
    """

    def __init__(self, system: AffineSystem, is_kept: Array) -> None:
        given = {name: value for name, value in system.options.given.items() if name in _ON_MEMORY}
        options = replace(system.options, solver="direct", given=given, prefix="fem_rom_proof_", counts_signs=True)
        self._system = replace(system, theta=Coefficients([ONE], system.box), options=options, null=None)
        self.is_kept, self.factorizations, self.solves = is_kept, 0, 0

    def diagonal_matrix(self, entries: Array) -> Rows:
        matrices = self._system.matrices
        return scipy.sparse.diags_array(entries, offsets=matrices.start, shape=matrices.rows[0].shape, format="csr")

    def _everywhere(self, flags: Array) -> bool:
        return not total(self._system.comm, np.count_nonzero(~flags))

    @contextlib.contextmanager
    def factors(self, rows: Rows, point: Array | None = None) -> Iterator[DefiniteFactors | None]:
        """Give a matrix's factors if it is positive definite, and otherwise None. An error would name `point`."""
        whole = rows + self.diagonal_matrix(1.0 * ~self.is_kept)
        if not self._everywhere(whole.diagonal(self._system.matrices.start).real > 0):
            yield None
            return
        matrices = Matrices([whole], self._system.comm)
        # MUMPS counts negative pivots only in an LDLᵀ factorization, so no test of symmetry may decide against that.
        matrices.symmetric = matrices.real
        with temporary(matrices.petsc[0]), Solver(replace(self._system, matrices=matrices)) as solver:
            try:
                count = negative_count(solver, self._system.box.centre if point is None else point, np.ones(1))
            except SingularError:
                count = 1
            self.factorizations += 1
            yield None if count else DefiniteFactors(solver, rows, self.is_kept)
            self.solves += solver.solves

    def is_definite(self, rows: Rows) -> bool:
        with self.factors(rows) as factors:
            return factors is not None

    def is_semidefinite(self, rows: Rows, slack: Array) -> bool:
        """Tell whether a matrix is semidefinite once `slack` is on its diagonal. That is positive in its rows."""
        diagonal = rows.diagonal(self._system.matrices.start).real
        if self._everywhere(2 * diagonal + slack >= abs(rows).sum(axis=1)):  # by Gershgorin's theorem
            return True
        return self.is_definite(rows + self.diagonal_matrix(np.where(slack > 0, slack, self.is_kept)))

    def multiple_above(self, rows: Rows, definite: Rows, estimate: float) -> float:
        """Return a proven c with `rows` ⪯ c `definite`, a little above a positive estimate; or infinity."""
        multiples = (margin * estimate for margin in _MARGINS)
        return next((c for c in multiples if self.is_definite(c * definite - rows)), np.inf)
