"""Nonlinear models meet their tolerance against DOLFINx's own solver, and say so honestly where they cannot."""

import itertools

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from nonlinear_pdes import flow, heat, indentation, reaction, rubber

import fem_rom

needs_real = pytest.mark.skipif(default_scalar_type != np.float64, reason="DOLFINx differentiates it only if real")


def hard_points(model, rng):
    """Return all corners, a point close to each, and a few of the interior."""
    lower, upper = np.transpose(list(model.parameters.values()))
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=len(lower))))
    unit = np.vstack([corners, abs(corners - 0.3 * rng.random(corners.shape) ** 4), rng.random((3, len(lower)))])
    return np.clip(lower + (upper - lower) * unit, lower, upper)


def assert_meets(script, tol, rng, **keywords):
    model = fem_rom.reduce(script.problem(), tol=tol, **keywords)
    points = hard_points(model, rng)
    assert script.errors(model(points), points).max() <= min(tol, 3 * model.error)
    return model


DRAWS = [(family, seed) for seed in range(5) for family in (heat, rubber, flow)]
DRAWS += [pytest.param(indentation, seed, marks=needs_real) for seed in range(3)]


@pytest.mark.any_ranks
@pytest.mark.slow_cases
@pytest.mark.parametrize(("family", "seed"), DRAWS)
def test_a_random_problem_meets_a_random_tolerance_at_and_near_the_corners(family, seed):
    rng = np.random.default_rng(seed)
    assert_meets(family(rng), 10 ** rng.uniform(-5, -3), rng)


@pytest.mark.extended
@pytest.mark.any_ranks
def test_a_saddle_point_meets_its_tolerance_and_keeps_its_boundary_values():
    rng = np.random.default_rng(7)
    script = flow(rng)
    model = assert_meets(script, 1e-3, rng)
    point = hard_points(model, rng)[-1]
    x, fixed = model(point), script.bcs[0].dof_indices()[0]
    fixed = fixed[fixed < len(x)]
    assert "least-squares" in model.report.method
    assert np.allclose(x[fixed], script.solutions([point])[0, fixed], rtol=0, atol=1e-10)


@pytest.mark.soak
def test_the_cubature_does_not_grow_with_the_mesh():
    counts = []
    for n in (40, 130):  # on the finer mesh, the pool has only some of the quadrature points
        rng = np.random.default_rng(1)
        method = assert_meets(heat(rng, n), 1e-3, rng).report.method
        counts.append(int(method.split()[-2].replace(",", "")))
    assert counts[1] < 1.5 * counts[0] < 3 * 2 * 40**2 / 5


@pytest.mark.extended
def test_too_low_a_max_rank_is_an_error_whose_best_model_knows_its_error():
    rng = np.random.default_rng(0)
    script = heat(rng)
    cube = script.u**3 * ufl.dx
    with pytest.raises(fem_rom.ConvergenceError, match="max_rank is 5") as raised:
        fem_rom.reduce(script.problem(outputs={"cube": cube}), tol=1e-7, max_rank=5)
    model = raised.value.best
    points = hard_points(model, rng)
    assert model.report.rank <= 5
    assert model.error / 5 < script.errors(model(points), points).max() <= model.error
    exact = fem.assemble_scalar(fem.form(cube))  # `u` holds the plain solution at the last point
    assert abs(model.output("cube", points[-1]) - exact) <= min(model.output_error("cube"), 0.2 * abs(exact))


@pytest.mark.extended
def test_a_tolerance_below_rounding_is_an_error():
    with pytest.raises(fem_rom.ConvergenceError, match="tol=1e-15 was not reached") as raised:
        fem_rom.reduce(reaction(0.5, 3).problem(), tol=1e-15)
    assert raised.value.best.error < 1e-9


@pytest.mark.any_ranks
@pytest.mark.slow_cases
@pytest.mark.parametrize("sampling", [fem_rom.Cross(7), fem_rom.Grid(3)])
def test_the_papers_model_meets_tol_at_its_nodes_and_knows_its_error_elsewhere(sampling):
    rng = np.random.default_rng(0)
    script = heat(rng)
    model = fem_rom.reduce(script.problem(), sampling=sampling, tol=1e-4)
    lower, upper = np.transpose(list(model.parameters.values()))
    nodes = (lower + upper) / 2 + np.vstack([np.eye(3), -np.eye(3)]) * (upper - lower) / 2
    assert model.report.modes
    assert script.errors(model(nodes), nodes).max() <= 1e-4
    points = hard_points(model, rng)
    assert model.error / 4 < script.errors(model(points), points).max() <= 1.1 * model.error


@pytest.mark.extended
@pytest.mark.any_ranks
def test_a_linear_problem_follows_a_nonlinear_one(shared_path):
    script = reaction(0.5, 3)
    first, V = script.problem(), script.u.function_space
    w, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem_rom.Parameter(V.mesh, "k", 1, 3)
    a, L = ufl.inner(k * w, v) * ufl.dx + ufl.inner(w.dx(0), v.dx(0)) * ufl.dx, ufl.inner(script.u, v) * ufl.dx
    later = fem_rom.Problem(a, L, u=fem.Function(V), after=[first])
    fem_rom.reduce(later, tol=1e-5).save(shared_path / "chain.h5")
    assert fem_rom.load(shared_path / "chain.h5", later).check(later, [[0.5, 1], [3, 3], [2.9, 1.4]]).max() <= 1e-5
