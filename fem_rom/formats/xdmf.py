"""XDMF time series that ParaView's and VTK's readers all open.

The mesh is stored once, and each step names the same datasets: that needs no XInclude, on which readers differ.
"""

import contextlib
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.display import Display
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike, new_hdf5, replacing
from fem_rom.runtime.parallel import Comm, gathered, together
from fem_rom.runtime.progress import progress_bar

# Solution vectors by the ending that their fields' names get, and the numbers that label the step.
type Step = tuple[dict[str, Array], dict[str, float]]

_HEAD = '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
_SERIES = '<Grid Name="sweep" GridType="Collection" CollectionType="Temporal">\n'
_TAIL = "</Grid>\n</Domain>\n</Xdmf>\n"


def write(path: PathLike, display: Display | None, steps: Iterable[Step], count: int, comm: Comm) -> None:
    """Write `count` steps, holding one at a time. Collective; rank 0 has the `display`, and writes."""
    if Path(path).suffix.lower() not in (".xdmf", ".xmf"):
        raise FemRomError(f"An XDMF file's name must end in .xdmf, for ParaView to know it; got {path}.")
    if not count:
        raise FemRomError("There is nothing to write: give at least one point.")
    with contextlib.ExitStack() as stack, progress_bar(comm, "Writing XDMF", "steps", count) as bar:
        with together(comm):
            add = None if display is None else stack.enter_context(_series(Path(path), display))
        for number, (vectors, labels) in enumerate(steps):
            whole = {ending: gathered(comm, x) for ending, x in vectors.items()}
            with together(comm):
                if add is not None:
                    add(number, (whole, labels))
            bar.update()
        with together(comm):
            stack.close()


def _data_name(name: str) -> str:
    """The name of the HDF5 file. It keeps ".xdmf", so as never to be that of a saved model."""
    plain = re.sub(r"[^A-Za-z0-9_.-]", "_", name)  # readers split the reference at colons, and trim spaces
    return f"{name}.h5" if plain == name else f"{plain}.{zlib.crc32(name.encode(errors='replace')):08x}.h5"


@contextlib.contextmanager
def _series(path: Path, display: Display) -> Iterator[Callable[[int, Step], None]]:
    data_name = _data_name(path.name)
    with (
        replacing(path) as xml_path,
        replacing(path.with_name(data_name)) as data_path,
        xml_path.open("w", encoding="utf-8") as xml,
        new_hdf5(data_path) as (data, check),
    ):

        def stored(name: str, array: Any) -> Element:
            data[name] = array
            kind = "Int" if array.dtype.kind == "i" else "Float"
            dimensions = " ".join(map(str, array.shape))
            item = Element("DataItem", Dimensions=dimensions, NumberType=kind, Precision="8", Format="HDF")
            item.text = f"{data_name}:/{name}"
            return item

        cells = display.linear_cells.astype(np.int64)
        kind = "Polyline" if display.cell == "interval" else display.cell.capitalize()
        topology = Element(
            "Topology", TopologyType=kind, NumberOfElements=str(len(cells)), NodesPerElement=str(cells.shape[1])
        )
        topology.append(stored("mesh/cells", cells))
        geometry = Element("Geometry", GeometryType="XYZ")
        geometry.append(stored("mesh/points", display.points_3d))

        def add(number: int, step: Step) -> None:
            grid = Element("Grid", Name="mesh", GridType="Uniform")
            SubElement(grid, "Time", Value=str(number))
            grid.extend([topology, geometry])
            arrays = {name: a for ending, x in step[0].items() for name, a in display.arrays(x, ending).items()}
            for i, (name, (cellwise, values)) in enumerate(arrays.items()):
                kind = {1: "Scalar", 3: "Vector", 9: "Tensor"}[values.shape[1]]
                centre = "Cell" if cellwise else "Node"
                attribute = SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=centre)
                attribute.append(stored(f"steps/{number}/{i}", values))
            for name, value in step[1].items():
                attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Grid")
                item = SubElement(
                    attribute, "DataItem", Dimensions="1", NumberType="Float", Precision="8", Format="XML"
                )
                item.text = repr(float(value))
            indent(grid)
            xml.write(tostring(grid, encoding="unicode") + "\n")
            check()

        xml.write(_HEAD + _SERIES)
        yield add
        xml.write(_TAIL)
