"""The sections on the work before and after a build: compiling, splitting, queries and analyses."""

import functools
import tempfile
from typing import Any

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import stepped
import ufl
from cases import TOL, test_points, twenty_terms
from dolfinx import fem
from dolfinx.fem import petsc
from greedy import greedy
from tables import header, row
from timing import beside_direct_solves, race, timed

import fem_rom
from fem_rom import problems
from fem_rom.api.full_order import assembled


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
