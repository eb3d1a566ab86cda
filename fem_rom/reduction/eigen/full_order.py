"""The full-order pencils that a build factorizes, and their solvers."""

import contextlib
from typing import Any, Self

from fem_rom.algebra.eigen.pencil import AffinePencil
from fem_rom.algebra.eigen.shifts import PencilAtPoint
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.reduction.report import solver_report
from fem_rom.runtime.arrays import Array


class FullOrderPencils:
    """A source of the pencil at any point. Leaving it as a context frees its solvers. Its methods are collective.

    Interpolating the coefficients moves a rigid motion's eigenvalue off zero, and perhaps over `above`. So where there
    are such zeros, eigenvalues are counted and found on the exact forms.
    """

    def __init__(self, pencil: AffinePencil) -> None:
        self.pencil, self._needs_exact = pencil, False
        self._lasting, self._latest = contextlib.ExitStack(), contextlib.ExitStack()
        self._solvers = [self._lasting.enter_context(Solver(pencil))]
        self._exact: PencilAtPoint | None = None
        self._work = {"factorizations": 0, "solves": 0}  # of the solvers of exact pencils

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._latest.close()
        self._lasting.close()

    def affine(self, point: Array) -> PencilAtPoint:
        """Return the affine pencil at a point. All of these share one solver."""
        return PencilAtPoint(self.pencil, self._solvers[0], point)

    def with_own_solver(self, point: Array) -> PencilAtPoint:
        """Return the affine pencil at a point, with a solver that nothing else moves."""
        self._solvers.append(self._lasting.enter_context(Solver(self.pencil)))
        return PencilAtPoint(self.pencil, self._solvers[-1], point)

    def to_solve(self, point: Array) -> PencilAtPoint:
        """Return the pencil whose eigenvalues are to be counted or found at a point. It is valid until the next."""
        if not self._needs_exact:
            return self.affine(point)
        if self._exact is None or (self._exact.point != point).any():
            self._latest.close()
            solver = self._latest.enter_context(Solver(exact := self.pencil.exact_at(point)))
            self._latest.callback(self._note_work, solver)
            self._exact = PencilAtPoint(exact, solver, point)
        return self._exact

    def _note_work(self, solver: Solver) -> None:
        self._work = {name: count + getattr(solver, name) for name, count in self._work.items()}

    def rounding_of_zeros(self, point: Array) -> float:
        """Return how far rounding moves the zero eigenvalues that `above` leaves out at a point; or 0 for none."""
        if (above := self.pencil.wanted.above) is None or above < 0:
            return 0.0
        self._needs_exact = bool(self.pencil.eim)
        rounding = self.to_solve(point).regular(0.0, 1)
        if not rounding:
            self._needs_exact = False
            self._latest.close()
        return rounding

    def report(self) -> dict[str, Any]:
        """Return the report's entries for the work of all solvers, once they have been freed."""
        report = solver_report(*self._solvers)
        return report | {name: report[name] + count for name, count in self._work.items()}
