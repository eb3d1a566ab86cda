"""The sections on time loops."""

import functools
from typing import Any

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import stepped
from cases import test_points
from pod_greedy import EVERY, pod_greedy
from tables import PATIENCE, header, in_new_process, row
from timing import race, timed

import fem_rom


def transient() -> None:
    names = "n", "r", "error", "model.error", "simulation s", "build s", "÷ simulation", "simulation ÷ output"
    header("Time loops of 200 steps", "case", *names, "2000 steps: build ÷ that", "peak GB", "at 200 steps")
    for name, make in stepped.LOOPS.items():
        problem, long = make(), make(2000)
        models: list[fem_rom.Model] = []
        simulate, points = stepped.Simulator(problem), test_points(problem)
        simulate(points[0])
        works = {
            "simulation": functools.partial(simulate, points[-1]),
            "build": functools.partial(
                lambda p, found: found.append(fem_rom.reduce(p, tol=stepped.TOL)), problem, models
            ),
            "long": functools.partial(fem_rom.reduce, long, tol=stepped.TOL),
        }
        times, model = race(works, 2), models[0]
        output = race({"output": functools.partial(model.output, "mean", points[-1])}, 50)["output"]
        error, unit, cost = model.check(problem, points).max(), times["simulation"], times["build"]
        peaks = [in_new_process(f"{name} {steps}") for steps in (2000, 200)]
        ours = model.report.size, model.report.rank, error, model.error, unit, cost, cost / unit, round(unit / output)
        row(name, *ours, times["long"] / cost, *peaks)


def transport() -> None:
    names = (
        "n",
        "tol",
        "r",
        "error",
        "model.error",
        "simulation s",
        "build s",
        "÷ simulation",
        "simulation ÷ last field",
    )
    header("Time loops of high rank", "case", *names)
    for name, (make, tol) in stepped.TRANSPORT.items():
        row(name, *transport_case(make(), tol))


def transport_case(problem: fem_rom.TransientProblem, tol: float) -> tuple[Any, ...]:
    models, simulate, points = [], stepped.Simulator(problem), test_points(problem)
    simulate(points[0])
    works = {"unit": lambda: simulate(points[-1]), "build": lambda: models.append(fem_rom.reduce(problem, tol=tol))}
    (unit, cost), model = race(works, 2).values(), models[0]
    field, error = race({"field": lambda: model(points[-1], -1)}, 20)["field"], model.check(problem, points).max()
    return model.report.size, tol, model.report.rank, error, model.error, unit, cost, cost / unit, round(unit / field)


def pod() -> None:
    header("pyMOR's POD-greedy on the heat loop", "build s", "error", "pyMOR s", "its error", "its r", "pyMOR ÷ build")
    problem = stepped.heat()
    (cost, model), points, steps = (
        timed(lambda: fem_rom.reduce(problem, tol=stepped.TOL)),
        test_points(problem),
        slice(None, None, EVERY),
    )
    exact = np.array([problem.solve(mu)[steps] for mu in points])
    wrong, sizes = (np.linalg.norm(x, axis=2).max(axis=1) for x in (model(points, steps) - exact, exact))
    theirs, their_error, rank = pod_greedy(problem, points, exact, stepped.TOL, 3 * PATIENCE * cost)
    gain = theirs / cost if their_error <= stepped.TOL else f"over {theirs / cost:.0f}"
    row(cost, (wrong / sizes).max(), theirs, their_error, rank, gain)
