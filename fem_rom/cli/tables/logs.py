"""A logger's table, as the signals of a model's inputs."""

import argparse
import difflib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_rom.cli.tables import clocks, headers, resampling, table as tables
from fem_rom.cli.tables.clocks import LogClock
from fem_rom.cli.tables.resampling import TYPED
from fem_rom.cli.tables.stamps import CLOCK_TIMES, DAY, NUMBERS, TimeColumn
from fem_rom.cli.tables.table import Table
from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.labels import Labels, in_unit
from fem_rom.model.systems.scheme import Scheme
from fem_rom.model.systems.timeline import Schedule
from fem_rom.model.twin.runs import loop_of
from fem_rom.model.twin.signals import outside
from fem_rom.runtime.arrays import Array

_GAP = 1.75  # rows that are this many times their usual distance apart have lost one between them


@dataclass(frozen=True)
class Log:
    """The signals that a table holds.

    Attributes:
        signals, firsts: By the input's name, its value in each step, and its value where the run begins.
        span: The model's times of the first and the last row.
        notes, warnings: How the rows were taken to the steps; and by kind, what may not be as the user means it.
    """

    signals: dict[str, Array]
    firsts: dict[str, float]
    clock: LogClock
    span: tuple[float, float]
    table: Table
    notes: list[str]
    warnings: dict[str, str]


def read(options: argparse.Namespace, names: dict[str, str], model: ModelData, other: str | None) -> Log:
    """Read the table of --inputs, in which each input has the column that `names` gives.

    `other` is the command's other table, if it has one. Then --sheet is for that, and --scale and --where may be.
    """
    scheme, labels = loop_of(model).scheme, model.labels
    schedule, table, columns = scheme.timeline.schedule, _table(options, names, other), list(names.values())
    values = table.values[:, [table.names.index(column) for column in columns]]
    of_units = table.unit_warnings({column: labels.of_parameters.get(name) for name, column in names.items()})
    values = _within(table, names, values, schedule, labels)
    if table.texts:
        has_time = np.array(list(map(bool, list(table.texts.values())[-1])))
        rows = np.flatnonzero(has_time | ~np.isnan(values).all(axis=1))
        times = clocks.past_midnight(clocks.read(table, rows, options.time_format, model.time_unit))
        clock = _clock(table.path, times, options, scheme)
        rows, at, values = _merged(table, columns, rows, clock, values[rows])
        edges = resampling.edges_until(schedule, at[-1], table.path)
        at = resampling.snapped(at, edges)
        notes = [*clocks.conversion(table, times), *_timing(table, rows, at, edges, clock)]
    else:
        _require_steps(table, options)
        rows, edges = np.arange(len(values)), np.append(schedule.origin, schedule.times_of(0, len(values)))
        at = edges[1:]
        clock = LogClock(table.path, TimeColumn(NUMBERS, at), schedule.origin, schedule.origin)
        notes = [f"{table.path} has no time column, so each row is one step: {_run(edges)}."]
    signals, firsts, ways = {}, {}, dict[str, list[str]]()
    for (name, column), own in zip(names.items(), values.T, strict=True):
        notes += _bridged(table, column, rows, at, ~np.isnan(own), edges)
        signals[name], firsts[name], way = resampling.signal(at, own, edges, is_held=options.between == "hold")
        ways.setdefault(way, []).append(name)
    notes += [f"{', '.join(listed)}: {way}." for way, listed in ways.items()]
    return Log(signals, firsts, clock, (at[0], at[-1]), table, notes + table.notes, table.warnings | of_units)


