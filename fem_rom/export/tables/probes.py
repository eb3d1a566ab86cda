"""The probes that a user chooses for an export, as expressions in readings of the coordinates."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.export.tables.arithmetic import inner_product
from fem_rom.export.tables.cell_formulas import CellValues, formula_at
from fem_rom.export.tables.quantities import ExportedQuantity
from fem_rom.export.tables.readings import PieceReadings
from fem_rom.model.data import ModelData
from fem_rom.model.fields.formulas import Formula
from fem_rom.model.sensors import SensorReader, placed_sensors
from fem_rom.parameters.expressions import Expr, apply, number
from fem_rom.runtime.arrays import Array

_ROUNDING = 1e-12  # a coordinate below this share of the largest is written as 0


def probed(data: ModelData, probes: Any, field: str | None) -> list[ExportedQuantity]:
    """Check a user's `probes`: places in a list or by name, each alone or as (field, place)."""
    if probes is None:
        if field is not None:
            raise FemRomError("field says what the probes read, and there are no probes.")
        return []
    if not isinstance(probes, Mapping | list | tuple | np.ndarray):
        raise FemRomError(f"probes must be a list of points, or map names to points; not {probes!r:.60}.")
    named = probes.items() if isinstance(probes, Mapping) else ((f"probe{i}", own) for i, own in enumerate(probes))
    result = []
    for name, given in named:
        if not isinstance(name, str) or not name:
            raise FemRomError(f"A probe's name must be a text that is not empty, not {name!r:.60}.")
        has_field = isinstance(given, list | tuple) and len(given) == 2 and isinstance(given[0], str)
        own_field, place = given if has_field else (field, given)
        try:
            found = (
                _at_point(data, name, place, own_field) if data.unknowns.mesh else _entry(data, name, place, own_field)
            )
        except FemRomError as error:
            raise FemRomError(f"The probe {name!r} cannot be read. {error}") from None
        result += found
    return result


def _entry(data: ModelData, name: str, entry: Any, field: str | None) -> list[ExportedQuantity]:
    size = data.basis.shape[1]
    is_entry = isinstance(entry, numbers.Real) and entry in range(size)
    if field is not None or not is_entry:
        raise FemRomError(
            f"The model has no mesh and no fields, so a probe is an entry's number, from 0 to {size - 1}."
        )
    row = data.basis[:, int(entry)][None]
    return [ExportedQuantity(name, lambda readings: readings.linear(row), description=f"entry {int(entry)}")]


def _at_point(data: ModelData, name: str, place: Any, field: str | None) -> list[ExportedQuantity]:
    nodal_mesh = data.nodal_mesh()
    assert nodal_mesh
    points, readers = placed_sensors(nodal_mesh, place, field, None)
    if len(points) != 1:
        raise FemRomError(f"A probe is one point, and this is {len(points)}.")
    where = ", ".join(f"{x:.6g}" for x in points[0] * (abs(points[0]) > _ROUNDING * abs(points[0]).max()))
    return [
        ExportedQuantity(
            name if len(readers) == 1 else f"{name}.{reader.field.name}",
            _components(reader.reduced(data)),
            data.labels.of_results.get(reader.field.name),
            f"{reader.field.name} at ({where})",
        )
        for reader in readers
    ]


def _components(reader: SensorReader) -> Callable[[PieceReadings], list[Expr]]:
    formula, points = reader.field, reader.points
    if not isinstance(formula, Formula) or points is None:
        return lambda readings: readings.linear(reader.matrices[0])
    cell = points.nodal_mesh
    at_rest = moved = _numbers(cell.points.T)
    if cell.motion:
        weights = [number(1), *(apply("real", own) for own in cell.motion[0].expressions)]
        shapes = np.concatenate([cell.points[None], cell.motion[1]]).T
        moved = [[inner_product(weights, node) for node in _numbers(axis)] for axis in shapes]

    def components(readings: PieceReadings) -> list[Expr]:
        nodal = {i: readings.linear(matrix) for i, matrix in reader.matrices.items()}
        values = CellValues(
            at_rest,
            moved,
            lambda i, component: nodal[i][component :: cell.fields[i].components],
            lambda i, component: list(map(number, formula.tables[i].values[0, :, component])),
        )
        return formula_at(cell, formula, values, points.reference[0])[0]

    return components


def _numbers(matrix: Array) -> list[list[Expr]]:
    return [list(map(number, row)) for row in matrix]
