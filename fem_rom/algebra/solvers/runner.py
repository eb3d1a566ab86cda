"""Single runs of a Krylov method in PETSc, and what is tried next when one fails."""

import contextlib
import re
from collections.abc import Callable, Iterator

import numpy as np
from petsc4py import PETSc

from fem_rom.algebra.affine.matrices import SCALAR, multiply, temporary
from fem_rom.algebra.solvers.method import Method
from fem_rom.algebra.solvers.operator import Operator
from fem_rom.algebra.solvers.preconditioner import Preconditioner
from fem_rom.algebra.solvers.settings import Settings
from fem_rom.errors import FemRomError, IterationError
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms

_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIVERGED")}


class Runner:
    """The owner of PETSc's matrix, KSP and preconditioner B. Collective. All work with them must be `guarded`.

    Args:
        has_mumps: Whether MUMPS takes over after a failure, so that no other method is tried.

    Attributes:
        weights: The θ of the matrix that B was made and tested for; None once anything has failed.
        is_broken: Whether B must be made anew before it is applied again.
        cycles, iterations: How often B has been applied, and the method has iterated.
    """

    def __init__(self, settings: Settings, method: Method, preconditioner: Preconditioner, has_mumps: bool) -> None:
        self._comm, self._settings, self._has_mumps = settings.comm, settings, has_mumps
        self._method, self._preconditioner = method, preconditioner
        self.matrix, self._ksp, self._place, self._usual_size = PETSc.Mat(), PETSc.KSP(), "", 1.0
        self.weights: Array | None = None
        self.is_broken, self.cycles, self.iterations = False, 0, 0

    def __str__(self) -> str:
        return f"{self._method.name.upper()} with {self._preconditioner}"

    @property
    def types(self) -> tuple[str, str]:
        """PETSc's names of the method and of B."""
        return self._ksp.getType(), self._preconditioner.pc.getType()

    def destroy(self) -> None:
        self._ksp.destroy()
        self._preconditioner.pc.destroy()
        self.matrix.destroy()

    def move_to(self, matrix: PETSc.Mat, place: str) -> None:
        """Take over another matrix. Either `keep_preconditioner` or `precondition` must follow."""
        self.matrix.destroy()
        self.matrix, self._place = matrix, place

    def keep_preconditioner(self) -> None:
        self._ksp.setOperators(self.matrix, self._ksp.getOperators()[1])

    def precondition(self, operator: Operator, is_definite: bool, test: Callable[[], None]) -> None:
        """Make B and the method for the present matrix, see that they pass `test`, and warn of unread options."""
        self.weights, self.is_broken = None, False
        self._usual_size = float(norms(self._comm, np.sqrt(operator.sizes)))
        self._method.choose(is_definite)
        self._ksp.destroy()
        with self.guarded():
            self._preconditioner.set_up(self.matrix, operator, is_symmetric=is_definite)
            self._create()
            self.with_robust_methods(test)
            # Only now has every part of B been applied, and so has read its options.
            self._settings.warn_of_unread(
                [*self._method.asked, *self._preconditioner.asked],
                f"{self} does not read it. Check its spelling: 'ksp_view' lists the solver's parts and their prefixes.",
            )
        self.weights = operator.weights

    def _create(self) -> None:
        self._ksp.destroy()
        self._ksp = PETSc.KSP().create(self._comm)
        self._method.set_up(self._ksp, self._preconditioner.pc)

    def with_robust_methods(self, work: Callable[[], None]) -> None:
        """Do some work, and repeat it with GMRES if CG fails, and with flexible GMRES if that fails.

        CG needs the matrix and B to be definite, and GMRES needs B to be linear. Only trying shows either.
        """
        try:
            work()
        except IterationError as error:
            if "ksp_type" in self._method.asked or self._has_mumps:
                raise
            if self._method.name == "cg":
                self._method.name = "gmres"
                self._create()
                self.with_robust_methods(work)
            elif self._method.name == "gmres" and self._preconditioner.may_vary:
                self._method.name = "fgmres"
                self._create()
                try:
                    work()
                except IterationError:
                    raise error from None
            else:
                raise

    def with_own_method_in_reserve(self, work: Callable[[], None]) -> None:
        """Do some work, and repeat it with CG or GMRES if the user's method fails.

        If that succeeds, keep it and warn.
        """
        try:
            work()
        except IterationError as error:
            if not (asked := self._method.asked) or self._has_mumps:
                raise
            self._method.asked = {}
            try:
                work()
            except IterationError:
                self._method.asked = asked
                raise error from error.__cause__
            self._settings.set_aside(asked, f"{error.cause}. {self._method.name.upper()} has taken over")

    def cycle(self, b: Array, x: Array, transpose: bool) -> None:
        """Put B b, or Bᵀ b, into x."""
        self.cycles += 1
        self._apply(self._preconditioner.pc.applyTranspose if transpose else self._preconditioner.pc.apply, b, x)

    def run(self, b: Array, transpose: bool, reduction: float, spread: float) -> Array:
        """Iterate from zero, until the residual that the method watches has fallen by `reduction`.

        `spread` is the factor by which B may be worse here than for its own matrix.
        """
        if self._method.watches_the_error and not self._preconditioner.may_vary:
            return self._run_unscaled(b, transpose, reduction, spread)
        # Some methods, and inner ones with a ksp_atol, take a small load for zero. So all get a like size.
        size = float(norms(self._comm, b)) / self._usual_size
        scale = 2.0 ** np.frexp(size)[1]
        return scale * self._run_unscaled(b / scale, transpose, reduction, spread) if size else np.zeros(len(b), SCALAR)

    def _run_unscaled(self, b: Array, transpose: bool, reduction: float, spread: float) -> Array:
        ksp, x = self._ksp, np.zeros(len(b), SCALAR)
        ksp.setTolerances(rtol=reduction, max_it=self._method.most_iterations(spread))
        self._apply(ksp.solveTranspose if transpose else ksp.solve, b, x)
        self.cycles += ksp.its + 1
        self.iterations += ksp.its
        if ksp.reason > 0:
            return x
        # A run that met the user's tolerance within the user's limit has not failed, and another goes on from it.
        history = ksp.getConvergenceHistory() if ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT else []
        if len(history) and reduction * history[0] < ksp.norm <= self._method.enough * history[0]:
            residual = b - multiply(self.matrix, x[None], transpose=transpose)[0]
            return x + self.run(residual, transpose, reduction * history[0] / ksp.norm, spread)
        raise self.failure(f"it did not converge in {ksp.its} iterations ({_REASONS.get(ksp.reason, ksp.reason)})")

    def _apply(self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], b: Array, x: Array) -> None:
        """Call a PETSc operation on views of a load b and of its solution x, which it fills."""
        sizes, size = self.matrix.getSizes()[0], self.matrix.getBlockSize()
        arrays = np.require(b, SCALAR, ["C", "W"]), x
        load, solution = (PETSc.Vec().createWithArray(array, sizes, size, self._comm) for array in arrays)
        with temporary(load), temporary(solution):
            operation(load, solution)

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Keep the options in PETSc's database for a `with` block, and turn PETSc's errors into `IterationError`.

        Parts of a preconditioner read their options, and may fail, as late as when they are first applied.
        """
        try:
            with self._settings.in_database(self._preconditioner.options | self._method.asked):
                yield
        except (FemRomError, Warning):
            raise
        except BaseException as error:
            self._abandon()
            if not isinstance(error, PETSc.Error):
                raise
            # Its last lines are the message, after a trace of calls.
            lines = (line.partition("] ")[2] for line in str(error).splitlines()[1:])
            message = " ".join(line for line in lines if not re.match(r"\w+\(\) at ", line))
            raise self.failure(f"PETSc says: {message}") from error

    def _abandon(self) -> None:
        """Keep the KSP and B from being used again, and from being freed.

        An error within PETSc can leave them with dangling pointers, and destroying them would then end the process.
        """
        self.weights, self.is_broken = None, True
        for item in (self._ksp, self._preconditioner.pc):
            if item:
                item.incRef()

    def failure(self, why: str) -> IterationError:
        """Return the error to raise for a cause of failure. B no longer counts as tested."""
        self.weights = None
        return IterationError(
            f"{self} failed at {self._place}: {why}",
            "Use solver='direct', or give pc_* options and P that suit the problem: multigrid is for definite ones, "
            "with at most mild convection. If the matrix is singular, pass nullspace=[...].",
        )
