"""The benchmark's problems, and its unit of cost."""

import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, exp, grad, inner

from fem_rom import Parameter, Problem, problems
from fem_rom.problems._boundary import zero_on_boundary


class PointSource(Problem):
    """Helmholtz between its first two resonances, with a point-like source."""

    def __init__(self, n: int = 335) -> None:
        msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        k, c = Parameter(msh, "k", 5, 6.5), Parameter(msh, "c", 0, 4)
        a = (inner(grad(u), grad(v)) - (k**2 + c * x[1]) * inner(u, v)) * dx
        L = inner(exp(-400 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2)), v) * dx
        super().__init__(a, L, bcs=[zero_on_boundary(V)], parameters=[k, c])


class Cube(Problem):
    """Three-dimensional diffusion through four columns of different conductivity."""

    def __init__(self, n: int = 46) -> None:
        msh = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        k = [Parameter(msh, f"k{i}", 0.1, 1) for i in range(4)]
        front, back = (ufl.conditional(ufl.lt(x[0], 0.5), k[i], k[i + 1]) for i in (0, 2))
        a = ufl.conditional(ufl.lt(x[1], 0.5), front, back) * inner(grad(u), grad(v)) * dx
        super().__init__(a, inner(1.0, v) * dx, bcs=[zero_on_boundary(V)], parameters=k)


class NoPencil(Problem):
    """Three coefficients that vary independently along t."""

    def __init__(self, n: int = 335) -> None:
        msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        V = fem.functionspace(msh, ("Lagrange", 1))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        t = Parameter(msh, "t", 1, 2)
        a = (exp(t / 4) * inner(grad(u), grad(v)) + 3 * ufl.sin(t) * inner(u.dx(0), v) - t**3 * x[1] * inner(u, v)) * dx
        super().__init__(a, inner(1.0, v) * dx, bcs=[zero_on_boundary(V)], parameters=[t])


CASES: dict[str, Callable[[], Problem]] = {
    "Helmholtz 1": problems.Helmholtz1,
    "Helmholtz 2": problems.Helmholtz2,
    "point source": PointSource,
    "thermal block": lambda: problems.ThermalBlock(336),
    "3D columns": Cube,
}


def timed[T](work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The least wall time of several runs, and the last result."""
    times = []
    for _ in range(repeats):
        MPI.COMM_WORLD.barrier()
        start = time.perf_counter()
        result = work()
        MPI.COMM_WORLD.barrier()
        times.append(time.perf_counter() - start)
    return min(times), result


def petsc_terms(problem: Problem) -> list[PETSc.Mat]:
    """The problem's matrices on one sparsity pattern, so that PETSc adds them at its fastest."""
    matrices = problem.system._matrices
    pattern = matrices.pattern
    result = []
    for rows in matrices.rows:
        csr = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType), 0 * pattern.data)
        matrix = PETSc.Mat().createAIJ((pattern.shape, pattern.shape), csr=csr, comm=matrices.comm)
        matrix.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        matrix.assemble()
        result.append(matrix)
    return result


class DirectSolver:
    """Plain PETSc, with none of fem_rom's checks: form A(mu), factorize with the analysis reused, solve.

    Args:
        kind, ordering: PETSc's "lu" or "cholesky", and MUMPS's ICNTL(7).
    """

    def __init__(self, problem: Problem, kind: str, ordering: int) -> None:
        self.system, self.terms = problem.system, petsc_terms(problem)
        self.matrix = self.terms[0].copy()
        self.pc = PETSc.PC().create(self.system.comm)
        self.pc.setOperators(self.matrix)
        self.pc.setType(kind)
        self.pc.setFactorSolverType("mumps")
        self.pc.setFactorSetUpSolverType()
        self.pc.getFactorMatrix().setMumpsIcntl(7, ordering)

    def __call__(self, point: Any) -> Any:
        theta, g = self.system._weights(np.array([point]))
        self.matrix.zeroEntries()
        for weight, term in zip(theta[0], self.terms, strict=True):
            self.matrix.axpy(weight, term, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        x, b = self.matrix.createVecs()
        b.array[:] = g[0] @ self.system._load.rows
        self.pc.setUp()
        self.pc.apply(b, x)
        return x.array


def direct_solve_time(problem: Problem, kind: str, orderings: tuple[int, ...] = (0, 5), repeats: int = 3) -> float:
    """The time of a direct solve with the faster of the AMD and METIS orderings."""
    times, centre = [], problem.system._box.centre
    for ordering in orderings:
        solver = DirectSolver(problem, kind, ordering)
        solver(centre)
        times.append(timed(lambda solver=solver: solver(centre), repeats)[0])  # type: ignore[misc]
        solver.pc.destroy()
    return min(times)
