"""MUMPS's factors of one matrix at a time, and block solves with them and with their transpose."""

import contextlib
import logging

import numpy as np
from petsc4py import PETSc

from fem_rom.algebra.affine.matrices import csr_arrays, multiply, on_block, petsc_matrix, temporary
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.solvers.method import FACTORS, NO_ITERATION
from fem_rom.algebra.solvers.operator import REGULAR, Counts, Operator, singular_error
from fem_rom.algebra.solvers.preconditioner import MULTIGRIDS
from fem_rom.algebra.solvers.settings import Settings
from fem_rom.errors import FemRomError
from fem_rom.runtime import stack
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, total

logger = logging.getLogger(__name__)

_AMF, _QAMD, _AUTOMATIC = 2, 6, 7
_SHORT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
_WITH_DETERMINANT = {"mat_mumps_icntl_33": 1}
# By default MUMPS permutes the columns of a matrix with zeros on its diagonal. That spoils a Jacobian's symmetric
# pattern, and makes the factors of a flow problem a third larger.
_UNPERMUTED = {"mat_mumps_icntl_6": 0}
_WITHOUT_SCALAPACK = {"mat_mumps_icntl_13": 1}  # whose pivots would not be counted
_FOLLOWED = {"ksp_type": NO_ITERATION, "pc_type": FACTORS, "pc_factor_mat_solver_type": ("mumps",)}


