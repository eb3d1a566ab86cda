"""Chains of two problems, beside their links built apart. Each case makes the later problem for a given `after`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from tables import header, row
from timing import race
from ufl import conditional, div, dot, dx, grad, inner, lt, sym

import fem_rom
from fem_rom import Parameter, Problem, TransientProblem
from fem_rom.api.full_order import full_order_model

type Links = tuple[Callable[[], Problem], Callable[..., Problem]]


def _potential(n: int, left: float, right: float) -> tuple[Callable[[], Problem], fem.Function]:
    """A temperature or a pressure between two walls, around two inclusions whose conductivities are parameters."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))
    u, v, x, uh = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh), fem.Function(V)
    k: Any = 1
    for i, centre in enumerate([(0.3, 0.35), (0.65, 0.7)]):
        k = conditional(
            lt((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2, 0.04), Parameter(V.mesh, f"k{i}", 0.3, 3), k
        )
    bcs = [_held(V, default_scalar_type(value), at) for at, value in enumerate((left, right))]
    return functools.partial(Problem, k * inner(grad(u), grad(v)) * dx, 0, bcs=bcs, u=uh), uh


def _held(V: fem.FunctionSpace, value: Any, at: float) -> fem.DirichletBC:
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], at)), V)


def thermal_stress(reference: float, softens: bool = False, n: int = 236) -> Links:
    """The temperature, 0 to 30 K over the reference, loads a body of two materials, and may soften it."""
    first, T = _potential(n, reference + 30, reference)
    msh = T.function_space.mesh
    W, x = fem.functionspace(msh, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(msh)
    w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
    shear = conditional(lt(x[1], 0.5), Parameter(msh, "shear", 0.5, 2), 1) * (
        ufl.exp((reference - T) / 60) if softens else 1
    )
    a = (2 * shear * inner(sym(grad(w)), sym(grad(z))) + Parameter(msh, "lame", 1, 3) * inner(div(w), div(z))) * dx
    L = inner(1e-3 * (T - reference), div(z)) * dx
    return first, functools.partial(Problem, a, L, bcs=[_held(W, np.zeros(2, default_scalar_type), 0)])


def cooled_plate(softens: bool = False, n: int = 120) -> Links:
    """A plate with a hot wall loses heat through its faces. It expands, and its modulus may fall as it warms."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V, W = fem.functionspace(msh, ("Lagrange", 2)), fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, w, z = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(W), ufl.TestFunction(W)
    T, loss, wall = fem.Function(V), Parameter(msh, "loss", 1, 9), Parameter(msh, "wall", 10, 40)
    heat = (inner(grad(u), grad(v)) + loss * inner(u, v)) * dx
    modulus = 1 + Parameter(msh, "stiffer", 0, 5) * ufl.SpatialCoordinate(msh)[0] - (0.01 * T if softens else 0)
    a, L = modulus * inner(sym(grad(w)), sym(grad(z))) * dx, inner(1e-3 * T, div(z)) * dx
    first = functools.partial(Problem, heat, inner(1, v) * dx, bcs=[_held(V, wall, 0)], u=T)
    return first, functools.partial(Problem, a, L, bcs=[_held(W, np.zeros(2, default_scalar_type), 1)])


def transport(steps: int = 0, n: int = 236) -> Links:
    """Darcy's flow carries what a source releases: in the steady state, or over some steps."""
    first, p = _potential(n, 1, 0)
    V, msh = p.function_space, p.function_space.mesh
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    diffusivity, decay = Parameter(msh, "diffusivity", 0.03, 0.1), Parameter(msh, "decay", 0, 1)
    a = (diffusivity * inner(grad(u), grad(v)) + inner(decay * u - dot(grad(p), grad(u)), v)) * dx
    L, bcs = (
        inner(ufl.exp(-50 * ((x[0] - 0.2) ** 2 + (x[1] - 0.5) ** 2)), v) * dx,
        [_held(V, default_scalar_type(0), 0)],
    )
    if not steps:
        return first, functools.partial(Problem, a, L, bcs=bcs)
    uh, old, dt = fem.Function(V), fem.Function(V), 1 / steps
    a, L = a + inner(u / dt, v) * dx, L + inner(old / dt, v) * dx
    return first, functools.partial(TransientProblem, a, L, bcs=bcs, u=uh, updates={old: uh}, dt=dt, steps=steps)


CHAINS: dict[str, tuple[Callable[[], Links], float]] = {
    "plate: heat, then stress": (cooled_plate, 1e-6),
    "the same with a modulus that is linear in the heat": (functools.partial(cooled_plate, softens=True), 1e-6),
    "inclusions: heat in kelvin, then stress": (functools.partial(thermal_stress, 293), 1e-6),
    "the same with a modulus that is exponential in it": (functools.partial(thermal_stress, 293, softens=True), 1e-4),
    "flow, then transport": (transport, 1e-4),
    "flow, then 100 steps of transport": (functools.partial(transport, 100), 1e-4),
}


def chains() -> None:
    names = "n", "tol", "r", "r apart", "error", "model.error", "first s", "later s", "chain s", "÷ the links apart"
    header("Chains, from forms to model", "case", *names)
    for name, (make, tol) in CHAINS.items():
        row(name, *chain_case(*make(), tol))


def chain_case(first: Callable[[], Problem], later: Callable[..., Problem], tol: float) -> tuple[Any, ...]:
    first().solve()  # apart, the later problem holds the solution in the middle of the box as data
    models = {}

    def build(name: str, make: Callable[[], Problem]) -> None:
        with warnings.catch_warnings(action="ignore" if name == "later" else "error"):
            models[name] = fem_rom.reduce(make(), tol=tol)

    makers = {"first": first, "later": later, "chain": lambda: later(after=[first()])}
    times = race({name: functools.partial(build, name, make) for name, make in makers.items()}, 3)
    model, problem = models["chain"], makers["chain"]()
    error = model.check(problem, full_order_model(problem).box.sample(12, np.random.default_rng(77))).max()
    ranks, ratio = (model.report.rank, models["later"].report.rank), times["chain"] / (times["first"] + times["later"])
    return model.report.size, tol, *ranks, error, model.error, *times.values(), ratio
