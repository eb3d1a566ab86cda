"""Solves by CG or GMRES with a PETSc preconditioner B. An iteration that has not converged is an error.

B is on the left, so the method watches ‖B r‖, which is the error to within the condition number κ of BA. After each
set-up a random load is solved for, until its true residual shows that no mode is missing. That finds a singular matrix
or preconditioner, and its rate ρ gives κ = ((1 + ρ) / (1 - ρ))².
"""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.matrices import SCALAR, multiply, petsc_matrix
from fem_rom.algebra.operator import EXACT, REGULAR, ROUGH, Counts, Operator
from fem_rom.algebra.options import SolverOptions
from fem_rom.algebra.preconditioner import Preconditioner
from fem_rom.errors import IterationError
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms

logger = logging.getLogger(__name__)

_PASS, _MOST_PASSES = 1e-7, 10  # what one run of the method is trusted to gain; then it restarts from the true residual
_MOST_ITERATIONS, _RESTART = 2000, 100
_GOOD = 25.0  # up to this κ, B alone is a rough solve
_ROUGH = 0.3  # the relative error of one otherwise
_ALIKE, _BORROWED = 12.0, 40  # B also serves a matrix whose weights are this close to its own, for these iterations
_BACKWARD = 30.0  # a residual of this many roundings cannot be improved
_VANISHING = 1e-30  # a field this far below the largest is zero
_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


