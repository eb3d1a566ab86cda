"""FMUs, as FMPy validates and runs them."""

import ctypes
import functools
import importlib.resources
import re
import subprocess
import zipfile

import fmpy
import fmpy.validation
import lief
import numpy as np
import pytest
from exported import KINDS, changed, expected, largest_error, probes_of, sample, some_points, some_signals
from fmpy import fmi2
from fmpy.fmi1 import FMICallException

import fem_rom
from fem_rom import FemRomError
from fem_rom.api.model import data_of
from fem_rom.model.labels import Labels

LINUX = ["linux64"]


class Running:
    """An initialized instance of an FMU, with the messages that it has logged."""

    def __init__(self, path, start_time=0.0, **values):
        self.description, self.log = fmpy.read_model_description(path), []
        self._places = {variable.name: variable.valueReference for variable in self.description.modelVariables}
        folder = path.with_suffix("")
        if not folder.exists():
            fmpy.extract(path, folder)
        self.fmu = fmi2.FMU2Slave(
            guid=self.description.guid,
            unzipDirectory=folder,
            modelIdentifier=self.description.coSimulation.modelIdentifier,
            instanceName="plant",
        )
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda *arguments: self.log.append(arguments[4].decode()))
        self.fmu.instantiate(callbacks=callbacks)
        self.fmu.setupExperiment(startTime=start_time)
        self.set(values)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()
        self.time = start_time

    def set(self, values):
        self.fmu.setReal([self._places[name] for name in values], list(values.values()))

    def get(self, name):
        return self.fmu.getReal([self._places[name]])[0]

    def step(self, size, **inputs):
        self.set(inputs)
        self.fmu.doStep(self.time, size)
        self.time += size


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    """The FMU of the sample with inputs, whose steps have the size 0.05."""
    path = tmp_path_factory.mktemp("fmu") / "wall.fmu"
    sample("inputs").write_fmu(path, {"k": 0.3}, inputs={"fan": 2}, probes={"middle": [0.5, 0.5]}, platforms=LINUX)
    return path


def simulated(path, model, mu, signals):
    """Run an FMU by FMPy's own master, and return its outputs at the ends of the model's steps."""
    times, table = model.times, None
    if signals:
        edges = np.append(0, times)
        columns = {"time": np.column_stack([edges[:-1], edges[1:]]).ravel()} | {
            n: s.repeat(2) for n, s in signals.items()
        }
        table = np.rec.fromarrays(list(columns.values()), names=list(columns))
    run = functools.partial(fmpy.simulate_fmu, path, start_values=dict(zip(model.parameters, mu, strict=True)))
    if times is None:
        result = run()[-1:]
    elif np.ptp(np.diff(times)) < 1e-12:
        result = run(input=table)
        result = result[abs(result["time"] - times[:, None]).argmin(axis=1)]
    else:  # the master's steps are all of one size
        result = np.hstack([run(stop_time=time, output_interval=time / 2)[-1:] for time in times])
    return {name: result[name] for name in result.dtype.names[1:]}


@pytest.mark.extended_cases
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_valid_and_gives_pythons_values(kind, tmp_path):
    model, path = sample(kind), tmp_path / "plant.fmu"
    model.write_fmu(path, probes=probes_of(model), platforms=LINUX)
    assert fmpy.validation.validate_fmu(str(path)) == []
    signals = some_signals(model)
    for mu in some_points(model, 3):
        found = simulated(path, model, mu, signals)
        assert largest_error(found, expected(model, mu, probes_of(model), signals)) < 1e-9


def test_the_variables_have_their_roles_ranges_and_units(wall):
    description = fmpy.read_model_description(wall)
    assert [(v.name, v.causality, v.min, v.max, v.start, v.unit) for v in description.modelVariables] == [
        ("k", "parameter", "0.1", "1.0", "0.3", "W/(m K)"),
        ("current", "input", "-3.0", "3.0", "0.0", "A"),
        ("wall", "input", "0.0", "2.0", "1.0", "°C"),
        ("fan", "input", "0.5", "20.0", "2.0", None),
        ("loss", "output", None, None, None, "W/m²"),
        ("middle", "output", None, None, None, "°C"),
    ]
    assert description.description.startswith("A heated wall.") and "error" in description.description


