"""The simulator, against the model's own history and the full-order loop."""

import copy
import pickle
from pathlib import Path

import numpy as np
import processes
import pytest
import twins
from twins import DT, SENSORS, STEPS

import fem_rom
from fem_rom import FemRomError

DATA = Path(__file__).parents[1] / "data"


def advanced(simulator, signals, steps):
    for k in steps:
        simulator.step(twins.in_step(signals, k))
    return simulator


@pytest.mark.any_ranks
@pytest.mark.parametrize("kind", twins.cases(twins.KINDS))
def test_each_step_is_that_of_the_history_and_of_the_full_loop(kind):
    model, mu = twins.model(kind), twins.point(kind)
    signals, simulator = twins.signals(model), model.simulator(mu)
    if kind == "pump":  # some steps keep the matrix, and some change it
        signals["pump"][4:9], signals["pump"][12:] = 0.5, 2
    full = twins.problem(kind).solve(mu, inputs=signals)
    outputs = {name: model.output(name, mu, inputs=signals) for name in model.outputs}
    probes, maxima = model.probe(SENSORS, mu, "rise", inputs=signals), model.maximum("T", mu, inputs=signals)
    for k in range(STEPS):
        simulator.step(twins.in_step(signals, k))
        assert simulator.time == pytest.approx((k + 1) * DT)
        assert simulator.field() == pytest.approx(full[k], abs=100 * twins.TOL)
        assert [simulator.output(name) for name in outputs] == pytest.approx(
            [f[k] for f in outputs.values()], abs=1e-10
        )
        assert simulator.probe(SENSORS, "rise") == pytest.approx(probes[k], abs=1e-10)
        assert simulator.maximum("T") == pytest.approx(maxima[k], abs=1e-10)


@pytest.mark.parametrize("kind", twins.cases(["heat", "pump", "bdf2", "newmark", "mixed"]))
def test_before_any_step_and_after_a_reset_it_holds_the_initial_state(kind):
    model = twins.model(kind)
    simulator, signals = model.simulator([0.6]), twins.signals(model)
    first = advanced(model.simulator([0.6]), signals, range(2)).output("mean")
    for _ in range(2):
        assert (simulator.time, simulator.output("mean")) == (0, pytest.approx(1, abs=1e-4))
        assert simulator.probe(SENSORS, "T") == pytest.approx(1, abs=1e-4)
        for query in (simulator.output, "excess"), (simulator.maximum, "rise"), (simulator.probe, SENSORS, "rise"):
            with pytest.raises(FemRomError, match="holds an input, and so has no value before the first step"):
                query[0](*query[1:])
        assert advanced(simulator, signals, range(2)).output("mean") == first
        advanced(simulator, signals, range(1)).reset()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", twins.cases(["heat", "pump", "wave", "viscous"]))
def test_a_long_run_may_pass_between_simulators_and_histories(kind):
    model, mu = twins.model(kind), [0.6]
    signals = twins.signals(model, 90)
    whole = model.output("moment", mu, inputs=signals)
    early, late = ({name: signal[part] for name, signal in signals.items()} for part in (slice(31), slice(60, None)))
    simulator = advanced(model.simulator(mu, start=model.final_state(mu, inputs=early)), signals, range(31, 60))
    assert (simulator.time, simulator.output("moment")) == pytest.approx((60 * DT, whole[59]))
    assert model.output("moment", mu, inputs=late, start=simulator.state) == pytest.approx(whole[60:])


@pytest.mark.parametrize("kind", twins.cases(["heat", "pump", "bdf2", "wave", "viscous", "squared", "mixed"]))
def test_a_steady_start_is_where_a_long_run_of_the_full_loop_ends(kind):
    model = twins.model(kind)
    values = twins.in_step(twins.signals(model), 0)
    full = twins.problem(kind).solve([0.6], inputs={name: np.full(600, value) for name, value in values.items()})[-1]
    simulator = model.simulator([0.6], start=values)
    for _ in range(2):
        assert simulator.field() == pytest.approx(full, abs=100 * twins.TOL)
        assert simulator.output("excess") == pytest.approx(simulator.output("mean") - 2 * values["wall"] + 1)
        simulator.step(values)


@pytest.mark.parametrize("kind", ["heat", "pump"])
def test_a_refused_step_changes_nothing(kind):
    model = twins.model(kind)
    signals = twins.signals(model)
    simulator, good = advanced(model.simulator([0.6]), signals, range(3)), twins.in_step(signals, 3)
    before = simulator.time, simulator.output("excess"), simulator.output("energy")
    for inputs, message in [
        (good | {"wall": 2.5}, r"'wall' = 2.5 is outside its range \[-1, 2\]"),
        (good | {"wall": np.nan}, "'wall' is NaN"),
        (good | {"wall": "1"}, "must be real numbers"),
        (good | {"wall": 1j}, "must be real numbers"),
        (good | {"wall": np.ones(2)}, "must be one number"),
        (good | {"wal": 1}, "Unknown input 'wal'.*Is 'wall' meant"),
        ({"power": 1}, "missing the input 'wall'"),
        (None, "missing the input 'power'"),
        ([1, 1], "must map each input's name"),
    ]:
        with pytest.raises(FemRomError, match=message):
            simulator.step(inputs)
        assert (simulator.time, simulator.output("excess"), simulator.output("energy")) == before
    simulator.step(good | {"wall": np.array([good["wall"]])})
    assert simulator.output("excess") == pytest.approx(model.output("excess", [0.6], 3, inputs=signals))


