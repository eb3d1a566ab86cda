"""A table of measured eigenvalues or frequencies."""

import argparse
from collections.abc import Mapping

import numpy as np

from fem_rom.cli.readings import SensorTable
from fem_rom.cli.tables import headers, table as tables
from fem_rom.errors import FemRomError
from fem_rom.model.systems.eigen.system import EIGENVALUE, FREQUENCY


def read(arguments: argparse.Namespace, count: int, units: Mapping[str, str]) -> SensorTable:
    """Read a table with a row for each measured mode: its number, its eigenvalue or frequency, and any noise.

    `units` are those of the model's results. A frequency without one is taken to be in an SI unit.
    """

    def choose(cells: list[str]) -> list[str] | None:
        kinds = [kind for kind in (EIGENVALUE, FREQUENCY) if headers.matching(cells, kind)]
        kinds = [kind for kind in kinds if arguments.field in (None, kind)]
        if not kinds or not headers.matching(cells, "mode"):
            return None
        return ["mode", kinds[-1], *["noise"] * bool(headers.matching(cells, "noise"))]

    expected = f"the columns mode, and {arguments.field or f'{FREQUENCY} or {EIGENVALUE}'}"
    table = tables.read(arguments.data, tables.Request(choose, expected, arguments, True, (), ()))
    columns, lines = np.full((len(table.names) - 1, count), np.nan), np.zeros(count, int)
    for row, (mode, *cells) in enumerate(table.values):
        if np.isnan(cells[0]):
            continue
        if mode not in range(count) or lines[int(mode)]:
            raise FemRomError(
                f"{table.place(row, 'mode')}: each mode is named once, by a number from 0 to {count - 1}."
            )
        if not all(noise > 0 for noise in cells[1:]):
            raise FemRomError(f"{table.place(row, 'noise')}: the noise must be a positive number.")
        columns[:, int(mode)], lines[int(mode)] = cells, table.lines[row]
    keywords = {"field": table.names[1], **dict(zip(("observed", "noise"), columns, strict=False))}
    warnings = table.warnings | table.unit_warnings(dict.fromkeys(table.names[1:], units.get(table.names[1])))
    return SensorTable(keywords, warnings, table, lines, [])
