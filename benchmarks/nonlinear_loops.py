"""Nonlinear time loops, beside the plain DOLFINx loop."""

import functools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from cases import test_points
from dolfinx import fem, mesh
from newton import PlainNewton
from tables import header, in_new_process, row
from timing import race, timed
from ufl import ds, dx, exp, grad, inner

import fem_rom
from fem_rom import Parameter

TOL, STEPS = 1e-4, 100


@dataclass(frozen=True)
class NewtonScript:
    """A problem that is stepped by the backward Euler method, with what its plain loop needs."""

    problem: fem_rom.NonlinearTransientProblem
    old: fem.Function
    time: fem.Constant

    def simulations(self, points: Any) -> tuple[float, Any]:
        """The mean time of the plain loop, and its (P, steps, n) solutions."""
        plain, first = PlainNewton(self.problem, "lu").plain, self.old.x.array.copy()

        def simulate(point: Any) -> Any:
            self.old.x.array[:] = self.problem.u.x.array[:] = first
            with self.problem.at(point):
                for time in self.problem.times:
                    self.time.value = time
                    self.old.x.array[:] = plain.solve().x.array
                    assert plain.solver.getConvergedReason() > 0
                    yield self.old.x.array.copy()

        seconds, histories = zip(*(timed(functools.partial(list, simulate(point))) for point in points), strict=True)
        return float(np.mean(seconds)), np.array(histories)


def functions(msh: mesh.Mesh, first: Any) -> tuple[Any, ...]:
    V = fem.functionspace(msh, ("Lagrange", 1))
    (u := fem.Function(V)).interpolate(first)
    return u, u.copy(), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)


def quench(steps: int) -> NewtonScript:
    """For 200 s, a steel section radiates and is sprayed. Its heat capacity has a peak at 1000 K."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.08, 0.04]], [120, 60])
    T, old, v, x, time = functions(msh, lambda x: np.full(x.shape[1], 1100))
    film, emissivity = Parameter(msh, "film", 50, 2000), Parameter(msh, "emissivity", 0.3, 0.9)
    conductivity, dt = Parameter(msh, "conductivity", 20, 45) * (1.3 - 4e-4 * T), 200 / steps
    stored = 7850 * (550 + 400 * exp(-((T - 1000) ** 2) / 3600)) * (T - old) / dt
    lost = film * 12.5 * x[0] * (T - 300) + 5.67e-8 * emissivity * (T**4 - 300.0**4)
    F = (stored * v + conductivity * inner(grad(T), grad(v))) * dx(degree=2) + lost * v * ds
    return NewtonScript(fem_rom.NonlinearTransientProblem(F, T, updates={old: T}, dt=dt, steps=steps), old, time)


def burgers(steps: int) -> NewtonScript:
    """For one unit of time, a hump steepens by Burgers' equation beside a source that pulses."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 70, 70)
    u, old, v, x, time = functions(msh, lambda x: np.exp(-40 * np.hypot(x[0] - 0.3, x[1] - 0.35) ** 2))
    viscosity, feed, dt = Parameter(msh, "viscosity", 0.01, 0.1), Parameter(msh, "feed", 0, 2), 1 / steps
    inflow = fem.locate_dofs_geometrical(u.function_space, lambda x: x[:2].min(axis=0) < 1e-9)
    u.x.array[inflow] = old.x.array[inflow] = 0
    pulse = feed * ufl.sin(6 * time) ** 2 * exp(-60 * ((x[0] - 0.25) ** 2 + (x[1] - 0.6) ** 2))
    F = ((u - old) / dt + u * (u.dx(0) + u.dx(1) / 2) - pulse) * v + viscosity * inner(grad(u), grad(v))
    loop = {"updates": {old: u}, "dt": dt, "steps": steps, "time": time}
    bcs = [fem.dirichletbc(0.0, inflow, u.function_space)]
    return NewtonScript(fem_rom.NonlinearTransientProblem(F * dx(degree=3), u, bcs=bcs, **loop), old, time)


NEWTON_LOOPS = {"quench": quench, "burgers": burgers}


def built(name: str, steps: int) -> dict[str, Any]:
    """Build a model, and compare it with one simulation where its error is largest."""
    problem = NEWTON_LOOPS[name](steps).problem
    seconds, model = timed(lambda: fem_rom.reduce(problem, tol=TOL))
    return {"build": seconds, "r": model.report.rank, "error": model.check(problem, model.report.worst)[0]}


def nonlinear_loops() -> None:
    names = "n", "r", "error", "model.error", "simulation s", "build s", "÷ simulation", "simulation ÷ last field"
    longer = f"{10 * STEPS} steps: r", "error", "build ÷ that", "peak GB", f"at {STEPS} steps"
    header(f"Nonlinear time loops of {STEPS} steps", "case", *names, *longer)
    for name, make in NEWTON_LOOPS.items():
        script = make(STEPS)
        cost, model = timed(functools.partial(fem_rom.reduce, script.problem, tol=TOL))
        unit, exact = script.simulations(points := test_points(script.problem, 9))
        wrong, sizes = (np.linalg.norm(x, axis=2).max(axis=1) for x in (model(points) - exact, exact))
        query = race({"field": functools.partial(model, points, -1)}, 3)["field"] / len(points)
        short, long = (in_new_process(f"{name} {steps}") for steps in (STEPS, 10 * STEPS))
        ours = model.report.size, model.report.rank, (wrong / sizes).max(), model.error, unit, cost, cost / unit
        of_long = long["r"], long["error"], long["build"] / short["build"], long["memory"], short["memory"]
        row(name, *ours, round(unit / query), *of_long)
