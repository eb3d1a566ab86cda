"""A steel bar is quenched by a spray. Its film coefficient is estimated from three noisy thermocouples."""

from pathlib import Path
from typing import Any

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import fem_rom

TRUTH, NOISE, DT, STEPS = np.array([850.0, 0.7]), 2.0, 3.0, 60
THERMOCOUPLES = np.array([[0.075, 0.02], [0.04, 0.035], [0.005, 0.02]])
STEFAN_BOLTZMANN, ROOM = 5.67e-8, 300.0


def bar(n: int) -> fem_rom.NonlinearTransientProblem:
    """A section of 80 × 40 mm, in SI units. It radiates, and the spray grows stronger from left to right."""
    msh = mesh.create_rectangle(common.COMM, [[0, 0], [0.08, 0.04]], [2 * n, n])
    V = fem.functionspace(msh, ("Lagrange", 1))
    T, old, v = fem.Function(V, name="temperature"), fem.Function(V), ufl.TestFunction(V)
    T.x.array[:] = old.x.array[:] = 1100
    film, emissivity = fem_rom.Parameter(msh, "film", 100, 2000), fem_rom.Parameter(msh, "emissivity", 0.3, 0.9)

    capacity = 7850 * (550 + 400 * ufl.exp(-(((T - 1000) / 60) ** 2)))  # it peaks where the structure changes
    flux = -(39 - 0.012 * T) * grad(T)
    spray = film * ufl.SpatialCoordinate(msh)[0] / 0.08 * (T - ROOM)
    loss = spray + emissivity * STEFAN_BOLTZMANN * (T**4 - ROOM**4)
    F = (inner(capacity * (T - old) / DT, v) - inner(flux, grad(v))) * dx(degree=2) + inner(loss, v) * ds
    return fem_rom.NonlinearTransientProblem(F, T, updates={old: T}, dt=DT, steps=STEPS)


def run(folder: Path, n: int = 40) -> dict[str, Any]:
    problem = bar(n)
    model = fem_rom.reduce(problem, tol=1e-4)
    common.say(model.report)

    exact = common.sensed(problem, problem.solve(TRUTH).real, THERMOCOUPLES)  # the full loop plays the real bar
    readings = exact + np.random.default_rng(0).normal(0, NOISE, exact.shape)
    fit = fem_rom.estimate(model, readings, points=THERMOCOUPLES, noise=NOISE)
    common.say(f"\nThe truth is {TRUTH.tolist()}, and the noise {NOISE:g} K:\n{fit}")

    model.write_xdmf(folder / "quench.xdmf", fit.mu)
    (error,) = model.check(problem, fit.mu)
    common.say(f"\nAt the estimate, the model is within {error:.1e} of the full simulation.")
    with common.figure(folder / "quench.png", "The thermocouples and the fit, K") as (ax,):
        ax.plot(model.times, readings, ".", color="gray", markersize=3)
        ax.plot(model.times, model.probe(THERMOCOUPLES, fit.mu).real, linewidth=1)
        ax.set(xlabel="time, s")
    return {"estimate": fit, "error": error}


if __name__ == "__main__":
    common.main(run, n=(int, "the cells along the short side (default: 40)"))
