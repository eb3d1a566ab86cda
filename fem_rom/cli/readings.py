"""A table of sensors and their readings."""

import argparse
import itertools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.cli.tables import clocks, headers, table as tables
from fem_rom.cli.tables.logs import Log
from fem_rom.cli.tables.resampling import TYPED
from fem_rom.cli.tables.stamps import NUMBERS, TimeColumn
from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.labels import POSITION
from fem_rom.model.twin.runs import loop_of
from fem_rom.model.values import is_real
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array

_LABELS = "id", "sensor", "name"
_CLOCKS = "step", "time", "t", "date"
_EXPERIMENTS = "experiment", "run", "test", "trial", "case", "load case", "specimen", "sample", *_CLOCKS
_KELVINS = "K", "°C", "C", "degC"  # a difference is the same in all


@dataclass(frozen=True)
class SensorTable:
    """A table of readings, as `keywords` for `estimate` and `warnings` like those of its result.

    `lines` has the first line of each sensor in the file, and `notes` say how the times were read.
    """

    keywords: dict[str, Any]
    warnings: dict[str, str]
    table: tables.Table
    lines: Array
    notes: list[str]


def read(arguments: argparse.Namespace, model: ModelData, log: Log | None = None) -> SensorTable:
    """Read the sensors' coordinates and readings, and any noise and times, from the table that is named.

    For a model with inputs the times are read like those of a `log`, and are on its clock.
    """
    nodal_mesh = model.nodal_mesh()
    assert nodal_mesh is not None  # a model that was loaded alone has all of its mesh
    axes, fields = list("xyz"[: nodal_mesh.points.shape[1]]), [field for _, field in nodal_mesh.named(arguments.field)]
    own = [name for field in fields for name in component_names(field.name, field.components)]
    spellings, timed = _spellings(own, arguments.columns, model), set[str]()
    signals = [column for name, column in log.table.columns.items() if name not in log.table.texts] if log else []

    def choose(cells: list[str]) -> list[str] | None:
        def has(name: str) -> bool:
            return bool(headers.matching(cells, name))

        if not all(map(has, axes)):
            return None
        is_timed = model.times is not None
        times = [cell for cell in cells if is_timed and (_bare(cell) == "time" or headers.split(cell)[0] == "t")]
        if model.inputs.names:
            if log and cells == log.table.titles:  # one table holds both the inputs and the readings
                cells = [cell for column, cell in enumerate(cells) if column not in signals]
            times = clocks.columns(arguments.data, cells, None if arguments.time == "none" else arguments.time, not log)
            timed.update(times)
        if is_timed and len(times) != 1 and not (times and timed):
            raise FemRomError(f"{arguments.data} needs one column named time or t, since the model is transient.")
        cells = [cell for cell in cells if cell not in times]
        named = list({tuple(map(headers.key, names)): names for names in spellings if all(map(has, names))}.values())
        rest = [cell for cell in cells if cell and _bare(cell) not in (*"xyz", "noise", *_LABELS)]
        rest = [cell for cell in rest if _bare(cell) not in _EXPERIMENTS or cell.startswith("T") or len(rest) == 1]
        if len(named) != 1 and (named or len(rest) != 1 or len(own) != 1 or arguments.columns):
            raise FemRomError(
                f"{arguments.data}: cannot tell which {len(own)} column(s) of {rest} hold the readings. Name them "
                f"{', '.join(own)}, or list them with --columns."
            )
        # A coordinate that the mesh lacks is read too, since a sensor off its plane is an error.
        places, noise = itertools.takewhile(has, "xyz"), ["noise"] if has("noise") else []
        return [*places, *(named[0] if named else rest), *noise, *(c if timed else headers.split(c)[0] for c in times)]

    layout = tables.LogLayout(timed, clocks.is_unit_of_time, keeps_unused=True) if model.inputs.names else None
    expected, optional = f"the coordinates {', '.join(axes)}", log.table.applied if log else ()
    table = tables.read(arguments.data, tables.Request(choose, expected, arguments, True, (), optional, layout))
    dimension = len(list(itertools.takewhile(("x", "y", "z").__contains__, table.names)))
    last = len(table.names) - (len(table.texts) or model.times is not None)
    end = last - (table.names[last - 1] == "noise")
    points, readings = table.values[:, :dimension], table.values[:, dimension:end]
    _require_one_unit(table, range(dimension))
    if shared := [table.merged[name] for name in table.names[dimension:end] if name in table.merged]:
        raise FemRomError(
            f"{table.path}: the merged cells {shared[0]} hold one reading for several rows or columns. Unmerge them, "
            "and give each its own value or leave it empty."
        )
    if readings.shape[1] == 2 * len(own):
        readings = readings[:, ::2] + 1j * readings[:, 1::2]
    keywords, is_read = {"observed": readings, "points": points}, ~np.isnan(readings).all(axis=1)
    _require(table, ~is_read | np.isfinite(points).all(axis=1), "a coordinate is missing")
    if end < last:
        _require_one_unit(table, range(dimension, end + 1))
        _require(table, ~is_read | (table.values[:, end] > 0), "the noise must be a positive number")
        keywords["noise"] = np.where(is_read, table.values[:, end], 1)
    times, lines, notes = table.values[:, last:], table.lines, list[str]()
    if table.texts:
        times, notes = _in_run(table, is_read, model, log, arguments.time_format)
        is_read = ~np.isnan(times[:, 0])
    _require(table, ~is_read | np.isfinite(times).all(axis=1), "the time is missing")
    of_units = table.unit_warnings(_model_units(table, model, fields, dimension, end))
    warnings = {**of_units, "pooled": _pooled(table, np.hstack([points, times]), is_read)}
    if model.times is not None:
        keywords, firsts = _by_time(times[is_read, 0], {key: rows[is_read] for key, rows in keywords.items()})
        lines = lines[is_read][firsts]
    raised = table.warnings | {kind: text for kind, text in warnings.items() if text}
    return SensorTable(keywords, raised, table, lines, notes)


