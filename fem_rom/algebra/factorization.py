"""One MUMPS factorization of A(mu), and block solves with it and with its transpose."""

import contextlib
import logging
from typing import Self

import numpy as np
from petsc4py import PETSc

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.matrices import ROUNDING, csr_arrays, multiply, on_block, petsc_matrix
from fem_rom.errors import FemRomError, SingularError
from fem_rom.runtime import stack
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, total

logger = logging.getLogger(__name__)

_AMF, _QAMD, _AUTOMATIC = 2, 6, 7
_SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
_REGULAR = 1e-3  # a solve that is less accurate shows a singular matrix


class Factorization:
    """LU factors of a combination of the matrices, or LDLᵀ factors if all are symmetric. Collective.

    MUMPS reports a singular matrix only for an exactly zero pivot. So a random vector rides along with the
    first solve after each factorization, and its residual with the second: if that correction is not small,
    the matrix is singular to working precision. `verify` forces the test before a result is trusted.

    With a null space, the factors are those of the matrix with its `springs`, and solutions are projected.
    """

    def __init__(self, system: Assembled) -> None:
        stack.check_mumps(PETSc.Sys.hasExternalPackage("mumps"))
        self.system, self.matrices, self.comm = system, system.matrices, system.comm
        self.symmetric = all(self.matrices.symmetric)
        self.factorizations = self.solves = 0
        self.inaccuracy = 0.0  # the relative error of a solve, once the random vector has shown it
        self.point = self.weights = np.zeros(0)  # where the factors are, and θ there
        self._options = system.options
        self._matrix = PETSc.Mat()
        self._pc: PETSc.PC | None = None
        self._springs: Array | None = None
        self._probe: Array | None = None
        self._probe_size: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._discard()
        self._matrix.destroy()

    def _discard(self) -> None:
        if self._pc is not None:
            self._pc.destroy()
            self._pc = None

    def factorize(self, point: Array, may_keep: bool = False, weights: Array | None = None) -> None:
        """Factorize A at a point, reusing the analysis. With `may_keep`, factors of the same matrix stay.

        `weights` stand in for θ there.
        """
        earlier, weights = self.weights, self.system.weights(point[None])[0][0] if weights is None else weights
        self.weights, self.point, self._where = weights, point, self.system.box.describe(point)
        if may_keep and self._pc is not None and self.inaccuracy < _REGULAR and np.array_equal(weights, earlier):
            return
        self.factorizations += 1
        rows = self.matrices.summed(weights)
        self._magnitudes = abs(rows)
        sizes = self._magnitudes.sum(axis=1)
        # MUMPS takes a matrix of zeros for a shortage of workspace.
        if total(self.comm, np.count_nonzero(sizes == 0)):
            self._discard()
            raise self._singular()
        if self.system.null:
            rows = rows + (springs := self.system.null.springs(sizes, self.matrices.diagonal(weights), rows.shape))
            self._springs = springs.diagonal(self.matrices.start)
        # The analysis needs the pattern of all terms, which a sum has unless entries cancel.
        if not self._matrix and not total(self.comm, int(rows.nnz != self.matrices.pattern.nnz)):
            self._matrix = petsc_matrix(rows, self.comm)
        else:
            self._matrix = self._matrix or petsc_matrix(self.matrices.pattern.copy(), self.comm)
            self._matrix.zeroEntries()
            self._matrix.setValuesCSR(*csr_arrays(rows))
            self._matrix.assemble()
        status = self._set_up()
        for _ in range(7):
            if status not in _SHORT_OF_WORKSPACE:
                break
            assert self._pc is not None
            extra = 2 * max(self._pc.getFactorMatrix().getMumpsIcntl(14), 25)
            logger.info("MUMPS was short of workspace (error %d); retrying with %d %% extra", status, extra)
            self._options = self._options.with_setting("mat_mumps_icntl_14", extra)
            self._discard()
            status = self._set_up()
        self._check(status)
        noise = np.random.default_rng([1, self.comm.rank]).standard_normal(rows.shape[0])
        self._probe, self._probe_size = (noise * np.sqrt(sizes))[None], None

    def _set_up(self) -> int:
        fresh = self._pc is None
        if self._pc is None:
            self._pc = PETSc.PC().create(self.comm)
            self._pc.setOptionsPrefix(self._options.prefix)
            self._pc.setOperators(self._matrix)
            self._pc.setType("cholesky" if self.symmetric else "lu")
            self._pc.setFactorSolverType("mumps")
            self._pc.setFactorSetUpSolverType()
            self._pc.getFactorMatrix().setOptionsPrefix(self._options.prefix)
            # Nested dissection repays its slow analysis only on large three-dimensional graphs.
            dissect = self.matrices.size > 10_000 and self.matrices.dimension > 2.25
            local = _QAMD if self.matrices.has_dense_row else _AMF
            self._pc.getFactorMatrix().setMumpsIcntl(7, _AUTOMATIC if dissect else local)
        factors = self._pc.getFactorMatrix()
        with self._options.in_database() if fresh else contextlib.nullcontext():
            try:
                self._pc.setUp()
            except PETSc.Error as error:
                if factors.getMumpsInfog(1) >= 0:
                    self._discard()
                    raise FemRomError(f"PETSc could not factorize at {self._where}: {error}") from error
        return factors.getMumpsInfog(1)

    def _check(self, status: int) -> None:
        if status >= 0:
            return
        assert self._pc is not None
        megabytes = self._pc.getFactorMatrix().getMumpsInfog(17)
        self._discard()
        if status in _SINGULAR:
            raise self._singular()
        if status in _OUT_OF_MEMORY + _SHORT_OF_WORKSPACE:
            raise FemRomError(
                f"MUMPS ran out of memory at {self._where} (error {status}); it expects to need {megabytes} MB. "
                "Use a coarser mesh, more memory or more nodes, or factorize out of core with "
                "petsc_options={'mat_mumps_icntl_22': 1}."
            )
        raise FemRomError(f"MUMPS failed at {self._where} with error {status}; its manual lists the codes.")

    def _singular(self) -> SingularError:
        return SingularError(
            f"The matrix is singular at {self._where}. If it is so for all parameters, it has a null space "
            "(a pure Neumann problem, a pressure known up to a constant, a body free to move): pass all its "
            "vectors as nullspace=[...]. If only there, as where a conductivity is zero, keep the parameters' ranges "
            "clear of that point."
        )

    def solve(self, block: Array, *, transpose: bool = False, testing: bool = False) -> Array:
        """A⁻¹, or its plain transpose, times each vector of a (k, n) block."""
        if not (null := self.system.null):
            return self.solve_regular(block, transpose=transpose, testing=testing)
        if transpose or self.symmetric:
            block = null.removed(block.conj()).conj()
        x = self.solve_regular(block, transpose=transpose, testing=testing)
        return x if transpose and not self.symmetric else null.removed(x)

    def solve_regular(self, block: Array, *, transpose: bool = False, testing: bool = False) -> Array:
        """The same, with any springs in the matrix and no projection."""
        self.solves += len(block)
        if not len(block) and not testing:
            return block
        if self._probe is None or (transpose and not self.symmetric):
            return self._solve(block, transpose and not self.symmetric)
        solutions = self._solve(np.vstack([block, self._probe]), False)
        size = float(norms(self.comm, solutions[-1]))
        if self._probe_size is None:
            self._probe, self._probe_size = self._probe - multiply(self._matrix, solutions[-1:]), size
        else:
            self._probe = None
            self.inaccuracy = size / self._probe_size
            if not self.inaccuracy < _REGULAR:
                raise self._singular()
        return solutions[:-1]

    def counts(self) -> tuple[float, float]:
        """The entries of the factors, and the operations that made them, for each unknown."""
        assert self._pc is not None
        factors = self._pc.getFactorMatrix()
        entries = factors.getMumpsInfog(29)  # if negative, in millions
        return max(entries, -1e6 * entries) / self.matrices.size, factors.getMumpsRinfog(3) / self.matrices.size

    def verify(self) -> None:
        """Finish the test for a singular matrix, where fewer than two solves have been made."""
        while self._probe is not None:
            self.solve(self._probe[:0], testing=True)

    def solution(self, point: Array, may_keep: bool = False) -> Array:
        """Factorize at a point, and solve for its load with one step of iterative refinement."""
        self.factorize(point, may_keep)
        b = self.system.weights(point[None])[1] @ self.system.load.rows
        x = self.solve(b)
        return (x + self.solve(self.residual(b, x)))[0]

    def residual(self, block: Array, x: Array) -> Array:
        residual = block - multiply(self._matrix, x)
        return residual if self._springs is None else residual + self._springs * x

    def rounding(self, x: Array) -> Array:
        """ε |A| |x| for one vector: the residual that storing the entries of A can cause."""
        return ROUNDING * (self._magnitudes @ self.matrices.padded(abs(x)))[None]

    def _solve(self, block: Array, transpose: bool) -> Array:
        assert self._pc is not None
        try:
            result = on_block(self._pc.matApplyTranspose if transpose else self._pc.matApply, self._matrix, block)
        except PETSc.Error:
            self._check(self._pc.getFactorMatrix().getMumpsInfog(1))
            raise
        if not np.isfinite(total(self.comm, result.sum())):
            raise self._singular()
        return result
