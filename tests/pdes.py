"""Small PDEs, and their solution by plain DOLFINx."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import curl, div, dS, ds, dx, grad, inner

from fem_rom import Parameter, Problem

COMM = MPI.COMM_WORLD
IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs the complex build")
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "ksp_error_if_not_converged": True,
}


def norm(x):
    return np.sqrt(COMM.allreduce(np.vdot(x, x).real))


def distance(x, exact):
    return norm(x - exact) / norm(exact)


def owned(u):
    dofmap = u.function_space.dofmap
    return u.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs].copy()


def plain_solve(problem, mu, a=None, L=None, bcs=None):
    """LinearProblem on the unsplit forms."""
    solver = LinearProblem(
        problem.a if a is None else a,
        problem.L if L is None else L,
        bcs=problem.bcs if bcs is None else bcs,
        petsc_options_prefix="plain_",
        petsc_options={**MUMPS, "mat_mumps_icntl_14": 200},
    )
    with problem.at(mu):
        return owned(solver.solve())


def corners_and_inside(problem, count=3):
    lower, upper = np.array(list(problem.system.parameters.values())).T
    return np.vstack([lower, upper, np.random.default_rng(5).uniform(lower, upper, (count, len(lower)))])


def unit_mesh(cell, n, comm=COMM):
    kind = getattr(mesh.CellType, cell)
    if cell == "interval":
        return mesh.create_unit_interval(comm, 3 * n)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n + 1, n, kind)
    return mesh.create_unit_cube(comm, n, n - 1, n - 1, kind)


def zero_on_boundary(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(default_scalar_type(0), dofs, V)


def scalar_space(n=8, msh=None):
    V = fem.functionspace(msh or mesh.create_unit_square(COMM, n, n), ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def reaction_diffusion(n=8, msh=None):
    V, u, v, x = scalar_space(n, msh)
    k, c = Parameter(V.mesh, "k", 1, 2), Parameter(V.mesh, "c", 0, 20)
    a = (k * inner(grad(u), grad(v)) + c * x[0] * inner(u, v)) * dx
    L = inner(1 + x[1], v) * dx
    return Problem(a, L, bcs=[zero_on_boundary(V)], parameters=[k, c], outputs={"work": L})


SPACES = {
    "P3 interval": ("interval", "Lagrange", 3, None),
    "P1 triangle": ("triangle", "Lagrange", 1, None),
    "P3 triangle": ("triangle", "Lagrange", 3, None),
    "Q2 vector": ("quadrilateral", "Lagrange", 2, (2,)),
    "P2 tetrahedron": ("tetrahedron", "Lagrange", 2, None),
    "Q1 hexahedron vector": ("hexahedron", "Lagrange", 1, (3,)),
    "DG0": ("triangle", "DG", 0, None),
    "DG1": ("triangle", "DG", 1, None),
    "Nedelec 2": ("tetrahedron", "N1curl", 2, None),
    "RT 1": ("triangle", "RT", 1, None),
    "Nedelec 1": ("triangle", "N1curl", 1, None),
    "iso interval": ("interval", "iso", 1, None),
    "iso 2": ("triangle", "iso", 2, None),
    "iso quadrilateral": ("quadrilateral", "iso", 1, (2,)),
    "iso tetrahedron": ("tetrahedron", "iso", 1, None),
}


def on_space(name, n=3, msh=None):
    """A well-posed problem on one of SPACES, whose solution depends on both parameters."""
    cell, family, degree, shape = SPACES[name]
    msh = msh or unit_mesh(cell, n)
    V = fem.functionspace(msh, basix.ufl.element(family, cell, degree, shape=shape))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    k, c = Parameter(msh, "k", 0.1, 0.3), Parameter(msh, "c", 1, 4)
    derivative = {"N1curl": curl, "RT": div}.get(family, grad)
    a = (1 + c * x[0]) * inner(u, v) * dx
    if degree:
        a += k * inner(derivative(u), derivative(v)) * dx
    if family == "DG":
        a += k * inner(ufl.jump(u), ufl.jump(v)) * dS + k * inner(u, v) * ds
    f = (
        ufl.as_vector([1 + x[(i + 1) % len(x)] ** 2 for i in range(u.ufl_shape[0])])
        if u.ufl_shape
        else 1 + x[0] * x[len(x) - 1]
    )
    return Problem(a, inner(f, v) * dx, parameters=[k, c])


def evaluate(u, points, within=None):
    """The function at (m, 3) points, by DOLFINx: shape (m, components), on every rank.

    Each value is taken in the cell of the corresponding point of `within`, if that is given.
    """
    within = points if within is None else within
    msh = u.function_space.mesh
    tree = geometry.bb_tree(msh, msh.topology.dim, padding=1e-10)
    cells = geometry.compute_colliding_cells(msh, geometry.compute_collisions_points(tree, within), within)
    found = {i: u.eval(points[i], cells.links(i)[:1]).ravel() for i in range(len(points)) if len(cells.links(i))}
    merged = {i: values for part in COMM.allgather(found) for i, values in part.items()}
    return np.array([merged[i] for i in range(len(points))])


def interior_points(msh, count, seed=0):
    points = np.zeros((count, 3))
    points[:, : msh.geometry.dim] = np.random.default_rng(seed).uniform(0.03, 0.97, (count, msh.geometry.dim))
    return points