def _table(options: argparse.Namespace, names: dict[str, str], other: str | None) -> Table:
    """Read the time and the inputs' columns, or say which of these the likeliest header lacks."""
    path, wanted, seen, timed = options.inputs, list(dict.fromkeys(names.values())), list[list[str]](), set[str]()

    def lacking(cells: list[str]) -> list[str]:
        # A name that differs only in case must not take the column of the time, or that of another input.
        taken = [cell for cell in cells if clocks.is_time(cell) or headers.split(cell)[0] in wanted]
        own = {name: [c for c in cells if c not in taken or name in (c, headers.split(c)[0])] for name in wanted}
        return [name for name in wanted if not headers.matching(own[name], name)]

    def choose(cells: list[str]) -> list[str] | None:
        if lacking(cells):
            seen.append(cells)
            return None
        used = {column for name in wanted for column in headers.matching(cells, name)}
        rest = [cell for column, cell in enumerate(cells) if column not in used]
        timed.update(found := clocks.columns(path, rest, options.time, must_have=True))
        return [*found, *wanted]

    def hint() -> str | None:
        def near(cells: list[str], name: str) -> list[str]:
            keys = {headers.key(headers.split(cell)[0]): cell for cell in cells if cell not in wanted}
            return [keys[key] for key in difflib.get_close_matches(headers.key(name), keys, 1)]

        def likeness(cells: list[str]) -> float:
            return sum(map(clocks.is_time, cells)) - sum(1 - len(near(cells, name)) / 2 for name in lacking(cells))

        if likeness(cells := max(seen, key=likeness, default=[])) <= -len(wanted):
            return None
        name = next(name for name, column in names.items() if column in lacking(cells))
        close = near(cells, names[name])
        return (
            f"{path} has no column {names[name]!r} for that input. It has: {', '.join(filter(None, cells))}."
            f"{f' Is {close[0]!r} meant?' if close else ''} Pass --input '{name}={close[0] if close else 'COLUMN'}' "
            f"to read another column, or --input {name}=NUMBER for a constant."
        )

    own = argparse.Namespace(**vars(options) | {"sheet": options.inputs_sheet or (None if other else options.sheet)})
    optional = [name for name, _ in (*options.scale, *options.where)] if other else []
    log = tables.LogLayout(timed, clocks.is_unit_of_time, hint, sheet_flag="--inputs-sheet" if other else "--sheet")
    return tables.read(path, tables.Request(choose, f"the inputs {', '.join(wanted)}", own, True, (), optional, log))


def _within(table: Table, names: dict[str, str], values: Array, schedule: Schedule, labels: Labels) -> Array:
    """Return the inputs' columns, if each has values and all are in its range."""
    ranges = np.array([schedule.inputs.ranges[name] for name in names])
    for (name, column), own, (lower, upper) in zip(names.items(), values.T, ranges, strict=True):
        if np.isnan(own).all():
            raise FemRomError(f"{table.path}: the column {column!r} is empty. A constant is --input {name}=NUMBER.")
        if len(bad := np.flatnonzero(outside(own, (lower, upper)))):
            how = "after --scale" if column in table.scales else table.units.get(column, "")
            value, more = f"{own[bad[0]]:.15g} {how}".rstrip(), f", as are {len(bad) - 1:,} more" * (len(bad) > 1)
            bounds = in_unit(f"[{lower:g}, {upper:g}]", labels.of_parameters.get(name))
            raise FemRomError(
                f"{table.place(bad[0], column)}: {value} is outside the range {bounds} of the input "
                f"{name!r}{more}. Correct it, empty the cell to bridge it, or build the model for a wider range."
            )
    return np.clip(values, *ranges.T)


def _require_steps(table: Table, options: argparse.Namespace) -> None:
    """Raise unless each row of a table without times can be taken as one step."""
    if options.origin:
        raise FemRomError(f"--origin is for a log with a time column, and {table.path} has none.")
    if options.time is None:
        clocks.require_none(table)
        if not options.where and len(skips := np.flatnonzero(np.diff(table.lines) > 1)):
            raise FemRomError(
                f"{table.path}, line {table.lines[skips[0]] + 1}: with no time column, a line without values may be a "
                "step. If it is, write NaN in it. If not, pass --time none to skip such lines."
            )


def _clock(path: str, times: TimeColumn, options: argparse.Namespace, scheme: Scheme) -> LogClock:
    """Decide at which of a log's times the run begins."""
    origin, end = scheme.timeline.schedule.origin, scheme.timeline.schedule.times[0]
    first, reach = float(times.values.min()), (1 + TYPED) * (end - origin)
    if options.origin:
        zero = clocks.value_of(options.origin, times, path, options.time_format)
        spacing = np.median(np.diff(distinct)) if len(distinct := np.unique(times.values)) > 1 else 0
        if first - zero > max(reach / times.factor, (1 + TYPED) * spacing) or zero >= times.values.max():
            raise FemRomError(
                f"--origin {options.origin} must be within {path}, or at most a row before it. The log goes from "
                f"{times.spelled(first)} to {times.spelled(times.values.max())}."
            )
    elif times.kind == NUMBERS and -TYPED * (end - origin) <= first * times.factor - origin <= reach:
        zero = origin / times.factor
    elif times.kind == NUMBERS and scheme.is_timed:
        raise FemRomError(
            f"{path} begins at {times.spelled(first)}, and the model, whose forms hold the time, at {origin:g}. Pass "
            "--origin with the log's time at which the run begins."
        )
    else:
        zero = first
    return LogClock(path, times, zero, origin)


