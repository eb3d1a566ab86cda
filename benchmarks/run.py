"""The benchmarks of docs/performance.md: `python benchmarks/run.py [SECTION ...]`. Run nothing else beside it."""

import functools
import os
import platform
import sys
from collections.abc import Callable
from typing import Any

# MUMPS has one thread, so every contender gets one.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import stepped
from bounds import bounds
from cases import CASES, TOL, NoPencil, PointSource, test_points
from chains import chains
from design import design
from eigenmodes import eigenmodes
from exports import exports
from greedy import greedy
from growing import growing
from hard import HARD, IS_COMPLEX
from histories import pod, transient, transport
from mixed import MIXED, Mixed
from nonlinear import nonlinear
from nonlinear_loops import nonlinear_loops
from solids import SOLIDS, IterativeSolver
from tables import PATIENCE, header, in_new_process, row
from threadpoolctl import threadpool_limits
from timing import TrueSolver, beside_direct_solves, race, timed
from twins import twins
from usage import compiling, usage

import fem_rom
from fem_rom import problems
from fem_rom.algebra.eim_error import FIRST_ACCURACY
from fem_rom.api.full_order import assembled
from fem_rom.api.model import data_of


def build() -> None:
    header(
        "Whole-box models",
        "case",
        "n",
        "r",
        "error",
        "LU s",
        "build s",
        "÷ LU",
        "÷ LDLT",
        "pyMOR s",
        "its error",
        "pyMOR ÷ build",
    )
    gains, evaluations = [], []
    for name, make in CASES.items():
        problem = make()
        model, points = fem_rom.reduce(problem, tol=TOL), test_points(problem)
        times = beside_direct_solves(problem, {"build": functools.partial(fem_rom.reduce, problem, tol=TOL)}, 7)
        exact = np.array([problem.solve(mu) for mu in points])
        error = (np.linalg.norm(model(points) - exact, axis=1) / np.linalg.norm(exact, axis=1)).max()
        theirs, their_error, _ = greedy(problem, points, exact, TOL)
        cost, report = times["build"], model.report
        gains.append(theirs / cost)
        ratios = cost / times["LU"], cost / times["LDLT"]
        row(name, report.size, report.rank, error, times["LU"], cost, *ratios, theirs, their_error, gains[-1])
        evaluations.append((name, *evaluation(model, points, times["LU"])))
    print(f"\nGeometric mean of pyMOR ÷ build: {np.exp(np.log(gains).mean()):.1f}")
    header("Evaluation", "case", "one field µs", "LU ÷ field", "÷ bare product", "batch of 96 ÷ bare product")
    for cells in evaluations:
        row(*cells)


def hard() -> None:
    names = "n", "parameters", "tol", "r", "error", "model.error", "factorizations", "solve s", "build s", "÷ solve"
    header("Hard boxes", "case", *names, "one field ms", "pyMOR s", "its error", "pyMOR ÷ build")
    for name, (make, tol) in HARD.items():
        row(name, *hard_case(make(), tol))


def hard_case(problem: fem_rom.Problem, tol: float) -> tuple[Any, ...]:
    models, points = [], assembled(problem).box.sample(24, np.random.default_rng(77))
    times = beside_direct_solves(problem, {"build": lambda: models.append(fem_rom.reduce(problem, tol=tol))}, 2)
    model, cost, solve = models[0], times.pop("build"), min(times.values())
    exact = np.array([problem.solve(mu) for mu in points])
    error = (np.linalg.norm(model(points) - exact, axis=1) / np.linalg.norm(exact, axis=1)).max()
    field, report = race({"field": lambda: model(points[-1])}, 30)["field"], model.report
    ours = report.size, len(model.parameters), tol, report.rank, error, model.error, report.factorizations, solve, cost
    if IS_COMPLEX:  # pyMOR's reductor with an error estimator is for coercive problems
        return *ours, cost / solve, 1e3 * field, "", "", ""
    theirs, their_error, _ = greedy(problem, points, exact, tol, most_seconds=PATIENCE * cost)
    gain = theirs / cost if their_error <= tol else f"over {theirs / cost:.0f}"
    return *ours, cost / solve, 1e3 * field, theirs, their_error, gain


def mixed() -> None:
    names = "n", "terms", "r", "error", "model.error", "solve s", "build s", "÷ solve"
    header("From forms to model", "case", *names, "pyMOR s", "its error", "pyMOR ÷ build")
    for name, case in MIXED.items():
        row(name, *mixed_case(case()))


def mixed_case(case: Mixed) -> tuple[Any, ...]:
    problem = case.problem()
    model, points = fem_rom.reduce(problem, tol=TOL), test_points(problem)
    solver = TrueSolver(problem)
    exact = np.array([solver(mu) for mu in points])
    error = (np.linalg.norm(model(points) - exact, axis=1) / np.linalg.norm(exact, axis=1)).max()
    times = race({"solve": lambda: solver(points[-1]), "build": lambda: fem_rom.reduce(case.problem(), tol=TOL)}, 5)
    cost, system = times["build"], assembled(problem, FIRST_ACCURACY * TOL)
    before, interpolated = case.interpolated_by_pymor(points, exact, TOL)
    after, their_error, _ = greedy(interpolated, points, exact, TOL)
    terms, theirs = len(system.theta) + len(system.load.rows), before + after
    ours = system.size, terms, model.report.rank, error, model.error, times["solve"], cost, cost / times["solve"]
    return *ours, theirs, their_error, theirs / cost


