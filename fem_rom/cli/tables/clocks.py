"""Which columns of a table hold the time, and how a log's times map on to a model's."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_rom.cli.tables import headers, stamps
from fem_rom.cli.tables.cells import is_number
from fem_rom.cli.tables.stamps import CLOCK_TIMES, DAY, NUMBERS, TimeColumn
from fem_rom.cli.tables.table import Table
from fem_rom.errors import FemRomError
from fem_rom.runtime.arrays import Array

_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanoseconds",
        1e-6: "us μs usec microseconds micros",
        1e-3: "ms msec milliseconds millis",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}
_TIME = re.compile(
    r"(elapsed |relative |unix |epoch |local )?time( ?stamp)?|date( |( and | & ))?time|stamp|elapsed|epoch|unix|utc"
    r"|(uhr)?zeit|zeitstempel|temps|heure|tiempo|hora|seconds"
)
_DATES = "date", "datum", "fecha"
_COUNTERS = "step", "index", "row", "sample", "scan", "record", "no", "no.", "n", "k", "i", "#", "id"
_BEYOND_EPOCH = 1e11  # as seconds, this would be the year 5138
_SERIAL_DATES = 30_000, 70_000  # the numbers that a spreadsheet has for the years 1982 to 2091


def _name_and_unit(cell: str) -> tuple[str, str]:
    """Split a header such as `Time [ms]` or `time_ms`, and put both parts in lower case."""
    name, unit = headers.split(cell)
    name, unit = headers.key(name.replace("_", " ").replace("-", " ")), headers.key(unit)
    stem, _, last = name.rpartition(" ")
    if not unit and last in (*_SECONDS, "utc"):
        return stem or name, last
    return name, unit


def is_unit_of_time(cell: str) -> bool:
    """Tell whether a cell is a unit of time, or a pattern such as hh:mm:ss."""
    return headers.key(cell) in _SECONDS or bool(re.fullmatch(r"[ymdhs]+([-/.: t][ymdhs]+)+", cell.lower()))


def _unit(table: Table) -> str:
    return headers.key(table.time_unit) or _name_and_unit(list(table.texts)[-1])[1]


def is_time(cell: str) -> bool:
    """Tell whether a header names the time or the date. A capital T is a temperature, but for one such as T [s]."""
    if (name := _name_and_unit(cell)[0]) == "t":
        return cell[0] == "t" or headers.key(headers.split(cell)[1]) in _SECONDS
    return bool(_TIME.fullmatch(name)) or name in _DATES


def columns(path: str, cells: list[str], named: str | None, must_have: bool) -> list[str]:
    """Choose the headers of the time: none, one, or the date and the time of day.

    `named` is the value of --time. A table that lacks it is searched as usual, unless it `must_have` it.
    """
    if named == "none":
        return []
    if named:
        found = [headers.matching(cells, name) for name in ([named] if named in cells else named.split(",", 1))]
        if all(found):
            return [cells[matches[0]] for matches in found]
        if must_have:
            raise FemRomError(f"{path} has no column {named!r} for --time. Its others are: {', '.join(cells)}.")
    dates = [cell for cell in cells if is_time(cell) and _name_and_unit(cell)[0] in _DATES]
    times = [cell for cell in cells if is_time(cell) and cell not in dates]
    times = [cell for cell in times if _name_and_unit(cell)[0] in ("time", "t")] or times
    if len(times) > 1 or len(dates) > 1:
        raise FemRomError(f"{path} has several columns of times: {', '.join(dates + times)}. Choose one with --time.")
    return dates + times


def require_none(table: Table) -> None:
    """Raise if a table in which no time was found seems to hold one under another name."""
    for name, cells in table.unused.items():
        bare, unit = _name_and_unit(name)
        are_numbers = name == table.titles[0] and bare not in _COUNTERS and all(map(is_number, cells))
        rises = are_numbers and (np.diff([float(cell.replace(",", ".").replace("−", "-")) for cell in cells]) >= 0)
        is_rising = np.all(rises) and cells[0] != cells[-1]
        if is_rising or unit in _SECONDS or "time" in bare or any(map(stamps.is_stamp, cells)):
            raise FemRomError(
                f"{table.path} has no column named time, and {name!r} may be it. Pass --time {name!r}, or --time none "
                "to take each row as one step."
            )
    if not table.titles[0]:
        raise FemRomError(
            f"{table.path} has no column named time, and its first has no name. Name that time, or pass --time none "
            "to take each row as one step."
        )


def read(table: Table, rows: Array, form: str | None, model_unit: str | None) -> TimeColumn:
    """Read the times of the numbered `rows`, from the columns that the table has kept as text.

    They become seconds, unless the model's time has another unit.
    """
    *date, name = table.texts
    numbers, scale = table.values[rows, table.names.index(name)], table.scales.get(name)
    cells, unit = [table.texts[name][row] for row in rows], _unit(table)

    def place(row: int) -> str:
        return table.place(rows[row], name)

    if "" in cells:
        raise FemRomError(f"{place(cells.index(''))}: the time is missing.")
    if scale is not None and not 0 < scale < np.inf:
        raise FemRomError(f"--scale for the column {name!r} must be a positive number, not {scale:g}.")
    if scale is None and model_unit and _SECONDS.get(own := headers.key(model_unit)) != 1:
        is_alike = unit in ("", "-") or _SECONDS.get(unit, unit) == _SECONDS.get(own, own)
        if np.isnan(numbers[0]) or not is_alike:
            given = "dates or clock times, which count in seconds" if np.isnan(numbers[0]) else f"times in {unit}"
            raise FemRomError(
                f"{table.path}: the column {name!r} has {given}, and the model's time is in {model_unit}. Give the "
                f"factor between them, as --scale '{name}=FACTOR'."
            )
        scale = 1.0
    if np.isnan(numbers[0]):
        if date and not re.match(r"\d+[-/.]", cells[0]):
            days = (_as_date(table.texts[date[0]][row]) for row in rows)
            cells = [f"{day} {cell}".lstrip() for day, cell in zip(days, cells, strict=True)]
        form = form or {"hh:mm": "h:m", "h:mm": "h:m", "mm:ss": "m:s"}.get(unit)
        return replace(stamps.parsed(cells, form, place), factor=scale or 1.0)
    if len(bad := np.flatnonzero(np.isnan(numbers))):
        raise FemRomError(f"{place(bad[0])}: {cells[bad[0]]!r:.60} is not a number, as the first time is.")
    remedy = f"Put the unit in the header, as time [ms]; or give the factor to the model's unit, as --scale '{name}=1'."
    if scale is None and unit not in (*_SECONDS, "", "-", "utc"):
        raise FemRomError(f"{table.path}: the unit of the column {name!r} is not known as one of time. {remedy}")
    if scale is None and unit not in _SECONDS:
        if _SERIAL_DATES[0] < numbers[0] < _SERIAL_DATES[1] and np.ptp(numbers) < len(numbers) - 1:
            raise FemRomError(
                f"{place(0)}: {cells[0]} may be in seconds, or a spreadsheet's date in days. Put the unit in the "
                "header, as time [s] or time [d]."
            )
        if numbers[0] > _BEYOND_EPOCH or _name_and_unit(name)[0] in _DATES:
            raise FemRomError(f"{place(0)}: {cells[0]} is unlikely to be in seconds. {remedy}")
    return TimeColumn(NUMBERS, numbers, factor=scale or _SECONDS.get(unit, 1.0))


def _as_date(cell: str) -> str:
    """Return the text of a date that a spreadsheet has given as its number, or with the time of midnight."""
    if re.fullmatch(r"[0-9]{5}", cell):
        return str(datetime.date(1899, 12, 30) + datetime.timedelta(int(cell)))
    return cell.removesuffix(" 00:00:00")


def past_midnight(times: TimeColumn) -> TimeColumn:
    """Add a day to clock times wherever they fall by more than half of one."""
    if times.kind != CLOCK_TIMES:
        return times
    return replace(times, values=times.values + DAY * np.cumsum(np.diff(times.values, prepend=0) < -DAY / 2))


def conversion(table: Table, times: TimeColumn) -> list[str]:
    """Say how a table's times were taken to the model's unit, if that was assumed to be the second."""
    name = list(table.texts)[-1]
    if name in table.scales or (times.kind == NUMBERS and times.factor == 1):
        return []
    source = f"times in {_unit(table)}" if times.kind == NUMBERS else times.kind
    return [f"{table.path}: its {source} became seconds. If the model has another unit, --scale the column {name!r}."]


@dataclass(frozen=True)
class LogClock:
    """The map from the `times` of the log at `path` to the model's: the log's value `zero` is the model's `origin`."""

    path: str
    times: TimeColumn
    zero: float
    origin: float

    @property
    def is_shifted(self) -> bool:
        return self.times.kind != NUMBERS or self.zero != self.origin / self.times.factor

    def on_model(self, values: Array) -> Array:
        """Return the model's times for values of the log."""
        factor = self.times.factor
        return (values - self.zero) * factor + self.origin if self.is_shifted else values * factor

    def spelled(self, times: Sequence[float]) -> list[str]:
        """Write the model's times as the log would."""
        return [self.times.spelled(self.zero + (time - self.origin) / self.times.factor) for time in times]


