"""The command line on a model with inputs, and a logger's table as their signals."""

import csv
import datetime
import io
import json
from pathlib import Path

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import openpyxl
import pytest

import fem_rom
from fem_rom.cli.main import main

WALL = """
import ufl
from dolfinx import default_scalar_type, fem, mesh
from mpi4py import MPI

import fem_rom


def wall(k=None):
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    V = fem.functionspace(msh, ("P", 1))
    u, v, uh, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="T"), fem.Function(V)
    k = fem_rom.Parameter(msh, "k", 0.1, 1) if k is None else fem.Constant(msh, default_scalar_type(k))
    power, air = fem_rom.Input(msh, "power", 0, 100), fem_rom.Input(msh, "air", -20, 40)
    F = (ufl.inner((u - old) / 0.5 - power, v) + k * ufl.inner(u.dx(0), v.dx(0))) * ufl.dx
    F += ufl.inner(u - air, v) * ufl.ds
    loop = {"u": uh, "updates": {old: uh}, "dt": 0.5, "steps": 4}
    return fem_rom.TransientProblem(*ufl.system(F), **loop, outputs={"mean": uh * ufl.dx})
"""
RAMP, HEAD = "{},0,5\n{},40,5\n{},20,5\n", "time,power,air\n"  # with rows a second apart, which are two steps
STEPS = [20, 40, 30, 20]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    (script := tmp_path_factory.mktemp("logs") / "wall.py").write_text(WALL)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(script.parent)
        assert main(["build", f"{script}:wall", "-o", str(script.with_suffix(".h5"))]) == 0
    return script.with_suffix(".h5")


@pytest.fixture
def run(cli, built, capsys):
    """Evaluate a log. The result has the notes, and is the message if that fails."""

    def call(text, *more, code=0):
        if text:
            Path("log.csv").write_text(text)
        assert main(["eval", str(built), "--at", "0.5", "--inputs", "log.csv", "--json", *more]) == code
        printed = capsys.readouterr()
        return printed.err if code else (data := json.loads(printed.out)) | data["inputs"] | {"notes": printed.err}

    return call


@pytest.mark.parametrize("between", ["linear", "hold"])
def test_rows_at_the_steps_give_what_python_gives(run, built, between):
    signals = {"power": np.random.default_rng(0).uniform(0, 100, 7).tolist(), "air": [1, 2, 3, 5, 8, 13, 21]}
    expected = [fem_rom.load(built).output("mean", [0.5], inputs=signals).real.tolist()]
    rows = [f"{power},{air}" for power, air in zip(*signals.values(), strict=True)]
    timed = run(HEAD + "".join(f"{k / 2 + 1e-4},{row}\n" for k, row in enumerate(rows, 1)), "--between", between)
    plain = run("power,air\n" + "\n".join(rows), "--between", between)
    assert next(iter(timed["outputs"].values())) == next(iter(plain["outputs"].values())) == expected
    assert "not resampled" in timed["notes"] and "each row is one step" in plain["notes"]


@pytest.mark.parametrize(
    ("header", "times", "flags"),
    [
        ("time [ms]", "0|1000|2000", ""),
        ("t (min)", f"1|{1 + 1 / 60}|{1 + 2 / 60}", ""),
        ("timestamp", "1709287200.25|1709287201.25|1709287202.25", ""),
        ("ticks", "0|10|20", "--time ticks --scale ticks=0.1"),
        ("Time", "2024-03-31T01:59:59+01:00|2024-03-31T03:00:00+02:00|2024-03-31T01:00:01Z", ""),
        ("time", "23:59:59|0:00:00|0:00:01", ""),
        ("time", "11:59:59 AM|12:00:00 PM|12:00:01 PM", ""),
        ("time", "00:59|01:00|01:01", "--time-format m:s"),
        ("Date,Time", "29.02.2024,23:59:59|01.03.2024,00:00:00|01.03.2024,00:00:01", ""),
        ("date,time", "45351,23:59:59|45352,00:00:00|45352,00:00:01", ""),
        ("DateTime", "01/02/2024 10:00:00|01/02/2024 10:00:01|01/02/2024 10:00:02", ""),
        ("stamp", "01/02/2024 23:59:59|01/03/2024 00:00:00|01/03/2024 00:00:01", "--time-format mdy"),
        ("time", "31-Dec-2023 23:59:59|01-Jan-2024 00:00:00|01-Jan-2024 00:00:01", ""),
    ],
)
def test_the_forms_of_a_time(run, header, times, flags):
    result = run(f"{header},power,air\n" + RAMP.format(*times.split("|")), *flags.split())
    assert (result["power"], result["times"]) == (pytest.approx(STEPS), [0.5, 1, 1.5, 2])