def _model_units(table: tables.Table, model: ModelData, fields: list[Any], start: int, end: int) -> dict[str, Any]:
    """Return the model's unit for each column: the coordinates, the readings from `start` to `end`, noise and time."""
    labels = model.labels
    of_components = [labels.of_results.get(field.name) for field in fields for _ in range(field.components)]
    parts = (end - start) // len(of_components)  # a complex reading has two
    units = [labels.of_results.get(POSITION)] * start + [unit for unit in of_components for _ in range(parts)]
    if "noise" in table.names[end:]:
        is_alike = table.units.get("noise") in _KELVINS and units[-1] in _KELVINS
        units.append(table.units["noise"] if is_alike else units[-1])
    return dict(zip(table.names, [*units, model.time_unit], strict=False))


def _in_run(
    table: tables.Table, is_read: Array, model: ModelData, log: Log | None, form: str | None
) -> tuple[Array, list[str]]:
    """Return a column of the model's times for the readings of a logged run, and notes. A row that is out has NaN."""
    if not len(rows := np.flatnonzero(is_read)):
        raise FemRomError(f"{table.path} has no readings: all are empty.")
    steps, origin = np.asarray(model.times), loop_of(model).scheme.timeline.schedule.origin
    clock = log.clock if log else clocks.LogClock("the model", TimeColumn(NUMBERS, steps), origin, origin)
    own = clocks.read(table, rows, form, model.time_unit)
    times, size = clock.on_model(clocks.as_in_log(own, table.path, clock.times, clock.path)), steps[0] - origin
    first, last = log.span if log else (origin, steps[-1])
    if len(bad := np.flatnonzero((times < min(first, origin) - TYPED * size) | (times > last + TYPED * size))):
        name, ends = list(table.texts)[-1], " to ".join(clock.spelled([min(first, origin), last]))
        raise FemRomError(
            f"{table.place(rows[bad[0]], name)}: {table.texts[name][rows[bad[0]]]} is outside the run, which goes "
            f"from {ends} in {clock.path}. Put both on one clock, or delete the readings at which no input is known."
        )
    inside, column = (
        (times >= origin - TYPED * size) & (times <= steps[-1] + TYPED * size),
        np.full(len(is_read), np.nan),
    )
    if not inside.any():
        raise FemRomError(f"All readings of {table.path} are before --origin, or after the last whole step.")
    column[rows[inside]], count = np.clip(times[inside], origin, steps[-1]), np.count_nonzero(~inside)
    notes = [f"{table.path}: left out {count:,} row(s) before --origin, or after the last whole step."] * bool(count)
    return column[:, None], clocks.conversion(table, own) + notes


