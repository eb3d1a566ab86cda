"""The rows of an .xlsx workbook, as lines of text with tabs."""

import csv
import io
import os
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from fem_rom.cli.text import MOST_BYTES
from fem_rom.errors import FemRomError


def is_workbook(path: str) -> bool:
    """Whatever its name. A pipe is not, and must not be read here."""
    if not os.path.isfile(path) or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def sheets(path: str, wanted: str | None) -> dict[str, list[tuple[int, str]]]:
    """For the sheet of that name, or for each: its rows that are not blank, with their numbers."""
    import openpyxl  # slow to import

    with zipfile.ZipFile(path) as archive:
        if sum(item.file_size for item in archive.infolist()) > MOST_BYTES:
            raise FemRomError(f"{path} unpacks to more than the limit of {MOST_BYTES // 2**20} MiB for a table.")
    try:
        with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):  # of styles that it does not keep
            values, formulas = (openpyxl.load_workbook(file, read_only=True, data_only=flag) for flag in (True, False))
            names = [sheet.title for sheet in values.worksheets]
            if wanted not in (None, *names):
                raise FemRomError(f"{path} has no sheet {wanted!r}. It has: {', '.join(names)}.")
            return {name: list(_lines(values[name], formulas[name])) for name in names if wanted in (None, name)}
    except FemRomError:
        raise
    except Exception as error:  # a damaged archive can raise anything
        raise FemRomError(f"{path} is a damaged workbook: {type(error).__name__}: {error}") from error


def _lines(values: Any, formulas: Any) -> Iterator[tuple[int, str]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    rows = [list(map(_text, *pair)) for pair in zip(values.values, formulas.values, strict=True)]
    width = max(map(len, rows), default=0)
    for number, cells in enumerate(rows, 1):
        if any(cells):
            csv.writer(line := io.StringIO(), delimiter="\t").writerow(cells + [""] * (width - len(cells)))
            yield number, line.getvalue().rstrip("\r\n")


def _text(value: Any, formula: Any) -> str:
    """A formula that was never computed stays as it is, and so is not taken for a missing number."""
    is_kept = value is None and isinstance(formula, str) and '""' not in formula
    return " ".join(str(formula if is_kept else "" if value is None else value).split())