def test_a_workbook_and_a_line_of_units(run):
    book = openpyxl.Workbook()
    book.active.append(["time", "remark"])
    sheet = book.create_sheet("log")
    sheet.append(["date", "time", "power", "air"])
    for second, power in enumerate([0, 40, 20]):
        moment = datetime.datetime(2024, 2, 29, 23, 59, 59) + datetime.timedelta(seconds=second)
        sheet.append([moment.date(), moment.time(), power, 5])
    book.save("log.csv")
    assert ((result := run(None))["power"], result["log_times"][1]) == (STEPS, "2024-03-01T00:00:00")
    result = run(
        "Rig 4\ntime;CH1;T_min\nms;kW;K\n0;0;1\n1000;40,0;1\n2000;20;1\n", "--input=power=CH1", "--input=air=3"
    )
    assert (result["power"], result["air"]) == (STEPS, [3] * 4) and "CH1 is in kW" in result["notes"]


def test_resampling(run):
    rng = np.random.default_rng(0)
    times, power = np.sort([0, 3, *rng.uniform(0, 3, 90)]), rng.uniform(0, 100, 92)
    text, middles = "".join(f"{t},{p},5\n" for t, p in zip(times, power, strict=True)), np.arange(5e-6, 3, 1e-5)
    curves = {"linear": np.interp(middles, times, power), "hold": power[np.searchsorted(times, middles) - 1]}
    for between, curve in curves.items():
        result = run(HEAD + text, "--between", between)
        assert result["power"] == pytest.approx(curve.reshape(6, -1).mean(axis=1), rel=1e-3)
    pulse = run(HEAD + "0,0,5\n1.1,0,5\n1.11,100,5\n1.15,0,5\n2.2,0,5\n")
    assert pulse["power"] == pytest.approx([0, 0, 5, 0]) and "goes on for 0.2" in pulse["notes"]
    assert run(HEAD + RAMP.format(0, 1, 2), "--between", "hold")["power"] == [0, 0, 40, 40]
    late = run(HEAD + RAMP.format(7, 8, 9), "--origin", "7.5")
    assert (late["power"], late["log_times"]) == (STEPS[1:], ["8", "8.5", "9"])


def test_gaps_are_bridged_and_counted(run):
    result = run(HEAD + "0.5,10,1\n1,,2\n1.5,NaN,3\n2,40,4\n2,40,\n4,0,8\n4.5,5,9\n")
    assert (result["power"], result["air"]) == ([10, 20, 30, 40, 30, 20, 10, 0, 5], list(range(1, 10)))
    assert "1 gap(s) in time; the longest lasts 2, and ends in line 7" in result["notes"]
    assert "power: bridged 2 empty cell(s); the longest stretch lasts 1.5" in result["notes"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (HEAD + RAMP.format(0, 2, 1), "", "line 4, column 1 (time): the time runs backwards, from 2 to 1"),
        (HEAD + RAMP.format(0, 1, 1), "", "line 4, column 2 (power): 20 disagrees with 40 in line 3"),
        (HEAD + "0,1,1\n1,101,1\n", "", "log.csv, line 3, column 2 (power): 101 is outside the range [0, 100]"),
        (HEAD + "0,1,1\n1,inf,1\n", "", "line 3, column 2 (power): 'inf' is not a number"),
        (HEAD + "0,1,1\n1,1,1\n2,1,\n", "", "'air' has values from line 2 to 3"),
        ("Rig 4\ntime,powr,air\n0,1,1\n", "", "Is 'powr' meant?"),
        (HEAD + RAMP.format("1/2/24 23:59:59", "2/2/24 0:00:00", "2/2/24 0:00:01"), "", "--time-format dmy"),
        (HEAD + RAMP.format("10:00", "10:01", "10:02"), "", "--time-format h:m or m:s"),
        (HEAD + RAMP.format(45000.25, 45000.5, 45001), "", "a spreadsheet's date"),
        (HEAD + RAMP.format(1.7e12, 1.7e12 + 1, 1.7e12 + 2), "", "unlikely to be in seconds"),
        ("tid,power,air\n" + RAMP.format(0, 1, 2), "", "'tid' may be it"),
        ("power,air\n1,1\n,\n1,1\n", "", "line 3: with no time column"),
        (HEAD + RAMP.format(0, 1, 2), "--time clock", "no column 'clock' for --time"),
        (HEAD + RAMP.format(0, 1, 2), "--input aire=1", "Is 'air' meant?"),
        (HEAD + RAMP.format(0, 1, 2), "--start air=50", "outside that input's range"),
        (HEAD + RAMP.format(0, 1, 2), "-o log.csv", "would be overwritten"),
    ],
)
def test_faults_are_named(run, text, flags, message):
    assert message in run(text, *flags.split(), code=1)


