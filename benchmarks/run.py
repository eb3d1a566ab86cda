"""The benchmarks of docs/performance.md: `python benchmarks/run.py [SECTION ...]`. Run nothing else beside it."""

import functools
import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

# MUMPS has one thread, so every contender gets one.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import stepped
import ufl
from cases import CASES, TOL, NoPencil, PointSource, test_points, twenty_terms
from dolfinx import fem
from dolfinx.fem import petsc
from greedy import greedy
from hard import HARD, IS_COMPLEX
from mixed import MIXED, Mixed
from pod_greedy import EVERY, pod_greedy
from solids import SOLIDS, IterativeSolver
from threadpoolctl import threadpool_limits
from timing import TrueSolver, beside_direct_solves, race, timed

import fem_rom
from fem_rom import problems
from fem_rom.algebra.eim_error import FIRST_ACCURACY
from fem_rom.api.full_order import assembled
from fem_rom.api.model import data_of

PATIENCE = 8  # pyMOR is stopped on a hard box at this many times our build


def row(*cells: Any) -> None:
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def header(title: str, *names: str) -> None:
    print(f"\n## {title}\n")
    row(*names)
    row(*["---"] * len(names))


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


def compiling() -> None:
    header("First use of a 20-term elasticity form", "case", "DOLFINx compiles s", "Problem s", "ratio")
    for name, (a, L) in twenty_terms().items():
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            plain = timed(functools.partial(fem.form, [a, L], jit_options={"cache_dir": first}))[0]
            ours = timed(functools.partial(fem_rom.Problem, a, L, jit_options={"cache_dir": second}))[0]
        row(name, plain, ours, ours / plain)


def usage() -> None:
    header("Splitting and assembly", "case", "automatic s", "÷ Problem of a hand split", "÷ plain assembly of it")
    block, waves = problems.ThermalBlock(336), problems.Helmholtz2()
    u, v, x = ufl.TrialFunction(waves.V), ufl.TestFunction(waves.V), ufl.SpatialCoordinate(waves.V.mesh)
    (mu1, mu2), dx = waves.parameters, ufl.dx
    by_hand = [
        (-1, ufl.inner(ufl.grad(u), ufl.grad(v)) * dx),
        (ufl.cos(mu1) + mu1**3, u * v * dx),
        (ufl.sin(mu2) + mu2**2, x[1] * u * v * dx),
    ]
    splitting("Helmholtz 2", waves, by_hand)
    u, v = ufl.TrialFunction(block.V), ufl.TestFunction(block.V)
    dx = ufl.Measure("dx", block.V.mesh, subdomain_data=block.a.integrals()[0].subdomain_data())
    splitting(
        "thermal block",
        block,
        [(k, ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(i)) for i, k in enumerate(block.parameters)],
    )

    header("Output queries on the thermal block", "call", "fem_rom µs", "pyMOR's single call µs", "ratio")
    model = fem_rom.reduce(block, tol=TOL)
    for cells in output_queries(block, model):
        row(*cells)

    header("One estimate", "case", "from a solution ÷ LU", "from 20 sensors ÷ LU")
    for name, problem in {"Helmholtz 2": waves, "thermal block": block}.items():
        row(name, *estimation(problem))

    header(
        "Questions to the thermal block, ÷ LDLT",
        "Sobol indices",
        "8 sensors placed",
        "build with its flux",
        "its maximum",
    )
    row(*questions(block, model))

    header("Sobol indices of the heat loop", "seconds", "plain sampling s", "ratio", "largest difference", "error")
    row(*indices_of_a_history())


def indices_of_a_history() -> list[float]:
    """A named output gets a surrogate. A function is sampled as it is."""
    model = fem_rom.reduce(stepped.heat(), tol=stepped.TOL)
    slow, plain = timed(lambda: fem_rom.sensitivity(model, lambda mus: model.output("mean", mus, -1)))
    fast, result = timed(lambda: fem_rom.sensitivity(model, "mean"))
    difference = abs(np.array([result.first - plain.first, result.total - plain.total])).max()
    return [fast, slow, slow / fast, float(difference), result.error]