class Krylov:
    """An `Inverse`. Collective.

    Args:
        patience: The iterations that one run may take, where MUMPS is at hand and would be cheaper than more.
    """

    inaccuracy = 0.0

    def __init__(self, system: Assembled, options: SolverOptions, patience: int | None) -> None:
        self._system, self._comm, self._options, self._patience = system, system.comm, options, patience
        self._most = _most_iterations(options, patience)
        self._preconditioner = Preconditioner(system, options)
        self.matrix, self._ksp = PETSc.Mat(), PETSc.KSP()
        self._own: Array | None = None  # the weights that B was made for
        self._spread, self._rate, self._allowance = 1.0, 0.0, np.inf
        self._method, self._set_ups, self._cycles = "", 0, 0

    def __str__(self) -> str:
        counts = f"set up {self._set_ups} time(s) and applied {self._cycles:,} times"
        return f"{self._method.upper()} with {self._preconditioner}, {counts}"

    def destroy(self) -> None:
        self._ksp.destroy()
        self._preconditioner.destroy()
        self.matrix.destroy()

    def set_up(self, operator: Operator) -> None:
        self._operator = operator
        self.matrix.destroy()
        self.matrix = petsc_matrix(operator.rows, self._comm, block_size=self._options.layout.block_size)
        self._spread = np.inf if self._own is None else _spread(self._own, operator.weights)
        if self._spread > _ALIKE or (self._is_borrowed and self._system.matrices.may_cancel(operator.weights)):
            self._precondition()
        else:
            self._allowance = _BORROWED if self._is_borrowed else np.inf
            self._ksp.setOperators(self.matrix, self._ksp.getOperators()[1])

    def _precondition(self) -> None:
        """Make B for the present matrix, and test it."""
        operator, matrices = self._operator, self._system.matrices
        self._own, self._spread, self._allowance = None, 1.0, np.inf
        self._set_ups += 1
        is_hermitian = all(matrices.symmetric) and all(matrices.real) and np.isreal(operator.weights).all()
        self._method = "cg" if is_hermitian and matrices.has_one_sign(operator.weights) else "gmres"
        self._ksp.destroy()
        with self._guarded():
            self._preconditioner.set_up(self.matrix, operator, is_symmetric=self._method == "cg")
            self._create()
            self._with_either_method(self._test)
        self._own = operator.weights

    def _create(self) -> None:
        self._ksp.destroy()
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setPC(self._preconditioner.pc)
        ksp.setType(self._method)
        ksp.setGMRESRestart(_RESTART)
        ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        self._preconditioner.pc.setReusePreconditioner(True)

    def _with_either_method(self, work: Callable[[], None]) -> None:
        """CG needs the matrix and B to be definite, and only trying shows that."""
        try:
            work()
        except IterationError:
            if self._method != "cg" or self._patience:
                raise
            self._method = "gmres"
            self._create()
            work()

    def _test(self) -> None:
        """In the norm that is watched here, each mode makes up about 1 of the probe."""
        scales, before = np.sqrt(self._operator.sizes), self._cycles
        residual = probe = self._operator.probe().astype(SCALAR)
        x, left = np.zeros_like(probe), (first := float(np.sqrt(self._system.size)))
        for _ in range(_MOST_PASSES):
            x += self._run(residual, False, max(_PASS, REGULAR / left / 10))
            residual = probe - multiply(self.matrix, x[None])[0]
            if (left := float(norms(self._comm, residual / scales))) < REGULAR:
                self._rate = (left / first) ** (1 / (self._cycles - before))
                logger.debug("%s: each iteration leaves %.2f", self, self._rate)
                return
        raise self._failure("the true residual does not converge")

    @property
    def _is_borrowed(self) -> bool:
        return self._own is not None and not np.array_equal(self._own, self._operator.weights)

    @property
    def _own_condition(self) -> float:
        return ((1 + self._rate) / (1 - self._rate)) ** 2

    @property
    def _condition(self) -> float:
        return self._spread * self._own_condition

    def solve(self, block: Array, transpose: bool, accuracy: float) -> Array:
        result = np.empty(block.shape, SCALAR)
        for b, x in zip(block, result, strict=True):
            # A borrowed B is slower, and is replaced once that has cost about as much as a set-up.
            if self._allowance <= 0 or (self._is_borrowed and accuracy < _PASS):
                self._precondition()
            with self._guarded():
                self._with_either_method(functools.partial(self._solve, b, x, transpose, accuracy))
        return result

    def _solve(self, b: Array, x: Array, transpose: bool, accuracy: float) -> None:
        if accuracy >= ROUGH and self._own_condition <= _GOOD and not (transpose and self._is_borrowed):
            self._cycles += 1
            if self._is_borrowed:
                assert self._own is not None
                self._system.matrices.rescale((b := b.copy())[None], self._operator.weights[None], self._own)
            with self._vectors(b, x) as pair:
                (self._preconditioner.pc.applyTranspose if transpose else self._preconditioner.pc.apply)(*pair)
            return
        wanted = min(accuracy, _ROUGH) / self._condition
        x[:] = self._run(b, transpose, max(wanted, _PASS))
        if wanted < _PASS:
            self._refine(b, x, transpose, accuracy)

    def _refine(self, b: Array, x: Array, transpose: bool, accuracy: float) -> None:
        """Each correction measures the error before it. It ends when that of every field is small, or is rounding."""
        operator, field_norms, before = self._operator, self._system.unknowns.field_norms, 1.0
        for _ in range(_MOST_PASSES):
            residual = b - multiply(self.matrix, x[None], transpose=transpose)[0]
            left, roundings = field_norms(np.array([residual, operator.rounding(x)]) / operator.sizes)
            if (left <= _BACKWARD * roundings).all():
                return
            change = self._run(residual, transpose, float(np.clip(accuracy / _PASS / 100, _PASS, REGULAR)))
            x += change
            changes, sizes = field_norms(np.array([change, x]))
            error = float((changes / np.maximum(sizes, _VANISHING * sizes.max())).max())
            if error * error <= accuracy * before:
                return
            before = error
        raise self._failure("the true residual does not converge")

    def _run(self, b: Array, transpose: bool, reduction: float) -> Array:
        """The method from zero, until ‖B r‖ has fallen by that factor."""
        ksp, x = self._ksp, np.zeros(len(b), SCALAR)
        most = int(self._most * self._spread**0.5)
        ksp.setTolerances(rtol=reduction, atol=0, divtol=1e8, max_it=most)
        with self._vectors(b, x) as pair:
            (ksp.solveTranspose if transpose else ksp.solve)(*pair)
        self._cycles += ksp.its + 1
        self._allowance -= ksp.its
        if ksp.reason <= 0:
            raise self._failure(f"it did not converge in {ksp.its} iterations ({_REASONS.get(ksp.reason, ksp.reason)})")
        return x

    @contextlib.contextmanager
    def _vectors(self, b: Array, x: Array) -> Iterator[list[PETSc.Vec]]:
        """PETSc's views of a load and its solution."""
        sizes, size = self.matrix.getSizes()[0], self.matrix.getBlockSize()
        arrays = np.require(b, SCALAR, ["C", "W"]), x
        views = [PETSc.Vec().createWithArray(array, sizes, size, self._comm) for array in arrays]
        try:
            yield views
        finally:
            for view in views:
                view.destroy()

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Parts of a preconditioner read their options, and may fail, as late as when they are first applied."""
        try:
            with self._preconditioner.in_database():
                yield
        except PETSc.Error as error:
            # Its last lines are the message, after a trace of calls.
            lines = (line.partition("] ")[2] for line in str(error).splitlines()[1:])
            raise self._failure(" ".join(["PETSc says:", *(line for line in lines if "() at " not in line)])) from error

    def _failure(self, why: str) -> IterationError:
        self._own = None
        return IterationError(
            f"{self._method.upper()} with {self._preconditioner} failed at {self._operator.place}: {why}",
            "Use solver='direct', or give pc_* options and P that suit the problem: multigrid is for definite ones, "
            "with at most mild convection. If the matrix is singular, pass nullspace=[...].",
        )

    def verify(self) -> None:
        """Each set-up has been tested."""

    def counts(self) -> Counts:
        def iterations(accuracy: float) -> float:
            return 1 + np.log(accuracy / self._condition) / np.log(max(self._rate, _PASS))

        rough = 1 if self._own_condition <= _GOOD else iterations(_ROUGH)
        return Counts.of_multigrid(self._system.matrices.graph.entries_per_row, rough, iterations(EXACT))


def _most_iterations(options: SolverOptions, patience: int | None) -> int:
    given = options.setting("ksp_max_it") or ""
    return min(int(given) if given.isdecimal() else _MOST_ITERATIONS, patience or np.iinfo(np.int16).max)


def _spread(own: Array, other: Array) -> float:
    """The largest ratio of two sets of weights over the least. Unless terms cancel, it bounds what κ grows by."""
    with np.errstate(all="ignore"):
        ratios = np.where(own == other, 1, other / own)
    if not np.isreal(ratios).all() or not (ratios.real > 0).all():
        return np.inf
    return float(ratios.real.max() / ratios.real.min())
