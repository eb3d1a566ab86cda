"""Time loops with inputs, and the worst that signals can do to their models."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import ufl
from dolfinx import fem, mesh
from loops import Loop, constant, on_left
from pdes import COMM, scalar_space
from ufl import ds, dx, grad, inner

from fem_rom import Input, Parameter


def cooled(n=10, steps=12):
    """The inputs stand in the load, in a Dirichlet value, in the matrix, in an output and in a derived field."""
    V, u, v, x = scalar_space(n)
    msh, uh, old = V.mesh, fem.Function(V, name="T"), fem.Function(V)
    old.x.array[:] = 1
    k, current = Parameter(msh, "k", 0.1, 1), Input(msh, "current", -3, 3)
    wall, fan = Input(msh, "wall", 0, 2), Input(msh, "fan", 0.5, 20)
    a = (inner(u, v) / 0.05 + k * inner(grad(u), grad(v))) * dx + fan * inner(u, v) * ds
    L = inner(old / 0.05 + current**2 * x[0] * x[1], v) * dx
    keywords = {"u": uh, "updates": {old: uh}, "dt": 0.05, "steps": steps}
    keywords |= {"bcs": [fem.dirichletbc(wall, on_left(V), V)], "outputs": {"loss": fan * uh * ds}}
    return Loop(a, L, keywords | {"derived": {"excess": uh - wall}})


def rod(steps, *, loss=1.0, implicit=1.0, n=60):
    """Heat by the θ-scheme, with a power at one end as the input. `loss` is a number, or a function of the time."""
    msh = mesh.create_unit_interval(COMM, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x, uh, old = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), *functions(V, 2)
    k, power, t, dt = Parameter(msh, "k", 0.2, 1), Input(msh, "power", -1, 2), constant(msh, 0), 0.01
    w, rate = implicit * u + (1 - implicit) * old, loss(t) if callable(loss) else constant(msh, loss)
    F = (inner((u - old) / dt + rate * w, v) + k * inner(grad(w), grad(v))) * dx - inner(power * x[0], v) * ds
    keywords = {"u": uh, "updates": {old: uh}, "dt": dt, "steps": steps, "time": t}
    return Loop(*ufl.system(F), keywords)


def swing(n=100):
    """A damped string with no Parameter, whose tension is an input: switching it in rhythm pumps the modes."""
    msh = mesh.create_unit_interval(COMM, n)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    (uh, old, older), dt = functions(V, 3), 0.05
    tension, force = Input(msh, "tension", 1, 1.3), Input(msh, "force", -1, 1)
    rate, mean = (u - older) / (2 * dt), (u + 2 * old + older) / 4
    F = inner((u - 2 * old + older) / dt**2 + rate - force * ufl.exp(-30 * (x[0] - 0.6) ** 2), v) * dx
    F += ufl.conditional(ufl.lt(x[0], 0.5), tension, 1) * inner(grad(mean + 0.01 * rate), grad(v)) * dx
    keywords = {"u": uh, "updates": {old: uh, older: old}, "dt": dt, "steps": 100}
    return Loop(*ufl.system(F), keywords | {"bcs": [fem.dirichletbc(constant(msh, 0), on_left(V), V)]})


def functions(V, count):
    return [fem.Function(V) for _ in range(count)]


def switching(model, steps, seed=0):
    """Signals that jump between the ends of their ranges and values within, each at its own pace."""
    rng = np.random.default_rng(seed)
    return {
        name: np.repeat(np.clip(rng.uniform(2 * a - b, 2 * b - a, steps), a, b), 1 + 3 * i)[:steps]
        for i, (name, (a, b)) in enumerate(model.inputs.items())
    }


def history_error(x, exact):
    """The largest error of any step over the largest solution of any step."""
    error, size = (np.sqrt(COMM.allreduce((abs(rows) ** 2).sum(axis=1))).max() for rows in (x - exact, exact))
    return error / size


def worst_signal(model, problem, mu, steps):
    """The signal of a model's one linear input that makes the last error largest, from the true impulse response."""
    ((name, (lower, upper)),) = model.inputs.items()
    impulse = np.append(1.0, np.zeros(steps - 1))
    errors = (model(mu, inputs={name: impulse}) - problem.solve(mu, inputs={name: impulse})).real
    found = []
    for lag in np.geomspace(1, steps, 6).astype(int) - 1:
        corner = errors[lag]
        for _ in range(6):
            signal = np.where(errors @ corner < 0, lower, upper)
            corner = signal @ errors
        found.append((np.linalg.norm(corner), signal[::-1]))
    return {name: max(found, key=lambda pair: pair[0])[1]}