def output_queries(block: fem_rom.Problem, model: fem_rom.Model) -> list[tuple[Any, ...]]:
    """The time of one output, for each way to ask for it. pyMOR's points are parsed before the clock starts."""
    points = test_points(block)
    theirs = greedy(block, points, np.array([block.solve(mu) for mu in points]), TOL, outputs=True)[2]
    queries = assembled(block).box.spread(100_000, np.random.default_rng(0))
    arrays = list(queries[:2000])
    lists, parsed = [mu.tolist() for mu in arrays], [theirs.parameters.parse(mu) for mu in arrays]
    mappings = [dict(zip(model.parameters, mu, strict=True)) for mu in lists]
    works = {
        "one array": lambda: [model.output("mean", mu) for mu in arrays],
        "one list": lambda: [model.output("mean", mu) for mu in lists],
        "one mapping": lambda: [model.output("mean", mu) for mu in mappings],
        "in a batch of 100,000": lambda: model.output("mean", queries),
        "pyMOR": lambda: [theirs.output(mu) for mu in parsed],
    }
    each = {name: 1e6 * time / len(queries if "batch" in name else arrays) for name, time in race(works, 5).items()}
    pymor = each.pop("pyMOR")
    return [(name, ours, pymor, pymor / ours) for name, ours in each.items()]


def questions(block: fem_rom.Problem, model: fem_rom.Model) -> list[float]:
    x, uh, k = ufl.SpatialCoordinate(block.V.mesh), fem.Function(block.V), block.parameters
    lower, upper = (ufl.conditional(ufl.lt(x[0], 0.5), k[i], k[i + 1]) for i in (0, 2))
    flux = -ufl.conditional(ufl.lt(x[1], 0.5), lower, upper) * ufl.grad(uh)
    problem = fem_rom.Problem(block.a, block.L, bcs=block.bcs, u=uh, derived={"flux": flux})
    with_flux, mu = fem_rom.reduce(problem, tol=TOL), test_points(block)[-1]
    works = {
        "indices": lambda: fem_rom.sensitivity(model, "mean"),
        "sensors": lambda: fem_rom.place_sensors(model, 8),
        "build": lambda: fem_rom.reduce(problem, tol=TOL),
        "maximum": lambda: with_flux.maximum("flux", mu),
    }
    times = beside_direct_solves(block, works, 5)
    return [times[name] / times["LDLT"] for name in works]


def splitting(name: str, problem: fem_rom.Problem, by_hand: list[Any]) -> None:
    def construct(a: Any) -> None:
        fem_rom.Problem(a, problem.L, bcs=problem.bcs, parameters=problem.parameters)

    def plain() -> None:
        for _, form in by_hand:
            petsc.assemble_matrix(fem.form(form), bcs=problem.bcs).assemble()
        petsc.assemble_vector(fem.form(problem.L))

    times = race({"auto": lambda: construct(problem.a), "hand": lambda: construct(by_hand), "plain": plain}, 6)
    row(name, times["auto"], times["auto"] / times["hand"], times["auto"] / times["plain"])


def estimation(problem: fem_rom.Problem) -> tuple[float, float]:
    rng, model = np.random.default_rng(0), fem_rom.reduce(problem, tol=TOL)
    x = problem.solve(test_points(problem)[-1])
    observed = x + 1e-3 * abs(x).max() * rng.standard_normal(len(x))
    chosen = rng.choice(len(x), 20)
    sensors = problem.V.tabulate_dof_coordinates()[chosen]
    works = {
        "whole": lambda: fem_rom.estimate(model, observed),
        "sensors": lambda: fem_rom.estimate(model, observed[chosen], points=sensors),
    }
    times = beside_direct_solves(problem, works, 5)
    return times["whole"] / times["LU"], times["sensors"] / times["LU"]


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


def in_new_process(job: str, ranks: int = 1) -> Any:
    command = [
        *(["mpiexec", "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        str(Path(__file__).with_name("jobs.py")),
        job,
    ]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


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
