"""Problems whose parameters mix with position. Each gives (a, L, keywords) for `Problem`, on a mesh of size n."""

import numpy as np
import scripts
import ufl
from dolfinx import default_scalar_type, fem, mesh
from pdes import COMM, scalar_space, zero_on_boundary
from ufl import avg, conditional, div, dot, dS, ds, dx, exp, grad, inner, jump, lt, sin, sqrt

from fem_rom import Parameter


def moving_source(n):
    V, u, v, x = scalar_space(n)
    p, k = Parameter(V.mesh, "p", 0.2, 0.8), Parameter(V.mesh, "k", 0, 4)
    source = exp(-100 * ((x[0] - p) ** 2 + (x[1] - 0.4) ** 2))
    return (1 + k * x[1]) * inner(grad(u), grad(v)) * dx, inner(source, v) * dx, {"bcs": [zero_on_boundary(V)]}


def incident_wave(n):
    """Through the walls, at any frequency of a band that holds no resonance."""
    V, u, v, x = scalar_space(n)
    k, angle = Parameter(V.mesh, "k", 1, 2.5), Parameter(V.mesh, "angle", 0, 1)
    wave = ufl.cos(k * (x[0] * ufl.cos(angle) + x[1] * sin(angle)))
    return (
        (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx,
        inner(dot(grad(wave), ufl.FacetNormal(V.mesh)), v) * ds,
        {},
    )


def matched_layer(n):
    V, u, v, x = scalar_space(n)
    k = Parameter(V.mesh, "k", 8, 14)
    sx, sy = (1 + 400j * ufl.max_value(abs(x[i] - 0.5) - 0.3, 0) ** 2 / k for i in range(2))
    a = (inner(ufl.diag(ufl.as_vector([sy / sx, sx / sy])) * grad(u), grad(v)) - k**2 * sx * sy * inner(u, v)) * dx
    scatterer = conditional(lt(abs(x[0] - 0.5) + abs(x[1] - 0.5), 0.2), 1, 0)
    return a - k**2 * scatterer * inner(u, v) * dx, inner(scatterer * exp(1j * k * x[0]), v) * dx, {}


def optimal_supg(n):
    V, u, v, x = scalar_space(n)
    eps, wind, h = Parameter(V.mesh, "eps", 1e-3, 1), ufl.as_vector([1 + x[1], 0.5]), ufl.CellDiameter(V.mesh)
    speed = sqrt(dot(wind, wind))
    peclet = speed * h / (2 * eps)
    test = v + h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet) * dot(grad(v), wind)
    a = (eps * inner(grad(u), grad(v)) + inner(dot(wind, grad(u)), test)) * dx
    return a, inner(1.0, test) * dx, {"bcs": [zero_on_boundary(V)]}


def lognormal(n, modes=3):
    V, u, v, x = scalar_space(n)
    field = 0
    for j in range(modes):
        mode = fem.Function(V)
        mode.interpolate(lambda x, j=j: np.cos(np.pi * (1 + j // 2) * x[j % 2]) / (1 + j) ** 2)
        field += Parameter(V.mesh, f"y{j}", -1, 1) * mode
    return exp(field) * inner(grad(u), grad(v)) * dx, inner(x[0], v) * dx, {"bcs": [zero_on_boundary(V)]}


def hand_written_shape(n):
    V, u, v, x = scalar_space(n)
    J = ufl.Identity(2) + Parameter(V.mesh, "p", -0.4, 0.6) * grad(ufl.as_vector([0, x[1] * sin(np.pi * x[0])]))
    du, dv = (dot(grad(w), ufl.inv(J)) for w in (u, v))
    normal = ufl.cofac(J) * ufl.FacetNormal(V.mesh)
    return inner(du, dv) * ufl.det(J) * dx + sqrt(dot(normal, normal)) * inner(u, v) * ds, inner(ufl.det(J), v) * dx, {}


def interior_facets(n):
    """Weighted interior penalty, with a small diffusivity."""
    V = fem.functionspace(mesh.create_unit_square(COMM, n // 2, n // 2), ("DG", 1))
    u, v, x, normal = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    k = conditional(lt(x[1], 0.43), 1e-5, 1) / (Parameter(V.mesh, "p", 0.05, 2) + x[0])
    penalty = 20 * n * 2 * k("+") * k("-") / (k("+") + k("-"))
    a = k * inner(grad(u), grad(v)) * dx + penalty * inner(jump(u), jump(v)) * dS + n * k * inner(u, v) * ds
    return a - inner(avg(k * grad(u)), jump(v, normal)) * dS, inner(1.0, v) * dx, {}


def enclosed_flow(n):
    """Blocks, with a viscosity that does not separate."""
    a, L, bcs, V, Q = scripts.cavity_forms(Parameter)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a[0][0] = exp(Parameter(V.mesh, "b", 0, 3) * x[1]) * inner(grad(u), grad(v)) * dx + inner(div(u), div(v)) * dx
    corner = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0] + x[1], 0))
    a[1][1] = inner(fem.Constant(Q.mesh, default_scalar_type(0)) * ufl.TrialFunction(Q), ufl.TestFunction(Q)) * dx
    return a, L, {"bcs": [*bcs, fem.dirichletbc(default_scalar_type(0), corner, Q)]}


KINDS = [moving_source, incident_wave, optimal_supg, lognormal, hand_written_shape, interior_facets, enclosed_flow]
