"""Writing the model file: one HDF5 file of arrays and a JSON header, as docs/file-format.md describes.

Every released format version must stay readable: add a version, never change one.
"""

import contextlib
import dataclasses
import json
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fem_rom.formats.portable import refusal, without_callables
from fem_rom.model.data import ModelData
from fem_rom.model.fields.nodal_mesh import NodalMesh
from fem_rom.model.labels import Labels
from fem_rom.model.systems.earlier import EarlierCoordinates
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.joint import JointCoefficients, StepTable
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike, new_hdf5, replacing
from fem_rom.runtime.parallel import gathered, together

FORMAT, VERSION = b"fem_rom model", 12
CHUNK = 2**16  # entries of a basis vector under one checksum, at most
_OPERATIONS_OF_VERSION_3 = {"complex", "jv", "yv", "iv", "kv"}
# The version in which each key of the header first stood.
_VERSIONS_OF_KEYS = {"other_meshes": 3, "motion": 3, "output_terms": 4, "derived": 4, "joint": 7, "output_cubatures": 9}
_VERSIONS_OF_KEYS |= {"certificate": 12}


def write(path: PathLike, model: ModelData) -> None:
    """Write a model's file. This is collective: rank 0 writes, and holds one whole basis vector at a time."""
    comm = model.comm
    nodal_mesh = model.nodal_mesh() if model.unknowns.mesh else None
    with contextlib.ExitStack() as stack:
        with together(comm):
            store = stack.enter_context(_file(path, model, nodal_mesh)) if comm.rank == 0 else None
        for i, row in enumerate(model.basis):
            whole = gathered(comm, row)
            with together(comm):
                if store:
                    store(i, whole)
        with together(comm):
            stack.close()


@contextlib.contextmanager
def _file(path: PathLike, model: ModelData, nodal_mesh: NodalMesh | None) -> Iterator[Callable[[int, Array], None]]:
    """Write all of a model but its basis, and give a function that stores one whole basis vector."""
    contents = _FileContents(without_callables(model), nodal_mesh)
    # From this version of HDF5's own format on, its metadata carry checksums.
    with replacing(path) as temporary, new_hdf5(temporary, libver=("v110", "v110")) as (file, check):
        file.attrs["format"], file.attrs["format_version"] = np.bytes_(FORMAT), contents.version
        for name, array in contents.arrays.items():
            file.create_dataset(name, data=array, fletcher32=array.size > 0)
            check()
        rank, size = len(model.basis), model.report.size
        chunks = (1, math.ceil(size / math.ceil(size / CHUNK))) if rank else None
        basis = file.create_dataset("basis", (rank, size), model.basis.dtype, chunks=chunks, fletcher32=rank > 0)

        def store(row: int, vector: Array) -> None:
            basis[row] = vector
            check()

        yield store


