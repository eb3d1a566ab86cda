"""The factorized Jacobians of a nonlinear problem. A few are kept, to precondition the problem at other points."""

import contextlib
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_rom.algebra.affine.graph import Graph
from fem_rom.algebra.affine.matrices import SCALAR, Matrices, Rows, multiply, petsc_matrix, temporary
from fem_rom.algebra.affine.system import AffineSystem, AffineVector
from fem_rom.algebra.nonlinear.patterns import DirichletEntries, has_pattern, pattern_of
from fem_rom.algebra.nonlinear.residual import Residual
from fem_rom.algebra.solvers.choice import Choice, chosen
from fem_rom.algebra.solvers.operator import FINE
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.errors import FemRomError, IterationError, SingularError
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import offset, total


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The inverse of the Jacobian at a `point` and a state `x`. Calling it is collective.

    The matrix has lost its Dirichlet rows and columns, so that a symmetric one stays so.

    Attributes:
        source: It holds the factors. If it has given them up since, a call has it compute them again.
        coupling: The lost columns, but for the Dirichlet rows.
        diagonal: The entry of each Dirichlet row, and 0 for the others.
        sign: That of the determinant, or 0 with an iterative solver.
    """

    point: Array
    x: Array
    source: "Jacobians"
    coupling: Rows
    diagonal: Array
    sign: float

    @property
    def solver(self) -> Solver:
        """The solver with this Jacobian's factors, until the source factorizes another one. Its use is collective."""
        return self.source.solver_of(self)

    def __call__(self, residuals: Array, accuracy: float = FINE) -> Array:
        """Solve for one residual or a (k, n) block, whose Dirichlet rows hold x less its value. A failure gives NaN."""
        loads, solver = np.atleast_2d(residuals), self.solver
        whole, on_boundary = total(solver.comm, [loads.sum(), np.count_nonzero(loads[:, self.diagonal != 0])])
        if np.isfinite(whole):
            if on_boundary:
                with temporary(petsc_matrix(self.coupling, solver.comm)) as coupling:
                    loads = np.where(self.diagonal, self.diagonal * loads, loads - multiply(coupling, loads))
            with contextlib.suppress(SingularError):
                return solver.solve(loads, accuracy).real.reshape(residuals.shape)
        return np.full(residuals.shape, np.nan)


class Jacobians:
    """A source of factorized Jacobians. Its methods are collective, and leaving it as a context frees its solvers.

    Args:
        most: The number of Jacobians that are kept. A new one takes the solver of the oldest, and so MUMPS's analysis.

    Attributes:
        kept: The Jacobians whose factors are still there, the oldest first. One that is taken out is never displaced.
        name: The kind of the last solver that was freed, in words.
        failure: Why the last Jacobian that could not be factorized could not.
    """

    def __init__(self, residual: Residual, most: int = 1) -> None:
        self._residual, self._comm, self._most = residual, residual.unknowns.comm, most
        self.kept: list[Jacobian] = []
        self._solvers: dict[Jacobian, Solver] = {}
        self._choice: Choice | None = None
        self._graph: Graph | None = None
        self._entries: DirichletEntries | None = None
        self._entry, self._past_work = 0.0, np.zeros(2, int)
        self.name = ""
        self.failure: FemRomError | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kept.clear()
        while self._solvers:
            self._free(self._solvers.popitem()[1])

    def _free(self, solver: Solver) -> None:
        self._past_work += solver.factorizations, solver.solves
        self.name = str(solver)
        solver.__exit__()

    @property
    def work(self) -> dict[str, int]:
        """The factorizations and the solves so far, as a report lists them."""
        counts = sum((np.array([s.factorizations, s.solves]) for s in self._solvers.values()), self._past_work)
        return dict(zip(("factorizations", "solves"), counts.tolist(), strict=True))

    def at(self, point: Array, x: Array) -> Jacobian | None:
        """Factorize the Jacobian, or return None if it is singular or not finite."""
        for assembled in self._residual.jacobians(point, x):
            rows, coupling = self._constrained(assembled)
            if not np.isfinite(total(self._comm, rows.data.sum())):
                self.failure = FemRomError("The Jacobian holds NaN or an infinity.")
                continue
            solver = self._solver_for(rows, self._displaced(point))
            try:
                solver.factorize_rows(point, rows)
            except FemRomError as error:
                self.failure = error
                self._free(solver)
                if isinstance(error, SingularError | IterationError):
                    continue
                raise
            jacobian = Jacobian(point, x, self, coupling, self._entry * self._residual.fixed, solver.sign)
            self.kept.append(jacobian)
            self._solvers[jacobian] = solver
            return jacobian
        return None

    def solver_of(self, jacobian: Jacobian) -> Solver:
        """Return the solver that has a Jacobian's factors, after computing them again if they were displaced."""
        if jacobian not in self._solvers:
            if (again := self.at(jacobian.point, jacobian.x)) is None:
                raise self.failure or FemRomError("A Jacobian could not be factorized again.")
            self.kept[-1], self._solvers[jacobian] = jacobian, self._solvers.pop(again)
        return self._solvers[jacobian]

    def _displaced(self, point: Array) -> Solver | None:
        """Give up the last Jacobian if it is from the same point, or else the oldest if there is no room."""
        if self.kept and np.array_equal(self.kept[-1].point, point):
            return self._solvers.pop(self.kept.pop())
        return self._solvers.pop(self.kept.pop(0)) if len(self.kept) >= self._most else None

    def _constrained(self, rows: Rows) -> tuple[Rows, Rows]:
        """Build the conditions into a matrix. Also return the columns that it loses."""
        fixed, ties, comm = self._residual.fixed, self._residual.ties, self._comm
        rows = ties.matrix(rows) + ties.penalty([rows]) if ties else rows
        rows.sort_indices()
        if not self._entry:  # it has the sign and the size of the others, so that a definite matrix stays so
            diagonal = np.nan_to_num(rows.diagonal(offset(comm, len(fixed))).real, posinf=0, neginf=0)
            self._entry = float(total(comm, diagonal.sum())) / self._residual.unknowns.size or 1.0
        if self._entries is None or not has_pattern(rows, self._entries.pattern, comm):
            self._entries = DirichletEntries(rows, fixed, comm)
        return self._entries.constrained(rows, self._entry), self._entries.lost_columns(rows)

    def _solver_for(self, rows: Rows, old: Solver | None) -> Solver:
        """Return the old solver if its analysis holds for this matrix, and otherwise a new one."""
        residual, fits = self._residual, old and old.is_direct and has_pattern(rows, old.matrices.pattern, self._comm)
        if old and fits and not old.symmetric:
            return old
        matrices = Matrices([rows], self._comm)
        if old:
            if fits and matrices.symmetric[0]:
                return old
            self._choice = old.choice  # which may have fallen back on MUMPS
            self._free(old)
        matrices.pattern = pattern_of(rows)  # an entry that is zero now may not be so in the next Jacobian
        matrices.graph = self._graph = self._graph or matrices.graph  # which chooses the ordering, and changes little
        box, options = residual.box, residual.options
        options = replace(options, is_jacobian=True)
        load = AffineVector(Coefficients([], box), np.zeros((0, rows.shape[0]), SCALAR))
        system = AffineSystem(box, residual.unknowns, Coefficients([ONE], box), matrices, load, {}, options)
        system = replace(system, null=residual.null)
        self._choice = self._choice or chosen(system)
        return Solver(system, self._choice)
