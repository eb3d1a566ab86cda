"""Reading model files, of every format version that `storage` has ever written."""

import contextlib
import json
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from fem_rom.errors import FemRomError
from fem_rom.formats.joint_reading import read_joint
from fem_rom.formats.storage import CHUNK, FORMAT, VERSION
from fem_rom.model.bounds.certificate import Certificate
from fem_rom.model.data import ModelData
from fem_rom.model.fields.formulas import CONTINUITIES, CellTable, Formula, FormulaInput
from fem_rom.model.fields.nodal_mesh import DIMENSIONS, Field, NodalMesh
from fem_rom.model.labels import Labels
from fem_rom.model.outputs import Output, OutputTerm
from fem_rom.model.report import Report
from fem_rom.model.systems.base import expect
from fem_rom.model.systems.kinds import KINDS
from fem_rom.model.systems.nonlinear.cubature import Cubature
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import OPERATIONS, Expr, number
from fem_rom.parameters.joint import JointCoefficients
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike

_FAULTS = FemRomError, OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError, ArithmeticError


def read(path: PathLike) -> ModelData:
    """Read a model file, whole, on this process. A file that is missing, foreign or damaged raises `FemRomError`."""
    with opened(path) as file:
        return file.model()


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator["FileReader"]:
    """Open a model file, and read its header. A file that is missing, foreign or damaged raises `FemRomError`."""
    name = os.fspath(path)
    if not os.path.isfile(name):
        raise FemRomError(f"Cannot read {name}: there is no such file.")
    if not os.access(name, os.R_OK):
        raise FemRomError(f"Cannot read {name}: permission denied.")
    foreign = FemRomError(f"{name} is not a fem_rom model file.")
    if not h5py.is_hdf5(name):
        raise foreign
    with contextlib.ExitStack() as stack:
        with _reporting_damage(name):
            file = stack.enter_context(_hdf5(name))
            version = int(file.attrs["format_version"]) if np.array_equal(file.attrs.get("format"), FORMAT) else None
        if version is None:
            raise foreign
        if version > VERSION:
            raise FemRomError(
                f"{name} has format version {version}, newer than the {VERSION} that this fem_rom reads. "
                "Upgrade fem_rom."
            )
        with _reporting_damage(name):
            expect(version >= 1, f"there is no format version {version}")
            reader = FileReader(file, name)
        yield reader


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    """Turn whatever the contents of a damaged file may raise into one error that names the file."""
    try:
        yield
    except _FAULTS as error:
        raise FemRomError(f"{name} is damaged or truncated, and cannot be loaded: {error}") from error


@contextlib.contextmanager
def _hdf5(name: str) -> Iterator[Any]:
    """Open an HDF5 file for reading, even if it is locked or open already."""
    with contextlib.ExitStack() as stack:
        try:
            # This shares a handle that the process has already, if that has the default settings too.
            file = h5py.File(name, "r")
        except OSError:
            # A Python file needs no lock, which some file systems lack, and HDF5 compares it with no other handle.
            file = h5py.File(stack.enter_context(open(name, "rb")), "r")
        yield stack.enter_context(file)


