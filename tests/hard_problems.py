"""Small versions of problems on which one factorization is not enough."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from pdes import COMM, zero_on_boundary
from ufl import conditional, div, ds, dx, grad, inner, lt, sym

from fem_rom import Parameter, Problem


def _fixed(V, where):
    facets = mesh.locate_entities_boundary(V.mesh, 1, where)
    if not V.component():
        return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))
    W = V.collapse()[0]
    return fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological((V, W), 1, facets), V)


def rubber(n=16):
    """A rubber block under a stiffer layer, with ν up to 0.4999."""
    msh = mesh.create_rectangle(COMM, [[0, 0], [0.2, 0.1]], [2 * n, n])
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    parameters = Parameter(msh, "nu", 0.3, 0.4999), Parameter(msh, "E", 1e6, 1e8)
    nu, E = (conditional(lt(x[1], 0.05), p, layer) for p, layer in zip(parameters, (0.35, 2e9), strict=True))
    a = E / (1 + nu) * (inner(sym(grad(u)), sym(grad(v))) + nu / (1 - 2 * nu) * inner(div(u), div(v))) * dx
    L = inner(conditional(lt(0.09999, x[1]), 1e5, 0) * ufl.as_vector([0.01, -1]), v) * ds
    return Problem(a, L, bcs=[_fixed(V, lambda x: x[1] < 1e-12)], parameters=parameters)


def contrast(n=16, decades=6):
    """Two halves and an inclusion across their interface."""
    msh = mesh.create_unit_square(COMM, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    k = [Parameter(msh, f"k{i}", 10 ** (-decades / 2), 10 ** (decades / 2)) for i in range(3)]
    inside = lt(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.625)), 0.25)
    a = conditional(inside, k[2], conditional(lt(x[0], 0.5), k[0], k[1])) * inner(grad(u), grad(v)) * dx
    return Problem(a, inner(1.0, v) * dx, bcs=[zero_on_boundary(V)], parameters=k)


def random_mixed(seed, n=5, comm=MPI.COMM_WORLD):
    """Stokes flow, elasticity or optimal control in a stretched box, with random ranges and units."""
    rng = np.random.default_rng([2, seed])
    msh = mesh.create_unit_square(comm, n, n)
    x, kind = ufl.SpatialCoordinate(msh), seed % 3
    shapes = [None, None] if kind == 2 else [(2,), None]
    elements = [basix.ufl.element("P", "triangle", 2 if shape else 1, shape=shape) for shape in shapes]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    length, lowest = Parameter(msh, "length", 1, rng.uniform(2, 6)), 10 ** rng.uniform(-4, -1)
    k = Parameter(msh, "k", lowest, lowest * 10 ** rng.uniform(2, 5))
    unit = fem.Constant(msh, default_scalar_type(10 ** rng.uniform(-6, 6)))
    du, dv, dp, dq = (ufl.dot(grad(w), ufl.as_matrix([[1 / length, 0], [0, 1]])) for w in (u, v, p, q))
    material, bcs = conditional(lt(x[0] + x[1] / 2, 0.7), k, 1), [_fixed(W.sub(0), lambda x: x[1] < 1e-12)]
    p, q, dp, dq = (w / unit for w in (p, q, dp, dq))
    if kind == 2:
        a = inner(u, v) + inner(dp, dv) + inner(du, dq) - inner(p, q) / material
        L, bcs = inner(x[0] + x[1], v), [*bcs, _fixed(W.sub(1), lambda x: x[1] < 1e-12)]
    else:
        a = -inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)
        a += inner(sym(du), sym(dv)) - k * inner(p, q) if kind else material * inner(du, dv)
        L = inner(ufl.as_vector([x[1], -1]), v)
    return Problem(a * length * dx, L * length * dx, bcs=bcs, parameters=[length, k])


def unseen(problem, count=12):
    """Corners, points a tenth to a millionth of a range from them, and points spread by decades."""
    rng, (lower, upper) = np.random.default_rng(3), np.array(list(problem.system.parameters.values())).T
    shape = (count, len(lower))
    near = abs(rng.integers(0, 2, shape) - 10 ** rng.uniform(-6, -1, shape) * (rng.random(shape) < 0.7))
    unit = np.vstack([rng.integers(0, 2, shape), near])
    points = np.vstack([lower + unit * (upper - lower), lower * (upper / lower) ** rng.random(shape)])
    return np.unique(np.clip(points, lower, upper), axis=0)
