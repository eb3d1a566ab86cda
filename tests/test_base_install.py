"""Files of each released format version, used with the base install alone. The files in data/ must never change.

data/expected.json holds, for each, what DOLFINx's own direct solve gives at sensors, for one point.
"""

import json
import pickle
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import processes
import pytest
import threadpoolctl

import fem_rom
from fem_rom.runtime.parallel import one_thread

DATA = Path(__file__).with_name("data")
EXPECTED = json.loads((DATA / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_file_is_evaluated_estimated_from_and_exported(name, tmp_path):
    known = EXPECTED[name]

    def as_run(model):
        model = model.mode(known["mode"]) if "mode" in known else model
        return model.with_inputs(known["inputs"]) if "inputs" in known else model

    model = as_run(loaded := fem_rom.load(DATA / name))
    assert np.linalg.norm(model(known["mu"])) == pytest.approx(known["norm"], rel=1e-5)
    for output, value in known["outputs"].items():
        assert model.output(output, known["mu"]) == pytest.approx(value, rel=1e-5)
    for field, values in known.get("derived", {}).items():
        assert model.probe(known["sensors"], known["mu"], field) == pytest.approx(np.array(values), rel=1e-4, abs=1e-6)
    if "bounds" in known:
        bounds = [model.bound(known["mu"]), *(model.output_bound(output, known["mu"]) for output in known["outputs"])]
        assert bounds == pytest.approx(known["bounds"], rel=1e-5)
    assert model.gradient(known["mu"]).shape == (len(known["mu"]), *np.shape(model.times), model.report.size)

    found = fem_rom.estimate(model, known["readings"], points=known["sensors"])
    assert found.mu == pytest.approx(known["mu"], rel=1e-3)

    model.write_xdmf(tmp_path / "sweep.xdmf", [known["mu"]])
    file, dataset = ElementTree.parse(tmp_path / "sweep.xdmf").findtext(".//Attribute/DataItem").split(":")
    with h5py.File(tmp_path / file) as data:
        assert abs(data[dataset][()]).max() == pytest.approx(known["peak"], rel=1e-5)

    assert np.array_equal(pickle.loads(pickle.dumps(model))(known["mu"]), model(known["mu"]))
    loaded.save(tmp_path / "again.h5")
    assert np.array_equal(as_run(fem_rom.load(tmp_path / "again.h5"))(known["mu"]), model(known["mu"]))


def test_files_with_and_without_labels():
    model = fem_rom.load(DATA / "v8_labels.h5")
    assert model.units == {
        "k": "W/(m K)",
        "current": "A",
        "wall": "°C",
        "time": "h",
        "loss": "W/m²",
        "T": "°C",
        "x": "mm",
    }
    assert (model.description, model.fields) == ("A heated wall.\n\nIts fan has no unit.", ("T", "excess"))
    for name in EXPECTED:
        assert ((model := fem_rom.load(DATA / name)).units, model.description) == ({}, "") and model.fields


def test_snapshots_are_compressed():
    nodes = np.linspace(1, 2, 9)
    assert fem_rom.hopgd(nodes, np.outer(nodes**2, [1, 2]), tol=1e-8)([1.3]) == pytest.approx([1.69, 3.38])


def test_a_model_is_analysed():
    model = fem_rom.load(DATA / "v4_derived.h5")
    assert sum(fem_rom.sensitivity(model, "energy").total) == pytest.approx(1, abs=0.2)
    assert fem_rom.place_sensors(model, 3, field="flux").shape == (3, 2)
    assert fem_rom.sensitivity(fem_rom.hopgd([0, 1], np.eye(2)), lambda mus: mus[:, 0]).first == pytest.approx(
        1, abs=0.01
    )


def test_a_twin_is_stepped_exported_and_tracked():
    model, known = fem_rom.load(DATA / "v8_inputs.h5"), EXPECTED["v8_inputs.h5"]
    simulator = model.simulator(known["mu"])
    tracker = fem_rom.track(model, [0.6], points=known["sensors"], noise=1e-4, drift={"k": 0})
    for step, readings in enumerate(known["readings"]):
        inputs = {name: signal[step] for name, signal in known["inputs"].items()}
        simulator.step(inputs)
        tracker.step(inputs, readings)
    assert simulator.output("loss") == pytest.approx(known["outputs"]["loss"][-1], rel=1e-5)
    assert tracker.estimates["k"][0] == pytest.approx(known["mu"][0], rel=1e-2)
    system, x0 = model.state_space(known["mu"], inputs=inputs, start=inputs)
    assert system.A @ x0 + system.B @ list(inputs.values()) == pytest.approx(x0, abs=1e-9)


def test_an_output_from_before_errors_were_stored():
    model = fem_rom.load(DATA / "v1_mixed.h5")
    with pytest.raises(fem_rom.FemRomError, match="not known.*Build the model again"):
        model.output_error(model.outputs[0])


def test_blas_is_found_and_held_to_one_thread():
    with one_thread():
        assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"} == {1}


@pytest.mark.parametrize("name", ["v1_mixed.h5", "v9_nonlinear.h5"])
def test_using_a_model_imports_nothing_heavy(name, tmp_path):
    known = EXPECTED[name]
    script = f"""
import sys, fem_rom
from fem_rom.cli.main import main
assert main(["info", {str(DATA / name)!r}]) == 0
model = fem_rom.load({str(DATA / name)!r})
fem_rom.estimate(model, {known["readings"]}, points={known["sensors"]})
model.write_xdmf("sweep.xdmf", {known["mu"]})
print("loaded:", [m for m in ("dolfinx", "ufl", "petsc4py", "mpi4py", "matplotlib", "pyvista") if m in sys.modules])
"""
    assert "loaded: []" in processes.python("-c", script, cwd=tmp_path).stdout


@pytest.mark.parametrize("name", ["Problem", "NonlinearProblem", "Parameter", "System", "reduce"])
def test_without_dolfinx_the_error_says_how_to_get_it(name):
    hide = "import sys; sys.modules.update(dolfinx=None, petsc4py=None)"
    script = f"{hide}\nimport fem_rom\ntry: fem_rom.{name}()\nexcept fem_rom.FemRomError as error: print(error)"
    assert "pip install '.[fenicsx]'" in processes.python("-c", script).stdout


def test_an_unsuitable_stack_is_explained():
    from fem_rom.runtime import stack

    stack.check_dolfinx("0.11.0.post0")
    with pytest.raises(fem_rom.FemRomError, match="supports DOLFINx 0.11, and this is DOLFINx 0.9.0.*fenicsx"):
        stack.check_dolfinx("0.9.0")
    with pytest.raises(fem_rom.FemRomError, match="without MUMPS.*fenicsx"):
        stack.check_mumps(present=False)
