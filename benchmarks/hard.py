"""Problems as engineers pose them, on which one factorization is not enough."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from cases import zero_on_boundary
from dolfinx import default_scalar_type, fem, mesh
from ufl import conditional, curl, div, dot, ds, dx, grad, inner, lt, sym

from fem_rom import Parameter, Problem, problems


def _space(msh: mesh.Mesh, element: Any) -> tuple[Any, ...]:
    V = fem.functionspace(msh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def _square(n: int, degree: int = 1) -> tuple[Any, ...]:
    return _space(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", degree))


def _zero_where(V: fem.FunctionSpace, where: Callable[[Any], Any]) -> fem.DirichletBC:
    return fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, where))


def rubber(n: int = 56) -> Problem:
    """A rubber block under a stiffer layer, with ν up to 0.4999."""
    V, u, v, x = _space(mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.2, 0.1]], [2 * n, n]), ("Lagrange", 2, (2,)))
    parameters = Parameter(V.mesh, "nu", 0.3, 0.4999), Parameter(V.mesh, "E", 1e6, 1e8)
    nu, E = (conditional(lt(x[1], 0.05), p, layer) for p, layer in zip(parameters, (0.35, 2e9), strict=True))
    a = E / (1 + nu) * (inner(sym(grad(u)), sym(grad(v))) + nu / (1 - 2 * nu) * inner(div(u), div(v))) * dx
    L = inner(conditional(lt(0.09999, x[1]), 1e5, 0) * ufl.as_vector([0.01, -1]), v) * ds
    return Problem(a, L, bcs=[_zero_where(V, lambda x: x[1] < 1e-12)], parameters=parameters)


def contrast(n: int = 220) -> Problem:
    """Three conductivities over four decades: two halves, and an inclusion across their interface."""
    V, u, v, x = _square(n)
    k = [Parameter(V.mesh, f"k{i}", 1e-2, 1e2) for i in range(3)]
    inside = lt(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.625)), 0.25)
    a = conditional(inside, k[2], conditional(lt(x[0], 0.5), k[0], k[1])) * inner(grad(u), grad(v)) * dx
    return Problem(a, inner(1.0, v) * dx, bcs=[_zero_where(V, lambda x: x[0] * x[1] < 1e-12)], parameters=k)


def random_field(n: int = 220, modes: int = 20) -> Problem:
    """A conductivity of 1 plus cosine modes, whose amplitudes fall as 1/j² and sum to 0.9."""
    V, u, v, _ = _square(n)
    waves = sorted(np.ndindex(9, 9), key=lambda w: w[0] ** 2 + w[1] ** 2)[1 : modes + 1]
    sizes, y = np.arange(1.0, modes + 1) ** -2, [Parameter(V.mesh, f"y{j}", -1, 1) for j in range(modes)]
    cells, kappa = fem.functionspace(V.mesh, ("DG", 0)), 1
    centres = np.pi * cells.tabulate_dof_coordinates()[:, :2]
    for parameter, wave, size in zip(y, waves, 0.9 * sizes / sizes.sum(), strict=True):
        mode = fem.Function(cells)
        mode.x.array[:] = size * np.cos(centres * wave).prod(axis=1)
        kappa += parameter * mode
    return Problem(kappa * inner(grad(u), grad(v)) * dx, inner(1.0, v) * dx, bcs=[zero_on_boundary(V)], parameters=y)


def plume(n: int = 220) -> Problem:
    """A plume in a wind of any direction, with SUPG."""
    V, u, v, x = _square(n)
    angle, peclet = Parameter(V.mesh, "angle", 0, 2 * np.pi), Parameter(V.mesh, "peclet", 100, 300)
    wind = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    test = v + 0.5 / n * dot(grad(v), wind)
    a = (inner(grad(u), grad(v)) / peclet + inner(dot(wind, grad(u)), test)) * dx
    source = ufl.exp(-400 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    return Problem(a, inner(source, test) * dx, bcs=[zero_on_boundary(V)], parameters=[angle, peclet])


def eddy_currents(n: int = 14) -> Problem:
    """A metal cube in a coil's field, from 1 Hz to 100 kHz. A conductivity of 1 S/m in the air regularizes it."""
    V, u, v, x = _space(mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [0.1] * 3], [n] * 3), ("N1curl", 1))
    f, sigma = Parameter(V.mesh, "f", 1, 1e5), Parameter(V.mesh, "sigma", 1e6, 6e7)
    metal = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    metal.interpolate(lambda x: abs(x - 0.05).max(axis=0) < 0.025)
    a = (inner(curl(u), curl(v)) / (4e-7 * np.pi) + 2j * np.pi * f * (1 + sigma * metal) * inner(u, v)) * dx
    V.mesh.topology.create_connectivity(2, 3)
    walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(V.mesh.topology))
    L = inner(1e7 * ufl.as_vector([0.05 - x[1], x[0] - 0.05, 0]), v) * dx
    return Problem(a, L, bcs=[fem.dirichletbc(fem.Function(V), walls)], parameters=[f, sigma])


def acoustics(n: int = 110) -> Problem:
    """A source in a square room with impedance walls, for wavenumbers from 5 to 50."""
    V, u, v, x = _square(n, 2)
    k, beta = Parameter(V.mesh, "k", 5, 50), Parameter(V.mesh, "beta", 0.1, 1)
    a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx - 1j * k * beta * inner(u, v) * ds
    source = ufl.exp(-1000 * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2))
    return Problem(a, inner(source, v) * dx, parameters=[k, beta])


IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
# Each with its tolerance. The complex build runs those that need it, and the real build the others.
HARD: dict[str, tuple[Callable[[], Problem], float]] = (
    {
        "damped vibration": (lambda: problems.DampedVibration(28), 1e-5),
        "eddy currents": (eddy_currents, 1e-5),
        "acoustics": (acoustics, 1e-4),
    }
    if IS_COMPLEX
    else {
        "thin plate": (lambda: problems.ThinPlate(64), 1e-4),
        "rubber": (rubber, 1e-6),
        "contrast": (contrast, 1e-6),
        "random field": (random_field, 1e-4),
        "plume": (plume, 1e-3),
    }
)
