"""Eigenproblems, beside a plain script that assembles the forms and calls SLEPc at each point."""

import functools
import math
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from cases import test_points, zero_on_boundary
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from slepc4py import SLEPc
from tables import header, row
from timing import query_times, timed
from ufl import conditional, curl, div, dx, grad, inner, lt, sym

import fem_rom
from fem_rom import EigenProblem, Parameter

TOL = 1e-4


def trial_and_test(msh: mesh.Mesh, element: Any) -> tuple[Any, ...]:
    V = fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def elastic(u: Any, v: Any, young: Any, poisson: Any) -> Any:
    shear, bulk = young / (1 + poisson), young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    return (shear * inner(sym(grad(u)), sym(grad(v))) + bulk * div(u) * div(v)) * dx


def membrane() -> tuple[EigenProblem, float]:
    """Ten modes of a square with unequal tensions and a heavy middle. Each problem comes with the script's shift."""
    V, u, v, x = trial_and_test(msh := mesh.create_unit_square(MPI.COMM_WORLD, 220, 220), ("P", 1))
    tension, weight = Parameter(msh, "tension", 0.5, 2), Parameter(msh, "weight", 1, 6)
    density = conditional(lt((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2, 0.05), weight, 1)
    a = (u.dx(0) * v.dx(0) + tension * u.dx(1) * v.dx(1)) * dx
    return EigenProblem(a, density * u * v * dx, count=10, bcs=[zero_on_boundary(V)]), 0.0


def cantilever() -> tuple[EigenProblem, float]:
    """Eight modes of a solid bar whose outer half is of another material."""
    msh = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [0.4, 0.05, 0.03]], [40, 6, 4])
    V, u, v, x = trial_and_test(msh, ("P", 2, (3,)))
    young, density = Parameter(msh, "young", 1e10, 4e11), Parameter(msh, "density", 1e3, 2e4)
    a = elastic(u, v, conditional(lt(x[0], 0.2), 7e10, young), Parameter(msh, "poisson", 0.2, 0.4))
    m = conditional(lt(x[0], 0.2), 2700, density) * inner(u, v) * dx
    root = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    return EigenProblem(a, m, count=8, bcs=[root]), 0.0


def free_sheet() -> tuple[EigenProblem, float]:
    """Three rigid and six elastic modes of a sheet with a seam, whose stiffness spans two decades."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [100, 50])
    _, u, v, x = trial_and_test(msh, ("P", 2, (2,)))
    young = conditional(lt(abs(x[0] - 0.7), 0.1), Parameter(msh, "seam", 0.1, 10), 1)
    return EigenProblem(elastic(u, v, young, Parameter(msh, "poisson", 0.1, 0.45)), inner(u, v) * dx, count=9), -0.1


def cavity() -> tuple[EigenProblem, float]:
    """Five modes of Maxwell's equations over their zeros, with a dielectric in one corner."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [3, 2.5]], [60, 60])
    V, u, v, x = trial_and_test(msh, ("N1curl", 2))
    m = conditional(lt(ufl.max_value(*x), 1), Parameter(msh, "permittivity", 1, 4), 1) * inner(u, v) * dx
    msh.topology.create_connectivity(1, 2)
    wall = fem.dirichletbc(
        fem.Function(V), fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    )
    return EigenProblem(inner(curl(u), curl(v)) * dx, m, count=5, above=0, bcs=[wall]), 3.0


PENCILS: dict[str, Callable[[], tuple[EigenProblem, float]]] = {
    f.__name__: f for f in (membrane, cantilever, free_sheet, cavity)
}


def plain_solve(problem: EigenProblem, forms: Any, mu: Any, count: int, shift: float) -> Any:
    """The `count` lowest eigenvalues, by SLEPc's Krylov-Schur method with MUMPS LDLᵀ.

    It seeks three more than that, since some of those nearest the shift may be repeated or unwanted.
    """
    with problem.at(mu):
        whole = [assemble_matrix(form) for form in forms]
    free, matrices = np.ones(whole[0].size[0], bool), []
    for bc in problem.bcs:
        free[bc.dof_indices()[0]] = False
    for matrix in whole:
        matrix.assemble()
        rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1])[free][:, free]
        matrices.append(PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data)))
    solver = SLEPc.EPS().create()
    solver.setOperators(*matrices)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count + 3)
    solver.setTarget(shift)
    solver.getST().setType("sinvert")
    factors = solver.getST().getKSP().getPC()
    factors.setType("cholesky")
    factors.setFactorSolverType("mumps")
    solver.solve()
    values = np.sort([solver.getEigenvalue(i).real for i in range(solver.getConverged())])
    return values[(values > 1e-6) | (shift <= 0)][:count]


def eigenmodes() -> None:
    names = "n", "modes", "r", "model.error", "error", "of eigenvalues", "SLEPc s", "build s", "÷ SLEPc", "query ms"
    header("Eigenproblems", "case", *names, "queries to pay")
    for name, make in PENCILS.items():
        problem, shift = make()
        cost, model = timed(functools.partial(fem_rom.reduce, problem, tol=TOL))
        points, forms = test_points(problem), fem.form([problem.a, problem.m])
        ours = model.eigenvalues(points)
        solves = [timed(functools.partial(plain_solve, problem, forms, mu, ours.shape[1], shift)) for mu in points]
        unit, exact = float(np.median([seconds for seconds, _ in solves])), np.array([values for _, values in solves])
        of_values = (abs(ours - exact) / np.maximum(abs(exact), 1e-3 * exact[:, -1:])).max()
        query, error = query_times({0: model.eigenvalues}, points)[0], model.check(problem, points).max()
        sizes = model.report.size, ours.shape[1], model.report.rank
        row(
            name,
            *sizes,
            model.error,
            error,
            of_values,
            unit,
            cost,
            cost / unit,
            1e3 * query,
            math.ceil(cost / (unit - query)),
        )
