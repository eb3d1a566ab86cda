"""XDMF time series that ParaView, VTK and meshio all read.

The mesh is stored once, and each step names the same datasets, but for points that move. The parameters' values
are attributes of a step's whole grid. meshio refuses those but skips XIncludes, so each step includes its own from an
element that readers ignore.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.formats.xdmf_pair import replacing_pair
from fem_rom.model.fields.motion import moved
from fem_rom.model.fields.nodal_mesh import NodalMesh
from fem_rom.model.pictures import arrays, drawable, on_mesh
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike, new_hdf5, require_space
from fem_rom.runtime.parallel import Comm, gathered, together
from fem_rom.runtime.progress import Progress


@dataclass(frozen=True)
class Step:
    """One step of an XDMF series: a solution, and numbers that label it.

    Without its `point` a step has no derived fields. With the `full`-order solution to compare, each field is
    written for that too, and as the difference. The `time` is the step's number by default.
    """

    x: Array
    labels: dict[str, float]
    point: Array | None = None
    full: Array | None = None
    time: float | None = None


_HEAD = '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude">\n<Domain>\n'
_SERIES = '<Grid Name="sweep" GridType="Collection" CollectionType="Temporal">\n'
_TAIL = "</Grid>\n</Domain>\n</Xdmf>\n"


def write(path: PathLike, nodal_mesh: NodalMesh | None, steps: Iterable[Step], count: int, comm: Comm) -> None:
    """Write `count` steps, holding one at a time. This is collective; rank 0 has the `nodal_mesh`, and writes."""
    if Path(path).suffix.lower() not in (".xdmf", ".xmf"):
        raise FemRomError(f"An XDMF file's name must end in .xdmf, for ParaView to know it; got {path}.")
    if not count:
        raise FemRomError("There is nothing to write: give at least one point.")
    with contextlib.ExitStack() as stack, Progress(comm, "Writing XDMF", "steps", count) as bar:
        with together(comm):
            add = None if nodal_mesh is None else stack.enter_context(_series(Path(path), nodal_mesh, count))
        for number, step in enumerate(steps):
            x, full = gathered(comm, step.x), None if step.full is None else gathered(comm, step.full)
            with together(comm):
                if add is not None:
                    add(number, replace(step, x=x, full=full))
            bar.update()
        with together(comm):
            stack.close()


@contextlib.contextmanager
def _series(path: Path, nodal_mesh: NodalMesh, count: int) -> Iterator[Callable[[int, Step], None]]:
    """Write the meshes, and give a function that adds one step of whole solutions."""
    with (
        replacing_pair(path) as (xml_path, data_path, data_name),
        xml_path.open("w", encoding="utf-8") as xml,
        new_hdf5(data_path) as (data, check),
    ):

        def stored(tag: str, name: str, array: Any, /, **attributes: str) -> Element:
            data[name], element = array, Element(tag, attributes)
            kind = "Int" if array.dtype.kind == "i" else "Float"
            dimensions = " ".join(map(str, array.shape))
            item = SubElement(element, "DataItem", Dimensions=dimensions, NumberType=kind, Precision="8", Format="HDF")
            item.text = f"{data_name}:/{name}"
            return element

        meshes = [drawable(part) for part in nodal_mesh.meshes]
        shapes = [_shape(part, f"mesh{k or ''}", stored) for k, part in enumerate(meshes)]

        def add(number: int, step: Step) -> None:
            grids = []
            for k, (at_rest, (topology, geometry)) in enumerate(zip(meshes, shapes, strict=True)):
                if (part := moved(at_rest, step.point)) is not at_rest:
                    geometry = stored("Geometry", f"steps/{number}/points{k or ''}", part.points_3d, GeometryType="XYZ")
                grids.append(grid := Element("Grid", Name=part.fields[0].name if k else "mesh", GridType="Uniform"))
                grid.extend([topology, geometry])
                for i, (name, cellwise, values) in enumerate(_arrays(at_rest, step)):
                    kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}[values.shape[1]]
                    centre, dataset = "Cell" if cellwise else "Node", f"steps/{number}/{f'{k}_' if k else ''}{i}"
                    grid.append(stored("Attribute", dataset, values, Name=name, AttributeType=kind, Center=centre))
            _label(grids[0], number, step.labels)
            whole = grids[0]
            if nodal_mesh.others:
                whole = Element("Grid", Name="meshes", GridType="Collection", CollectionType="Spatial")
                whole.extend(grids)
            whole.insert(0, Element("Time", Value=str(number if step.time is None else step.time)))
            indent(whole)
            xml.write(tostring(whole, encoding="unicode") + "\n")
            check()
            if number == 0:
                require_space(data_path, (count - 1) * sum(array.nbytes for array in data["steps/0"].values()), path)

        xml.write(_HEAD + _SERIES)
        yield add
        xml.write(_TAIL)


def _arrays(nodal_mesh: NodalMesh, step: Step) -> Iterator[tuple[str, bool, Array]]:
    """Yield each array of a step: its name, whether it is cell data, and its values."""
    fields = nodal_mesh.own_fields
    values = {"": [on_mesh(nodal_mesh, field, step.x, step.point) for field in fields]}
    if step.full is not None:
        values["_full"] = [on_mesh(nodal_mesh, field, step.full, step.point) for field in fields]
        values["_difference"] = list(map(np.subtract, values[""], values["_full"]))
    for suffix, parts in values.items():
        for field, part in zip(fields, parts, strict=True):
            yield from ((name, field.cellwise, array) for name, array in arrays(field, part, suffix).items())


def _shape(nodal_mesh: NodalMesh, group: str, stored: Callable[..., Element]) -> tuple[Element, Element]:
    """Store one mesh, and return its topology and geometry elements."""
    cells = nodal_mesh.linear_cells.astype(np.int64)
    kind = "Polyline" if nodal_mesh.cell == "interval" else nodal_mesh.cell.capitalize()
    counts = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(cells.shape[1])}
    topology = stored("Topology", f"{group}/cells", cells, TopologyType=kind, **counts)
    return topology, stored("Geometry", f"{group}/points", nodal_mesh.points_3d, GeometryType="XYZ")


def _label(grid: Element, number: int, values: dict[str, float]) -> None:
    """Attach named numbers to a step's whole grid, through an XInclude."""
    labels = SubElement(grid, "Information", Name="labels", Value=str(number))
    labels.set("xml:id", f"labels{number}")
    SubElement(grid, "xi:include", xpointer=f"xpointer(id('labels{number}')/Attribute)")
    for name, value in values.items():
        attribute = SubElement(labels, "Attribute", Name=name, AttributeType="Scalar", Center="Grid")
        item = SubElement(attribute, "DataItem", Dimensions="1", NumberType="Float", Precision="8", Format="XML")
        item.text = repr(float(value))
