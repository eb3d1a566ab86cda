"""Time stamps and clock times, as loggers and spreadsheets write them."""

import datetime
import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_rom.cli.tables.cells import why_unknown
from fem_rom.errors import FemRomError
from fem_rom.runtime.arrays import Array

DAY = 86400
NUMBERS, CLOCK_TIMES, LOCAL, ZONED = "numbers", "clock times", "stamps without a zone", "stamps with a zone"
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
FORMATS = *_ORDERS, "h:m", "m:s"

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{8}|\d\d?[- /.]+[a-z]{3,9}[- /.,]+\d{2,4}|[a-z]{3,9}[ .]+\d\d?[ ,]+\d{4}"
_STAMP = re.compile(
    rf"(?:(?P<date>{_DATE})(?:[t_]|,?\s+|$)|(?P<days>\d+) days?, )?"
    r"(?:(?P<clock>\d+:\d\d(?::\d\d)?|(?<=t)\d{6})(?:[.,](?P<fraction>\d+))?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?",
    re.ASCII,
)


@dataclass(frozen=True)
class TimeColumn:
    """The times of a table's rows.

    Attributes:
        kind: One of NUMBERS, CLOCK_TIMES, LOCAL and ZONED.
        values: The numbers as they stand, or else the seconds since the midnight before the first row.
        midnights: The seconds from 1970 to that midnight, for each order of day and month in which the dates are valid.
        zone: The seconds by which the first row is ahead of UTC.
        factor: What takes the values to the model's unit of time.
    """

    kind: str
    values: Array
    midnights: dict[str, int] = field(default_factory=lambda: {"": 0})
    zone: int = 0
    factor: float = 1.0

    def spelled(self, value: float) -> str:
        """Write one of the values as a table could hold it. A date that may be read in two ways is left out."""
        if self.kind == NUMBERS:
            return f"{value:.15g}"
        midnight, *others = set(self.midnights.values())
        zone = datetime.timezone(datetime.timedelta(seconds=self.zone)) if self.kind == ZONED else None
        moment = datetime.datetime(1970, 1, 1, tzinfo=zone) + datetime.timedelta(seconds=midnight + self.zone)
        moment += datetime.timedelta(seconds=value)
        return (moment.timetz() if others or self.kind == CLOCK_TIMES else moment).isoformat()


def is_stamp(cell: str) -> bool:
    return not cell.isdecimal() and bool(cell and _STAMP.fullmatch(cell.lower()))


def parsed(cells: Sequence[str], form: str | None, place: Callable[[int], str]) -> TimeColumn:
    """Read a column of stamps or clock times. `form` is one of FORMATS, and `place` names a row in a message."""
    seconds, dates, kind, first_zone = np.empty(len(cells)), np.zeros(len(cells), int), "", 0
    distinct: dict[str, int] = {}
    for row, cell in enumerate(cells):
        try:
            own, date, seconds[row], zone = _parts(cell, form)
        except ValueError as error:
            raise FemRomError(f"{place(row)}: {cell!r:.60} {error}".rstrip()) from None
        if not row:
            kind, first_zone = own, zone
        elif own != kind:
            raise FemRomError(f"{place(row)}: {cell!r:.60} is among {kind}. Write all times in one way.")
        seconds[row] += first_zone - zone
        dates[row] = distinct.setdefault(date, len(distinct))
    if kind == CLOCK_TIMES:
        return TimeColumn(kind, seconds)
    orders = _valid_orders(list(distinct), form, lambda date: place(int(np.argmax(dates == date))))
    (days, *others), midnights = orders.values(), {order: int(d[0]) * DAY - first_zone for order, d in orders.items()}
    if any((other - other[0] != days - days[0]).any() for other in others):
        raise ambiguity(f"{place(0)}: the dates from {cells[0]!r:.60} on", list(orders))
    return TimeColumn(kind, seconds + DAY * (days - days[0])[dates], midnights, first_zone)


def ambiguity(dates: str, orders: Sequence[str]) -> FemRomError:
    """Return the error for dates whose order of day and month changes the result."""
    remedies = " or ".join(f"--time-format {order} for the {_ORDERS[order]}" for order in orders)
    return FemRomError(f"{dates} may be read in several ways, which give different times. Pass {remedies}.")


def _parts(cell: str, form: str | None) -> tuple[str, str, float, int]:
    """Split a cell into its kind, the text of its date, its seconds since midnight, and those of its zone."""
    if not cell or not (match := _STAMP.fullmatch(cell.lower())):
        raise ValueError(f"is not a time. {why_unknown(cell) or 'Write a number, 10:30:05 or 2024-03-01T10:30:05.'}")
    date, clock, half = match["date"] or "", match["clock"] or "0:00", match["half"]
    fields = list(map(int, clock.split(":") if ":" in clock else re.findall("..", clock)))
    if len(fields) == 2 and not (date or half or match["fraction"] or form in ("h:m", "m:s")):
        raise ValueError("may be hours and minutes, or minutes and seconds. Pass --time-format h:m or m:s.")
    lacks_hours = len(fields) == 2 and not (date or half) and bool(match["fraction"] or form == "m:s")
    hours, minutes, seconds = ([0] * lacks_hours + fields + [0])[:3]
    is_past = (minutes > 59 and not lacks_hours) or seconds > 60 or (date and hours > 24) or (half and hours > 12)
    if is_past or (match["fraction"] and len(fields) == 2 and not lacks_hours):
        raise ValueError("is not a time of day.")
    hours = (hours % 12 + 12 * (half == "pm") if half else hours) + 24 * int(match["days"] or 0)
    zone = (3600 * int(match["hours"] or 0) + 60 * int(match["minutes"] or 0)) * (-1 if match["sign"] == "-" else 1)
    kind = CLOCK_TIMES if not date else ZONED if match["zone"] else LOCAL
    return kind, date, 3600 * hours + 60 * minutes + seconds + float(f"0.{match['fraction'] or 0}"), zone


def _valid_orders(dates: list[str], form: str | None, place: Callable[[int], str]) -> dict[str, Array]:
    """Return the days from 1970 to each date, for each order of day, month and year in which all of them exist."""
    orders = [form] if form in _ORDERS else list(_ORDERS)
    for index, date in enumerate(dates):
        if not (orders := [order for order in orders if _days(date, order) is not None]):
            how = f" with the {_ORDERS[form]}" if form in _ORDERS else " in the order of those above it" * (index > 0)
            raise FemRomError(f"{place(index)}: {date!r} is not a date{how}.")
    return {order: np.array([_days(date, order) for date in dates]) for order in orders}


@functools.lru_cache(1024)
def _days(date: str, order: str) -> int | None:
    """Return the days from 1970 to a date, if it exists. The order counts only where the date does not show its own."""
    fields = [date[:4], date[4:6], date[6:]] if date.isdecimal() else re.findall(r"\w+", date)
    if name := next((text for text in fields if text.isalpha()), None):
        order = "mdy" if name == fields[0] else "dmy"
        fields[fields.index(name)] = str(next((i for i, month in enumerate(_MONTHS, 1) if month.startswith(name)), 0))
    elif len(fields[0]) == 4:
        order = "ymd"
    day, month, year = (fields[order.index(letter)] for letter in "dmy")
    try:
        since = datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day)) - datetime.date(1970, 1, 1)
    except ValueError:
        return None
    return since.days if len(year) in (2, 4) else None