def evaluation(model: fem_rom.Model, points: Any, direct: float) -> tuple[float, ...]:
    basis, mu, batch = data_of(model).basis, points[-1], np.tile(points, (8, 1))
    y = np.ones((len(batch), len(basis)))
    one = race({"model": lambda: model(mu), "bare": lambda: y[0] @ basis}, 500)
    many = race({"model": lambda: model(batch), "bare": lambda: y @ basis}, 9)
    return 1e6 * one["model"], round(direct / one["model"]), one["model"] / one["bare"], many["model"] / many["bare"]


def paper() -> None:
    header("The paper's method", "job", "seconds", "÷ LU", "÷ LDLT", "factorizations", "steps")
    problem: fem_rom.Problem = problems.Helmholtz1()
    job = functools.partial(fem_rom.reduce, problem, sampling=fem_rom.Cross(7))
    times, report = beside_direct_solves(problem, {"job": job}, 9), job().report
    row(
        "Cross(7)",
        times["job"],
        times["job"] / times["LU"],
        times["job"] / times["LDLT"],
        report.factorizations,
        report.iterations,
    )

    problem, values = NoPencil(), np.linspace(1, 2, 200)
    line = fem_rom.chebyshev_bicg(problem, "t", at={})
    times = beside_direct_solves(problem, {"job": lambda: fem_rom.chebyshev_bicg(problem, "t", at={})(values)}, 3)
    row(f"200 snapshots, degree {line.degree}", times["job"], times["job"] / times["LU"], "", 1, line.iterations)
    error = max(np.linalg.norm(line(t) - (x := problem.solve([t]))) / np.linalg.norm(x) for t in (1.0, 1.3, 2.0))
    print(f"\nThe snapshots: {200 * times['LU'] / times['job']:.1f} times faster than direct solves, error {error:.1e}")


def cores() -> None:
    header("One rank on two cores", "case", "one thread s", "two threads s", "ratio")
    cases = {"thermal block": (problems.ThermalBlock(336), TOL), "drift": (stepped.drift(), 1e-4)}
    cases |= {name: (make(), tol) for name, (make, tol) in list(HARD.items())[-2:]}
    for name, (problem, tol) in cases.items():
        one, two = race({count: functools.partial(build_on, count, problem, tol) for count in (1, 2)}, 2).values()
        row(name, one, two, one / two)


def build_on(threads: int, problem: Any, tol: float) -> None:
    with threadpool_limits(threads):
        fem_rom.reduce(problem, tol=tol)


def large() -> None:
    header(
        "The point source at n = 1.1M", "LU s", "build s", "÷ LU", "÷ LDLT", "error", "peak GB", "÷ LU's", "÷ LDLT's"
    )
    ours, *others = (in_new_process(job) for job in ("build", "lu", "cholesky"))
    problem = PointSource(1048)
    times = beside_direct_solves(problem, {"build": lambda: fem_rom.reduce(problem, tol=TOL)}, 2)
    error = fem_rom.reduce(problem, tol=TOL).check(problem, [[5, 0], [6.5, 4]]).max()
    cost = times["build"]
    row(times["LU"], cost, cost / times["LU"], cost / times["LDLT"], error, ours, *(ours / peak for peak in others))


def solids() -> None:
    names = "ranks", "n", "r", "error", "model.error", "MUMPS s", "CG s", "build s", "÷ the faster", "peak GB", "solver"
    header("Three dimensions", "case", *names)
    runs = []
    for name, n, count, builds in [
        ("columns", 46, 1, 2),
        ("columns", 98, 1, 2),
        ("columns", 98, 2, 2),
        ("cantilever", 44, 1, 1),
    ]:
        runs.append(run := in_new_process(f"{name} {n} {builds}", count))
        cost = run["build"] / min(run["CG"], run.get("MUMPS", np.inf))
        cells = (run.get(key, "") for key in ("n", "r", "error", "said", "MUMPS", "CG", "build"))
        row(name, count, *cells, cost, run["memory"], run["solver"])
    growth = {key: round(runs[1][key] / runs[0][key], 1) for key in ("n", "build", "memory", "CG")}
    print(f"\nThe columns grow by {growth}. Two ranks are {runs[1]['build'] / runs[2]['build']:.2f} times faster.")


def solids_greedy() -> None:
    header("pyMOR with CG and GAMG", "case", "n", "build s", "error", "pyMOR s", "its error", "pyMOR ÷ build")
    for name, n in {"columns": 46, "cantilever": 18}.items():
        problem = SOLIDS[name](n, "iterative")
        cost, model = timed(functools.partial(fem_rom.reduce, problem, tol=TOL))
        solve, points = IterativeSolver(problem), test_points(problem)
        exact = np.array([solve(mu, 1e-11) for mu in points])
        error = (np.linalg.norm(model(points) - exact, axis=1) / np.linalg.norm(exact, axis=1)).max()
        theirs, their_error, _ = greedy(problem, points, exact, TOL, most_seconds=np.inf, iterative=True)
        row(name, model.report.size, cost, error, theirs, their_error, theirs / cost)


SECTIONS: dict[str, Callable[[], None]] = {
    f.__name__: f
    for f in (
        paper,
        build,
        hard,
        mixed,
        compiling,
        usage,
        transient,
        transport,
        growing,
        chains,
        twins,
        nonlinear,
        nonlinear_loops,
        eigenmodes,
        bounds,
        design,
        exports,
        cores,
        pod,
        large,
        solids,
        solids_greedy,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown section {unknown.pop()!r}. The sections are {', '.join(SECTIONS)}.")
    else:
        print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
        for section in sys.argv[1:] or (["hard"] if IS_COMPLEX else SECTIONS):
            SECTIONS[section]()
