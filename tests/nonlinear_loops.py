"""Small nonlinear time loops as users write them, and their run in plain DOLFINx."""

from dataclasses import dataclass, field

from mpi4py import MPI  # noqa: F401  before DOLFINx

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from loops import compiled, constant, on_left
from nonlinear_pdes import OPTIONS, dofs_where, everywhere, start
from pdes import COMM, owned
from ufl import div, dot, ds, dx, grad, inner

import fem_rom
from fem_rom import Input

SCHEMES = {"euler": ((1, -1, 0), 1), "crank_nicolson": ((1, -1, 0), 0.5), "bdf2": ((1.5, -2, 0.5), 1)}


@dataclass
class LoopScript:
    """What a user's script holds. `plain` has any keywords of DOLFINx's problem that differ from ours."""

    F: object
    u: object
    keywords: dict
    plain: dict = field(default_factory=dict)

    def __post_init__(self):
        self.functions = self.u if isinstance(self.u, list) else [self.u]

    def problem(self, **more):
        return fem_rom.NonlinearTransientProblem(self.F, self.u, **self.keywords | more)

    def run(self, problem, mu, signals=None, each=None, before=lambda time: None):
        """The (steps, n) solutions; or what `each` gives after each solve. It leaves the script as it was."""
        given, time = self.keywords, self.keywords.get("time", constant(self.functions[0].function_space.mesh, 0))
        earlier = [
            (array, array.copy()) for array in (time.value, *(f.x.array for f in (*given["updates"], *self.functions)))
        ]
        plain = {"bcs": given.get("bcs", []), "petsc_options": OPTIONS, "petsc_options_prefix": "loop_"} | self.plain
        solver, rows = petsc.NonlinearProblem(self.F, self.u, **plain), []
        moves = {
            key: (fem.Function(key.function_space), compiled(value, key)) for key, value in given["updates"].items()
        }
        with problem.at(mu):
            for step in range(len(next(iter(signals.values()))) if signals else given["steps"]):
                for item in problem.inputs:
                    item.value = signals[item.name][step]
                time.value += given["dt"]
                before(float(time.value.real))
                solver.solve()
                rows.append(each() if each else np.concatenate([owned(f) for f in self.functions]))
                for new, value in moves.values():
                    new.interpolate(value)
                for key, (new, _) in moves.items():
                    key.x.array[:] = new.x.array
        for array, values in earlier:
            array[...] = values
        return np.array(rows)

    def error(self, x, exact):
        """The largest error of any step over the largest solution of any step, in the worst field."""
        V, entries = self.functions[0].function_space, np.arange(x.shape[1])
        masks = [entries < len(owned(self.functions[0])), entries >= len(owned(self.functions[0]))][
            : len(self.functions)
        ]
        if V.ufl_element().is_mixed:
            masks = [np.isin(entries, V.sub(i).dofmap.list) for i in range(V.num_sub_spaces)]
        differences, sizes = COMM.allreduce(abs(np.array([x - exact, exact])) ** 2 @ np.transpose(masks)).max(axis=1)
        return np.sqrt(differences / sizes).max()


def bump(x):
    return np.exp(-20 * ((x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2))


def conduction(scheme="euler", steps=10, n=8):
    """A conductivity that rises with u, radiation, and a load in time. All schemes share their compiled forms."""
    msh = mesh.create_unit_square(COMM, n, n)
    V, u, v, x, (k, power) = start(msh, ("Lagrange", 1), k=(0.05, 0.5), power=(0, 4))
    old, older, t, dt = fem.Function(V), fem.Function(V), constant(msh, 0), 0.05
    for f in u, old, older:
        f.interpolate(lambda x: 0.5 + bump(x))
    (a, b, c), theta = [constant(msh, w) for w in SCHEMES[scheme][0]], constant(msh, SCHEMES[scheme][1])
    w = theta * u + (1 - theta) * old
    F = inner((a * u + b * old + c * older) / dt - power * ufl.sin(5 * t) ** 2 * x[0], v) * dx
    F += k * (1 + w * w) * inner(grad(w), grad(v)) * dx + inner(w**4, v) * ds(degree=3)
    bcs = [fem.dirichletbc(constant(msh, 0.5), on_left(V), V)]
    return LoopScript(F, u, {"updates": {old: u, older: old}, "dt": dt, "steps": steps, "time": t, "bcs": bcs})


def flow(n=4):
    """Navier-Stokes flow under a lid by BDF2, with the earlier velocities on a space of their own."""
    msh = mesh.create_unit_square(COMM, n, n)
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    W, w, _, _, (Re,) = start(msh, basix.ufl.mixed_element(elements), Re=(10, 100))
    (u, p), (v, q), U, Q = ufl.split(w), ufl.TestFunctions(W), W.sub(0).collapse()[0], W.sub(1).collapse()[0]
    old, older, lid, dt = fem.Function(U), fem.Function(U), fem.Function(U), 0.1
    lid.interpolate(lambda x: [(x[1] > 1 - 1e-9) * 16 * (x[0] * (1 - x[0])) ** 2, 0 * x[0]])
    F = inner((3 * u - 4 * old + older) / (2 * dt) + dot(grad(u), u), v) + inner(grad(u), grad(v)) / Re
    corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: x[0] + x[1] < 1e-9)
    bcs = [
        fem.dirichletbc(lid, dofs_where((W.sub(0), U), everywhere), W.sub(0)),
        fem.dirichletbc(fem.Function(Q), corner, W.sub(1)),
    ]
    F = (F - inner(p, div(v)) - inner(div(u), q)) * dx(degree=4)
    return LoopScript(F, w, {"updates": {old: u, older: old}, "dt": dt, "steps": 8, "bcs": bcs})


