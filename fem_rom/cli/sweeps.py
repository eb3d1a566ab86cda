"""Files of a model's results at many points, written in pieces so that memory stays bounded."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from fem_rom.api.model import Model, data_of
from fem_rom.cli.readings import component_names
from fem_rom.cli.tables.clocks import LogClock
from fem_rom.cli.tables.headers import as_text, distinct
from fem_rom.errors import FemRomError
from fem_rom.model.labels import with_unit
from fem_rom.model.modes import has_modes, in_hertz
from fem_rom.model.queries import Steps
from fem_rom.model.systems.eigen.system import EIGENVALUE, FREQUENCY
from fem_rom.runtime.arrays import AT_ONCE, Array, batches
from fem_rom.runtime.files import replacing, require_space
from fem_rom.runtime.parallel import SERIAL
from fem_rom.runtime.progress import Progress


def _pieces(points: Array, size: int) -> Iterator[Array]:
    with Progress(SERIAL, "Evaluating", "points", len(points)) as bar:
        for start in range(0, len(points), size):
            yield points[start : start + size]
            bar.update(count=min(size, len(points) - start))


class Column(NamedTuple):
    name: str
    unit: str | None
    values: Array


@dataclass(frozen=True)
class Quantities:
    """A table's columns: the outputs, their `gradients`, the `maxima` in a `region`, and `field` at the `probes`.

    A certified model has each output's bound beside it, and then the solution's.

    A transient model has a row for each of the `steps` of each point. With a `clock`, a row ends in a log's time.
    An eigenproblem has a row for each mode.
    """

    model: Model
    gradients: bool
    maxima: Sequence[str]
    probes: Sequence[Sequence[float]]
    field: str | None
    steps: Steps
    clock: LogClock | None = None
    region: Any = None

    @property
    def chosen(self) -> Array:
        if not (chosen := data_of(self.model).steps(self.steps)).size:
            raise FemRomError("--steps chooses no step.")
        return chosen

    def require_some(self) -> None:
        if not (self.model.outputs or self.maxima or self.probes or data_of(self.model).certificate):
            raise FemRomError(
                "This model has no outputs to tabulate. For its fields, use --probe, --maximum, -o FILE.xdmf or -o "
                "FILE.npy."
            )

    def columns(self, points: Array) -> Iterator[list[Column]]:
        """Yield the columns of the parameters and then the quantities, for one piece of the points at a time."""
        data = data_of(self.model)
        is_complex, units = np.iscomplexobj(data.basis), data.labels.of_results
        for piece in _pieces(points, max(1, 4096 // self.chosen.size)):
            at, names = data.coordinates.timeline.frame_points(piece, self.chosen), data.frame_box.names
            columns = list(map(Column, names, map(data.labels.of_parameters.get, names), at.T))
            if are_modes := has_modes(data):
                eigenvalues = self.model.eigenvalues(piece)[:, self.chosen]
                columns.append(Column("mode", None, np.resize(self.chosen, eigenvalues.shape)))
                columns.append(Column(FREQUENCY, units.get(FREQUENCY), in_hertz(eigenvalues)))
            for (name, unit, values), is_real in self._named(piece):
                is_real = is_real or (are_modes and bool(re.fullmatch(f"{EIGENVALUE}|d {EIGENVALUE} / .*", name)))
                is_split = is_complex and not is_real
                parts = {"_real": values.real, "_imag": values.imag} if is_split else {"": values.real}
                columns += [Column(name + suffix, unit, part) for suffix, part in parts.items()]
            for name in self.maxima:
                maxima = self.model.maximum(name, piece, self.steps, region=self.region)
                columns.append(Column(f"max {name}", units.get(name), maxima))
            renamed = distinct([column.name for column in columns], len(names))
            yield [Column(name, unit, values.ravel()) for name, (_, unit, values) in zip(renamed, columns, strict=True)]

    def _named(self, points: Array) -> Iterator[tuple[Column, bool]]:
        """Yield each quantity, and whether it is real whatever the solution is."""
        model, certificate = self.model, data_of(self.model).certificate
        for name in model.outputs:
            unit = data_of(model).labels.of_results.get(name)
            yield Column(name, unit, model.output(name, points, self.steps)), False
            if certificate and name not in certificate.unbounded:
                yield Column(f"{name} bound", unit, model.output_bound(name, points)), True
        if certificate:
            yield Column("energy error bound", None, model.bound(points)), True
        yield from ((column, False) for column in self._slopes_and_readings(points))

    def _slopes_and_readings(self, points: Array) -> Iterator[Column]:
        model, steps, labels = self.model, self.steps, data_of(self.model).labels
        for name in model.outputs if self.gradients else ():
            slopes = np.stack([model.output_gradient(name, point, steps) for point in points], axis=1)
            for parameter, values in zip(model.parameters, slopes, strict=True):
                above, below = labels.of_results.get(name), labels.of_parameters.get(parameter)
                yield Column(f"d {name} / d {parameter}", above and below and f"{above} per {below}", values)
        for place in self.probes:
            nodal_mesh = data_of(model).nodal_mesh()
            assert nodal_mesh is not None  # a model that was loaded alone has all of its mesh
            parts = [(f, n) for _, f in nodal_mesh.named(self.field) for n in component_names(f.name, f.components)]
            values, where = model.probe([place], points, self.field, steps), " ".join(f"{x:g}" for x in place)
            for (field, name), own in zip(parts, values.reshape(-1, len(parts)).T, strict=True):
                yield Column(f"{name} at {where}", labels.of_results.get(field.name), own)


def write_table(file: TextIO, quantities: Quantities, points: Array) -> None:
    writer = csv.writer(file, lineterminator="\n")
    clock, time = quantities.clock, len(data_of(quantities.model).frame_box) - 1
    for i, piece in enumerate(quantities.columns(points)):
        if i == 0:
            writer.writerow([*(with_unit(as_text(name), unit) for name, unit, _ in piece), *["log time"] * bool(clock)])
        for part in batches(len(piece[0].values), 4096):
            rows = np.column_stack([column.values[part] for column in piece]).tolist()
            if clock:
                rows = [[*row, text] for row, text in zip(rows, clock.spelled([r[time] for r in rows]), strict=True)]
            writer.writerows(rows)


def write(path: str, quantities: Quantities, points: Array) -> None:
    model = quantities.model
    suffix, basis = Path(path).suffix.lower(), data_of(model).basis
    if suffix in (".xdmf", ".xmf"):
        model.write_xdmf(path, points, steps=quantities.steps)
    elif suffix == ".csv":
        quantities.require_some()
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as text:
            write_table(text, quantities, points)
    elif suffix == ".npy":
        with replacing(path) as temporary, temporary.open("wb") as file:
            shape, size = (len(points), *quantities.chosen.shape, basis.shape[1]), max(1, AT_ONCE // basis.shape[1])
            require_space(temporary, math.prod(shape) * basis.itemsize, path)
            header = {"descr": basis.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for piece in _pieces(points, max(1, min(size, 4096) // quantities.chosen.size)):
                y = data_of(model).frames(piece, quantities.chosen)[0]
                for start in range(0, len(y), size):
                    file.write((y[start : start + size] @ basis).astype(basis.dtype, copy=False).data)
    else:
        raise FemRomError(f"The output's name must end in .xdmf, .npy or .csv, not {path!r}.")
