"""Files of a model's results at many points, written in pieces so that memory stays bounded."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from fem_rom.cli.tables import as_text
from fem_rom.errors import FemRomError
from fem_rom.front.model import Model, data_of
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import replacing
from fem_rom.runtime.parallel import SERIAL
from fem_rom.runtime.progress import Progress


def _pieces(points: Array, size: int) -> Iterator[Array]:
    with Progress(SERIAL, "Evaluating", "points", len(points)) as bar:
        for start in range(0, len(points), size):
            yield points[start : start + size]
            bar.update(count=min(size, len(points) - start))


def columns(model: Model, points: Array) -> Iterator[list[tuple[str, Array]]]:
    """The parameters and outputs by name, for one piece of the points at a time."""
    for piece in _pieces(points, 4096):
        found = list(zip(model.parameters, piece.T, strict=True))
        for name in model.outputs:
            values = model.output(name, piece)
            is_complex = np.iscomplexobj(data_of(model).basis)
            found += [(f"{name}_real", values.real), (f"{name}_imag", values.imag)] if is_complex else [(name, values)]
        yield found


def require_outputs(model: Model) -> None:
    if not model.outputs:
        raise FemRomError("This model has no outputs to tabulate. For its fields, use -o FILE.xdmf or -o FILE.npy.")


def write_table(file: TextIO, model: Model, points: Array) -> None:
    writer = csv.writer(file, lineterminator="\n")
    for i, piece in enumerate(columns(model, points)):
        if i == 0:
            writer.writerow(as_text(name) for name, _ in piece)
        writer.writerows(np.column_stack([values for _, values in piece]).tolist())


def write(path: str, model: Model, points: Array) -> None:
    suffix, basis = Path(path).suffix.lower(), data_of(model).basis
    if suffix in (".xdmf", ".xmf"):
        model.write_xdmf(path, points)
    elif suffix == ".csv":
        require_outputs(model)
        with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as text:
            write_table(text, model, points)
    elif suffix == ".npy":
        with replacing(path) as temporary, temporary.open("wb") as file:
            header = {"descr": basis.dtype.str, "fortran_order": False, "shape": (len(points), basis.shape[1])}
            np.lib.format.write_array_header_1_0(file, header)
            for piece in _pieces(points, max(1, 2**21 // basis.shape[1])):
                file.write(model(piece).astype(basis.dtype, copy=False).data)
    else:
        raise FemRomError(f"The output's name must end in .xdmf, .npy or .csv, not {path!r}.")
