"""Tables of numbers in text files and workbooks, as people and spreadsheets save them."""

import argparse
import array
import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_rom.cli import headers, workbooks
from fem_rom.cli.text import numbered_lines
from fem_rom.errors import FemRomError
from fem_rom.runtime.arrays import Array

_MOST_ABOVE = 500
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's error values start like a comment.
_COMMENT = re.compile(r'\s*"?(#(?!N/A|VALUE!|DIV/0!|REF!|NAME\?|NUM!|NULL!|##+[,;\t])|%|//)')
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


SCALE = "--scale x=1e-3 takes a column to the model's unit, and --scale x=1 says that it is in that unit already."


class _NoHeaderError(FemRomError):
    pass


@dataclass(frozen=True)
class Options:
    """Those of the command line. `scale` has a factor for some columns, and `where` the text that a row must have."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    scale: dict[str, float] = field(default_factory=dict)
    where: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> "Options":
        given = vars(arguments)
        pairs = dict(given.get("scale", ())), dict(given.get("where", ()))
        return cls(given["encoding"], given["decimal"], given.get("sheet"), *pairs)


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, and the line of the file that each row came from.

    Attributes:
        units: By name, those that the header states for columns that were not scaled.
        unused: The other columns by their headers; with their cells, if values may be missing.
    """

    path: str
    names: list[str]
    values: Array
    lines: Array
    units: dict[str, str]
    unused: dict[str, list[str]]

    @property
    def notes(self) -> list[str]:
        units = ", ".join(f"{name} in {unit}" for name, unit in self.units.items())
        notes = {"Read with no conversion": units, "Columns left unused": ", ".join(self.unused)}
        return [f"{label}: {text}." for label, text in notes.items() if text]


type Chooser = Callable[[list[str]], Sequence[str] | None]


def read(
    path: str, choose: Chooser, expected: str, options: Options | None = None, may_be_missing: bool = False
) -> Table:
    """Read the columns under the line that `choose` accepts as the header.

    Args:
        choose: Takes a line's cells. Gives the names to read, or None if that is not the header.
        expected: Describes the header, for the message if there is none.
        may_be_missing: Whether an empty cell stands for NaN.
    """
    options = options or Options()
    if not workbooks.is_workbook(path):
        return _table(path, numbered_lines(path, options.encoding), choose, expected, options, may_be_missing)
    found = {}
    for name, lines in workbooks.sheets(path, options.sheet).items():
        with contextlib.suppress(_NoHeaderError):
            found[name] = _table(f"{path}, sheet {name}", iter(lines), choose, expected, options, may_be_missing)
    if len(found) != 1:
        several = f"{path} has such a table on the sheets {', '.join(found)}. Choose one with --sheet."
        raise FemRomError(several if found else f"{path} has no header row with {expected}.")
    return next(iter(found.values()))


def _table(
    path: str, lines: Iterator[tuple[int, str]], choose: Chooser, expected: str, options: Options, may_be_missing: bool
) -> Table:
    start = list(itertools.islice(lines, _MOST_ABOVE))
    found: tuple[int, str, list[str], list[str]] | None = None
    hint = "" if expected.isascii() else " The names have letters beyond ASCII, so --encoding may be needed."
    first = f" Its first line is {start[0][1]!r:.80}." if start else ""
    failure: FemRomError = _NoHeaderError(f"{path} has no header line with {expected}.{first}{hint}")
    # A title or a comment may hold the names too, so the header is the last such line above the numbers.
    for i, (_, line) in enumerate(start):
        if found and not _COMMENT.match(line):
            row, wanted = _cells(line, found[1]), [headers.matching(found[2], name)[0] for name in found[3]]
            if 2 * sum(_is_number(row[column]) for column in wanted if column < len(row)) > len(wanted):
                break
        for delimiter in _DELIMITERS:
            header = _header(line.lstrip("#% ") if line.lstrip()[0] in "#%" else line, delimiter)
            try:
                if names := choose(header):
                    found = i, delimiter, header, list(names)
                    break
            except FemRomError as error:
                found, failure = None, error
    if found is None:
        raise failure
    i, delimiter, header, names = found
    columns = [headers.column(path, header, name) for name in names]
    filters = {headers.column(path, header, name): text for name, text in options.where.items()}
    scales = {headers.column(path, header, name): factor for name, factor in options.scale.items()}
    unused: dict[int, list[str]] = {j: [] for j, cell in enumerate(header) if cell and j not in (*columns, *filters)}

    def kept() -> Iterator[tuple[int, list[str]]]:
        for number, cells in _rows(path, itertools.chain(start[i + 1 :], lines), delimiter, columns):
            padded = cells + [""] * (len(header) - len(cells))
            if cells != header and all(_is_same(padded[j], text) for j, text in filters.items()):
                for j, own in unused.items() if may_be_missing else ():
                    own.append(padded[j])
                yield number, cells

    values, numbers = _Numbers(path, options.decimal, delimiter, may_be_missing).parsed(names, header, columns, kept())
    if not len(numbers):
        raise FemRomError(f"{path} has a header and no rows{' that --where allows' if filters else ''}.")
    values *= [scales.get(j, 1) for j in columns]
    units = {name: headers.split(header[j])[1] for name, j in zip(names, columns, strict=True) if j not in scales}
    units = {name: unit for name, unit in units.items() if unit}
    return Table(path, names, values, numbers, units, {header[j]: cells for j, cells in unused.items()})