def test_bad_arguments_are_explained():
    model = twins.model("heat")
    other = twins.model("pump").simulator([0.6]).state
    for call, message in [
        (lambda: model.simulator([[0.3], [0.6]]), "for one point"),
        (lambda: model.simulator([5]), "outside"),
        (lambda: model.simulator([0.6], start=other), "state of another model"),
        (lambda: model.simulator([0.6], start=np.ones(17)), "start must be a value for each input"),
        (lambda: model.simulator([0.6]).output("heat"), "Unknown output 'heat'"),
        (lambda: model.with_inputs({"power": 1, "wall": 0}).simulator([0.6]), "for the model itself"),
        (lambda: fem_rom.hopgd([0, 1], np.eye(2)).simulator([0.5]), "this one is steady"),
    ]:
        with pytest.raises(FemRomError, match=message):
            call()


@pytest.mark.parametrize("kind", ["heat", "pump"])
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("made", [0, 3])
def test_a_copy_goes_on_by_itself(kind, clone, made):
    model = twins.model(kind)
    signals = twins.signals(model)
    simulator = advanced(model.simulator([0.6]), signals, range(made))
    twin, mean = clone(simulator), simulator.output("mean")
    assert twin.output("mean") == mean
    advanced(twin, signals, range(made, 8))
    assert twin.probe(SENSORS) == pytest.approx(model.probe(SENSORS, [0.6], steps=7, inputs=signals))
    assert simulator.output("mean") == mean
    assert advanced(simulator, signals, range(made, 8)).output("mean") == twin.output("mean")


@pytest.mark.soak
@pytest.mark.parametrize(
    ("kind", "cause"), [("insulated", "does not decay"), ("timed", "hold the time"), ("undriven", "has no inputs")]
)
def test_steps_beyond_those_of_the_build_get_one_warning(kind, cause, recwarn):
    model = twins.model(kind)
    signals, simulator = twins.signals(model, 2 * STEPS), model.simulator([0.6])
    recwarn.clear()
    advanced(simulator, signals, range(STEPS))
    assert not recwarn
    advanced(simulator, signals, range(STEPS, 2 * STEPS))
    assert [cause in str(warning.message) for warning in recwarn] == [True]


@pytest.mark.soak
def test_a_step_beyond_the_data_of_the_loop_is_refused():
    model = twins.model("logged")
    signals = twins.signals(model)
    simulator = advanced(model.simulator([0.6]), signals, range(STEPS))
    for _ in range(2):
        with pytest.raises(FemRomError, match="has data for 20 only"):
            advanced(simulator, signals, [0])


@pytest.mark.parametrize("mu", [[0.3, 0.7], [0.8, 0.2]])
def test_a_model_in_pieces_and_without_inputs(mu):
    model, whole = fem_rom.load(DATA / "v6_time_pieces.h5"), fem_rom.load(DATA / "v5_time.h5")
    simulator = advanced(model.simulator(mu), {}, range(5))
    assert simulator.field() == pytest.approx(whole(mu, 4), abs=1e-9)
    assert simulator.output("energy") == pytest.approx(whole.output("energy", mu, 4))


@pytest.mark.extended
def test_a_saved_twin_needs_no_finite_element_stack(tmp_path):
    (model := twins.model("heat")).save(tmp_path / "twin.h5")
    script = """
import sys; sys.modules.update(dolfinx=None, ufl=None, basix=None, petsc4py=None, mpi4py=None)
import fem_rom
model, inputs = fem_rom.load("twin.h5"), {"power": 3, "wall": 1}
simulator, (system, x0) = model.simulator([0.6]), model.state_space([0.6], ["mean"], order=8)
simulator.step(inputs)
tracker = fem_rom.track(model, [0.6], points=[[1.0]], noise=1e-5, drift={"power": 0})
tracker.step({"wall": 1}, simulator.probe([[1.0]]))
print(simulator.output("mean").real, (system.C @ x0 + system.D @ [3, 1])[0].real, tracker.output("mean").real)
"""
    printed = np.array(processes.python("-c", script, cwd=tmp_path).stdout.split(), float)
    assert printed == pytest.approx([model.output("mean", [0.6], 0, inputs={"power": 3, "wall": 1})] * 3, rel=1e-5)
