"""What spreadsheets put in their files beside numbers. These tests use a saved model, and no DOLFINx."""

import gzip
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from fem_rom.cli.main import main

DATA = Path(__file__).parents[1] / "data"
MODEL, KNOWN = DATA / "v4_derived.h5", json.loads((DATA / "expected.json").read_text())["v4_derived.h5"]
SENSORS = np.column_stack([KNOWN["sensors"], KNOWN["readings"]]).tolist()
POINTS = [[1, 1], [1.5, 1], [2, 1.5]]
SHEET = "xl/worksheets/sheet1.xml"


def sheet_of(*rows):
    sheet = openpyxl.Workbook().active
    for row in rows:
        sheet.append(list(row))
    return sheet


def saved(sheet, *replacements):
    """Save the sheet's workbook, with texts in its XML replaced."""
    sheet.parent.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile("t.xlsx", "w") as target:
        parts = {name: source.read(name).decode() for name in source.namelist()}
        # openpyxl ends an empty element without a space if lxml is installed.
        parts = {name: re.sub(" ?/>", " />", text).replace("<v />", "<v></v>") for name, text in parts.items()}
        for old, new in replacements:
            assert any(old in text for text in parts.values()), old
            parts = {name: text.replace(old, new) for name, text in parts.items()}
        for name, text in parts.items():
            target.writestr(name, text)
    return "t.xlsx"


def as_csv(*rows, delimiter=","):
    Path("t.csv").write_text("\n".join(delimiter.join(map(str, row)) for row in rows), "utf-8")
    return "t.csv"


def points(cli, path, *options):
    return cli("eval", MODEL, "--csv", path, "--json", *options)["points"]


def estimated(cli, path, *options):
    result = cli("estimate", MODEL, path, "--noise", 1e-4, "--json", *options)
    assert result["mu"] == pytest.approx(KNOWN["mu"], rel=1e-3)
    return result


@pytest.mark.parametrize(
    "value",
    [
        "#SPILL!",
        "#CALC!",
        "#DIV/0!",
        "#NAME?",
        "#GETTING_DATA",
        "#WERT!",
        "#¡VALOR!",
        "#ЗНАЧ!",
        "#溢出!",
        "#NV",
        "####",
    ],
)
def test_an_error_value_is_no_comment(cli, value):
    rows = ["k", "c"], [1, 1], [value, 1], [2, 1]
    for path in (*(lambda d=d: as_csv(*rows, delimiter=d) for d in ",\t "), lambda: saved(sheet_of(*rows))):
        message = cli("eval", MODEL, "--csv", path(), code=1)
        assert f"line 3, column 1 (k): '{value}' is not a number. It is a spreadsheet's error value" in message
    assert points(cli, as_csv(["note", "k", "c"], [value, 1, 1], ["", 2, 1])) == [[1, 1], [2, 1]]


def test_error_values_among_readings_and_labels(cli):
    rows = [[u, x, y] for x, y, u in SENSORS]
    assert estimated(cli, as_csv("uxy", ["#NV", 0.5, 0.5], *rows))["missing"] == 1
    assert "(u): '#CALC!' is not" in cli("estimate", MODEL, as_csv("uxy", *rows, ["#CALC!", 0.5, 0.5]), code=1)
    assert "comment or a row" in cli("estimate", MODEL, as_csv("uxy", *rows, ["#UNHEARD", 0.5, 0.5]), code=1)
    path = as_csv(["k", "c", "run"], [1, 1, "a"], [2, 1, "#REF!"])
    assert "cannot tell whether '#REF!' is 'a'" in cli("eval", MODEL, "--csv", path, "--where", "run=a", code=1)


def test_comments_stay_comments(cli):
    comments = ["#TODO"], ["#careful!"], ["# NOTE!"], ["#NOTE! see below"], ["#####"], ["### Part 2"], ["#k", "c"]
    assert points(cli, as_csv("kc", POINTS[0], *comments, *POINTS[1:])) == POINTS


@pytest.mark.parametrize(
    ("cell", "formula", "replacements"),
    [
        ("D3", ArrayFormula("D3:D4", "=B3:B4*2"), []),
        ("D3", '=IF(B3>9,"",1)', []),
        ("D3", "=B3", [("<f>B3</f>", '<f t="shared" si="0"/>')]),
        ("D3", "=B3", [("<v></v>", "<v>0</v>")]),  # as XlsxWriter leaves it
        ("D2", ArrayFormula("D2:D4", "=B2:B4*2"), [("<v></v>", "<v>0.1</v>")]),  # only its first result is stored
        ("A3", ArrayFormula("A3:D3", "=F3:I3"), []),
    ],
)
def test_a_formula_without_a_result_is_no_missing_reading(cli, cell, formula, replacements):
    sheet = sheet_of(["id", *"xyu"], *([i, *row] for i, row in enumerate(SENSORS)))
    sheet["D3"] = sheet["D4"] = None
    sheet[cell] = formula
    message = cli("estimate", MODEL, saved(sheet, *replacements), code=1)
    assert "line 3" in message and "never computed" in message


def test_where_a_dynamic_array_may_spill(cli):
    sheet = sheet_of([*"xy", "id", "u"], *([x, y, i, u] for i, (x, y, u) in enumerate(SENSORS)))
    sheet["D3"], sheet["C3"] = None, ArrayFormula("C3", "=_xlfn.XLOOKUP(A3,F:F,G:H)")
    assert "line 3, column 4 (u)" in cli("estimate", MODEL, saved(sheet), code=1)
    sheet["C3"], sheet["C2"] = 1, sheet["C3"].value  # the cells beside and below it are taken
    sheet["C2"].value.ref = "C2"
    assert estimated(cli, saved(sheet))["missing"] == 1


