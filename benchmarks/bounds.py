"""Proven bounds: what certifying costs, and how far a bound lies above the true error; beside pyMOR's."""

import functools
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from greedy import greedy_with_reductor
from tables import header, row
from timing import query_times, race
from ufl import div, dx, grad, inner, sym

import fem_rom
from fem_rom import Parameter, Problem, problems
from fem_rom.api.full_order import assembled
from fem_rom.parameters.sampler import Sampler

TOL, POINTS = 1e-6, 100
MOST_BUILDS = 30  # pyMOR is stopped at this many times our certified build


def _clamped(n: int, shape: tuple[int, ...] = ()) -> tuple[Any, ...]:
    msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    V = fem.functionspace(msh, ("Lagrange", 1, shape))
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(np.zeros(shape, default_scalar_type), left, V)
    return msh, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), bc


def elasticity() -> Problem:
    msh, u, v, x, bc = _clamped(128, (2,))
    nu, E = Parameter(msh, "nu", 0, 0.49), ufl.conditional(x[0] < 0.5, 1, Parameter(msh, "E", 0.5, 2))
    a = E / (1 + nu) * (inner(sym(grad(u)), sym(grad(v))) + nu / (1 - 2 * nu) * inner(div(u), div(v))) * dx
    return Problem(a, inner(-1.0, v[1]) * dx, bcs=[bc])


def changing_sign() -> Problem:
    msh, u, v, x, bc = _clamped(192)
    k = 1 + Parameter(msh, "wave", -0.8, 0.8) * ufl.cos(2 * ufl.pi * x[0]) * x[1]
    a = (k * inner(grad(u), grad(v)) + Parameter(msh, "loss", -1, 10) * inner(u, v)) * dx
    return Problem(a, inner(1 + x[1], v) * dx, bcs=[bc])


THERMAL = {
    "Thermal block, 2 × 2": functools.partial(problems.ThermalBlock, 336),
    "The same on a coarser mesh": functools.partial(problems.ThermalBlock, 128),
    "Thermal block, 3 × 3": functools.partial(problems.ThermalBlock, 192, 3, 3),
    "2 × 2, six decades": functools.partial(problems.ThermalBlock, 128, lower=1e-6),
}
OTHERS = {"Elasticity, ν from 0 to 0.49": elasticity, "Coefficients that change sign": changing_sign}


def bounds() -> None:
    ours = "n", "r", "build s", "certifying ÷ build", "median", "worst", "bound ms"
    header("Proven bounds", "case", *ours, "pyMOR ÷ certified build", "its median", "its worst", "its bound ms")
    for name, make in (THERMAL | OTHERS).items():
        row(name, *case(make(), name in THERMAL))


def case(problem: Problem, with_pymor: bool) -> tuple[Any, ...]:
    system, model = assembled(problem), fem_rom.reduce(problem, tol=TOL, certify=True)
    builds = race(
        {flag: functools.partial(fem_rom.reduce, problem, tol=TOL, certify=flag) for flag in (False, True)}, 5
    )
    points = system.box.sample(POINTS, np.random.default_rng(77))
    exact, theta = np.array([problem.solve(mu) for mu in points]), system.theta(points)

    def sharpness(bound: Any, x: Any) -> tuple[float, float]:
        """The median and the largest ratio of bound to error. All Dirichlet values are zero, so A is the form."""
        ratios = bound / np.sqrt(((exact - x) * system.matrices.combined(theta, exact - x)).sum(axis=1))
        return float(np.median(ratios)), float(ratios.max())

    query = 1e3 * query_times({"bound": model.bound}, points[:20])["bound"]
    cost = system.size, model.report.rank, builds[False], builds[True] / builds[False] - 1
    ours = *cost, *sharpness(model.bound(points), model(points)), query
    if not with_pymor:  # its user would have to supply the coercivity constant
        return *ours, "", "", "", ""
    limit = MOST_BUILDS * builds[True]
    seconds, error, rom, reductor = greedy_with_reductor(problem, points[::8], exact[::8], TOL, most_seconds=limit)
    gain = seconds / builds[True] if error <= TOL else f"over {seconds / builds[True]:.0f}, at the error {error:.0e}"
    # Its estimate is the residual's dual norm in the energy at the middle, to which the min-theta bound is added.
    alpha = (points / Sampler(system.box, system.theta).middle).min(axis=1)
    theirs = np.array([rom.estimate_error(mu)[0] for mu in points]) / np.sqrt(alpha)
    x = np.array([reductor.reconstruct(rom.solve(mu)).to_numpy()[:, 0] for mu in points])
    query = 1e3 * query_times({"bound": rom.estimate_error}, points[:20])["bound"]
    return *ours, gain, *sharpness(theirs, x), query
