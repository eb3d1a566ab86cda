"""A model's units in what the command line prints, and against those of the tables that it reads."""

import json
from pathlib import Path

import numpy as np
import pytest

import fem_rom
from fem_rom.cli.main import main
from fem_rom.cli.tables.headers import is_same_unit

DATA = Path(__file__).parents[1] / "data"
TWIN, KNOWN = DATA / "v8_labels.h5", json.loads((DATA / "expected.json").read_text())["v4_derived.h5"]
CONSTANTS = "--at", 0.3, "--input", "wall=1", "--input", "fan=1"


@pytest.fixture
def told(capsys):
    """Run a command that succeeds, and return what it printed on both streams."""

    def call(*arguments):
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr()

    return call


@pytest.fixture
def plate(cli):
    model = fem_rom.load(DATA / "v4_derived.h5")
    first, second = model.parameters
    model.units = {first: "W/(m K)", second: "a,[b]", "energy": "J", model.fields[0]: "°C", "x": "mm"}
    model.save("plate.h5")
    return model


def test_info(cli):
    text = cli("info", TWIN)
    assert text.startswith("description     A heated wall.\n")
    for part in ("] W/(m K)\n", "] °C\n", " h\n", "loss [W/m²], within", "coordinates     in mm"):
        assert part in text
    assert cli("info", TWIN, "--json")["units"]["current"] == "A"
    assert "description" not in cli("info", DATA / "v8_inputs.h5")


def test_a_table_has_units_and_is_read_back(cli, told, plate):
    (first, second), field = plate.parameters, plate.fields[0]
    asked = "--at", "0.7,1.2", "--gradients", "--maximum", field, "--region", "0,0:0.3,0.3", "--probe", "0.5,0.5"
    cli("eval", "plate.h5", *asked, "-o", "table.csv")
    header, row = Path("table.csv").read_text().splitlines()
    assert header.startswith(f'{first} [W/(m K)],"{second} [a,(b)]",energy [J],misfit,')
    assert f"d energy / d {first} [J per W/(m K)]" in header
    assert header.endswith(f"{field} at 0.5 0.5 [°C],max {field} [°C]")
    assert float(row.split(",")[-1]) == plate.maximum(field, [0.7, 1.2], region=[[0, 0], [0.3, 0.3]])
    again = told("eval", "plate.h5", "--csv", "table.csv", "--json")
    assert json.loads(again.out)["points"] == [[0.7, 1.2]] and "where the model has" not in again.err
    assert json.loads(again.out)["outputs"]["energy"] == pytest.approx([KNOWN["outputs"]["energy"]], rel=1e-5)
    assert "no --maximum" in cli("eval", "plate.h5", "--at", "0.7,1.2", "--region", "0,0:1,1", code=1)

    Path("points.csv").write_text(f"{first} [mW/(m K)],{second}\n0.7,1.2\n")
    assert "is in mW/(m K) where the model has W/(m K)" in told("eval", "plate.h5", "--csv", "points.csv").err
    assert "where the" not in told("eval", "plate.h5", "--csv", "points.csv", "--scale", f"{first}=1").err


@pytest.mark.parametrize(
    ("header", "warning"),
    [
        ("x [mm],y (mm),value [degC],noise [K]", None),
        ("x [m],y [m],value,noise", "x is in m where the model has mm"),
        ("x,y,value [K],noise", "value is in K where the model has °C"),
        ("x,y,value,noise [mK]", "noise is in mK where the model has °C"),
    ],
)
def test_the_units_of_readings(cli, plate, header, warning):
    rows = np.column_stack([KNOWN["sensors"], KNOWN["readings"], np.full(12, 1e-4)])
    np.savetxt("sensors.csv", rows, delimiter=",", header=header, comments="")
    result = cli("estimate", "plate.h5", "sensors.csv", "--json")
    assert warning in result["warnings"]["units"] if warning else not result["warnings"]
    assert result["parameter_units"][result["names"][0]] == "W/(m K)"


def test_the_units_of_a_log(cli, told):
    def log(header):
        Path("log.csv").write_text(f"{header}\n0,1\n0.5,2\n")
        return "eval", TWIN, "--inputs", "log.csv", *CONSTANTS, "--json"

    plain = told(*log("time,current"))
    in_hours = told(*log("time [hours],current [A]"))
    assert in_hours.out == plain.out and "where the model" not in in_hours.err
    assert "current is in mA where the model has A" in told(*log("time,current [mA]")).err
    assert "has times in s, and the model's time is in h" in cli(*log("time [s],current"), code=1)
    assert told(*log("time [s],current"), "--scale", "time=1").out == plain.out


def test_spellings_of_one_unit():
    for pair in [("m^2", "m²"), ("W/(m·K)", "W / (m K)"), ("µm", "um"), ("s**-1", "s⁻¹"), ("℃", "degC"), ("-", "1")]:
        assert is_same_unit(*pair)
    for pair in [("mPa", "MPa"), ("ms", "m s"), ("K", "°C")]:
        assert not is_same_unit(*pair)