def test_a_communication_step_need_not_be_the_models(wall):
    model, inputs = sample("inputs"), {"current": 2.0, "wall": 0.5, "fan": 7.0}
    history = model.output("loss", [0.3], inputs={name: np.full(700, value) for name, value in inputs.items()})
    for size, count in (0.05, 700), (0.35, 100), (0.01, 3500), (0.035, 1000):
        running = Running(wall, start_time=100.0)
        for k in range(1, count + 1):
            running.step(size, **inputs)
            if made := int(k * size / 0.05 + 1e-9):
                assert running.get("loss") == pytest.approx(history[made - 1], rel=1e-10)
        assert not running.log


def test_an_input_that_changes_within_a_step_counts_by_its_mean(wall):
    running = Running(wall)
    for size, value in (0.02, 2.0), (0.04, 0.5), (0.04, 1.5):
        running.step(size, wall=value)
    means = {"current": 0, "fan": 2, "wall": [0.4 * 2 + 0.6 * 0.5, 0.2 * 0.5 + 0.8 * 1.5]}
    assert running.get("middle") == pytest.approx(
        sample("inputs").probe([0.5, 0.5], [0.3], inputs=means)[-1, 0], rel=1e-10
    )


@pytest.mark.parametrize("kind", ["inputs", "nonlinear loop"])
def test_a_state_is_restored_also_in_another_instance_and_none_is_shared(kind, tmp_path):
    model = sample(kind)
    model.write_fmu(path := tmp_path / "plant.fmu", platforms=LINUX)
    size, (name, (lower, upper)), output = model.times[0], next(iter(model.inputs.items())), model.outputs[0]
    first, second = Running(path), Running(path, k=model.parameters["k"][1])

    def go_on(running):
        running.time, values = 1.5 * size, []
        for value in np.linspace(lower, upper, 4):
            running.step(size, **{name: value})
            values.append(running.get(output))
        return values

    first.step(1.5 * size, **{name: upper})
    saved = first.fmu.getFMUstate()
    second.step(3 * size, **{name: lower})
    history = go_on(first)
    first.fmu.setFMUstate(saved)
    assert go_on(first) == history and len(set(history)) == 4
    serialized = first.fmu.serializeFMUstate(saved)
    second.fmu.setFMUstate(second.fmu.deSerializeFMUstate(serialized))
    assert go_on(second) == history
    with pytest.raises(FMICallException):
        second.fmu.deSerializeFMUstate(serialized[:-8])
    assert second.log == ["This is not a whole state of this FMU."]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda own: own.set({"wall": 0.5, "fan": 21}), "The input 'fan' = 21 is outside its range [0.5, 20]."),
        (lambda own: own.set({"fan": np.nan}), "The input 'fan' = nan is outside"),
        (lambda own: own.set({"k": 2}), "The parameter 'k' = 2 is outside its range [0.1, 1]."),
        (lambda own: own.set({"k": 0.5}), "The parameter 'k' is fixed during a run."),
        (lambda own: own.set({"loss": 0}), "No parameter or input has the value reference 4."),
        (lambda own: own.fmu.getReal([6]), "No variable has the value reference 6."),
        (lambda own: own.fmu.doStep(0, -1), "A step of the size -1 from the time 0 is not valid."),
        (lambda own: own.fmu.doStep(1, 0.05), "The step begins at the time 1, but the FMU is at 0."),
        (lambda own: own.fmu.getInteger([0]), "This FMU has no variables but real ones."),
    ],
)
def test_a_fault_is_logged_and_changes_nothing(fault, message, wall):
    running, untouched = Running(wall), Running(wall)
    with pytest.raises(FMICallException):
        fault(running)
    assert len(running.log) == 1 and running.log[0].startswith(message)
    for own in running, untouched:
        own.step(0.1)
    assert running.get("loss") == untouched.get("loss")