def _merged(
    table: Table, columns: list[str], rows: Array, clock: LogClock, values: Array
) -> tuple[Array, Array, Array]:
    """Join the rows that share a time. Return the first row of each time, the model's times, and the values."""
    times, name = clock.times.values, list(table.texts)[-1]
    back = np.flatnonzero(np.diff(times) < 0)
    if headers.matching(list(table.unused), "x"):  # rows that hold sensors too may go through the times once for each
        back = back[~np.isin(times[back + 1], _repeated(times))]
    if len(back):
        before, row = rows[back[0]], rows[back[0] + 1]
        raise FemRomError(
            f"{table.place(row, name)}: the time runs backwards, from {table.texts[name][before]} to "
            f"{table.texts[name][row]}. Sort the rows, or choose one run with --where."
        )
    distinct, firsts, which = np.unique(times, return_index=True, return_inverse=True)
    merged = np.full((len(distinct), len(columns)), np.nan)
    for own, given, column in zip(merged.T, values.T, columns, strict=True):
        has = np.flatnonzero(~np.isnan(given))
        slots, earliest = np.unique(which[has], return_index=True)
        own[slots] = given[has[earliest]]
        if len(bad := has[given[has] != own[which[has]]]):
            earlier = has[which[has] == which[bad[0]]][0]
            raise FemRomError(
                f"{table.place(rows[bad[0]], column)}: {given[bad[0]]:.15g} disagrees with {given[earlier]:.15g} in "
                f"line {table.lines[rows[earlier]]}, which has the same time. Delete one, or give finer times."
            )
    return rows[firsts], clock.on_model(distinct), merged


def _repeated(times: Array) -> Array:
    distinct, counts = np.unique(times, return_counts=True)
    return distinct[counts > 1]


def _run(edges: Array) -> str:
    return f"{len(edges) - 1:,} step(s), from the model's time {edges[0]:g} to {edges[-1]:g}"


def _timing(table: Table, rows: Array, at: Array, edges: Array, clock: LogClock) -> Iterator[str]:
    """Say how the times `at` of a table's rows lie among the steps."""
    spacings, (begin,) = np.diff(at), clock.spelled([edges[0]])
    usual = np.median(spacings) if len(spacings) else 0
    relation = f"The run begins at the log's {begin}" if clock.is_shifted else "The log's times are the model's"
    yield f"{table.path}: {len(at):,} time(s), typically {usual:.4g} apart, give {_run(edges)}. {relation}."
    if clock.times.kind == CLOCK_TIMES and clock.times.values.max() >= DAY:
        yield "The clock times were taken to pass midnight."
    if (rest := at[-1] - edges[-1]) > TYPED * (edges[-1] - edges[-2]):
        yield f"The log goes on for {rest:.4g} after the last whole step, which is left out."
    if gaps := np.count_nonzero(spacings > _GAP * usual):
        line = table.lines[rows[spacings.argmax() + 1]]
        yield f"Bridged {gaps:,} gap(s) in time; the longest lasts {spacings.max():.6g}, and ends in line {line}."


def _bridged(table: Table, column: str, rows: Array, at: Array, has: Array, edges: Array) -> list[str]:
    """Say which empty cells of a column are bridged, or raise if it is shorter than the others.

    A column that is logged less often than others may miss their ends by less than its own usual spacing.
    """
    if has.all():
        return []
    own, lines = at[has], table.lines[rows[has]]
    spacings = np.diff(own)
    reach = (1 - TYPED) * np.median(spacings) if len(spacings) else 0
    if own[0] - max(at[0], edges[0]) > reach or min(at[-1], edges[-1]) - own[-1] > reach:
        raise FemRomError(
            f"{table.path}: the column {column!r} has values from line {lines[0]} to {lines[-1]}, and the log goes "
            f"from line {table.lines[rows[0]]} to {table.lines[rows[-1]]}. The signals must have the same length: "
            "fill in the cells, or delete those rows."
        )
    spacings = np.where(np.diff(np.flatnonzero(has)) > 1, spacings, 0)
    note = f"{column}: bridged {np.count_nonzero(~has):,} empty cell(s)"
    if not spacings.any():
        return [f"{note} at the log's ends, with the nearest value."]
    return [f"{note}; the longest stretch lasts {spacings.max():.6g}, and ends in line {lines[spacings.argmax() + 1]}."]
