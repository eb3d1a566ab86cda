"""What a table's cell holds: a number, a missing value, or what a spreadsheet leaves in place of a number."""

import array
import re
from collections.abc import Iterator

import numpy as np

from fem_rom.cli.tables import headers
from fem_rom.errors import FemRomError
from fem_rom.runtime.arrays import Array

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# "Not available", as spreadsheets write it in various languages.
_NOT_AVAILABLE = {
    *("#n/a", "#nv", "#n/v", "#n/d", "#n/d!", "#n/b", "#i/t", "#н/д", "#δ/υ", "#yok"),
    *("#saknas!", "#puuttuu!", "#hiányzik", "#není_k_dispozici"),
}
_MISSING = {"", "nan", "na", "n/a", "null", "none", "-", *_NOT_AVAILABLE}
# Most error values, in any language, are one word in capitals between # and ! or ?. These are the others.
_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/.]*[!?]|#[^\W\d]/[^\W\d]|#[^\W\d]+(_[^\W\d]+)+")
_OTHER_ERRORS = re.compile(r"#(error!?|num!|div/0!|name\?|value!|ref!|type!)|err:\d{3}|###+")

RECOMPUTE = "Open the file in a spreadsheet program, and save it again."


def _plain(cell: str) -> str:
    """Return a cell's text in lower case, with the minus sign and the decimal mark that Python reads."""
    return cell.lower().replace("\u2212", "-").replace(",", ".")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def are_same(cell: str, other: str) -> bool:
    """Tell whether two cells hold equal numbers, or the same text but for case and padding."""
    are_numbers = is_number(cell) and is_number(other)
    return (are_numbers and float(_plain(cell)) == float(_plain(other))) or headers.key(cell) == headers.key(other)


def is_error_value(cell: str) -> bool:
    """Tell whether a cell holds a spreadsheet's error value, such as #SPILL! or #WERT!."""
    if _ERROR.fullmatch(cell) and cell == cell.upper():
        return True
    return cell.lower() in _NOT_AVAILABLE or bool(_OTHER_ERRORS.fullmatch(cell.lower()))


def why_unknown(cell: str) -> str | None:
    """Give the cause and the remedy, if a spreadsheet has failed to give a cell its value."""
    if cell.startswith("="):
        return f"It comes from a formula that was never computed. {RECOMPUTE}"
    return "It is a spreadsheet's error value: correct the cell, or delete the row." if is_error_value(cell) else None


class Numbers:
    """A parser of cells, which makes sure that the whole file has one decimal mark."""

    def __init__(self, path: str, decimal: str | None, delimiter: str, may_be_missing: bool) -> None:
        self.path, self.decimal, self.delimiter, self.may_be_missing = path, decimal, delimiter, may_be_missing
        # For each mark, the first cell that has it, and whether any shows that it does not group thousands.
        self.first: dict[str, str] = {}
        self.certain: set[str] = set()

    def parsed(
        self,
        names: list[str],
        header: list[str],
        columns: list[int],
        records: Iterator[tuple[int, list[str]]],
        texts: dict[str, list[str]],
    ) -> tuple[Array, Array]:
        """Parse the rows into an array of the named columns, and give the line of each row.

        The cells of the columns in `texts` are appended there, and count as NaN if they are no numbers.
        """
        values, lines = array.array("d"), array.array("q")
        width = max(i for i, cell in enumerate(header) if cell) + 1
        for line, cells in records:
            # Where spaces separate the cells, an empty one would shift its neighbours unseen.
            if any(cells[len(header) :]) or len(cells) < (width if self.delimiter == " " else max(columns) + 1):
                may_be_decimal = self.delimiter == "," and len(cells) > width
                hint = " With decimal commas, separate the columns by semicolons." if may_be_decimal else ""
                raise FemRomError(
                    f"{self.path}, line {line}, column {min(len(cells), len(header)) + 1}: the line has "
                    f"{len(cells)} cells and the header {width}.{hint}"
                )
            for name, column in zip(names, columns, strict=True):
                if name in texts:
                    texts[name].append(cells[column])
                is_text = name in texts and not is_number(cells[column])
                values.append(np.nan if is_text else self._number(cells[column], (line, column, name)))
            lines.append(line)
        self._check_marks()
        return np.array(values).reshape(len(lines), len(names)), np.array(lines)

    def _place(self, cell: str, where: tuple[int, int, str]) -> str:
        return f"{self.path}, line {where[0]}, column {where[1] + 1} ({where[2]}): {cell!r:.60}"

    def _number(self, cell: str, where: tuple[int, int, str]) -> float:
        text = cell.lower().replace("\u2212", "-")
        if self.may_be_missing and text in _MISSING:
            return np.nan
        if not _NUMBER.fullmatch(plain := text.replace(",", ".")) or not np.isfinite(value := float(plain)):
            raise FemRomError(f"{self._place(cell, where)} is not a number. {why_unknown(cell) or ''}".rstrip())
        if (mark := "," if "," in text else "." if "." in text else None) and mark not in self.certain:
            if self.decimal not in (None, mark):
                raise FemRomError(f"{self._place(cell, where)} does not have the decimal mark '{self.decimal}'.")
            self.first.setdefault(mark, self._place(cell, where))
            if not _MAY_BE_THOUSANDS.fullmatch(text):
                self.certain.add(mark)
        return value

    def _check_marks(self) -> None:
        if len(self.first) > 1:
            raise FemRomError(
                f"Both decimal marks are in use, or one groups thousands: {' and '.join(self.first.values())}."
            )
        for mark, place in self.first.items():
            # The mark that goes with the delimiter is taken as decimal. The other one needs proof.
            usual = "," if self.delimiter == ";" else "."
            if mark != usual and mark not in self.certain and self.decimal is None:
                raise FemRomError(
                    f"{place} is ambiguous: '{mark}' may be a decimal mark or group thousands. Pass "
                    f"--decimal '{mark}' if it is the first, or else remove it."
                )
