"""Models with inputs against plain DOLFINx loops, under signals that their builds have not seen."""

import tracemalloc

import driven_loops
import loops
import numpy as np
import pytest
import ufl
from dolfinx import fem
from driven_loops import history_error, switching, worst_signal
from pdes import COMM, evaluate, interior_points
from ufl import dx, inner

import fem_rom
from fem_rom import FemRomError, Input, reduce

TOL, MU = 1e-4, [0.3]
STEADY = {"current": 1, "wall": 1, "fan": 2}


@pytest.fixture(scope="module")
def cooled():
    loop = driven_loops.cooled()
    problem = loop.problem()
    return loop, problem, reduce(problem, tol=TOL)


@pytest.mark.any_ranks
def test_inputs_stand_anywhere_and_runs_are_as_long_as_their_signals(cooled, shared_path):
    loop, problem, model = cooled
    assert model.inputs == {"current": (-3, 3), "wall": (0, 2), "fan": (0.5, 20)}
    assert list(model.parameters) == ["k"]
    model.save(shared_path / "model.h5")
    loaded, signals = fem_rom.load(shared_path / "model.h5"), switching(model, 50)
    loss, places = fem.form(loop.keywords["outputs"]["loss"]), interior_points(problem.V.mesh, 2)

    def measured():
        return [COMM.allreduce(fem.assemble_scalar(loss)), *evaluate(problem.u, places).ravel()]

    for mu in [0.1], [1]:
        exact, quantities = loop.run(problem, mu, signals=signals), loop.run(problem, mu, measured, signals)
        assert history_error(problem.solve(mu, inputs=signals), exact) < 1e-12
        assert history_error(model(mu, inputs=signals), exact) <= model.check(problem, mu, inputs=signals)[0] * 1.01
        assert model.check(problem, mu, inputs=signals)[0] < model.error < TOL
        assert loaded.output("loss", mu, inputs=signals) == pytest.approx(
            quantities[:, 0], abs=loaded.output_error("loss")
        )
        excess = quantities[:, 1:] - signals["wall"][:, None]
        assert loaded.probe(places, mu, "excess", inputs=signals) == pytest.approx(excess, abs=5 * TOL)


def test_a_signal_is_an_array_a_number_or_a_function_of_the_time(cooled):
    model = cooled[2]
    arrays = {"current": np.sin(0.05 * np.arange(1, 31)), "wall": np.full(30, 2), "fan": np.arange(30) % 3 + 1}
    expected = model.output("loss", MU, inputs=arrays)
    assert model.output("loss", MU, inputs=arrays | {"current": np.sin, "wall": 2}) == pytest.approx(expected)
    assert model.output("loss", MU, inputs=STEADY).shape == (12,)
    assert model.with_inputs(arrays).times == pytest.approx(0.05 * np.arange(1, 31))


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        (None, "The inputs need signals"),
        ({"current": 1, "wall": 1}, "missing the input 'fan'"),
        (STEADY | {"curent": 1}, "Unknown input 'curent'.* Is 'current' meant"),
        (STEADY | {"wall": [1, np.nan]}, "'wall' is NaN in step 1, at time 0.1"),
        (STEADY | {"wall": np.inf}, "'wall' is inf .* not finite"),
        (STEADY | {"fan": [1, 2, 21]}, r"'fan' = 21.0 in step 2, .* outside its range \[0.5, 20\]"),
        (STEADY | {"fan": lambda t: t}, "'fan' = 0.05 in step 0"),
        (STEADY | {"fan": [1, 2, 3], "wall": [1, 1]}, "same length.*'wall' has 2, 'fan' has 3"),
        (STEADY | {"fan": np.ones((3, 2))}, r"has shape \(3, 2\)"),
        (STEADY | {"fan": []}, "is empty"),
        (STEADY | {"fan": [1j]}, "'fan' must be real numbers"),
        ([1, 1, 1], "must map each input's name"),
    ],
)
def test_a_bad_signal_is_named(cooled, signals, message):
    _, problem, model = cooled
    for query in model, problem.solve, lambda mu, inputs: model.check(problem, mu, inputs=inputs):
        with pytest.raises(FemRomError, match=message):
            query(MU, inputs=signals)


def test_gradients_and_estimates_follow_the_signals_and_the_start(cooled):
    model, places = cooled[2], [[0.5, 0.5], [0.9, 0.8]]
    run = {"inputs": switching(model, 20), "start": STEADY}
    ends = model.output("loss", [[0.3 - 1e-6], [0.3 + 1e-6]], **run)
    assert model.output_gradient("loss", MU, **run) == pytest.approx(np.diff(ends, axis=0) / 2e-6, rel=1e-5)
    found = fem_rom.estimate(model, model.probe(places, MU, **run), points=places, noise=1e-3, **run)
    assert found.mu == pytest.approx(MU, rel=1e-6)