class FileReader:
    """A reader of an untrusted file, which checks each array's size and shape before loading it.

    It is the `ModelFile` from which the reduced system reads itself.

    Attributes:
        stamp: A value that is equal for two readers, on any machines, only if they have the same file.
        chunk_width: The number of entries of a basis vector that are stored together.
    """

    def __init__(self, file: Any, name: str) -> None:
        status = os.stat(name)
        self.file, self.name, self.unread = file, name, status.st_size
        text = self.array("header", None, kinds="u").tobytes()
        self.header, self.stamp = json.loads(text), (status.st_size, status.st_mtime_ns, text)
        self.box = Box({name: bounds for name, *bounds in self.header["parameters"]}, may_be_empty=True)
        self.kinds = [system for system in KINDS if system.kind in self.header]
        self._basis = self._dataset("basis", *(int(self.header["report"][key]) for key in ("rank", "size")))
        self._joints: list[JointCoefficients] = []
        self.chunk_width: int = self._basis.chunks[1] if self._basis.chunks else CHUNK

    def array(self, name: str, *shape: int | None, kinds: str = "fc") -> Array:
        """Load a dataset of the given shape, in which None stands for any length."""
        return _loaded(self._dataset(name, *shape, kinds=kinds), name)

    def basis_entries(self, row: int, start: int, stop: int) -> Array:
        """Load a stretch of one basis vector."""
        with _reporting_damage(self.name):
            return _finite(self._basis[row, start:stop], "basis")

    def _dataset(self, name: str, *shape: int | None, kinds: str = "fc") -> Any:
        """Find a dataset, and check all that can be checked without loading it."""
        data = self.file
        for part in name.split("/"):
            expect(isinstance(data.get(part, getlink=True), h5py.HardLink), f"{name} is missing")
            data = data[part]
        size = math.prod(data.shape) * data.dtype.itemsize
        self.unread -= size
        expect(self.unread >= 0, f"{name} claims a size of {size:,} bytes, more than the file holds")
        is_plain = data.dtype.kind in kinds and not data.is_virtual and not data.external
        expect(is_plain and data.id.get_storage_size() >= size, f"{name} does not hold the numbers that it should")
        fits = len(shape) == data.ndim and all(n in (None, m) for n, m in zip(shape, data.shape, strict=True))
        expect(fits, f"{name} has shape {data.shape}, not {shape}")
        return data

    def model(self, with_basis: bool = True) -> ModelData:
        """Read the model. Without its basis, it has one of shape (r, 0)."""
        with _reporting_damage(self.name):
            empty = np.empty((len(self._basis), 0), self._basis.dtype)
            return self._model(_loaded(self._basis, "basis") if with_basis else empty)

    def _model(self, basis: Array) -> ModelData:
        header, box = self.header, self.box
        notes, solver = tuple(header["report"]["notes"]), str(header.get("solver", ""))
        report = Report(**{**header["report"], "notes": notes}, solver=solver)
        floors = np.array(header["floors"], float)
        expect(self.kinds, "it holds no reduced system")
        self._joints = []
        for i, entry in enumerate(header.get("joint", ())):  # each may read those before it
            self._joints.append(read_joint(self, entry, f"joint/{i}"))
        (system,) = self.kinds[0].read(self, {self.kinds[0].kind: len(basis)})
        frame_box = system.timeline.frame_box(box)
        expect(box.names or system.timeline.inputs.names, "it has neither a parameter nor an input")
        outputs = self.outputs(len(basis), frame_box)
        nodes = self.array("nodes", None, len(box), kinds="f") if "nodes" in self.file else None
        unknowns = Unknowns.whole(report.size, self.meshes(report.size, frame_box) if "mesh" in header else None)
        derived = {str(entry["name"]): float(entry["floor"]) for entry in header.get("derived", ())}
        certificate = Certificate.read(self, "certificate", system) if "certificate" in header else None
        labels = Labels.read(header["labels"]) if "labels" in header else Labels()
        return ModelData(box, unknowns, basis, system, report, outputs, floors, nodes, derived, certificate, labels)

    def meshes(self, size: int, box: Box) -> NodalMesh:
        """Read the meshes of `size` unknowns, with their motion and derived fields, whose coefficients are on `box`."""
        groups = {"mesh": self.header["mesh"]}
        groups |= {f"other_meshes/{k}": entry for k, entry in enumerate(self.header.get("other_meshes", ()))}
        meshes = [self.nodal_mesh(entry, group, size) for group, entry in groups.items()]
        for i, entry in enumerate(self.header.get("derived", ())):
            formula = self.formula(entry, f"derived/{i}", part := meshes[entry["mesh"]], box)
            meshes[entry["mesh"]] = replace(part, derived=(*part.derived, formula))
        if "motion" in self.header:
            weights = self.coefficients(self.header["motion"], box)
            for k, (group, part) in enumerate(zip(groups, meshes, strict=True)):
                modes = self.array(f"{group}/motion" if k else "motion", len(weights), *part.points.shape, kinds="f")
                meshes[k] = replace(part, motion=(weights, modes))
        return replace(meshes[0], others=tuple(meshes[1:]))

    def outputs(self, rank: int, box: Box) -> dict[str, Output]:
        """Read the outputs of `rank` coordinates, whose coefficients are on `box`."""

        def term(name: str, entry: dict[str, Any], conjugated: tuple[bool, ...]) -> OutputTerm:
            expect(len(conjugated) <= 2, "an output is more than quadratic")
            coefficients = self.coefficients(entry, box)
            return OutputTerm(coefficients, self.array(name, len(coefficients), *[rank] * len(conjugated)), conjugated)

        header = self.header
        terms = [[term(f"outputs/{i}", entry, (False,))] for i, (_, entry) in enumerate(header["outputs"])]
        for k, entry in enumerate(header.get("output_terms", ())):
            flags = tuple(map(bool, entry["conjugated"]))
            terms[entry["output"]].append(term(f"output_terms/{k}", entry["coefficients"], flags))
        errors = [None if error is None else float(error) for error in header.get("output_errors", [None] * len(terms))]
        cubatures: list[list[Cubature]] = [[] for _ in terms]
        for k, entry in enumerate(header.get("output_cubatures", ())):
            cubatures[entry["output"]].append(Cubature.read(self, entry, f"output_cubatures/{k}", box, rank, 1))
        outputs = map(Output, map(tuple, terms), errors, map(tuple, cubatures))
        return dict(zip((name for name, _ in header["outputs"]), outputs, strict=True))

    def formula(self, entry: dict[str, Any], group: str, nodal_mesh: NodalMesh, box: Box) -> Formula:
        """Read one derived field on a mesh."""
        tables = []
        for name in (f"{group}/table_{j}" for j in range(entry["tables"])):
            reference = self.array(f"{name}/reference", None, nodal_mesh.reference.shape[1], kinds="f")
            lattice = self.array(f"{name}/lattice", *reference.shape, kinds="i")
            values = self.array(f"{name}/values", len(nodal_mesh.cells), len(lattice), None)
            tables.append(CellTable(reference, lattice, values))
        gdim = nodal_mesh.points.shape[1]
        inputs = tuple(FormulaInput(source, i, j, tuple(axes)) for source, i, j, axes in entry["inputs"])
        widths = {"x": [gdim], "inside": [gdim], "field": [field.components for field in nodal_mesh.fields]}
        widths["table"] = [table.values.shape[2] for table in tables]
        for item in inputs:
            is_known = item.number >= 0 and item.component in range(widths[item.source][item.number])
            expect(is_known and len(item.axes) < 9 and set(item.axes) <= set(range(gdim)), "an input is unknown")
        shape, expressions = tuple(entry["shape"]), self.coefficients(entry["expressions"], box, len(inputs))
        expect(entry["kind"] in CONTINUITIES and len(expressions) == math.prod(shape), "a derived field is invalid")
        return Formula(str(entry["name"]), shape, entry["kind"], expressions, inputs, tuple(tables))

    def coefficients(self, entry: dict[str, Any], box: Box, data: int = 0) -> Coefficients:
        """Decode coefficients on `box`. A derived field's may have "datum" leaves, numbered below `data`."""
        nodes: list[Expr] = []
        for op, *rest in entry["nodes"]:
            if op == "number":
                nodes.append(number(complex(*rest)))
            elif op == "parameter":
                nodes.append(Expr(op, data=box.names[box.index(rest[0])]))
            elif op == "datum" and rest[0] in range(data):
                nodes.append(Expr(op, data=int(rest[0])))
            elif op == "entry":
                joint, column = self._joints[rest[0]], int(rest[1])
                expect(column in range(joint.count) and set(joint.names) <= set(box.names), "an entry is unknown")
                nodes.append(Expr(op, data=(joint, column)))
            elif op == "series":
                names = tuple(box.names[box.index(name)] for name in rest[1:])
                nodes.append(Expr(op, data=(names, self.array(rest[0], *[None] * len(names)))))
            else:
                known = op in OPERATIONS and OPERATIONS[op][1].__code__.co_argcount == len(rest)
                expect(known, f"a coefficient has the unknown operation {op!r:.40}")
                nodes.append(Expr(op, tuple(nodes[i] for i in rest)))
        return Coefficients([nodes[i] for i in entry["results"]], box)

    def nodal_mesh(self, entry: dict[str, Any], group: str, size: int) -> NodalMesh:
        """Read one mesh, with the maps from `size` unknowns to its fields."""
        reference = self.array(f"{group}/reference", None, DIMENSIONS[entry["cell"]], kinds="f")
        lattice = self.array(f"{group}/lattice", *reference.shape, kinds="i")
        points = self.array(f"{group}/points", None, None, kinds="f")
        cells = self.array(f"{group}/cells", None, len(reference), kinds="i")
        expect(cells.min() >= 0 and cells.max() < len(points) and points.shape[1] <= 3, "its mesh is invalid")
        expect(lattice.min() == 0 and 0 < lattice.max() ** lattice.shape[1] <= 6 * len(lattice), "its cell is invalid")
        fields = []
        for i, field in enumerate(entry["fields"]):
            rows = len(cells if field["cellwise"] else points) * math.prod(field["shape"])
            indptr = self.array(f"{group}/field_{i}/indptr", rows + 1, kinds="i")
            indices = self.array(f"{group}/field_{i}/indices", int(indptr[-1]), kinds="i")
            data = self.array(f"{group}/field_{i}/data", len(indices), kinds="f")
            matrix = scipy.sparse.csr_array((data, indices, indptr), shape=(rows, size))
            matrix.check_format(full_check=True)
            expect((piola := field.get("piola")) in (None, "covariant", "contravariant"), "a field's map is unknown")
            fields.append(Field(str(field["name"]), tuple(field["shape"]), bool(field["cellwise"]), matrix, piola))
        return NodalMesh(entry["cell"], entry["element"], reference, lattice, points, cells, tuple(fields))


def _loaded(dataset: Any, name: str) -> Array:
    memory.require(dataset.nbytes, f"Its dataset {name}", "Load it on a larger machine.")
    return _finite(dataset[()], name)


def _finite(array: Array, name: str) -> Array:
    expect(np.isfinite(array).all(), f"{name} holds NaN or an infinity")
    return array