def _by_time(times: Array, rows: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """Arrange the keywords with a row for each time, and find the first of the given rows for each sensor.

    A reading that repeats a place and a time is another sensor's.
    """
    distinct, when = np.unique(times, return_inverse=True)
    repeats: Counter[tuple[float, ...]] = Counter()
    sensors: dict[tuple[float, ...], int] = {}
    which = []
    for time, place in zip(times.tolist(), rows["points"].tolist(), strict=True):
        repeats[time, *place] += 1
        which.append(sensors.setdefault((repeats[time, *place], *place), len(sensors)))
    firsts = np.unique(which, return_index=True)[1]
    size = 64.0 * len(distinct) * rows["observed"][firsts].size
    memory.require(size, "Every sensor at every time", "Use fewer times.")
    keywords = {"times": distinct, "points": rows["points"][firsts]}
    for key in rows.keys() - keywords.keys():
        keywords[key] = np.full((len(distinct), len(firsts), *rows[key].shape[1:]), np.nan, rows[key].dtype)
        keywords[key][when, which] = rows[key]
    return keywords, firsts


def component_names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{'xyz'[i] if count <= 3 else i}" for i in range(count)]


def _bare(cell: str) -> str:
    return headers.key(headers.split(cell)[0])


def _spellings(own: list[str], columns: str | None, model: ModelData) -> list[list[str]]:
    """List the sets of names that the readings' columns may have. A complex reading takes two columns."""
    generic = [["value"], ["reading"]] if len(own) == 1 else [[f"value_{axis}" for axis in "xyz"]]
    plain = [columns.split(",")] if columns else [own, *(names[: len(own)] for names in generic if len(own) <= 3)]
    if len(plain[0]) == 2 * len(own) and not is_real(model.frame(model.box.centre, model.one_step(None))[0]):
        return plain
    if len(plain[0]) != len(own):
        raise FemRomError(
            f"--columns lists {len(plain[0])} column(s), and a sensor reads {len(own)}: {', '.join(own)}. Repeated "
            "readings go in further rows; only a complex model takes two columns for each."
        )
    return plain + [[f"{name}_{part}" for name in names for part in ("real", "imag")] for names in plain]


def _require(table: tables.Table, holds: Any, fault: str) -> None:
    if not holds.all():
        raise FemRomError(f"{table.path}, line {table.lines[holds.argmin()]}: {fault}.")


def _require_one_unit(table: tables.Table, columns: range) -> None:
    stated = {table.names[i]: table.units[table.names[i]] for i in columns if table.names[i] in table.units}
    if stated.get("noise") == "%":
        raise FemRomError(f"{table.path}: the noise is in %. Give it in the unit of the readings.")
    if len({"K" if unit in _KELVINS else unit for unit in stated.values()}) > 1:
        listed = ", ".join(f"{name} in {unit}" for name, unit in stated.items())
        raise FemRomError(f"{table.path} has {listed}. These must share a unit, and none is converted. {tables.SCALE}")


def _pooled(table: tables.Table, points: Any, is_read: Any) -> str | None:
    """Return a warning if the rows look like several experiments, which the estimate treats as one."""
    count = np.count_nonzero(is_read)
    places = len(np.unique(points[is_read], axis=0))
    varying = {name: cells for name, cells in table.unused.items() if len(set(itertools.compress(cells, is_read))) > 1}
    named = [name for name in varying if _bare(name) in _EXPERIMENTS]
    if not named and places == count:
        return None
    column = next(iter(named or [name for name in varying if _bare(name) not in _LABELS]), None)
    cause = f"The column {column!r} has several values" if named else f"The {count} rows are at {places} places"
    choice = f"--where '{column}={varying[column][0]}'" if column else "a table for each"
    return (
        f"{cause}, and all rows were pooled as one experiment. That is right for repeated readings. If the parameters "
        f"may differ between them, use {choice}."
    )
