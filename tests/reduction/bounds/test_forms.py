"""Bounds on problems given as forms, against plain DOLFINx."""

import coercive_problems as cp
import numpy as np
import pytest
import ufl
from dolfinx import fem
from pdes import needs_complex, scalar_space, zero_on_boundary
from ufl import dx, grad, inner

import fem_rom
from fem_rom import FemRomError, Parameter, Problem
from fem_rom.api.model import data_of
from fem_rom.reduction import tuning


def effectivities(problem, model, count=24, **options):
    """Return the bounds over the true errors, once it is checked that they and the outputs' are at least 1."""
    box = data_of(model).box
    points = np.vstack(
        [box.centre, box.sample(count // 2, rng := np.random.default_rng(3)), box.spread(count // 2, rng)]
    )
    errors, of_outputs = cp.true_errors(problem, model, points, **options)
    for name, error in of_outputs.items():
        assert (error <= model.output_bound(name, points)).all()
    bounds = model.bound(points)
    assert (errors <= bounds).all()
    return bounds / errors


@pytest.mark.any_ranks
@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "make", [cp.convection, cp.hot_wall, cp.sheared, pytest.param(cp.eddy_currents, marks=needs_complex)]
)
def test_bounds_hold_with_dirichlet_values_and_without_symmetry_and_after_loading(make, shared_path):
    problem = make()
    for tol in 1e-2, 1e-7:
        fem_rom.reduce(problem, tol=tol, certify=True).save(shared_path / "model.h5")
        assert np.median(effectivities(problem, fem_rom.load(shared_path / "model.h5", problem))) <= 5


@pytest.mark.extended_cases
@pytest.mark.parametrize("make", [cp.thermal_block, cp.elasticity, cp.changing_sign])
def test_the_bound_is_sharp(make):
    problem = make()
    for tol in 1e-3, 1e-7:
        ratios = effectivities(problem, fem_rom.reduce(problem, tol=tol, certify=True), 60)
        assert np.median(ratios) <= 5
        assert ratios.max() <= 30


@pytest.mark.extended
def test_a_dirichlet_value_that_the_build_never_saw_shows_in_the_bound():
    problem = cp.convection(wall=lambda mu: 3.0 * (mu["speed"] == 1.23456))
    model, points = fem_rom.reduce(problem, tol=1e-4, certify=True), [[0.5, 1.23456, 1], [0.5, 1.2, 1]]
    errors, of_outputs = cp.true_errors(problem, model, points, is_plain=False)
    assert errors[0] > 1 > 1e-2 > model.bound(points[1]) >= errors[1]
    assert errors[0] <= model.bound(points[0]) < np.inf
    assert (of_outputs["flux"] <= model.output_bound("flux", points)).all()


def test_bounds_hold_for_a_model_in_pieces(monkeypatch, tmp_path):
    for name, value in {"FIRST_CHECKPOINT": 12, "SPLIT_RANK": 12, "SPLIT_COST": np.inf, "NEARLY_DONE": 1}.items():
        monkeypatch.setattr(tuning, name, value)  # so that a small problem is split
    problem = cp.convection()
    fem_rom.reduce(problem, tol=1e-6, certify=True).save(tmp_path / "model.h5")
    model = fem_rom.load(tmp_path / "model.h5")
    assert "pieces" in model.report.method
    assert effectivities(problem, model).max() <= 5


@pytest.mark.any_ranks
@pytest.mark.extended
@pytest.mark.parametrize("is_held", [True, False], ids=["held", "null space"])
def test_bounds_hold_on_a_periodic_cell(is_held):
    problem = cp.cell(is_held=is_held)
    assert effectivities(problem, fem_rom.reduce(problem, tol=1e-4, certify=True), is_plain=False).max() <= 5


@pytest.mark.soak
def test_bounds_hold_over_six_decades_on_the_thermal_block():
    problem = cp.thermal_block(32, 1e-6)
    for tol in 1e-2, 1e-5, 1e-9:
        assert np.isfinite(effectivities(problem, fem_rom.reduce(problem, tol=tol, certify=True), 1000)).all()


@pytest.mark.extended
def test_what_is_interpolated_or_not_steady_is_refused_by_name():
    V, u, v, x = scalar_space(4)
    w, z = fem.Function(V), fem.Function(V)
    k, bcs = Parameter(V.mesh, "k", 1, 2), [zero_on_boundary(V)]
    a, L, wave = k * inner(grad(u), grad(v)) * dx, inner(1.0, v) * dx, ufl.sin(k * x[0])
    first = Problem(a, L, bcs=bcs, u=w, outputs={"wave": inner(wave, v) * dx, "mean": L})
    refused = {
        r"sin\(.*would be interpolated": Problem(a, inner(wave, v) * dx, bcs=bcs),
        "after=": Problem(a, inner(w, v) * dx, bcs=bcs, after=[first]),
        "nonlinear": fem_rom.NonlinearProblem(ufl.action(a, z) + inner(z**3 - 1, v) * dx, z, bcs=bcs),
        "an eigenproblem": fem_rom.EigenProblem(a, inner(u, v) * dx, count=1, bcs=bcs),
        "a time loop": fem_rom.TransientProblem(a, inner(w, v) * dx, u=z, updates={w: z}, dt=1, steps=2, bcs=bcs),
    }
    for message, problem in refused.items():
        with pytest.raises(FemRomError, match=message):
            fem_rom.reduce(problem, certify=True)
    model = fem_rom.reduce(first, tol=1e-4, certify=True)
    assert model.output_bound("mean", [1.3]) < 1e-4
    assert "'wave' has no bound" in model.report.notes[-1]
    with pytest.raises(FemRomError, match=r"'wave' has no proven bound: .*sin\(.* is interpolated"):
        model.output_bound("wave", [1.3])
