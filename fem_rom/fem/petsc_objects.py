"""The PETSc objects that scripts read off a `LinearProblem`, as a record of the last `solve()`.

The solve does not use them. Each is made when it is first asked for, and each later solve refills it. They live on the
problem's lasting communicator, where petsc4py frees the dropped ones at the next assembly.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_rom.algebra.affine.matrices import SCALAR, csr_arrays, multiply, petsc_matrix, rows_times, temporary
from fem_rom.algebra.solvers.operator import EXACT
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.discretization import Discretization, Statement
from fem_rom.fem.spaces.blocks import Blocks, owned_size
from fem_rom.fem.validation.arguments import null_vectors
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, offset
from fem_rom.runtime.warn import warn


@dataclass(frozen=True, eq=False)
class SolveRecord:
    """This rank's rows of a solved system, with 1 on the Dirichlet diagonal, and how it was solved.

    Attributes:
        P: Collectively assembles the form `P`, if there is one.
        types: PETSc's names of the method and of the preconditioner.
        reason: PETSc's converged reason, which is 0 where nothing has been solved.
    """

    A: scipy.sparse.csr_array
    b: Array
    x: Array
    P: Callable[[], scipy.sparse.csr_array] | None = None
    types: tuple[str, str] = ("preonly", "lu")
    iterations: int = 0
    reason: int = 0


class PetscObjects:
    """A problem's `A`, `P_mat`, `b`, `x` and `solver`, and the solves that fill them. All use is collective."""

    def __init__(self, statement: Statement, kind: Any) -> None:
        self._blocks, self._options = statement.setting.blocks, statement.options
        self._is_nest = self._blocks.is_nested and (isinstance(kind, list | tuple) or kind == "nest")
        self._last = self._blank()

    def _blank(self) -> SolveRecord:
        blocks = self._blocks
        zeros = np.broadcast_to(SCALAR.type(0), blocks.local_size)
        return SolveRecord(scipy.sparse.csr_array((blocks.local_size, blocks.size), dtype=SCALAR), zeros, zeros)

    def solve(self, statement: Statement, point: Array) -> Array:
        """Solve a statement at a point, with any null space that the script has set on `A`, and record that."""
        blocks = self._blocks
        # A script may have destroyed some of the objects, which are then false.
        made = {name: item for name, item in vars(self).items() if isinstance(item, PETSc.Object) and item}
        if "solver" in made:
            self._review_solver()
            self.solver.setConvergedReason(0)
        if "A" in made and (null := self.A.getNullSpace()) and not len(statement.null):
            statement = replace(statement, null=null_vectors(null, blocks))
        self._last = self._blank()  # so that two matrices are not held at once
        self._last = last = _recorded(Discretization(statement, point), point)
        for name, item in made.items():  # the solver was made after its matrices
            self._refilled(name, item)
        return last.x

    @functools.cached_property
    def A(self) -> PETSc.Mat:
        return self._refilled("A", self._matrix())

    @functools.cached_property
    def P_mat(self) -> PETSc.Mat | None:
        return self._refilled("P_mat", self._matrix()) if self._options.layout.stand_in else None

    @functools.cached_property
    def b(self) -> PETSc.Vec:
        return self._refilled("b", self._vector())

    @functools.cached_property
    def x(self) -> PETSc.Vec:
        return self._refilled("x", self._vector())

    @functools.cached_property
    def solver(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._blocks.comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(self.A, self.P_mat)
        return self._refilled("solver", ksp)

    def _matrix(self) -> PETSc.Mat:
        blocks = self._blocks

        def part(rows: int, columns: int, block_size: int) -> PETSc.Mat:
            matrix = PETSc.Mat().createAIJ(((rows, None), (columns, None)), nnz=0, comm=blocks.comm)
            matrix.setBlockSize(block_size)
            return matrix

        if not self._is_nest:
            return part(
                blocks.local_size, blocks.local_size, 1 if blocks.is_nested else self._options.layout.block_size
            )
        spaces = blocks.spaces
        parts = [[part(owned_size(V), owned_size(W), V.dofmap.bs if V is W else 1) for W in spaces] for V in spaces]
        return PETSc.Mat().createNest(parts, comm=blocks.comm)

    def _vector(self) -> PETSc.Vec:
        """Make a vector with the ghosts that DOLFINx's has, and its description of the blocks."""
        blocks, spaces = self._blocks, self._blocks.spaces

        def ghosted(nodes: Array, size: int, block_size: int) -> PETSc.Vec:
            return PETSc.Vec().createGhost(nodes.astype(PETSc.IntType), (size, None), block_size, blocks.comm)

        if self._is_nest or not blocks.is_nested:
            parts = [ghosted(V.dofmap.index_map.ghosts, owned_size(V), V.dofmap.index_map_bs) for V in spaces]
            return PETSc.Vec().createNest(parts, comm=blocks.comm) if self._is_nest else parts[0]
        ghosts = [blocks.renumbered(i, _ghosts(V)) for i, V in enumerate(spaces)]
        vector = ghosted(np.concatenate(ghosts), blocks.local_size, 1)
        ends = np.cumsum([0, *map(owned_size, spaces)]), np.cumsum([blocks.local_size, *map(len, ghosts)])
        vector.setAttr("_blocks", tuple(tuple(offsets.tolist()) for offsets in ends))
        return vector

    def _refilled(self, name: str, item: Any) -> Any:
        """Put the last solve's values into the object of that name, and return it."""
        last, blocks = self._last, self._blocks
        if name == "solver":
            self._describe(item)
        elif name in ("b", "x"):
            values = getattr(last, name)
            for i, part in enumerate(item.getNestSubVecs() if self._is_nest else [item]):
                part.array_w[:] = values[blocks.owned(i)] if self._is_nest else values
                part.ghostUpdate()
            item.stateIncrease()  # or a nest would keep its earlier norm
        else:
            _refill(item, last.P() if name == "P_mat" and last.P else last.A, blocks)
        return item

    def _describe(self, ksp: PETSc.KSP) -> None:
        """Give a KSP the last solve's method and outcome. Its residual norm is the true one, ‖b - A x‖."""
        last, comm = self._last, self._blocks.comm
        ksp.setType(last.types[0])
        ksp.setTolerances(rtol=EXACT)
        ksp.getPC().setType(last.types[1])
        if last.types[0] == "preonly":
            ksp.getPC().setFactorSolverType("mumps")
        with temporary(petsc_matrix(last.A, comm)) as A:
            ksp.setResidualNorm(float(norms(comm, last.b - multiply(A, last.x[None])[0])))
        ksp.setIterationNumber(last.iterations)
        ksp.setConvergedReason(last.reason)
        self._settings = _settings_of(ksp)

    def _review_solver(self) -> None:
        """Raise if the script has given the KSP another matrix, and warn of its other changes, which have no effect."""
        if self.A and self.solver.getOperators()[0] != self.A:
            raise FemRomError("solve() assembles the form a, and cannot use the matrix given to solver.setOperators.")
        now = _settings_of(self.solver)
        if changed := [name for name in now if now[name] != self._settings[name]]:
            warn(
                f"solve() does not follow the {' and the '.join(changed)} set on problem.solver, which only reports on "
                "it. The system is solved to full accuracy. To choose how, pass solver= and petsc_options= to Problem."
            )


def _settings_of(ksp: PETSc.KSP) -> dict[str, Any]:
    return {
        "method": ksp.getType(),
        "preconditioner": (ksp.getPC().getType(), ksp.getOperators()[1].handle),
        "tolerances": ksp.getTolerances(),
        "monitor": len(ksp.getMonitor() or ()),
    }


def _recorded(discrete: Discretization, point: Array) -> SolveRecord:
    """Solve at a point, and keep the system without its factors."""
    system = discrete.system_at(point)
    with Solver(system) as solver:
        solver.factorize(point)
        before = solver.iterations  # those of the preconditioner's test
        x = solver.solution(point, may_keep=True)
        types, iterations = solver.types, 1 if solver.is_direct else solver.iterations - before
        reason = getattr(PETSc.KSP.ConvergedReason, "CONVERGED_ITS" if solver.is_direct else "CONVERGED_RTOL")
    theta, g = system.weights(point[None])
    A, b = system.matrices.summed(theta[0]), g[0] @ system.load.rows
    fixed, start, stand_in = discrete.fixed, offset(system.comm, len(x)), system.options.layout.stand_in

    def with_unit_diagonal(rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        return rows_times(1 / np.where(fixed, rows.diagonal(start), 1), rows)

    P = (lambda: with_unit_diagonal(stand_in(point))) if stand_in else None
    return SolveRecord(
        with_unit_diagonal(A), b / np.where(fixed, A.diagonal(start), 1), x, P, types, iterations, reason
    )


def _ghosts(V: Any) -> Array:
    size = V.dofmap.index_map_bs
    return (V.dofmap.index_map.ghosts[:, None] * size + np.arange(size)).ravel()


def _refill(matrix: PETSc.Mat, rows: scipy.sparse.csr_array, blocks: Blocks) -> None:
    """Give a matrix this rank's rows of the whole system, whose pattern may differ from its present one."""
    if matrix.getType() != "nest":
        matrix.setPreallocationCSR(csr_arrays(rows.sorted_indices()))
    for j, V in enumerate(blocks.spaces if matrix.getType() == "nest" else ()):
        columns = rows[:, blocks.renumbered(j, np.arange(V.dofmap.index_map.size_global * V.dofmap.index_map_bs))]
        for i in range(len(blocks)):
            _refill(matrix.getNestSubMatrix(i, j), columns[blocks.owned(i)], blocks)
    matrix.assemble()
