"""The model file: one HDF5 file of arrays and a JSON header, as docs/file-format.md describes.

Every released format version must stay readable: add a version, never change one.
"""

import contextlib
import dataclasses
import json
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fem_rom.errors import FemRomError
from fem_rom.formats.portable import without_callables
from fem_rom.model.data import Coordinates, ModelData
from fem_rom.model.display import DIMENSIONS, Display, Field
from fem_rom.model.piecewise import Piecewise
from fem_rom.model.projected import Projected
from fem_rom.model.report import Report
from fem_rom.model.separated import Separated
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import OPERATIONS, Expr, number
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike, new_hdf5, replacing
from fem_rom.runtime.parallel import gathered, together

FORMAT, VERSION = b"fem_rom model", 3
_OPERATIONS_OF_VERSION_3 = {"complex", "jv", "yv", "iv", "kv"}


def write(path: PathLike, model: ModelData) -> None:
    """Collective; rank 0 writes."""
    comm = model.comm
    display = model.unknowns.display() if model.unknowns.mesh else None
    basis = (
        np.array([gathered(comm, row) for row in model.basis]) if comm.size > 1 and len(model.basis) else model.basis
    )
    with together(comm):
        if comm.rank == 0:
            arrays = {"basis": basis.reshape(len(basis), model.report.size)}
            header = _encode(without_callables(model), display, arrays)
            text = np.frombuffer(json.dumps(header).encode(), np.uint8)
            _store(path, {"header": text, **arrays}, _version(header))


def _version(header: dict[str, Any]) -> int:
    """The lowest that can hold the model, so that earlier releases open it too."""
    coefficients = [*header.get("projected", {}).values(), *(entry for _, entry in header["outputs"])]
    operations = {node[0] for entry in coefficients for node in entry["nodes"]}
    if operations & _OPERATIONS_OF_VERSION_3 or "other_meshes" in header or "motion" in header:
        return 3
    return 2 if "pieces" in header else 1


def _store(path: PathLike, arrays: dict[str, Array], version: int) -> None:
    # From this version of HDF5's own format on, its metadata carry checksums.
    with replacing(path) as temporary, new_hdf5(temporary, libver=("v110", "v110")) as (file, check):
        file.attrs["format"], file.attrs["format_version"] = np.bytes_(FORMAT), version
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=array.size > 0)
            check()


def _encode(model: ModelData, display: Display | None, arrays: dict[str, Array]) -> dict[str, Any]:
    """The header. What is not in it is added to `arrays`."""

    def encoded(coefficients: Coefficients) -> dict[str, Any]:
        nodes = []
        for node, arguments in zip(coefficients.nodes, coefficients.arguments, strict=True):
            if node.op == "series":
                arrays[name := f"series/{len(arrays)}"] = node.data[1]
                nodes.append(["series", name, *node.data[0]])
            elif node.op == "number":
                nodes.append(["number", node.data.real, node.data.imag])
            else:
                nodes.append([node.op, *(arguments or [node.data])])
        return {"nodes": nodes, "results": coefficients.results}

    header: dict[str, Any] = {
        "parameters": [[name, *bounds] for name, bounds in model.box.ranges.items()],
        "report": dataclasses.asdict(model.report),
        "floors": model.floors.tolist(),
        "outputs": [[name, encoded(coefficients)] for name, (coefficients, _) in model.outputs.items()],
    }
    arrays.update({f"outputs/{i}": rows for i, (_, rows) in enumerate(model.outputs.values())})
    if model.nodes is not None:
        arrays["nodes"] = model.nodes
    if isinstance(y := model.coordinates, Separated):
        header["separated"] = {"interpolation": y.interpolation}
        arrays["separated/modes"] = y.modes
        for j, (axis, factor) in enumerate(zip(y.axes, y.factors, strict=True)):
            arrays[f"separated/axis_{j}"], arrays[f"separated/factor_{j}"] = axis, factor
    else:
        header["projected"] = {"theta": encoded(y.theta), "g": encoded(y.g)}
        if isinstance(y, Projected):
            arrays["projected/terms"], arrays["projected/loads"] = y.terms, y.loads
        else:
            header["pieces"], arrays["pieces/bounds"] = [piece.terms.shape[2] for piece in y.pieces], y.bounds
            for k, piece in enumerate(y.pieces):
                arrays[f"pieces/{k}/terms"], arrays[f"pieces/{k}/loads"] = piece.terms, piece.loads
    if display is not None:
        header["mesh"] = _encode_mesh(display, "mesh", arrays)
        if display.motion:
            header["motion"], arrays["motion"] = encoded(display.motion[0]), display.motion[1]
        if display.others:
            header["other_meshes"] = [
                _encode_mesh(d, f"other_meshes/{k}", arrays) for k, d in enumerate(display.others)
            ]
    return header