def test_a_steady_model_follows_its_tunable_parameters(tmp_path):
    model = sample("nonlinear")
    model.write_fmu(path := tmp_path / "plant.fmu", outputs=["glow"], platforms=LINUX)
    running = Running(path)
    for mu in some_points(model, 3):
        running.step(1.0, **dict(zip(model.parameters, mu, strict=True)))
        assert running.get("glow") == pytest.approx(model.output("glow", mu), rel=1e-10)


def test_a_run_beyond_its_known_error_warns_and_one_beyond_its_data_fails(tmp_path):
    sample("loop in pieces").write_fmu(path := tmp_path / "limited.fmu", platforms=LINUX)
    running = Running(path)
    for _ in range(3):
        running.step(sample("loop in pieces").times[-1])
    assert running.log == [
        "The model's error is known only for the 8 steps that it was built for. This run goes beyond them."
    ]

    model = sample("inputs")
    later = model.with_inputs(some_signals(model, 3), start=model.final_state([0.3], inputs=some_signals(model)))
    later.write_fmu(path := tmp_path / "one_run.fmu", [0.3], platforms=LINUX)
    running = Running(path, start_time=model.times[-1])
    running.step(0.15)
    assert running.get("loss") == pytest.approx(later.output("loss", [0.3])[-1], rel=1e-10) and not running.log
    with pytest.raises(FMICallException):
        running.step(0.05)
    assert "has data for no further step" in running.log[0]
    assert "shifted to begin at 0." in Running(path).log[0]


def test_names_stay_text(tmp_path):
    model, name = sample("inputs"), '"<b>&amp; */ %s%n #r1# ??/ é\\'
    outputs = dict.fromkeys([name, "k", "a\0\n\ud800"], data_of(model).outputs["loss"])
    labels = Labels({"k": name}, {name: "]]>"}, f"{name}\x0b\n-->")
    model = changed(model, outputs=outputs, labels=labels)
    model.write_fmu(path := tmp_path / "2 <odd> é.fmu", probes={name: [0.5, 0.5]}, platforms=LINUX)
    assert fmpy.validation.validate_fmu(str(path)) == []
    running = Running(path)
    variables = running.description.modelVariables
    assert [variable.name for variable in variables[4:]] == [name, "k_2", r"a\x00\n\ud800", f"{name}_2"]
    assert (variables[0].unit, variables[4].unit) == (name, "]]>")
    assert running.get(name) == running.get("k_2") != 0
    model.write_c(tmp_path / "start.c", probes={name: [0.5, 0.5]})
    subprocess.run(["gcc", "-std=c99", "-Wall", "-Werror", "-fsyntax-only", tmp_path / "start.c"], check=True)


def test_a_name_in_a_message_is_no_format(tmp_path):
    model = fem_rom.hopgd([0, 1], [[1.0], [2.0]], names=["100%s #1"])
    model.write_fmu(path := tmp_path / "plant.fmu", probes=[0], platforms=LINUX)
    with pytest.raises(FMICallException):
        (running := Running(path)).set({"100%s #1": 3})
    assert running.log == ["The parameter '100%%s ##1' = 3 is outside its range [0, 1]."]