def as_in_log(other: TimeColumn, source: str, log: TimeColumn, path: str) -> Array:
    """Return the `other` times, which come from `source`, as values of the log at `path`."""
    if other.kind != log.kind:
        raise FemRomError(
            f"{source} has {other.kind} as its times, and {path} has {log.kind}. Both must be on one clock: write "
            "them in the same way."
        )
    if log.kind == NUMBERS:
        return other.values * (other.factor / log.factor)
    if log.kind == CLOCK_TIMES:
        first, last = log.values.min(), log.values.max()
        if last - first >= DAY and other.values.max() < DAY:
            raise FemRomError(f"{path} spans a day or more, so the clock times of {source} need their dates.")
        earliest = (first + last - DAY) / 2  # each time is put on the day that brings it nearest to the log
        return other.values if last - first >= DAY else other.values - DAY * ((other.values - earliest) // DAY)
    orders = [order for order in log.midnights if order in other.midnights]
    pairs = [(order, order) for order in orders] or [(a, b) for a in other.midnights for b in log.midnights]
    offset, *more = {other.midnights[a] - log.midnights[b] for a, b in pairs}
    if more:
        raise stamps.ambiguity(f"The dates of {source} and {path}", orders or list(log.midnights))
    return other.values + offset


def value_of(text: str, log: TimeColumn, path: str, form: str | None) -> float:
    """Return the log's value for the text of --origin."""
    if is_number(text):
        given = TimeColumn(NUMBERS, np.array([float(text.replace(",", "."))]), factor=log.factor)
    else:
        given = stamps.parsed([text], form, lambda _: "--origin")
    return float(as_in_log(given, "--origin", log, path)[0])