def _encode_mesh(display: Display, group: str, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays.update({f"{group}/{name}": getattr(display, name) for name in ("reference", "lattice", "points", "cells")})
    for i, field in enumerate(display.fields):
        for name in ("data", "indices", "indptr"):
            arrays[f"{group}/field_{i}/{name}"] = getattr(field.matrix, name)
    fields = [{"name": f.name, "shape": f.shape, "cellwise": f.cellwise} for f in display.fields]
    fields = [entry | {"piola": f.piola} if f.piola else entry for entry, f in zip(fields, display.fields, strict=True)]
    return {"cell": display.cell, "element": display.element, "fields": fields}


def read(path: PathLike) -> ModelData:
    import h5py

    name = os.fspath(path)
    if not os.path.isfile(name):
        raise FemRomError(f"Cannot read {name}: there is no such file.")
    if not os.access(name, os.R_OK):
        raise FemRomError(f"Cannot read {name}: permission denied.")
    foreign = FemRomError(f"{name} is not a fem_rom model file.")
    if not h5py.is_hdf5(name):
        raise foreign
    try:
        with _opened(name) as file:
            if not np.array_equal(file.attrs.get("format"), FORMAT):
                raise foreign
            if (version := int(file.attrs["format_version"])) > VERSION:
                raise FemRomError(
                    f"{name} has format version {version}, newer than the {VERSION} that this fem_rom reads. "
                    "Upgrade fem_rom."
                )
            try:
                _expect(version >= 1, f"there is no format version {version}")
                return _Reader(file, os.path.getsize(name)).model()
            except FemRomError as error:
                raise ValueError(error) from error
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError, ArithmeticError) as error:
        raise FemRomError(f"{name} is damaged or truncated, and cannot be loaded: {error}") from error


@contextlib.contextmanager
def _opened(name: str) -> Iterator[Any]:
    import h5py

    with contextlib.ExitStack() as stack:
        try:
            # This shares a handle that the process has already, if that has the default settings too.
            file = h5py.File(name, "r")
        except OSError:
            # A Python file needs no lock, which some file systems lack, and HDF5 compares it with no other handle.
            file = h5py.File(stack.enter_context(open(name, "rb")), "r")
        yield stack.enter_context(file)