def test_computed_formulas(cli):
    sheet = sheet_of("xyu", *SENSORS)
    sheet["C2"], sheet["C3"] = '=IF(TRUE,"",1)', ArrayFormula("C3:C4", "=E3:E4")
    results = ('<c r="C2">', '<c r="C2" t="str">'), ("E4</f><v></v>", f"E4</f><v>{SENSORS[1][2]}</v>")
    assert estimated(cli, saved(sheet, *results))["missing"] == 1
    sheet = sheet_of("kc", [1, "=1-1"])
    results = ("<v></v>", "<v>0</v>"), ('fullCalcOnLoad="1"', "")
    assert points(cli, saved(sheet, *results)) == [[1, 0]]


def test_what_is_hidden_is_read_with_a_warning(cli, capsys):
    sheet = sheet_of([*"xyu", "note"], *SENSORS)
    sheet.column_dimensions["D"].hidden = sheet.row_dimensions[40].hidden = True
    assert estimated(cli, saved(sheet))["warnings"] == {}
    sheet.row_dimensions[3].hidden = True
    sheet.column_dimensions.group("B", "C", hidden=True)
    result = estimated(cli, saved(sheet))
    assert result["used"] == len(SENSORS)
    assert "row(s) 3 and column(s) 'y', 'u'" in result["warnings"]["hidden"]

    sheet = sheet_of("kc", *POINTS)
    sheet.parent.active = other = sheet.parent.create_sheet("Front")
    sheet.sheet_state = "veryHidden"
    assert main(["eval", str(MODEL), "--csv", saved(sheet)]) == 0
    assert "hidden cells were read like any others, in the whole sheet" in capsys.readouterr().err
    other.append(["k", "c"])
    other.append([1, 1])
    assert "sheets Sheet (hidden), Front. Choose" in cli("eval", MODEL, "--csv", saved(sheet), code=1)


def test_a_merged_label_belongs_to_all_its_cells(cli):
    count = len(SENSORS)
    rows = [[None, None, x, y, factor * u] for factor in (1.3, 1) for x, y, u in SENSORS]
    sheet = sheet_of(["Monday's runs"], ["rig", "run", *"xyu"], *rows)
    sheet["B3"], sheet[f"A{3 + count}"] = "first", "second"
    for block in ("A1:E1", f"B3:B{2 + count}", f"A{3 + count}:B{2 + 2 * count}"):
        sheet.merge_cells(block)
    result = estimated(cli, saved(sheet), "--where", "run=second")
    assert (result["used"], result["warnings"]) == (count, {})


def test_a_label_in_its_first_row_alone_is_warned_of(cli, capsys):
    path = as_csv(["run", *"kc"], ["a", 1, 1], ["", 2, 1], ["b", 1, 1], ["", 2, 1])
    assert main(["eval", str(MODEL), "--csv", path, "--where", "run=a"]) == 0
    assert "left out 1 row(s), from line 3" in capsys.readouterr().err


def test_merged_numbers(cli):
    sheet = sheet_of("kc", *POINTS, [1, None], [2, 1], [None, None])
    for block in ("B2:B3", "A5:B5", "A6:A7", "B6:B7"):
        sheet.merge_cells(block)
    assert points(cli, saved(sheet)) == [*POINTS, [1, 1], [2, 1]]

    sheet = sheet_of([*"xyu", None], *SENSORS)
    for row in range(1, len(SENSORS) + 2):
        sheet.merge_cells(f"C{row}:D{row}")  # one wide column
    assert estimated(cli, saved(sheet))["used"] == len(SENSORS)
    sheet.unmerge_cells("C2:D2")
    sheet["D2"] = 0.5
    assert "merged cells C1:D1, over several columns" in cli("estimate", MODEL, saved(sheet), code=1)

    (sheet := sheet_of("xyu", *SENSORS)).merge_cells("C2:C3")
    assert "merged cells C2:C3 hold one reading" in cli("estimate", MODEL, saved(sheet), code=1)


def test_a_strict_workbook(cli):
    sheet = sheet_of("kc", *POINTS)
    sheet.merge_cells("B2:B3")
    parts = "spreadsheetml", "officeDocument", "drawingml"
    strict = [(f"schemas.openxmlformats.org/{part}/2006/", f"purl.oclc.org/ooxml/{part}/") for part in parts]
    marks = ("<workbook ", '<workbook conformance="strict" '), ("<workbookPr ", '<workbookPr dateCompatibility="0" ')
    assert points(cli, saved(sheet, *strict, *marks)) == POINTS


def zipped(name):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(name, "k,c\n1,1\n")
    return data.getvalue()


OTHER_FORMATS = {
    ".xlsb": zipped("xl/workbook.bin"),
    ".ods": zipped("content.xml"),
    "Apple Numbers": zipped("Index/Document.iwa"),
    "a zip archive": zipped("points.csv"),
    "its end is missing": zipped("xl/workbook.xml")[:-30],
    "97-2003": b"\xd0\xcf\x11\xe0" + bytes(99),
    "password": b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"),
    "gzip": gzip.compress(b"k,c\n1,1\n"),
    "HTML": b"<html>\n<table><tr><td>k</td><td>c</td></tr></table></html>",
    "XML Spreadsheet 2003": b'<?xml version="1.0"?>\n<Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet"/>',
    "JSON": b'[{"k": 1, "c": 1}]',
}


@pytest.mark.parametrize("cause", OTHER_FORMATS)
def test_another_format_is_named(cli, cause):
    Path("t.xlsx").write_bytes(OTHER_FORMATS[cause])
    assert cause in cli("eval", MODEL, "--csv", "t.xlsx", code=1)
