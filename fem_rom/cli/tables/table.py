"""Tables of numbers in text files and workbooks, as people and spreadsheets save them."""

import argparse
import contextlib
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from fem_rom.cli.tables import headers, rows, signatures, workbooks
from fem_rom.cli.tables.cells import RECOMPUTE, Numbers, is_number
from fem_rom.cli.tables.filters import Filter
from fem_rom.cli.tables.sheets import Sheet
from fem_rom.cli.tables.text import numbered_lines
from fem_rom.errors import FemRomError
from fem_rom.model.labels import with_unit
from fem_rom.runtime.arrays import Array

_MOST_ABOVE, _MOST_UNUSED = 500, 50
_DELIMITERS = ("\t", ";", ",", "|", " ")

SCALE = "--scale x=1e-3 takes a column to the model's unit, and --scale x=1 says that it is in that unit already."


class _NoHeaderError(FemRomError):
    """A file or a sheet has no header with the columns that were asked for."""


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, and the line of the file that each row came from.

    Attributes:
        units: By name, those that the header states for columns that were not scaled.
        unused: The other columns by their headers; with their cells, if values may be missing.
        merged: By name, the first merged cells that gave a column a number which they also gave to another cell.
        warnings: By kind, the ways in which these may not be the rows that the user means.
        titles, columns: The header's cells, and by name the number of each column among them.
        scales, applied: By name, the factors of --scale; and the columns of --scale and --where that the table has.
        texts: By name, the cells of a log's date and time. Their `values` are not scaled, and are NaN for a stamp.
        time_unit: The unit that is stated for that time.
    """

    path: str
    names: list[str]
    values: Array
    lines: Array
    units: dict[str, str]
    unused: dict[str, list[str]]
    merged: dict[str, str]
    warnings: dict[str, str]
    titles: list[str]
    columns: dict[str, int]
    scales: dict[str, float]
    applied: list[str]
    texts: dict[str, list[str]]
    time_unit: str

    def place(self, row: int, name: str) -> str:
        return f"{self.path}, line {self.lines[row]}, column {self.columns[name] + 1} ({name})"

    def unit_warnings(self, expected: Mapping[str, str | None], assumes_si: bool = True) -> dict[str, str]:
        """Warn of each column whose unit is not the model's `expected` one; or if that has none, is not plain SI."""
        faults = []
        for name, unit in self.units.items():
            if (own := expected.get(name)) and not headers.is_same_unit(unit, own):
                faults.append(f"{name} is in {unit} where the model has {own}")
            elif not own and assumes_si and not headers.is_plain_si(unit):
                faults.append(f"{name} is in {unit}")
        return {"units": f"In the table {', '.join(faults)}, and nothing was converted. {SCALE}"} if faults else {}

    @property
    def notes(self) -> list[str]:
        notes = {
            "Read with no conversion": ", ".join(f"{name} in {unit}" for name, unit in self.units.items()),
            "Columns left unused": ", ".join(self.unused),
            "Columns in which merged cells gave their number to each cell": ", ".join(self.merged),
        }
        return [f"{label}: {text}." for label, text in notes.items() if text]


@dataclass(frozen=True)
class LogLayout:
    """What a logger's table has beyond a table of numbers.

    Attributes:
        times: The names of the columns that hold the date or the time, once the header is chosen.
        is_unit: Tells whether a cell is a unit of time, which makes the line under the header one of units.
        hint: Gives a better message than the usual one if no header is found, or None.
        keeps_unused: Whether all cells of the unused columns are kept. Otherwise only the first few are.
        sheet_flag: The option that chooses this table's sheet.
    """

    times: Collection[str]
    is_unit: Callable[[str], bool]
    hint: Callable[[], str | None] = lambda: None
    keeps_unused: bool = False
    sheet_flag: str = "--sheet"