def _expect(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


class _Reader:
    """Reads a file that is not trusted: each array's size and shape is checked before it is loaded."""

    def __init__(self, file: Any, size: int) -> None:
        self.file, self.unread = file, size

    def array(self, name: str, *shape: int | None, kinds: str = "fc") -> Array:
        """A dataset of the given shape, in which None stands for any length."""
        import h5py

        data = self.file
        for part in name.split("/"):
            _expect(isinstance(data.get(part, getlink=True), h5py.HardLink), f"{name} is missing")
            data = data[part]
        size = math.prod(data.shape) * data.dtype.itemsize
        self.unread -= size
        _expect(self.unread >= 0, f"{name} claims a size of {size:,} bytes, more than the file holds")
        is_plain = data.dtype.kind in kinds and not data.is_virtual and not data.external
        _expect(is_plain and data.id.get_storage_size() >= size, f"{name} does not hold the numbers that it should")
        fits = len(shape) == data.ndim and all(n in (None, m) for n, m in zip(shape, data.shape, strict=True))
        _expect(fits, f"{name} has shape {data.shape}, not {shape}")
        memory.require(size, f"Its dataset {name}", "Load it on a larger machine.")
        array = data[()]
        _expect(np.isfinite(array).all(), f"{name} holds NaN or an infinity")
        return array

    def model(self) -> ModelData:
        header = json.loads(self.array("header", None, kinds="u").tobytes())
        self.box = box = Box({name: bounds for name, *bounds in header["parameters"]})
        report = Report(**{**header["report"], "notes": tuple(header["report"]["notes"])})
        basis = self.array("basis", int(report.rank), int(report.size))
        coordinates: Coordinates
        if "separated" in header:
            modes = self.array("separated/modes", None, len(basis))
            axes = [self.array(f"separated/axis_{j}", None, kinds="f") for j in range(len(box))]
            factors = [self.array(f"separated/factor_{j}", len(x), len(modes)) for j, x in enumerate(axes)]
            interpolation = header["separated"]["interpolation"]
            _expect(interpolation in ("spline", "chebyshev") and min(map(len, axes)) > 1, "its factors are invalid")
            coordinates = Separated(box, axes, factors, modes, interpolation)
        else:
            theta, g = (self.coefficients(header["projected"][name]) for name in ("theta", "g"))
            if "pieces" in header:
                coordinates = self.piecewise(header["pieces"], theta, g, len(basis))
            else:
                coordinates = self.projected("projected", theta, g, len(basis))
        outputs = {}
        for i, (name, entry) in enumerate(header["outputs"]):
            coefficients = self.coefficients(entry)
            outputs[name] = coefficients, self.array(f"outputs/{i}", len(coefficients), len(basis))
        nodes = self.array("nodes", None, len(box), kinds="f") if "nodes" in self.file else None
        display = None
        if "mesh" in header:
            entries = enumerate(header.get("other_meshes", ()))
            others = tuple(self.display(entry, f"other_meshes/{k}", report.size) for k, entry in entries)
            display = dataclasses.replace(self.display(header["mesh"], "mesh", report.size), others=others)
            if "motion" in header:
                weights = self.coefficients(header["motion"])
                motion = weights, self.array("motion", len(weights), *display.points.shape, kinds="f")
                display = dataclasses.replace(display, motion=motion)
        unknowns, floors = Unknowns.whole(report.size, display), np.array(header["floors"], float)
        return ModelData(box, unknowns, basis, coordinates, report, outputs, floors, nodes)

    def projected(self, group: str, theta: Coefficients, g: Coefficients, rank: int) -> Projected:
        terms = self.array(f"{group}/terms", len(theta), None, rank)
        _expect(terms.shape[1] >= rank, "its projected system has too few rows")
        return Projected(theta, terms, g, self.array(f"{group}/loads", len(g), terms.shape[1]))

    def piecewise(self, ranks: list[int], theta: Coefficients, g: Coefficients, rank: int) -> Piecewise:
        _expect(sum(ranks) == rank, "its pieces do not share out its basis")
        bounds = self.array("pieces/bounds", len(ranks), 2, len(self.box), kinds="f")
        volumes = (np.diff(bounds, axis=1) / self.box.width).prod(axis=2)
        _expect(volumes.min() > 0 and abs(volumes.sum() - 1) < 1e-9, "its pieces do not fill its box")
        return Piecewise(bounds, tuple(self.projected(f"pieces/{k}", theta, g, int(r)) for k, r in enumerate(ranks)))

    def coefficients(self, entry: dict[str, Any]) -> Coefficients:
        nodes: list[Expr] = []
        for op, *rest in entry["nodes"]:
            if op == "number":
                nodes.append(number(complex(*rest)))
            elif op == "parameter":
                nodes.append(Expr(op, data=self.box.names[self.box.index(rest[0])]))
            elif op == "series":
                names = tuple(self.box.names[self.box.index(name)] for name in rest[1:])
                nodes.append(Expr(op, data=(names, self.array(rest[0], *[None] * len(names)))))
            else:
                known = op in OPERATIONS and OPERATIONS[op][1].__code__.co_argcount == len(rest)
                _expect(known, f"a coefficient has the unknown operation {op!r:.40}")
                nodes.append(Expr(op, tuple(nodes[i] for i in rest)))
        return Coefficients([nodes[i] for i in entry["results"]], self.box)

    def display(self, entry: dict[str, Any], group: str, size: int) -> Display:
        reference = self.array(f"{group}/reference", None, DIMENSIONS[entry["cell"]], kinds="f")
        lattice = self.array(f"{group}/lattice", *reference.shape, kinds="i")
        points = self.array(f"{group}/points", None, None, kinds="f")
        cells = self.array(f"{group}/cells", None, len(reference), kinds="i")
        _expect(cells.min() >= 0 and cells.max() < len(points) and points.shape[1] <= 3, "its mesh is invalid")
        _expect(lattice.min() == 0 and 0 < lattice.max() ** lattice.shape[1] <= 6 * len(lattice), "its cell is invalid")
        fields = []
        for i, field in enumerate(entry["fields"]):
            rows = len(cells if field["cellwise"] else points) * math.prod(field["shape"])
            indptr = self.array(f"{group}/field_{i}/indptr", rows + 1, kinds="i")
            indices = self.array(f"{group}/field_{i}/indices", int(indptr[-1]), kinds="i")
            data = self.array(f"{group}/field_{i}/data", len(indices), kinds="f")
            matrix = scipy.sparse.csr_array((data, indices, indptr), shape=(rows, size))
            matrix.check_format(full_check=True)
            _expect((piola := field.get("piola")) in (None, "covariant", "contravariant"), "a field's map is unknown")
            fields.append(Field(str(field["name"]), tuple(field["shape"]), bool(field["cellwise"]), matrix, piola))
        return Display(entry["cell"], entry["element"], reference, lattice, points, cells, tuple(fields))
