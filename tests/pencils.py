"""Small eigenproblems, and their spectra by a dense solver on matrices that plain DOLFINx has assembled."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from ufl import conditional, curl, div, dx, grad, inner, lt

from fem_rom import EigenProblem, Parameter

COMM = MPI.COMM_WORLD


def square(n):
    return mesh.create_unit_square(COMM, n, n)


def functions(msh, element):
    V = fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def held(V, where=lambda x: x[0] > -9, field=None, value=0):
    """A Dirichlet condition on a part of the boundary, for all of V or one field of it."""
    dimension, own = V.mesh.topology.dim - 1, V if field is None else V.sub(field).collapse()[0]
    facets, g = mesh.locate_entities_boundary(V.mesh, dimension, where), fem.Function(own)
    g.x.array[:] = value
    if field is None:
        return fem.dirichletbc(g, fem.locate_dofs_topological(V, dimension, facets))
    return fem.dirichletbc(g, fem.locate_dofs_topological((V.sub(field), own), dimension, facets), V.sub(field))


def membrane(n=8, count=4, **keywords):
    """The unit square with a tension across, and a density. Its eigenvalues are π² (i² + tension j²) / density."""
    V, u, v, _ = functions(msh := square(n), ("P", 2))
    tension, density = Parameter(msh, "tension", 0.5, 2), Parameter(msh, "density", 1, 3)
    a = (inner(u.dx(0), v.dx(0)) + tension * inner(u.dx(1), v.dx(1))) * dx
    return EigenProblem(a, density * inner(u, v) * dx, count=count, bcs=[held(V)], **keywords)


def patched(n=8, count=4):
    """A membrane with a stiff strip and a heavy corner, which has outputs and a derived field."""
    V, u, v, x = functions(msh := square(n), ("P", 1))
    k, heavy, w = Parameter(msh, "k", 0.5, 3), Parameter(msh, "heavy", 1, 4), fem.Function(V, name="w")
    a = conditional(lt(x[0], 0.375), k, 1) * inner(grad(u), grad(v)) * dx
    m = conditional(lt(ufl.max_value(x[0], 2 * x[1]), 0.75), heavy, 1) * inner(u, v) * dx
    quantities = {"outputs": {"volume": w * dx}, "derived": {"slope": k * grad(w)}}
    return EigenProblem(a, m, count=count, bcs=[held(V)], u=w, **quantities)


def cavity(n=6, above=0.1, count=4):
    """Maxwell's equations in a rectangle of π × π / 2 with a slab. If that is air, the eigenvalues are i² + 4 j²."""
    V, u, v, x = functions(msh := mesh.create_rectangle(COMM, [[0, 0], [np.pi, np.pi / 2]], [2 * n, n]), ("N1curl", 2))
    m = conditional(lt(x[0], np.pi / 3), Parameter(msh, "permittivity", 1, 6), 1) * inner(u, v) * dx
    return EigenProblem(inner(curl(u), curl(v)) * dx, m, count=count, above=above, bcs=[held(V)])


def stokes(n=4):
    msh, elements = square(n), [basix.ufl.element("P", "triangle", d, shape=s) for d, s in [(2, (2,)), (1, ())]]
    W, x = fem.functionspace(msh, basix.ufl.mixed_element(elements)), ufl.SpatialCoordinate(msh)
    (u, p), (v, q), constant = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    constant.sub(1).interpolate(lambda x: np.ones(x.shape[1]))
    viscosity = conditional(lt(x[0], 0.5), Parameter(msh, "viscosity", 0.5, 4), 1)
    a = (viscosity * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    return EigenProblem(a, inner(u, v) * dx, count=3, bcs=[held(W, field=0)], nullspace=[constant])


def dense_pencil(problem, mu):
    """A and M on the free unknowns, and the flags of those. It runs on one rank."""
    with problem.at(mu):
        matrices = [assemble_matrix(fem.form(form)) for form in (problem.a, problem.m)]
    free = np.ones(matrices[0].size[0], bool)
    for bc in problem.bcs:
        free[bc.dof_indices()[0]] = False
    for matrix in matrices:
        matrix.assemble()
    return *(matrix.convert("dense").getDenseArray()[free][:, free] for matrix in matrices), free


def dense_eigenvalues(problem, mu, above=-np.inf):
    """All finite eigenvalues over a value, by the QZ algorithm. A null vector of both matrices is taken out first."""
    A, M, _ = dense_pencil(problem, mu)
    kept = scipy.linalg.orth(np.hstack([A / abs(A).max(), M / abs(M).max()]), 1e-11)
    values = scipy.linalg.eigvals(*(kept.conj().T @ X @ kept for X in (A, M)))
    values = np.sort(values[abs(values) < 1e6 * abs(A).max() / abs(M).max()].real)
    return values[values > above]


def unseen(problem, count=3):
    """The box's lowest and highest corners, and some random points."""
    lower, upper = np.array([(p.lower, p.upper) for p in problem.parameters]).T
    return np.vstack([lower, upper, np.random.default_rng(4).uniform(lower, upper, (count, len(lower)))])
