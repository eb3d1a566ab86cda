"""A nonlinear loop with inputs: signals that it was not trained on, and its use as a twin."""

import copy
import pickle

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import scipy.signal
import ufl
from dolfinx import fem
from driven_loops import switching
from nonlinear_loops import radiator
from pdes import COMM

import fem_rom

MU, REST, SENSORS, TOL = [0.37], {"power": 8.0, "fan": 3.0}, [[0.2], [0.9]], 1e-3
pytestmark = [pytest.mark.extended, pytest.mark.any_ranks, pytest.mark.filterwarnings("error:This model")]


@pytest.fixture(scope="module")
def twin():
    script = radiator()
    return script, (problem := script.problem()), fem_rom.reduce(problem, tol=TOL)


def test_long_unseen_signals_match_the_plain_loop(twin):
    script, problem, model = twin
    signals, glow = switching(model, 40), fem.form(script.keywords["outputs"]["glow"])
    exact = script.run(problem, MU, signals)
    assert script.error(problem.solve(MU, inputs=signals), exact) < 1e-9
    assert script.error(model(MU, inputs=signals), exact) <= min(TOL, 3 * model.error)
    outputs = script.run(problem, MU, signals, each=lambda: COMM.allreduce(fem.assemble_scalar(glow)))
    assert abs(model.output("glow", MU, inputs=signals) - outputs).max() <= model.output_error("glow")
    assert "held, switched and random signals" in model.report.method


def test_a_simulator_and_a_resumed_run_repeat_the_history(twin):
    model = twin[2]
    signals, simulator = switching(model, 12), model.simulator(MU)
    glow = model.output("glow", MU, inputs=signals)
    for step in range(12):
        simulator.step({name: signal[step] for name, signal in signals.items()})
        assert simulator.output("glow") == pytest.approx(glow[step], rel=1e-7)
        simulator = pickle.loads(pickle.dumps(simulator)) if COMM.size == 1 else copy.copy(simulator)
    state = model.final_state(MU, inputs={name: signal[:5] for name, signal in signals.items()})
    later = model.output("glow", MU, inputs={name: signal[5:] for name, signal in signals.items()}, start=state)
    assert later == pytest.approx(glow[5:], rel=1e-7)


def test_a_steady_start_is_where_the_full_loop_settles_and_has_a_gradient(twin):
    script, problem, model = twin
    settled = problem.solve(MU, inputs={name: np.full(60, value) for name, value in REST.items()})[-1:]
    assert script.error(model(MU, [0], inputs=REST, start=REST), settled) <= TOL
    run = {"inputs": switching(model, 6), "start": REST}
    ahead, behind = (model.output("glow", np.add(MU, h), **run) for h in (1e-4, -1e-4))
    assert model.output_gradient("glow", MU, **run)[0] == pytest.approx((ahead - behind) / 2e-4, rel=1e-3)


def test_the_state_space_is_the_linearization_about_a_steady_state(twin):
    model = twin[2]
    with pytest.raises(fem_rom.FemRomError, match="time loop is nonlinear.*inputs="):
        model.state_space(MU)
    system, x0 = model.state_space(MU, inputs=REST, start=REST)
    U = np.array([*REST.values()]) + 1e-3 * np.random.default_rng(0).standard_normal((20, 2))
    glow = model.output("glow", MU, inputs=dict(zip(REST, U.T, strict=True)), start=REST)
    assert abs(scipy.signal.dlsim(system, U, x0=x0)[1][:, 0] - glow).max() < 2e-3 * np.ptp(glow)


def test_a_tracker_finds_a_parameter_and_an_input(twin):
    model, rng, fan = twin[2], np.random.default_rng(0), 3 + np.sin(np.arange(25))
    readings = model.probe(SENSORS, MU, inputs={"power": 13, "fan": fan}).real + rng.normal(0, 1e-3, (25, 2))
    tracker = fem_rom.track(model, [0.7], points=SENSORS, noise=1e-3, drift={"k": 0, "power": 0})
    for value, row in zip(fan, readings, strict=True):
        tracker.step({"fan": value}, row)
    for name, truth in {"k": MU[0], "power": 13}.items():
        value, std = tracker.estimates[name]
        assert abs(value - truth) < 3 * std < 0.02 * truth


def test_a_parameter_is_estimated_from_histories(twin):
    model = twin[2]
    signals = switching(model, 10)
    readings = model.probe(SENSORS, MU, inputs=signals).real + np.random.default_rng(1).normal(0, 1e-3, (10, 2))
    fit = fem_rom.estimate(model, readings, points=SENSORS, noise=1e-3, inputs=signals)
    assert abs(fit.mu - MU) < 3 * fit.std < 0.02


@pytest.mark.soak
def test_a_loop_that_never_settles_warns_beyond_its_steps():
    script = radiator()
    u, v, (old,) = script.u, ufl.TestFunction(script.u.function_space), script.keywords["updates"]
    power = fem_rom.Input(u.function_space.mesh, "power", 0, 1)
    source = power * ufl.SpatialCoordinate(u.function_space.mesh)[0]
    script.F = (ufl.inner((u - old) / 0.1 - source, v) + u * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    model = fem_rom.reduce(problem := script.problem(), tol=TOL)
    assert model.check(problem, inputs=switching(model, 10)) <= TOL
    with pytest.raises(UserWarning, match="does not decay.*10 steps"):
        model(inputs=switching(model, 11))
    with pytest.warns(UserWarning, match="not found to decay"), pytest.raises(fem_rom.FemRomError, match="no steady"):
        model(inputs={"power": 1}, start={"power": 1})