def radiator(steps=10):
    """A rod with a power and a cooling fan as inputs, and what it radiates as an output."""
    msh = mesh.create_unit_interval(COMM, 30)
    V, u, v, x, (k,) = start(msh, ("Lagrange", 1), k=(0.2, 1))
    old, power, fan = fem.Function(V), Input(msh, "power", 0, 20), Input(msh, "fan", 2, 4)
    u.x.array[:] = old.x.array[:] = 1
    F = (inner((u - old) / 0.1 + u**4 + fan * (u - 1) - power * x[0] ** 2, v) + k * inner(grad(u), grad(v))) * dx
    return LoopScript(F, u, {"updates": {old: u}, "dt": 0.1, "steps": steps, "outputs": {"glow": u**4 * dx}})


def curing(element=("DG", 0)):
    """A resin whose degree of cure lives in a space of its own, heats it, and follows a nonlinear update."""
    msh = mesh.create_unit_interval(COMM, 24)
    V, u, v, _, (oven,) = start(msh, ("Lagrange", 1), oven=(0.5, 1.5))
    old, cure = fem.Function(V), fem.Function(fem.functionspace(msh, element), name="cure")
    cure.x.array[:] = 0.1
    rate = ufl.exp(2 * u) * cure * (1 - cure)
    F = (inner((u - old) / 0.05 - rate / 2, v) + (1 + cure) * inner(grad(u), grad(v))) * dx(degree=2)
    updates = {old: u, cure: cure + 0.05 * rate}
    return LoopScript(F + 5 * inner(u - oven, v) * ds, u, {"updates": updates, "dt": 0.05, "steps": 12})


def string():
    """An undamped string that stiffens as it stretches, stepped by Newmark's method."""
    msh = mesh.create_unit_interval(COMM, 24)
    V, u, v, x, (load,) = start(msh, ("Lagrange", 1), load=(0.5, 4))
    (old, rate, push), dt = (fem.Function(V) for _ in range(3)), 0.05
    new_push = 4 * (u - old - dt * rate) / dt**2 - push
    F = (inner(new_push - load * x[0], v) + inner(u.dx(0) + u.dx(0) ** 3, v.dx(0))) * dx
    updates = {old: u, rate: rate + dt / 2 * (push + new_push), push: new_push}
    bcs = [fem.dirichletbc(constant(msh, 0), dofs_where(V, everywhere), V)]
    return LoopScript(F, u, {"updates": updates, "dt": dt, "steps": 30, "bcs": bcs})


def species():
    """Two species as the blocks of a system, of which one reacts with the other's last value."""
    msh = mesh.create_unit_interval(COMM, 24)
    V, a, v, _, (rate,) = start(msh, ("Lagrange", 1), rate=(1, 10))
    W = fem.functionspace(msh, ("Lagrange", 2))
    b, q, a_old, b_old = fem.Function(W), ufl.TestFunction(W), fem.Function(V), fem.Function(W)
    a_old.interpolate(lambda x: 1 + np.cos(3 * x[0]))
    b_old.interpolate(lambda x: 1e-3 * x[0] ** 2)
    first = inner((a - a_old) / 0.05 + 1e3 * rate * a * b_old, v) + 0.1 * inner(grad(a), grad(v))
    second = inner((b - b_old) / 0.05 + 1e-3 * a * a * (1e3 * b - 1), q) + 0.3 * inner(grad(b), grad(q))
    return LoopScript([first * dx, second * dx], [a, b], {"updates": {a_old: a, b_old: b}, "dt": 0.05, "steps": 10})


def lorenz(steps=300):
    """Lorenz's equations, in each of a few cells."""
    msh = mesh.create_unit_interval(COMM, 4)
    V, u, v, _, (rho,) = start(msh, ("DG", 0, (3,)), rho=(26, 30))
    old = fem.Function(V)
    old.interpolate(lambda x: [1 + x[0], 2 - x[0], 20 + 5 * x[0]])
    X, Y, Z = (u + old) / 2
    slope = ufl.as_vector([10 * (Y - X), X * (rho - Z) - Y, X * Y - 8 / 3 * Z])
    return LoopScript(inner((u - old) / 0.05 - slope, v) * dx, u, {"updates": {old: u}, "dt": 0.05, "steps": steps})
