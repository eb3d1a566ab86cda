"""Time loops with inputs on a rod, which share most of their integrals. Each model is built once."""

import functools

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import fem_rom

DT, STEPS, TOL = 0.05, 20, 1e-5
SENSORS = np.array([[0.25], [0.5], [1.0]])
LINEAR = ["heat", "loaded", "bdf2", "crank", "wave", "newmark", "mixed", "viscous", "insulated", "fixed", "undriven"]
LINEAR += ["complex"] * (np.dtype(default_scalar_type).kind == "c")
KINDS = [*LINEAR, "pump", "squared", "timed", "logged"]


def cases(kinds):
    """Return the kinds as the cases of a test. Only two of them are built in `make test`."""
    return [pytest.param(kind, marks=[] if kind in ("heat", "pump") else [pytest.mark.soak]) for kind in kinds]


@functools.cache
def problem(kind):
    """A rod that is heated by `power`, and whose left end has the value `wall`. The kinds are its variations."""
    if kind == "mixed":
        return _mixed()
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]
    uh, old, older, oldest = (fem.Function(V, name="T") for _ in range(4))
    old.x.array[:] = older.x.array[:] = 1.0
    k = 0.5 if kind == "fixed" else fem_rom.Parameter(msh, "k", 0.2, 1)
    t = fem.Constant(msh, default_scalar_type(0))
    power, wall = fem_rom.Input(msh, "power", 0, 10), fem_rom.Input(msh, "wall", -1, 2)
    if kind == "undriven":
        power, wall = 3.0, default_scalar_type(2)
    bcs = [fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    rate, mean, source, more, updates = (u - old) / DT, u, power, 0, {old: uh}
    keywords = {}
    match kind:
        case "loaded":
            source = power + 4
            keywords["initial"] = {old: k * (1 + ufl.sin(5 * x))}
        case "bdf2":
            rate, updates = (3 * u - 4 * old + older) / (2 * DT), {old: uh, older: old}
        case "crank":
            mean = (u + old) / 2
        case "wave":
            rate, updates = (u - 2 * old + older) / DT**2 + (u - older) / DT, {old: uh, older: old}
            mean = (u + 2 * old + older) / 4
        case "newmark":

            def acceleration(w):
                return 4 * (w - old - DT * older) / DT**2 - oldest

            def velocity(w):
                return older + DT / 2 * (oldest + acceleration(w))

            rate, bcs, more = acceleration(u) + 2 * velocity(u), [], 5 * inner(u - wall, v) * ds
            updates = {old: uh, older: velocity(uh), oldest: acceleration(uh)}
        case "viscous":
            strain = fem.Function(fem.functionspace(msh, ("DG", 0)))
            more, updates = inner(u.dx(0) - strain, v.dx(0)) * dx, {old: uh, strain: (strain + uh.dx(0) + x) / 2}
        case "insulated":
            source, bcs = power + wall, []
        case "pump":
            more = fem_rom.Input(msh, "pump", 0.5, 2) * inner(u, v) * dx
        case "squared":
            source = power**2 / 10
        case "timed":
            source, more = power * ufl.cos(3 * t), t * inner(u, v) * dx
            keywords["time"] = t
        case "logged":
            source, keywords["each_step"] = power + t, lambda time: setattr(t, "value", np.sin(100 * time))
        case "complex":
            source, more = (1 + 2j) * power, 3j * inner(u, v) * dx
    a, L = ufl.system((inner(rate - source * x, v) + k * inner(grad(mean), grad(v))) * dx + more)
    outputs = {"mean": uh * dx, "moment": x * uh * dx, "excess": (uh - 2 * wall + 1) * dx, "energy": inner(uh, uh) * dx}
    keywords |= {"bcs": bcs, "outputs": outputs, "derived": {"rise": uh - wall}}
    return fem_rom.TransientProblem(a, L, u=uh, updates=updates, dt=DT, steps=STEPS, **keywords)


def _mixed():
    """The same rod, with its flux as a field that has no past."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 16)
    elements = [basix.ufl.element("DG", "interval", 0), basix.ufl.element("Lagrange", "interval", 1)]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (u, q), (v, p), wh, old = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W), fem.Function(W)
    old.sub(0).interpolate(lambda x: 1 + 0 * x[0])
    k, x = fem_rom.Parameter(msh, "k", 0.2, 1), ufl.SpatialCoordinate(msh)[0]
    power, wall = fem_rom.Input(msh, "power", 0, 10), fem_rom.Input(msh, "wall", -1, 2)
    F = (inner((u - old[0]) / DT + q.dx(0) - power * x, v) + inner(q / k, p) - inner(u, p.dx(0))) * dx
    a, L = ufl.system(F + inner(wall * ufl.FacetNormal(msh)[0], p) * ds)
    outputs = {"mean": wh[0] * dx, "moment": x * wh[1] * dx, "excess": (wh[0] - 2 * wall + 1) * dx}
    outputs["energy"] = inner(wh, wh) * dx
    more = {"outputs": outputs, "derived": {"rise": wh[0] - wall}, "fields": ["T", "q"]}
    return fem_rom.TransientProblem(a, L, u=wh, updates={old: wh}, dt=DT, steps=STEPS, **more)


@functools.cache
def model(kind):
    return fem_rom.reduce(problem(kind), tol=TOL)


def point(kind):
    return [] if kind == "fixed" else [0.6]


def signals(model, steps=STEPS, seed=0):
    """Return white noise over the range of each input."""
    rng = np.random.default_rng(seed)
    return {name: rng.uniform(*ends, steps) for name, ends in model.inputs.items()}


def in_step(signals, k):
    return {name: signal[k] for name, signal in signals.items()}


def table(signals, steps=STEPS):
    return np.column_stack(list(signals.values())) if signals else np.zeros((steps, 0))