@pytest.mark.extended
def test_the_binaries_and_the_source_export_the_functions_of_the_standard_and_no_others(tmp_path):
    model = sample("inputs")
    model.write_fmu(path := tmp_path / "plant.fmu")
    header = (importlib.resources.files("fmpy") / "c-code/fmi2Functions.h").read_text()
    common, rest = header.split("Functions for FMI2 for Model Exchange")[-2:]
    wanted = set(re.findall(r"TYPE\s+(fmi2\w+);", common + rest.split("Functions for FMI2 for Co-Simulation")[1]))
    assert len(wanted) == 34
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path)
    windows = lief.PE.parse(tmp_path / "binaries/win64/plant.dll")
    assert {entry.name for entry in windows.get_export().entries} == wanted
    assert [library.name for library in windows.imports] == ["msvcrt.dll"]
    both = lief.MachO.parse(tmp_path / "binaries/darwin64/plant.dylib")
    assert [binary.header.cpu_type.name for binary in both] == ["X86_64", "ARM64"]
    for binary in both:
        assert {symbol.name[1:] for symbol in binary.exported_symbols} - {"_mh_dylib_header", "__dso_handle"} == wanted
    own = tmp_path / "own.so"
    subprocess.run(["gcc", "-shared", "-fPIC", tmp_path / "sources/plant.c", "-o", own, "-lm"], check=True)
    for library in own, tmp_path / "binaries/linux64/plant.so":
        assert {function.name for function in lief.ELF.parse(library).exported_functions} == wanted
        assert ctypes.CDLL(library).fmi2GetVersion


@pytest.mark.parametrize(
    ("export", "message"),
    [
        (lambda path: sample("inputs").write_fmu(path, outputs=["los"]), "Unknown output 'los'"),
        (lambda path: sample("inputs").write_fmu(path, probes={"far": [3, 3]}), "probe 'far' cannot be read. Outside"),
        (lambda path: sample("inputs").write_fmu(path, probes=[("U", [0, 0])]), "Unknown field 'U'"),
        (lambda path: sample("inputs").write_fmu(path, probes=0.5), "probes must be a list of points"),
        (lambda path: sample("inputs").write_fmu(path, field="T"), "there are no probes"),
        (lambda path: sample("inputs").write_fmu(path, [3]), "'k' = 3.0 is outside its range"),
        (lambda path: sample("inputs").write_fmu(path, inputs={"fun": 1}), "Unknown input 'fun'"),
        (lambda path: sample("inputs").write_fmu(path, platforms=["win32"]), "Unknown platform 'win32'"),
        (lambda path: sample("inputs").write_c(path), "must end in .c"),
        (lambda path: sample("inputs").write_html(path, fields=["U"]), "Unknown field 'U'"),
        (lambda path: sample("inputs").write_html(path, deform="T"), "'T' is no vector field"),
        (lambda path: sample("inputs").write_html(path, max_bytes="1"), "max_bytes must be a positive number"),
        (lambda path: sample("series").write_html(path, max_bytes=900), "the field 'u' takes .* MB.*fewer fields"),
        (lambda path: sample("modes").mode(like=np.ones(81)).write_fmu(path), "chosen by like= cannot be exported"),
        (lambda path: settled().write_html(path), "starts in a steady state cannot be exported"),
    ],
)
def test_a_refused_export_leaves_an_earlier_file_whole(export, message, tmp_path):
    (path := tmp_path / "plant.fmu").write_text("earlier")
    with pytest.raises(FemRomError, match=message):
        export(path)
    assert [own.read_text() for own in tmp_path.iterdir()] == ["earlier"]


def settled():
    values = {"current": 1, "wall": 1, "fan": 1}
    return sample("inputs").with_inputs(values, start=values)


def test_one_mode_is_exported_as_a_steady_model(tmp_path):
    model = sample("modes").mode(1)
    model.write_fmu(path := tmp_path / "plant.fmu", probes=probes_of(model), platforms=LINUX)
    (mu,) = some_points(model, 1)
    assert largest_error(simulated(path, model, mu, {}), expected(model, mu, probes_of(model))) < 1e-9


def test_an_export_without_outputs_warns(tmp_path):
    with pytest.warns(UserWarning, match="no outputs"):
        sample("line").write_fmu(tmp_path / "plant.fmu", platforms=[])
    assert fmpy.validation.validate_fmu(str(tmp_path / "plant.fmu")) == []
