"""Tables of sensors, and the commands that analyse a model. They use a saved model, and no DOLFINx."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import fem_rom

DATA = Path(__file__).parents[1] / "data"
MODEL, KNOWN = DATA / "v4_derived.h5", json.loads((DATA / "expected.json").read_text())["v4_derived.h5"]
ROWS = np.column_stack([KNOWN["sensors"], KNOWN["readings"], np.full(len(KNOWN["sensors"]), 1e-4)])


def table(header, rows, separator=","):
    Path("s.csv").write_text("\n".join([header, *(separator.join(map(str, row)) for row in rows)]))
    return "s.csv"


@pytest.mark.parametrize(
    ("header", "separator"),
    [
        ("x [m],y (m),u / K,noise [K]", ","),
        ("x[m]\ty[m]\tT [K]\tNoise in K", "\t"),
        ("x [m] y [m] u (K) noise (K)", " "),
    ],
)
def test_units_in_the_header(cli, header, separator):
    clean = cli("estimate", MODEL, table("x,y,u,noise", ROWS), "--json")
    found = cli("estimate", MODEL, table(header, ROWS, separator), "--json")
    assert (found["mu"], found["std"], found["warnings"]) == (clean["mu"], clean["std"], {})
    assert list(found["units"].values()) == ["m", "m", "K", "K"]


def test_nothing_is_converted_or_dropped_silently(cli):
    path = table("x [mm],y [mm],u,noise,operator", [[*row, "A"] for row in ROWS * [1e3, 1e3, 1, 1]])
    assert "x is in mm, y is in mm, and nothing was converted" in cli("estimate", MODEL, path, code=1)
    scaled = "estimate", MODEL, path, "--scale", "x=1e-3", "--scale", "y=1e-3"
    assert cli(*scaled, "--json")["mu"] == pytest.approx(KNOWN["mu"], rel=1e-4)
    assert "Columns left unused: operator." in cli(*scaled)
    assert "units" in cli("estimate", MODEL, table("x,y,u [°C],noise [K]", ROWS), "--json")["warnings"]
    for header, cause in [
        ("x,y,u [K],noise [mK]", "u in K, noise in mK"),
        ("x,y,u,noise [%]", "in %"),
        ("x [m],y [cm],u,noise", "share"),
    ]:
        assert cause in cli("estimate", MODEL, table(header, ROWS), code=1)


def test_several_experiments(cli):
    rows = [[1, *row[:3]] for row in ROWS] + [[2, x, y, 1.3 * u] for x, y, u, _ in ROWS]
    path = table("experiment,x,y,T", rows)
    assert "--where 'experiment=1'" in cli("estimate", MODEL, path, "--json")["warnings"]["pooled"]
    found = cli("estimate", MODEL, path, "--where", "experiment=1", "--noise", 1e-4, "--json")
    assert (found["mu"], found["warnings"]) == (pytest.approx(KNOWN["mu"], rel=1e-4), {})
    assert "pooled" in cli("estimate", MODEL, table("x,y,u", [row[1:] for row in rows]), "--json")["warnings"]


def test_a_second_real_column_is_no_imaginary_part(cli):
    path = table("x,y,first,second", ROWS[:, [0, 1, 2, 2]])
    assert "lists 2 column(s), and a sensor reads 1" in cli(
        "estimate", MODEL, path, "--columns", "first,second", code=1
    )


def test_a_dead_sensor_is_given_its_line(cli):
    rows = ROWS.copy()
    rows[4, 2] = 0
    found = cli("estimate", MODEL, table("x,y,u,noise", [*rows, ["", "", "", ""], [9, 9, "", ""]]), "--json")
    assert (found["outliers"], found["warnings"]["outlier"].endswith("see line 6.")) == ([4], True)


def test_workbooks(cli):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the rig"])
    sheet = book.create_sheet("Monday")
    for row in [["Readings"], [], [None, "x [m]", "y [m]", "u [K]", "noise"], *([None, *row] for row in ROWS.tolist())]:
        sheet.append(row)
    sheet["D5"] = None
    book.save("s.xlsx")
    found = cli("estimate", MODEL, "s.xlsx", "--json")
    assert (found["mu"], found["missing"]) == (pytest.approx(KNOWN["mu"], rel=1e-4), 1)
    book.copy_worksheet(sheet)["D6"] = "=D4*2"
    book.save("s.xlsx")
    assert cli("estimate", MODEL, "s.xlsx", "--sheet", "Monday", "--json") == found
    assert "Monday Copy, line 6, column 4 (u): '=D4*2' is not a number" in cli("estimate", MODEL, "s.xlsx", code=1)
    book["Monday Copy"]["D6"] = 1
    book.save("s.xlsx")
    assert "Choose one with --sheet" in cli("estimate", MODEL, "s.xlsx", code=1)
    Path("s.xlsx").write_bytes(Path("s.xlsx").read_bytes()[:-200])
    assert "damaged workbook" in cli("estimate", MODEL, "s.xlsx", code=1)


def test_probes_maxima_gradients_sensitivity_and_placement(cli):
    model, mu = fem_rom.load(MODEL), KNOWN["mu"]
    at = "--at", ",".join(map(str, mu))
    found = cli(
        "eval", MODEL, *at, "--gradients", "--maximum", "flux", "--probe", "0.3,0.6", "--field", "flux", "--json"
    )
    assert found["outputs"]["max flux"] == [model.maximum("flux", mu)]
    assert found["outputs"]["flux_y at 0.3 0.6"] == [model.probe([[0.3, 0.6]], mu, "flux")[0, 1]]
    assert found["outputs"]["d energy / d c"] == [model.output_gradient("energy", mu)[1]]
    described = cli("info", MODEL, "--json")
    assert (described["derived"]["flux"], described["output_errors"]["energy"]) == ([2], model.output_error("energy"))
    assert cli("sensitivity", MODEL, "energy", "--json")["first"] == fem_rom.sensitivity(model, "energy").first.tolist()
    narrow = cli("sensitivity", MODEL, "energy", "--distribution", "k=norm:1,1e-4", "--plot", "s.png", "--json")
    assert (narrow["total"], Path("s.png").read_bytes()[:4]) == (pytest.approx([0, 1], abs=0.01), b"\x89PNG")
    assert (
        np.loadtxt(cli("sensors", MODEL, 3).splitlines()[1:], delimiter=",").tolist()
        == fem_rom.place_sensors(model, 3).tolist()
    )
