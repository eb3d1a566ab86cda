"""Files of a model's results at many points, written in pieces so that memory stays bounded."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from fem_rom.api.model import Model, Steps, data_of
from fem_rom.cli.readings import component_names
from fem_rom.cli.tables.clocks import LogClock
from fem_rom.cli.tables.headers import as_text, distinct
from fem_rom.errors import FemRomError
from fem_rom.model.modes import has_modes, in_hertz
from fem_rom.model.systems.eigen.system import EIGENVALUE
from fem_rom.runtime.arrays import AT_ONCE, Array, batches
from fem_rom.runtime.files import replacing, require_space
from fem_rom.runtime.parallel import SERIAL
from fem_rom.runtime.progress import Progress


def _pieces(points: Array, size: int) -> Iterator[Array]:
    with Progress(SERIAL, "Evaluating", "points", len(points)) as bar:
        for start in range(0, len(points), size):
            yield points[start : start + size]
            bar.update(count=min(size, len(points) - start))


@dataclass(frozen=True)
class Quantities:
    """A table's columns: the outputs, their `gradients`, the `maxima` of fields, and `field` at the `probes`.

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

    def columns(self, points: Array) -> Iterator[list[tuple[str, Array]]]:
        """Yield the named columns of the parameters and then the quantities, for one piece of the points at a time."""
        data = data_of(self.model)
        is_complex = np.iscomplexobj(data.basis)
        for piece in _pieces(points, max(1, 4096 // self.chosen.size)):
            at = data.coordinates.timeline.frame_points(piece, self.chosen)
            named = list(zip(data.frame_box.names, at.T, strict=True))
            if are_modes := has_modes(data):
                eigenvalues = self.model.eigenvalues(piece)[:, self.chosen]
                named += [("mode", np.resize(self.chosen, eigenvalues.shape)), ("frequency", in_hertz(eigenvalues))]
            for name, values, is_real in self._named(piece):
                is_real = is_real or (are_modes and bool(re.fullmatch(f"{EIGENVALUE}|d {EIGENVALUE} / .*", name)))
                is_split = is_complex and not is_real
                parts = {"_real": values.real, "_imag": values.imag} if is_split else {"": values.real}
                named += [(name + suffix, part) for suffix, part in parts.items()]
            named += [(f"max {name}", self.model.maximum(name, piece, self.steps)) for name in self.maxima]
            names = distinct([name for name, _ in named], len(data.frame_box))
            yield [(name, values.ravel()) for name, (_, values) in zip(names, named, strict=True)]

    def _named(self, points: Array) -> Iterator[tuple[str, Array, bool]]:
        """Yield each quantity's name and values, and whether it is real whatever the solution is."""
        model, certificate = self.model, data_of(self.model).certificate
        for name in model.outputs:
            yield name, model.output(name, points, self.steps), False
            if certificate and name not in certificate.unbounded:
                yield f"{name} bound", model.output_bound(name, points), True
        if certificate:
            yield "energy error bound", model.bound(points), True
        yield from ((name, values, False) for name, values in self._slopes_and_readings(points))

    def _slopes_and_readings(self, points: Array) -> Iterator[tuple[str, Array]]:
        model, steps = self.model, self.steps
        for name in model.outputs if self.gradients else ():
            slopes = np.stack([model.output_gradient(name, point, steps) for point in points], axis=1)
            yield from zip((f"d {name} / d {parameter}" for parameter in model.parameters), slopes, strict=True)
        for place in self.probes:
            nodal_mesh = data_of(model).nodal_mesh()
            assert nodal_mesh is not None  # a model that was loaded alone has all of its mesh
            names = [name for _, f in nodal_mesh.named(self.field) for name in component_names(f.name, f.components)]
            values, where = model.probe([place], points, self.field, steps), " ".join(f"{x:g}" for x in place)
            yield from zip((f"{name} at {where}" for name in names), values.reshape(-1, len(names)).T, strict=True)


def write_table(file: TextIO, quantities: Quantities, points: Array) -> None:
    writer = csv.writer(file, lineterminator="\n")
    clock, time = quantities.clock, len(data_of(quantities.model).frame_box) - 1
    for i, piece in enumerate(quantities.columns(points)):
        if i == 0:
            writer.writerow([*(as_text(name) for name, _ in piece), *["log time"] * bool(clock)])
        for part in batches(len(piece[0][1]), 4096):
            rows = np.column_stack([values[part] for _, values in piece]).tolist()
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
