"""Tables of numbers in text files, as people and spreadsheets save them."""

import array
import csv
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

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


def key(name: str) -> str:
    """A column's name without its case, padding and the apostrophe that keeps spreadsheets from running it."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removeprefix("'")


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, and the line of the file that each row came from."""

    path: str
    names: list[str]
    values: Array
    lines: Array


def read(
    path: str,
    choose: Callable[[list[str]], Sequence[str] | None],
    expected: str,
    *,
    may_be_missing: Callable[[str], bool] = lambda name: False,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read the columns under the line that `choose` accepts as the header.

    Args:
        choose: Takes a line's cells. Gives the names to read, or None if that is not the header.
        expected: Describes the header, for the message if there is none.
        may_be_missing: Whether an empty cell in that column stands for NaN.
        encoding, decimal: Overrule what is detected.
    """
    lines = numbered_lines(path, encoding)
    start = list(itertools.islice(lines, _MOST_ABOVE))
    found: tuple[int, str, list[str], list[str]] | None = None
    failure = FemRomError(
        f"{path} has no header line with {expected}. If the names have letters beyond ASCII, --encoding may be needed."
    )
    # A title or a comment may hold the names too, so the header is the last such line above the numbers.
    for i, (_, line) in enumerate(start):
        if found and not _COMMENT.match(line):
            row, wanted = _cells(line, found[1]), set(map(key, found[3]))
            numbers = [_is_number(cell) for name, cell in zip(found[2], row, strict=False) if key(name) in wanted]
            if 2 * sum(numbers) > len(wanted):
                break
        for delimiter in _DELIMITERS:
            header = _cells(line.lstrip("#% ") if line.lstrip()[0] in "#%" else line, delimiter)
            try:
                if names := choose(header):
                    found = i, delimiter, header, list(names)
                    break
            except FemRomError as error:
                found, failure = None, error
    if found is None:
        raise failure
    i, delimiter, header, names = found
    columns = [_column(path, header, name) for name in names]
    rows = _rows(path, itertools.chain(start[i + 1 :], lines), delimiter, columns)
    return _Numbers(path, decimal, delimiter, list(map(may_be_missing, names))).table(names, header, columns, rows)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.lower().replace("\u2212", "-").replace(",", ".")))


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


def _column(path: str, header: list[str], name: str) -> int:
    found = [i for i, cell in enumerate(header) if cell == name] or [
        i for i, cell in enumerate(header) if key(cell) == key(name)
    ]
    if len(found) > 1:
        raise FemRomError(
            f"{path}: columns {found[0] + 1} and {found[1] + 1} of the header are both '{name}'. Rename one."
        )
    return found[0]


class _Numbers:
    """Parses cells, and makes sure that the whole file has one decimal mark."""

    def __init__(self, path: str, decimal: str | None, delimiter: str, may_be_missing: list[bool]) -> None:
        self.path, self.decimal, self.delimiter, self.may_be_missing = (path, decimal, delimiter, may_be_missing)
        # For each mark, the first cell that has it, and whether any shows that it does not group thousands.
        self.first: dict[str, str] = {}
        self.certain: set[str] = set()

    def table(
        self, names: list[str], header: list[str], columns: list[int], records: Iterator[tuple[int, list[str]]]
    ) -> Table:
        values, lines = array.array("d"), array.array("q")
        width = max(i for i, cell in enumerate(header) if cell) + 1
        for line, cells in records:
            if cells == header:
                continue
            # Where spaces separate the cells, an empty one would shift its neighbours unseen.
            if any(cells[len(header) :]) or len(cells) < (width if self.delimiter == " " else max(columns) + 1):
                hint = " With decimal commas, separate the columns by semicolons." * (
                    self.delimiter == "," and len(cells) > width
                )
                raise FemRomError(
                    f"{self.path}, line {line}, column {min(len(cells), len(header)) + 1}: the line has "
                    f"{len(cells)} cells and the header {width}.{hint}"
                )
            for name, column, optional in zip(names, columns, self.may_be_missing, strict=True):
                values.append(self._number(cells[column], optional, (line, column, name)))
            lines.append(line)
        if not lines:
            raise FemRomError(f"{self.path} has a header and no rows.")
        self._check_marks()
        return Table(self.path, names, np.array(values).reshape(len(lines), len(names)), np.array(lines))

    def _place(self, cell: str, where: tuple[int, int, str]) -> str:
        return f"{self.path}, line {where[0]}, column {where[1] + 1} ({where[2]}): {cell!r:.60}"

    def _number(self, cell: str, optional: bool, where: tuple[int, int, str]) -> float:
        text = cell.lower().replace("\u2212", "-")
        if optional and text in _MISSING:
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


def as_text(name: str) -> str:
    """A name for a header that we write. The apostrophe keeps a spreadsheet from running it as a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name