@dataclass(frozen=True)
class Request:
    """Which columns to read from a table, and how.

    Attributes:
        choose: Takes a line's cells. Gives the names to read, or None if that line is not the header.
        expected: Describes the header, for the message if there is none.
        options: The command line's `encoding`, `decimal`, `sheet`, `scale` and `where`.
        may_be_missing: Whether an empty cell stands for NaN.
        leading: The names to read, if the table may be one that we wrote with these as its first columns.
        units: The model's units for those, which a table that we wrote has after the names.
        optional: The columns of `scale` and `where` that the table may lack, since they can be another one's.
    """

    choose: Callable[[list[str]], Sequence[str] | None]
    expected: str
    options: argparse.Namespace
    may_be_missing: bool = False
    leading: Sequence[str] = ()
    optional: Collection[str] = ()
    log: LogLayout | None = None
    units: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Header:
    """A header's `index` among the lines that are not blank, its `cells`, and the `names` that are to be read."""

    index: int
    delimiter: str
    cells: list[str]
    names: list[str]

    def stands_over(self, line: str, is_log: bool) -> bool:
        """Tell whether most of the cells that would be read from a line are numbers; or in a log, whether any is."""
        cells = rows.split(line, self.delimiter)
        columns = [headers.matching(self.cells, name)[0] for name in self.names]
        count = sum(is_number(cells[column]) for column in columns if column < len(cells))
        return 2 * count > (0 if is_log else len(columns))


def read(path: str, request: Request) -> Table:
    """Read the requested columns from a text file, or from the one sheet of a workbook that has them."""
    if not workbooks.is_workbook(path):
        return _table(path, numbered_lines(path, request.options.encoding), request)
    sheets, tables = workbooks.sheets(path, request.options.sheet), {}
    for sheet in sheets:
        label = sheet.name + " (hidden)" * sheet.is_hidden
        with contextlib.suppress(_NoHeaderError):
            tables[label] = _table(f"{path}, sheet {label}", sheet.lines(), request, sheet)
    if len(tables) > 1:
        flag = request.log.sheet_flag if request.log else "--sheet"
        raise FemRomError(f"{path} has such a table on the sheets {', '.join(tables)}. Choose one with {flag}.")
    if not tables:
        formula = next((text for sheet in sheets for text in sheet.uncomputed), None)
        hint = f" Formulas in it, such as {formula!r:.60}, were never computed. {RECOMPUTE}" if formula else ""
        better = request.log and not formula and request.log.hint()
        raise FemRomError(better or f"{path} has no header row with {request.expected}.{hint}")
    return next(iter(tables.values()))


def _table(path: str, lines: Iterator[tuple[int, str]], request: Request, sheet: Sheet | None = None) -> Table:
    start, options = list(itertools.islice(lines, _MOST_ABOVE)), request.options
    texts = [line for _, line in start]
    header = (None if sheet else _own_header(texts, request)) or _header(path, texts, request)
    header_line, names, titles = start[header.index][0], header.names, header.cells
    columns = [headers.column(path, titles, name) for name in names]
    given = [name for name, _ in (*options.scale, *options.where)]
    applied = [name for name in given if name not in request.optional or headers.matching(titles, name)]
    where = Filter(path, titles, {name: text for name, text in options.where if name in applied})
    scales = {headers.column(path, titles, name): factor for name, factor in options.scale if name in applied}
    by_name, log = dict(zip(names, columns, strict=True)), request.log
    timed: dict[str, list[str]] = {name: [] for name in names if log and name in log.times}
    # A parameter's own name may look like a name and a unit, as "a/b" does.
    is_bare = {name: name in request.leading and titles[j] == headers.as_text(name) for name, j in by_name.items()}
    units = {name: "" if is_bare[name] else headers.split(titles[j])[1] for name, j in by_name.items()}
    under = _units_under(header, texts, [by_name[name] for name in timed], log) if log else []
    units |= {name: under[j] for name, j in by_name.items() if j < len(under) and under[j]}
    used = {*columns, *where.texts}
    unused: dict[int, list[str]] = {j: [] for j, cell in enumerate(titles) if cell and j not in used}

    def kept() -> Iterator[tuple[int, list[str]]]:
        below = itertools.chain(start[header.index + 1 + bool(under) :], lines)
        records = rows.records(path, below, header.delimiter, columns, len(titles))
        for number, cells in sheet.unmerged(records, header_line) if sheet else records:
            padded = cells + [""] * (len(titles) - len(cells))
            is_header_again = cells == titles and not all(map(is_number, cells))
            if not is_header_again and (not where.texts or where.allows(number, padded)):
                for j, own in unused.items() if request.may_be_missing else ():
                    if not log or log.keeps_unused or len(own) < _MOST_UNUSED:
                        own.append(padded[j])
                yield number, cells

    parser = Numbers(path, options.decimal, header.delimiter, request.may_be_missing)
    values, numbers = parser.parsed(names, titles, columns, kept(), timed)
    if not len(numbers):
        raise FemRomError(f"{path} has a header and no rows{' that --where allows' if where.texts else ''}.")
    factors = {name: scales[j] for name, j in by_name.items() if j in scales}
    values *= [1 if name in timed else factors.get(name, 1) for name in names]
    time_unit = next((units[name] for name in reversed(timed)), "")
    units = {name: unit for name, unit in units.items() if unit and name not in factors and name not in timed}
    merged = sheet.shared(path, header_line, by_name, numbers) if sheet else {}
    hidden = sheet and sheet.warning_of_hidden(path, by_name, numbers, is_named=options.sheet is not None)
    warnings = {kind: text for kind, text in (("hidden", hidden), ("unlabelled", where.warning)) if text}
    others = {titles[j]: cells for j, cells in unused.items()}
    layout = titles, by_name, factors, applied, timed, time_unit
    return Table(path, names, values, numbers, units, others, merged, warnings, *layout)


