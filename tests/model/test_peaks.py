"""Maxima over regions, their positions and gradients, and queries outside the box."""

import json
from pathlib import Path

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pdes import IS_COMPLEX, unit_mesh
from scipy.optimize import minimize
from ufl import dx, grad, inner

import fem_rom
from fem_rom import FemRomError, Parameter, Problem

DATA = Path(__file__).parents[1] / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())


def differences(f, mu, step=1e-5):
    return np.array([(f(mu + h) - f(mu - h)) / (2 * h.max()) for h in step * np.diag(abs(np.array(mu)))])


def run_of(name):
    known, model = EXPECTED[name], fem_rom.load(DATA / name)
    return model.with_inputs(known["inputs"]) if "inputs" in known else model, np.array(known["mu"], float)


@pytest.mark.any_ranks
@pytest.mark.sample
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_gradients_on_a_mesh_that_moves(cell):
    """The flux changes with the solution, with its own coefficient, and with the cells' shapes."""
    V = fem.functionspace(msh := unit_mesh(cell, 3), ("P", 1))
    u, v, uh, x = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), ufl.SpatialCoordinate(msh)
    k, w = Parameter(msh, "k", 0.1, 10), Parameter(msh, "w", 0.5, 2)
    a, L = k * inner(grad(u), grad(v)) * dx + inner(u, v) * dx, inner(1j * IS_COMPLEX + x[0] + 2 * x[1], v) * dx
    stretch = ufl.as_vector([(w - 1) * x[0], 0, 0][: len(x)])
    model = fem_rom.reduce(Problem(a, L, u=uh, displacement=stretch, derived={"flux": -k * grad(uh)}), tol=1e-3)
    mu = np.array([0.7, 1.3])
    for field, keywords in [("u", {}), ("flux", {}), ("flux", {"region": lambda x: x[0] < 0.3, "smooth": 0.1})]:
        expected = differences(lambda mu: model.maximum(field, mu, **keywords), mu)  # noqa: B023
        assert model.maximum_gradient(field, mu, **keywords) == pytest.approx(expected, rel=1e-6)
    at_rest = model.maximum_position("flux", mu, at_rest=True)
    assert model.maximum_position("flux", mu) == pytest.approx(at_rest * [1.3, 1, 1][: len(x)])
    assert np.linalg.norm(model.probe([at_rest], mu, "flux")) == pytest.approx(model.maximum("flux", mu))
    corner, inside = (model.maximum_gradient("flux", mu) for mu in ([0.1, 2], [0.1 + 1e-7, 2 - 1e-7]))
    assert corner == pytest.approx(inside, rel=1e-4)


@pytest.mark.parametrize(
    "name", [name for name in EXPECTED if not name.startswith(("v1_", "v2_", "v12")) or "mix" in name]
)
def test_gradients_of_every_kind_of_model(name):
    model, mu = run_of(name)
    for field in model.fields:
        smooth = 0.05 * abs(model.maximum(field, mu)).max()
        expected = differences(lambda mu: model.maximum(field, mu, smooth=smooth), mu)  # noqa: B023
        slopes = model.maximum_gradient(field, mu, smooth=smooth)
        assert slopes == pytest.approx(expected, abs=1e-5 * abs(expected).max() + 1e-9)


def test_a_region_and_the_smooth_maximum():
    model, mu = run_of("v5_time.h5")
    grid = np.linspace(0, 1, 6)
    nodes = np.array([(x, y) for x in grid[:3] for y in grid[1:]])
    for field in model.fields:
        values = model.probe(nodes, mu, field)
        for region in (lambda x: (x[0] < 0.5) & (x[1] > 0.1), [[0, 0.2], [0.4, np.inf]]):
            assert model.maximum(field, mu, region=region) == pytest.approx(values.max(axis=1))
            assert model.maximum_position(field, [mu], region=region)[0] == pytest.approx(nodes[values.argmax(axis=1)])
            excess = model.maximum(field, mu, region=region, smooth=0.1) - values.max(axis=1)
            assert (excess > 0).all() and (excess <= 0.1).all()
    simulator = model.simulator(mu)
    simulator.step()
    assert simulator.maximum(field, region=region) == pytest.approx(values[0].max())


