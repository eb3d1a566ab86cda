"""Small three-dimensional problems, for any solver."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matrix_problems import Case
from pdes import COMM
from ufl import conditional, div, dot, dx, grad, inner, lt, sym

from fem_rom import Parameter, Problem


def bar(n, shape=None):
    """A space on a 2 × 1 × 1 bar, its arguments and position, and the condition that holds one end."""
    msh = mesh.create_box(COMM, [[0, 0, 0], [2, 1, 1]], [2 * n, n, n])
    V = fem.functionspace(msh, ("Lagrange", 1, shape))
    end = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12)
    bc = fem.dirichletbc(np.zeros(shape or (), default_scalar_type), end, V)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), [bc]


def diffusion(n=8, lower=0.1, sign=1, **keywords):
    V, u, v, x, bcs = bar(n)
    k = conditional(lt(x[0], 1), *(Parameter(V.mesh, name, lower, 1) for name in "kc"))
    return Problem(sign * k * inner(grad(u), grad(v)) * dx, inner(1 + x[1], v) * dx, bcs=bcs, **keywords)


def convection(n=8, speed=8, **keywords):
    V, u, v, x, bcs = bar(n)
    wind = Parameter(V.mesh, "speed", 0, speed) * ufl.as_vector([1, 0.3, 0])
    a = (inner(grad(u), grad(v)) + inner(dot(wind, grad(u)), v)) * dx
    return Problem(a, inner(1 + x[1], v) * dx, bcs=bcs, **keywords)


def elasticity(n=5, **keywords):
    V, u, v, x, bcs = bar(n, (3,))
    E, nu = conditional(lt(x[2], 0.5), Parameter(V.mesh, "E", 1, 10), 3), Parameter(V.mesh, "nu", 0.2, 0.4)
    a = E / (1 + nu) * (inner(sym(grad(u)), sym(grad(v))) + nu / (1 - 2 * nu) * inner(div(u), div(v))) * dx
    return Problem(a, inner(ufl.as_vector([0, 0.3, -1]), v) * dx, bcs=bcs, **keywords)


def lattice(m, shift=(0, 10), hidden=0, wind=0):
    """Finite differences on m³ points, for -Δu + shift u. `hidden` lowers the diagonal in a third of the cube."""
    line = sp.diags_array([-1.0 - wind, 2, -1 + wind], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
    place = np.linspace(0, 1, m**3)
    laplace = sp.kronsum(sp.kronsum(line, line), line) - sp.diags_array(1.0 * hidden * (place < 1 / 3))
    terms = [(1, sp.csr_array(laplace)), (lambda mu: mu["shift"], sp.eye_array(m**3, format="csr"))]
    return Case(terms, [(1, 1 + place)], {"shift": shift})