def _units_under(header: _Header, lines: list[str], times: list[int], log: LogLayout) -> list[str]:
    """Return the units in the line under a log's header, if it has such a line."""
    if header.index + 1 == len(lines):
        return []
    cells = [cell.strip("[]() ") for cell in rows.split(lines[header.index + 1].lstrip("#% "), header.delimiter)]
    unit = cells[times[-1]] if times and times[-1] < len(cells) else ""
    return cells if log.is_unit(unit) or (unit == "-" and not any(map(is_number, cells))) else []


def _own_header(lines: list[str], request: Request) -> _Header | None:
    """Recognize the header of a table that we wrote.

    Its names may look like comments or numbers, or hold delimiters.
    """
    if not (names := request.leading) or len(lines) < 2:
        return None
    cells, below = rows.split(lines[0], ","), rows.split(lines[1], ",")
    written = [with_unit(headers.as_text(name), request.units.get(name)) for name in names]
    is_ours = cells[: len(names)] == written and len(below) == len(cells) > 1
    return _Header(0, ",", cells, list(names)) if is_ours and all(map(is_number, below[: len(names)])) else None


def _header(path: str, lines: list[str], request: Request) -> _Header:
    """Find the last line above the numbers that has the names, since a title or a comment may hold them too."""
    header, failure = None, None
    for index, line in enumerate(lines):
        if header and not rows.is_comment(line, header.delimiter) and header.stands_over(line, bool(request.log)):
            break
        # A header may be written as a comment, or have a first name that starts like one.
        spellings = [line.lstrip("#% "), line] if line.lstrip().startswith(("#", "%")) else [line]
        if line.lstrip().startswith(tuple(request.leading)):
            spellings.reverse()
        for text, delimiter in itertools.product(spellings, _DELIMITERS):
            # Where spaces separate the cells, a unit in brackets still belongs to the name before it.
            cells = rows.split(re.sub(r"\s+(?=[\[(])", "", text) if delimiter == " " else text, delimiter)
            try:
                if names := request.choose(cells):
                    header = _Header(index, delimiter, cells, list(names))
                    break
            except FemRomError as error:
                header, failure = None, error
    if header:
        return header
    if failure:
        raise failure
    if kind := signatures.markup_kind("\n".join(lines[:50])):
        raise _NoHeaderError(f"{path} is {kind}")
    if better := request.log and request.log.hint():
        raise _NoHeaderError(better)
    hint = "" if request.expected.isascii() else " The names have letters beyond ASCII, so --encoding may be needed."
    first = f" Its first line is {lines[0]!r:.80}." if lines else ""
    raise _NoHeaderError(f"{path} has no header line with {request.expected}.{first}{hint}")
