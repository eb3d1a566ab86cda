"""The forms and keywords of problems with outputs and derived fields of every kind."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from pdes import IS_COMPLEX, unit_mesh, zero_on_boundary
from ufl import conditional, div, dS, ds, dx, grad, inner, lt, sym

from fem_rom import Parameter, piecewise

DAMPING = 1 + 0.5j if IS_COMPLEX else 1.0


def heat():
    msh = unit_mesh("triangle", 5)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x, uh = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), fem.Function(V)
    k, c = Parameter(msh, "k", 0.2, 5), Parameter(msh, "c", 0, 3)
    f = fem.Function(fem.functionspace(msh, ("Lagrange", 3)))
    f.interpolate(lambda x: 1 + x[0] ** 3 * x[1])
    kappa = conditional(lt(x[0], 0.5), k, 1)
    a = (kappa * inner(grad(u), grad(v)) + DAMPING * c * inner(u, v)) * dx
    outputs = {
        "energy": kappa * inner(grad(uh), grad(uh)) * dx,
        "misfit": (uh - f) ** 2 * dx + ufl.exp(c) * abs(uh) ** 2 * dx(degree=2),
        "affine": c * (ufl.real(uh) - 2) * dx + inner(f, uh.dx(0)) * ds,
        "jumps": ufl.jump(grad(uh), ufl.FacetNormal(msh)) ** 2 * dS,
        "window": ufl.exp(-k * x[0] * x[1]) * (uh + 1) ** 2 * dx,
    }
    derived = {
        "flux": -kappa * grad(uh),
        "odd": ufl.sin(k * x[0]) * uh**3 + f.dx(0) * div(grad(uh)) * ufl.CellDiameter(msh),
        "warm": uh + c,
    }
    return a, inner(f, v) * dx, {"u": uh, "bcs": [zero_on_boundary(V)], "outputs": outputs, "derived": derived}


def solid(cell="hexahedron"):
    msh = unit_mesh(cell, 3)
    msh.geometry.x[:, 0] += 0.2 * np.sin(np.pi * msh.geometry.x[:, 0]) * msh.geometry.x[:, 1] ** 2
    d = msh.geometry.dim
    V = fem.functionspace(msh, ("Lagrange", 1, (d,)))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    cells = np.arange(msh.topology.index_map(d).size_local, dtype=np.int32)
    tags = mesh.meshtags(msh, d, cells, (mesh.compute_midpoints(msh, d, cells)[:, 0] > 0.6).astype(np.int32))
    E, nu = piecewise(msh, tags, {0: 2e11, 1: Parameter(msh, "E", 1e10, 1e11)}), Parameter(msh, "nu", 0.1, 0.4)

    def stress(w):
        return E / (1 + nu) * (sym(grad(w)) + nu / (1 - 2 * nu) * div(w) * ufl.Identity(d))

    s = ufl.dev(stress(uh))
    clamp = fem.dirichletbc(np.zeros(d, default_scalar_type), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    derived = {"stress": stress(uh), "von_mises": ufl.sqrt(1.5 * inner(s, s)), "bending": uh[0].dx(0).dx(1)}
    outputs = {"energy": inner(stress(uh), grad(uh)) * dx, "sag": uh.sub(1) * ds}
    more = {"u": uh, "bcs": [clamp], "outputs": outputs, "derived": derived}
    return inner(stress(u), grad(v)) * dx, inner(1e5, v[1]) * dx, more


def moving_darcy():
    msh = unit_mesh("triangle", 4)
    elements = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W, x = fem.functionspace(msh, basix.ufl.mixed_element(elements)), ufl.SpatialCoordinate(msh)
    (q, p), (r, s), wh = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    bulge, k = Parameter(msh, "bulge", 0, 0.3), Parameter(msh, "k", 1, 2)
    qh, ph = wh.split()
    return (
        (inner(q / k, r) - inner(p, div(r)) - inner(div(q), s)) * dx,
        inner(-1 - x[0], s) * dx,
        {
            "u": wh,
            "displacement": bulge * ufl.as_vector([0, x[1] * x[0] * (1 - x[0])]),
            "outputs": {"area": 1 * dx(msh), "power": inner(qh, qh) * dx + ph * qh[0] * dx},
            "derived": {"source": div(qh) * x[1], "carried": ph * qh},
        },
    )


def blocks():
    msh = unit_mesh("triangle", 3)
    V, Q = fem.functionspace(msh, basix.ufl.element("iso", "triangle", 1)), fem.functionspace(msh, ("Lagrange", 1))
    u, p, v, q = ufl.TrialFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    uh, ph, k, g = fem.Function(V), fem.Function(Q), Parameter(msh, "k", 0.1, 1), fem.Function(Q)
    g.interpolate(lambda x: x[0] + x[1] ** 2)
    a = [[(k * inner(grad(u), grad(v)) + inner(u, v)) * dx, None], [inner(1e-6 * u, q) * dx, inner(p, q) * dx]]
    more = {"u": [uh, ph], "outputs": {"both": inner(ph, uh) * dx}, "derived": {"mixed": g * ph * grad(uh)}}
    return a, [inner(g, v) * dx, None], more