class Mumps:
    """MUMPS's LU factors of one matrix at a time, or LDLᵀ factors if all terms are symmetric. Collective.

    MUMPS reports a singular matrix only for an exactly zero pivot. So a random vector rides along with the
    first solve after each factorization, and its residual with the second: if that correction is not small,
    the matrix is singular to working precision. `verify` forces the test before a result is trusted.
    """

    def __init__(self, system: AffineSystem, settings: Settings) -> None:
        stack.check_mumps(PETSc.Sys.hasExternalPackage("mumps"))
        self._matrices, self._comm, self._settings = system.matrices, system.comm, settings
        self._controls = {name: value for name, value in settings.values.items() if name.startswith("mat_mumps")}
        self._given_controls = list(self._controls)
        settings.set_aside(
            _not_for_mumps(settings, system.options.solver),
            "MUMPS solves this problem",
            "Its options are named like 'mat_mumps_icntl_14'. Those of an iteration need solver='iterative'.",
        )
        self._kind = "cholesky" if all(self._matrices.symmetric) else "lu"
        if system.options.is_jacobian:
            self._controls = (_UNPERMUTED if self._kind == "lu" else {}) | self._controls | _WITH_DETERMINANT
        if system.options.counts_signs:
            self._controls |= _WITHOUT_SCALAPACK
        self.matrix, self._pc, self.inaccuracy = PETSc.Mat(), PETSc.PC(), 0.0
        self._probe: Array | None = None
        self._probe_size: float | None = None

    def destroy(self) -> None:
        self._pc.destroy()
        self.matrix.destroy()

    def set_up(self, operator: Operator) -> None:
        """Factorize another matrix, reusing the symbolic analysis."""
        self._place, rows, pattern = operator.place, operator.rows, self._matrices.pattern
        # The analysis needs the pattern of all terms, which a sum has unless entries cancel.
        if not self.matrix and not total(self._comm, int(rows.nnz != pattern.nnz)):
            self.matrix = petsc_matrix(rows, self._comm)
        else:
            self.matrix = self.matrix or petsc_matrix(pattern.copy(), self._comm)
            self.matrix.zeroEntries()
            self.matrix.setValuesCSR(*csr_arrays(rows))
            self.matrix.assemble()
        status = self._factorized()
        for _ in range(7):
            if status not in _SHORT_OF_WORKSPACE:
                break
            extra = 2 * max(self._pc.getFactorMatrix().getMumpsIcntl(14), 25)
            logger.info("MUMPS was short of workspace (error %d); retrying with %d %% extra", status, extra)
            self._controls["mat_mumps_icntl_14"] = extra
            self._pc.destroy()
            status = self._factorized()
        self._check(status)
        self._probe, self._probe_size = operator.probe()[None], None
        factors, size = self._pc.getFactorMatrix(), self._matrices.size
        entries = factors.getMumpsInfog(29)  # if negative, in millions
        self._counts = Counts.of_factors(max(entries, -1e6 * entries) / size, factors.getMumpsRinfog(3) / size)

    def _factorized(self) -> int:
        """Run the numerical factorization, and return MUMPS's status, which is negative after a failure."""
        fresh, settings = not self._pc, self._settings
        if fresh:
            self._pc = PETSc.PC().create(self._comm)
            self._pc.setOptionsPrefix(settings.prefix)
            self._pc.setOperators(self.matrix)
            self._pc.setType(self._kind)
            self._pc.setFactorSolverType("mumps")
            self._pc.setFactorSetUpSolverType()
            self._pc.getFactorMatrix().setOptionsPrefix(settings.prefix)
            # Nested dissection repays its slow analysis only on large three-dimensional graphs.
            dissect = self._matrices.size > 10_000 and self._matrices.graph.is_solid
            local = _QAMD if self._matrices.graph.has_dense_row else _AMF
            self._pc.getFactorMatrix().setMumpsIcntl(7, _AUTOMATIC if dissect else local)
        factors = self._pc.getFactorMatrix()
        with settings.in_database(self._controls) if fresh else contextlib.nullcontext():
            try:
                self._pc.setUp()
            except PETSc.Error as error:
                if factors.getMumpsInfog(1) >= 0:
                    self._pc.destroy()
                    raise FemRomError(f"PETSc could not factorize at {self._place}: {error}") from error
            if fresh:
                settings.warn_of_unread(self._given_controls, "MUMPS's are named like 'mat_mumps_icntl_14'.")
        return factors.getMumpsInfog(1)

    def _check(self, status: int) -> None:
        if status >= 0:
            return
        megabytes = self._pc.getFactorMatrix().getMumpsInfog(17)
        self._pc.destroy()
        if status in _SINGULAR:
            raise singular_error(self._place)
        if status in _OUT_OF_MEMORY + _SHORT_OF_WORKSPACE:
            raise FemRomError(
                f"MUMPS ran out of memory at {self._place} (error {status}); it expects to need {megabytes} MB. "
                "Use solver='iterative', a coarser mesh, more memory or more nodes, or factorize out of core with "
                "petsc_options={'mat_mumps_icntl_22': 1}."
            )
        raise FemRomError(f"MUMPS failed at {self._place} with error {status}; its manual lists the codes.")

    def solve(self, block: Array, transpose: bool, accuracy: float) -> Array:
        """Solve with the matrix, or its plain transpose, for each vector of a (k, n) block. `accuracy` is ignored."""
        if self._probe is None or transpose:
            return self._solve(block, transpose)
        solutions = self._solve(np.vstack([block, self._probe]), False)
        size = float(norms(self._comm, solutions[-1]))
        if self._probe_size is None:
            self._probe, self._probe_size = self._probe - multiply(self.matrix, solutions[-1:]), size
        else:
            self._probe = None
            self.inaccuracy = size / self._probe_size
            if not self.inaccuracy < REGULAR:
                raise singular_error(self._place)
        return solutions[:-1]

    def verify(self) -> None:
        while self._probe is not None:
            self.solve(self._probe[:0], False, 0)

    @property
    def sign(self) -> float:
        """The sign of a real matrix's determinant, if it is a Jacobian; otherwise 0."""
        return float(np.sign(self._pc.getFactorMatrix().getMumpsRinfog(12)))

    @property
    def negative_pivots(self) -> int:
        """The number of negative eigenvalues of a symmetric matrix. Only the real build of MUMPS counts them."""
        return int(self._pc.getFactorMatrix().getMumpsInfog(12))

    def counts(self) -> Counts:
        """Return the costs of the last factorization that succeeded."""
        return self._counts

    def _solve(self, block: Array, transpose: bool) -> Array:
        try:
            result = on_block(self._solve_transposed if transpose else self._pc.matApply, self.matrix, block)
        except PETSc.Error:
            self._check(self._pc.getFactorMatrix().getMumpsInfog(1))
            raise
        if not np.isfinite(total(self._comm, result.sum())):
            raise singular_error(self._place)
        return result

    def _solve_transposed(self, loads: PETSc.Mat, solutions: PETSc.Mat) -> None:
        """Solve through a KSP, since the factors' own `matApplyTranspose` needs PETSc 3.24."""
        with temporary(PETSc.KSP().create(self._comm)) as ksp:
            ksp.setType("preonly")
            ksp.setPC(self._pc)
            ksp.matSolveTranspose(loads, solutions)


def _not_for_mumps(settings: Settings, solver: str) -> list[str]:
    """List the options that neither go to MUMPS nor ask for what it does anyway."""
    names = [
        name
        for name in settings.values
        if not name.startswith("mat_mumps")
        and name != "ksp_error_if_not_converged"
        and settings.text(name) not in _FOLLOWED.get(name, ())
    ]
    # By itself, this only tells "auto" which multigrid to take if it takes one.
    is_a_preference = solver == "auto" and names == ["pc_type"] and settings.text("pc_type") in MULTIGRIDS
    return [] if is_a_preference else names