def test_a_steady_start_and_the_other_commands(cli, run, built):
    # With no power, the wall has the temperature of the air.
    assert next(iter(run(HEAD + "0,0,7\n2,0,7\n", "--start", "first")["outputs"].values())) == [pytest.approx([7] * 4)]
    model, signals = fem_rom.load(built), {"power": STEPS, "air": 5}
    Path("log.csv").write_text(HEAD + RAMP.format("10:00:00", "10:00:01", "10:00:02"))
    Path("points.csv").write_text("k\n500\n")
    flags = "--inputs", "log.csv", "--csv", "points.csv", "--scale", "k=1e-3", "--start", "air=1"
    cli("eval", built, *flags, "-o", "fields.npy")
    assert np.load("fields.npy") == pytest.approx(model([[0.5]], inputs=signals, start={"power": 0, "air": 1}))
    rows = list(csv.DictReader(io.StringIO(cli("eval", built, *flags))))
    assert (rows[1]["power"], rows[1]["time"], rows[1]["log time"]) == ("40.0", "1.0", "10:00:01")
    assert "no column 'q'" in cli("eval", built, *flags, "--scale", "q=2", code=1)
    assert "--inputs FILE" in cli("eval", built, "--at", 0.5, code=1)
    assert "power in [0, 100]" in (text := cli("info", built)) and "holds for any length" in text
    assert cli("check", built, f"{built.with_suffix('.py')}:wall", *flags[:2], "--count", 1, "--json")["passed"]
    mean = model.output("mean", np.linspace(0.1005, 0.9995, 900)[:, None], -1, inputs=signals).real.mean()
    assert cli("sensitivity", built, "mean", *flags[:2], "--magnitude", "--json")["mean"] == pytest.approx(mean, 1e-3)


def test_a_model_with_no_parameter_needs_no_point(cli, built):
    cli("build", f"{built.with_suffix('.py')}:wall", "--set", "k=0.5", "-o", "fixed.h5")
    result = cli("eval", "fixed.h5", "--input", "power=0", "--input", "air=7", "--start", "first", "--json")
    assert next(iter(result["outputs"].values())) == [pytest.approx([7] * 4)]


def test_an_estimate_from_a_logged_run(cli, built):
    power = [0, 80, 20, 60, 0, 30, 90]
    readings = fem_rom.load(built).probe([0.1, 0.5], [0.37], inputs={"power": power[1:], "air": 5}).real
    rows = [(k, x, readings[k - 1, i] if k else "") for i, x in enumerate([0.1, 0.5]) for k in range(7)]
    both = "".join(f"2024-02-01T12:00:{k / 2:04.1f}+01:00,{power[k]},5,{x},{value}\n" for k, x, value in rows)
    Path("both.csv").write_text("time,power,air,x,probe\n" + both)
    # These begin later than the log, and are in another zone.
    alone = "".join(f"01/02/2024 11:00:{k / 2:04.1f} UTC,{x},{value}\n" for k, x, value in rows if k > 2)
    Path("alone.csv").write_text("stamp,x,T\n" + alone)
    flags = "--inputs", "both.csv", "--noise", 1e-2
    for name, used in ("both.csv", 12), ("alone.csv", 8):
        found = cli("estimate", built, name, *flags, "--time-format", "dmy", "--json")
        assert (found["mu"], found["used"], found["warnings"]) == (pytest.approx([0.37], rel=1e-4), used, {})
    assert "--time-format dmy" in cli("estimate", built, "alone.csv", *flags, code=1)
    assert "outside the run" in cli("estimate", built, "alone.csv", *flags, "--time-format", "mdy", code=1)
    Path("seconds.csv").write_text("time,x,T\n1,0.5,3\n")
    assert "on one clock" in cli("estimate", built, "seconds.csv", *flags, code=1)