def test_bad_regions_and_widths():
    model, mu = run_of("v4_derived.h5")
    for keywords, cause in [
        ({"region": lambda x: x[0] > 2}, "holds no node.*span"),
        ({"region": lambda x: x[0]}, "True or False for each point"),
        ({"region": lambda x: True}, "True or False for each point"),
        ({"region": 3}, "function of x"),
        ({"region": "hole"}, "function of x"),
        ({"region": [[1, 1], [0, 0]]}, "lower corner, upper corner"),
        ({"smooth": True}, "positive number in the field's own unit"),
        ({"smooth": 0}, "positive number"),
        ({"outside": "ignore"}, "'error', 'clip' or 'extend'"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            model.maximum("warm", mu, **keywords)


@pytest.mark.parametrize("name", ["v4_derived.h5", "v5_time.h5", "v9_nonlinear.h5", "v11_modes.h5"])
def test_queries_outside_the_box(name):
    model, mu = run_of(name)
    (lower, upper), output, field = next(iter(model.parameters.values())), model.outputs[0], model.fields[-1]
    edge, beyond = np.array([upper, *mu[1:]]), np.array([upper + (upper - lower) / 20, *mu[1:]])
    pairs = [(model, model.gradient, ()), (model.output, model.output_gradient, (output,))]
    pairs += [(model.maximum, model.maximum_gradient, (field,))]
    pairs += [(model.eigenvalues, model.eigenvalue_gradient, ())] * ("modes" in name)
    for query, gradient, first in pairs:
        for call in (query, gradient):
            with pytest.raises(FemRomError, match="outside its range.*outside='extend'"):
                call(*first, beyond)
        at_edge, slopes = query(*first, edge), gradient(*first, edge)
        assert np.array_equal(query(*first, beyond, outside="clip"), at_edge)
        assert np.array_equal(gradient(*first, beyond, outside="clip"), [0 * slopes[0], *slopes[1:]])
        change, both = (beyond - edge)[0] * slopes[0], query(*first, [beyond, mu], outside="extend")
        assert both[0] - at_edge == pytest.approx(change, abs=2e-3 * abs(change).max())
        assert both[1] == pytest.approx(query(*first, mu), abs=1e-9)
        expected = differences(lambda mu: query(*first, mu, outside="extend"), beyond, 1e-4)  # noqa: B023
        assert gradient(*first, beyond, outside="extend") == pytest.approx(expected, abs=1e-4 * abs(expected).max())
    sensors = EXPECTED[name]["sensors"]
    assert np.array_equal(model.probe(sensors, beyond, outside="clip"), model.probe(sensors, edge))
    for value, cause in [(np.nan, "NaN"), (np.inf, "outside its range"), (upper + 101 * (upper - lower), "too far")]:
        with pytest.raises(FemRomError, match=cause):
            model([value, *mu[1:]], outside="extend")


@pytest.mark.parametrize("method", ["SLSQP", "COBYLA", "trust-constr"])
def test_optimizers_find_a_minimum_on_the_edge(method):
    nodes = np.array([(a, b) for a in np.linspace(0, 1, 4) for b in np.linspace(0, 1, 4)])
    model = fem_rom.hopgd(nodes, (nodes[:, :1] + 0.5) ** 2 + (nodes[:, 1:] - 0.3) ** 2, tol=1e-10)
    slopes = None if method == "COBYLA" else lambda mu: model.gradient(mu, outside="extend")[:, 0]
    best = minimize(
        lambda mu: model(mu, outside="extend")[0], [0.9, 0.9], method=method, jac=slopes, bounds=[(0, 1)] * 2
    )
    assert best.success and best.x == pytest.approx([0, 0.3], abs=2e-3)