class _FileContents:
    """Everything in a model's file but the basis.

    Attributes:
        arrays: The datasets by name. The last of them is the JSON header.
        version: The lowest format version that can hold the model, so that earlier releases open it too.
    """

    def __init__(self, model: ModelData, nodal_mesh: NodalMesh | None) -> None:
        system = model.coordinates
        self.arrays: dict[str, Array] = {}
        self.version = system.format_version
        self._joints: dict[str, int] = {}  # the number in the file of each set of joint coefficients, by its key
        self._header: dict[str, Any] = {}
        self._header |= {
            "parameters": [[name, *bounds] for name, bounds in model.box.ranges.items()],
            "report": dataclasses.asdict(model.report),
            "floors": model.floors.tolist(),
            "outputs": [[name, self._encode(output.terms[0].coefficients)] for name, output in model.outputs.items()],
            "output_errors": [output.error for output in model.outputs.values()],
        }
        self._header["solver"] = self._header["report"].pop("solver")  # earlier releases refuse a report with more keys
        if model.labels != Labels():  # no result depends on them, so they need no version of their own
            self._header["labels"] = dataclasses.asdict(model.labels)
        for i, output in enumerate(model.outputs.values()):
            self.arrays[f"outputs/{i}"] = output.terms[0].tensors  # the linear term
            for term in output.terms[1:]:
                entry = {"output": i, "conjugated": term.conjugated, "coefficients": self._encode(term.coefficients)}
                self.arrays[self._append("output_terms", entry)] = term.tensors
            for cubature in output.cubatures:
                self.arrays |= cubature.arrays(
                    self._append("output_cubatures", {"output": i} | cubature.header(self._encode))
                )
        if model.nodes is not None:
            self.arrays["nodes"] = model.nodes
        self._header |= system.header(self._encode)
        self.arrays |= system.arrays(system.kind)
        if model.certificate:
            self._header["certificate"] = model.certificate.header(self._encode)
            self.arrays |= model.certificate.arrays("certificate")
        if nodal_mesh is not None:
            self._add_meshes(nodal_mesh, model.derived)
        self.version = max(self.version, *(_VERSIONS_OF_KEYS.get(key, 1) for key in self._header))
        self.arrays["header"] = np.frombuffer(json.dumps(self._header).encode(), np.uint8)

    def _append(self, key: str, entry: dict[str, Any]) -> str:
        """Append an entry to a list in the header, and return the name that its datasets go under."""
        self._header.setdefault(key, []).append(entry)
        return f"{key}/{len(self._header[key]) - 1}"

    def _encode(self, coefficients: Coefficients) -> dict[str, Any]:
        """Return coefficients as JSON data. Their Chebyshev series become datasets."""
        nodes = []
        for node, arguments in zip(coefficients.nodes, coefficients.arguments, strict=True):
            if node.op in _OPERATIONS_OF_VERSION_3:
                self.version = max(self.version, 3)
            if node.op == "series":
                self.arrays[name := f"series/{len(self.arrays)}"] = node.data[1]
                nodes.append(["series", name, *node.data[0]])
            elif node.op == "entry":
                nodes.append(["entry", self._joint_number(node.data[0]), node.data[1]])
            elif node.op == "callable":
                raise refusal(node, "it belongs to an earlier problem, and is not smooth or has too many parameters")
            elif node.op == "number":
                nodes.append(["number", node.data.real, node.data.imag])
            else:
                nodes.append([node.op, *(arguments or [node.data])])
        return {"nodes": nodes, "results": coefficients.results}

    def _joint_number(self, joint: JointCoefficients) -> int:
        """Add a table or an earlier problem's reduced system, if it is new, after any others that it reads."""
        if joint.key not in self._joints:
            entry: dict[str, Any] = {"names": joint.names, "count": joint.count}
            if isinstance(joint, StepTable):
                entry["table"], arrays = True, {"times": joint.times, "values": joint.values}
            else:
                assert isinstance(joint, EarlierCoordinates)
                self.version = max(self.version, joint.system.format_version)
                entry, arrays = entry | joint.system.header(self._encode), joint.system.arrays(joint.system.kind)
            self._joints[joint.key], group = len(self._joints), self._append("joint", entry)
            self.arrays |= {f"{group}/{name}": array for name, array in arrays.items()}
        return self._joints[joint.key]

    def _add_meshes(self, nodal_mesh: NodalMesh, floors: dict[str, float]) -> None:
        """Add the meshes, their motion, and their derived fields with the given floors."""
        self._header["mesh"] = self._add_mesh(nodal_mesh, "mesh")
        if nodal_mesh.motion:
            self._header["motion"], self.arrays["motion"] = self._encode(nodal_mesh.motion[0]), nodal_mesh.motion[1]
        for k, other in enumerate(nodal_mesh.others):
            self._append("other_meshes", self._add_mesh(other, f"other_meshes/{k}"))
            if other.motion:  # it has the coefficients of the first mesh
                self.arrays[f"other_meshes/{k}/motion"], self.version = other.motion[1], max(self.version, 7)
        for k, formula in ((k, formula) for k, part in enumerate(nodal_mesh.meshes) for formula in part.derived):
            entry = {"name": formula.name, "mesh": k, "shape": formula.shape, "kind": formula.kind}
            entry |= {"floor": floors[formula.name], "tables": len(formula.tables)}
            entry["expressions"] = self._encode(formula.expressions)
            group = self._append("derived", entry | {"inputs": list(map(dataclasses.astuple, formula.inputs))})
            for j, table in enumerate(formula.tables):
                self.arrays |= {f"{group}/table_{j}/{name}": array for name, array in vars(table).items()}

    def _add_mesh(self, nodal_mesh: NodalMesh, group: str) -> dict[str, Any]:
        """Add the datasets of one mesh, and return its entry for the header."""
        for name in ("reference", "lattice", "points", "cells"):
            self.arrays[f"{group}/{name}"] = getattr(nodal_mesh, name)
        fields = []
        for i, field in enumerate(nodal_mesh.fields):
            for name in ("data", "indices", "indptr"):
                self.arrays[f"{group}/field_{i}/{name}"] = getattr(field.matrix, name)
            piola = {"piola": field.piola} if field.piola else {}
            fields.append({"name": field.name, "shape": field.shape, "cellwise": field.cellwise, **piola})
        return {"cell": nodal_mesh.cell, "element": nodal_mesh.element, "fields": fields}