def test_an_input_is_refused_where_it_has_no_meaning(cooled):
    loop, problem, _ = cooled
    fan, ((old, uh),) = problem.inputs[2], loop.keywords["updates"].items()
    with pytest.raises(FemRomError, match="only a TransientProblem has inputs"):
        fem_rom.Problem(loop.a, loop.L)
    for keywords, message in [
        ({"updates": {old: fan * uh}}, "may not hold the Input 'fan'"),
        ({"parameters": [*problem.parameters, fan]}, "parameters lists the Input 'fan'"),
        ({"inputs": problem.inputs[:2]}, "'fan', which `inputs` omits"),
        ({"outputs": {"twice": Input(uh.function_space.mesh, "k", 0, 1) * uh * dx}}, "Duplicate name 'k'"),
        ({"dt": fan}, "cannot be Parameters or Inputs"),
    ]:
        with pytest.raises(FemRomError, match=message):
            loop.problem(**keywords)


@pytest.mark.slow_cases
@pytest.mark.parametrize(("implicit", "steps"), [(0.5, 20), (1, 1)])
def test_the_worst_signal_of_a_long_run_meets_the_tolerance(implicit, steps):
    """The build sees a small part of the slowest time constant. Crank-Nicolson rings under alternating signals."""
    problem = driven_loops.rod(steps, implicit=implicit).problem()
    model = reduce(problem, tol=TOL)
    assert "of any length" in model.report.method
    for mu in [0.2], [1]:
        signal, largest = worst_signal(model, problem, mu, 800), problem.solve(mu, inputs={"power": np.full(800, 2)})
        error = model(mu, inputs=signal)[-1] - problem.solve(mu, inputs=signal)[-1]
        assert np.linalg.norm(error) / np.linalg.norm(largest[-1]) < model.error < TOL


@pytest.mark.extended
def test_a_long_run_of_outputs_holds_no_coordinates():
    loop = driven_loops.rod(20)
    model, steps = reduce(loop.problem(outputs={"mean": loop.keywords["u"] * dx}), tol=1e-8), 100_000
    signal = np.random.default_rng(0).uniform(-1, 2, steps)
    tracemalloc.start()
    means = model.output("mean", MU, inputs={"power": signal})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < steps * model.report.rank * means.itemsize
    # The mean obeys m' = power - m exactly.
    assert 101 * means[1:] == pytest.approx(100 * means[:-1] + signal[1:], abs=1e-6)


@pytest.mark.extended_cases
@pytest.mark.parametrize(("loss", "cause"), [(0, "does not decay"), (lambda t: 20 * t, "forms hold the time")])
def test_a_run_beyond_the_steps_warns_where_the_error_may_grow(loss, cause):
    loop = driven_loops.rod(20, loss=loss)
    problem = loop.problem()
    model = reduce(problem, tol=TOL)
    signals = switching(model, 20)
    assert history_error(model(MU, inputs=signals), loop.run(problem, MU, signals=signals)) < TOL
    with pytest.warns(UserWarning, match=f"{cause}, so its error holds only for the 20 steps"):
        assert len(model(MU, inputs=switching(model, 21))) == 21


def test_a_run_beyond_the_recorded_data_is_refused():
    loop = driven_loops.rod(10, loss=lambda t: fem.Constant(t.ufl_domain(), t.value + 1))
    loss = max(loop.a.constants(), key=ufl.Constant.count)
    problem = loop.problem(each_step=lambda time: loss.value.fill(1 + np.sqrt(time)))
    model = reduce(problem, tol=TOL)
    assert model.check(problem, MU, inputs=switching(model, 10)) < TOL
    with pytest.raises(FemRomError, match="after 11 steps, and the loop has data for 10 only"):
        model(MU, inputs=switching(model, 11))


@pytest.mark.soak
def test_a_matrix_that_is_switched_in_rhythm_meets_the_tolerance():
    problem = driven_loops.swing().problem()
    model, steps = reduce(problem, tol=1e-3), np.arange(400)
    assert model.parameters == {}
    for period in np.geomspace(3, 100, 12):
        wave = np.sign(np.sin(2 * np.pi * steps / period + 0.1))
        signals = {"tension": np.where(np.sin(4 * np.pi * steps / period) > 0, 1.3, 1), "force": wave}
        assert model.check(problem, inputs=signals) < 1e-3


@pytest.mark.soak
@pytest.mark.any_ranks
@pytest.mark.parametrize("make", [loops.stokes, loops.waves])
def test_an_input_drives_other_schemes(make):
    loop = make()
    (test,), msh = loop.L.arguments(), loop.keywords["u"].function_space.mesh
    x, first = ufl.SpatialCoordinate(msh), test[0] if test.ufl_shape else test
    loop.L += inner(Input(msh, "force", -10, 10) * x[1] * x[0], first) * dx
    problem = loop.problem()
    model = reduce(problem, tol=1e-3)
    signals, mu = switching(model, len(model.times)), [ends[0] for ends in model.parameters.values()]
    assert history_error(model(mu, inputs=signals), loop.run(problem, mu, signals=signals)) < 1e-3