def _is_same(cell: str, text: str) -> bool:
    if _is_number(cell) and _is_number(text):
        return float(_plain(cell)) == float(_plain(text))
    return headers.key(cell) == headers.key(text)


def _header(line: str, delimiter: str) -> list[str]:
    """Where spaces separate the cells, a unit in brackets still belongs to the name before it."""
    return _cells(re.sub(r"\s+(?=[\[(])", "", line) if delimiter == " " else line, delimiter)


def _plain(cell: str) -> str:
    return cell.lower().replace("\u2212", "-").replace(",", ".")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([_squeezed(line, delimiter)], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _squeezed(line: str, delimiter: str) -> str:
    return " ".join(line.split()) if delimiter == " " else line


def _rows(
    path: str, lines: Iterator[tuple[int, str]], delimiter: str, columns: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """Each row's last line number and cells, without comments. A quoted cell may span lines."""
    number = 0

    def content() -> Iterator[str]:
        nonlocal number
        for number, line in lines:
            if not _COMMENT.match(line):
                yield _squeezed(line, delimiter)
            elif 0 not in columns and not line.lstrip().startswith(("# ", "% ", "//")):
                wanted = [cell for i, cell in enumerate(_cells(line, delimiter)) if i in columns]
                if sum(map(_is_number, wanted)) == len(columns):
                    raise FemRomError(
                        f"{path}, line {number}, column 1: this may be a comment or a row. Put a space after its "
                        "first character for a comment, or remove that character for a row."
                    )

    try:
        for cells in csv.reader(content(), delimiter=delimiter, skipinitialspace=True, strict=True):
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise FemRomError(f"{path}, line {number}: its quotes are unbalanced or misplaced ({error}).") from error


class _Numbers:
    """Parses cells, and makes sure that the whole file has one decimal mark."""

    def __init__(self, path: str, decimal: str | None, delimiter: str, may_be_missing: bool) -> None:
        self.path, self.decimal, self.delimiter, self.may_be_missing = (path, decimal, delimiter, may_be_missing)
        # For each mark, the first cell that has it, and whether any shows that it does not group thousands.
        self.first: dict[str, str] = {}
        self.certain: set[str] = set()

    def parsed(
        self, names: list[str], header: list[str], columns: list[int], records: Iterator[tuple[int, list[str]]]
    ) -> tuple[Array, Array]:
        """The values, and the line of each row."""
        values, lines = array.array("d"), array.array("q")
        width = max(i for i, cell in enumerate(header) if cell) + 1
        for line, cells in records:
            # Where spaces separate the cells, an empty one would shift its neighbours unseen.
            if any(cells[len(header) :]) or len(cells) < (width if self.delimiter == " " else max(columns) + 1):
                hint = " With decimal commas, separate the columns by semicolons." * (
                    self.delimiter == "," and len(cells) > width
                )
                raise FemRomError(
                    f"{self.path}, line {line}, column {min(len(cells), len(header)) + 1}: the line has "
                    f"{len(cells)} cells and the header {width}.{hint}"
                )
            for name, column in zip(names, columns, strict=True):
                values.append(self._number(cells[column], (line, column, name)))
            lines.append(line)
        self._check_marks()
        return np.array(values).reshape(len(lines), len(names)), np.array(lines)

    def _place(self, cell: str, where: tuple[int, int, str]) -> str:
        return f"{self.path}, line {where[0]}, column {where[1] + 1} ({where[2]}): {cell!r:.60}"

    def _number(self, cell: str, where: tuple[int, int, str]) -> float:
        text = cell.lower().replace("\u2212", "-")
        if self.may_be_missing and text in _MISSING:
            return np.nan
        if not _NUMBER.fullmatch(text.replace(",", ".")) or not np.isfinite(value := float(text.replace(",", "."))):
            raise FemRomError(f"{self._place(cell, where)} is not a number.")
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
