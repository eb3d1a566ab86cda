"""The fields of a page: the tables that c/drawing.h declares, and the description from which web/fields.js calls them.

The page keeps all values in one array, its store. There a field has a stretch for each part and component in turn.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_rom.export.page.packing import in_units, packed, rounded_basis
from fem_rom.export.page.visible import VisiblePart
from fem_rom.export.tables.arithmetic import complex_of, program_input
from fem_rom.export.tables.cell_formulas import CellValues, formula_at
from fem_rom.export.tables.pieces import PieceTables
from fem_rom.export.tables.programs import LANES, register_count
from fem_rom.export.tables.structs import Struct, integers
from fem_rom.model.data import ModelData
from fem_rom.model.fields.formulas import Formula
from fem_rom.model.fields.lagrange import CENTRE, in_monomials
from fem_rom.model.fields.nodal_mesh import Field, NodalMesh
from fem_rom.model.labels import printable
from fem_rom.model.sensors import as_formula
from fem_rom.model.values import is_real
from fem_rom.parameters.expressions import ZERO, Expr, in_order
from fem_rom.runtime.arrays import Array

type Entry = dict[str, Any]

_FEW_NUMBERS = 100_000  # a basis of no more is not rounded coarsely
_GRID_BITS = 22  # of a coordinate, against the mesh's extent, where it is only drawn
_BY_CELL = -1


class PageDrawing:
    """Collects the meshes and the fields that a page shows.

    Attributes:
        entries: Their description for the page's script.
        sizes: The bytes of the page that each field needs, by its name; and under None, those of the meshes.
        is_coarse: Whether some field is rounded coarsely.
    """

    def __init__(self, data: ModelData, pieces: Sequence[PieceTables]) -> None:
        self.data, self.pieces, self.is_coarse = data, pieces, False
        self.entries: Entry = {"storeSize": 0, "meshes": [], "constants": [], "expansions": [], "fields": []}
        self.sizes = collections.Counter[str | None]()
        self._expansions: list[list[Struct]] = []  # each with a struct for each piece
        self._formulas: list[list[Struct]] = []

    def add(self, nodal_mesh: NodalMesh, fields: Sequence[Field | Formula]) -> None:
        """Add a mesh with some of its fields."""
        shown = [as_formula(nodal_mesh, own) if isinstance(own, Field) and own.piola else own for own in fields]
        mesh = _MeshDrawing(self, nodal_mesh, [own for own in shown if isinstance(own, Formula)])
        for field in shown:
            entry = mesh.formula(field) if isinstance(field, Formula) else mesh.field(_number_of(field, nodal_mesh))
            labels = {"name": printable(field.name), "unit": self.data.labels.of_results.get(field.name)}
            self.entries["fields"].append(labels | {"mesh": len(self.entries["meshes"]), "shape": field.shape} | entry)
        self.entries["meshes"].append(mesh.entry)

    def structs(self) -> list[Struct]:
        return [
            Struct(
                "Drawing", expansions=[own[k] for own in self._expansions], formulas=[own[k] for own in self._formulas]
            )
            for k in range(len(self.pieces))
        ]

    def packed(self, array: Array, owner: str | None) -> Entry:
        entry = packed(array)
        self.sizes[owner] += len(entry["text"])
        return entry

    def room(self, size: int) -> int:
        """Reserve a stretch of the store, and return its start."""
        self.entries["storeSize"] += int(size)
        return self.entries["storeSize"] - int(size)

    def constant(self, values: Array, owner: str | None) -> int:
        """Put real numbers into the store, and return their start."""
        self.entries["constants"].append({"offset": self.room(values.size), "values": self.packed(values, owner)})
        return self.entries["constants"][-1]["offset"]

    def expansion(self, vectors: Sequence[Array], by_piece: Sequence[Entry], parts: int, owner: str | None) -> Entry:
        """Add an expansion, with its vectors and the other fields of its struct for each piece."""
        length = vectors[0].shape[1]
        shared = {"target": self.room(parts * length), "length": length, "parts": parts}
        self._expansions.append([Struct("Expansion", **shared, **own) for own in by_piece])
        for piece, own in zip(self.pieces, by_piece, strict=True):
            piece.further_work = max(piece.further_work, parts * own["count"] + own["source_count"])
        tables = [self.packed(own, owner) for own in vectors]
        self.entries["expansions"].append({"offset": shared["target"], "size": parts * length, "vectors": tables})
        return {"offset": shared["target"], "expansions": [len(self._expansions) - 1]}

    def cell_formula(self, by_piece: Sequence[Sequence[Expr]], part: VisiblePart) -> Entry:
        """Add a program for each cell. The key of each of its inputs is an offset and a node, as in c/drawing.h."""
        target, structs = self.room(len(by_piece[0]) * len(part.owners)), []
        for piece, reals in zip(self.pieces, by_piece, strict=True):
            inputs = [node for node in in_order(reals) if node.op == "input"]
            offsets, nodes = (integers(leaf.data[i] for leaf in inputs) for i in range(2))
            program = piece.scope.program(reals, inputs)
            counts = {"cell_count": len(part.owners), "node_count": part.cells.shape[1]}
            structs.append(
                Struct("CellFormula", target=target, **counts, offsets=offsets, nodes=nodes, program=program)
            )
            piece.further_work = max(piece.further_work, LANES * register_count(program))
        self._formulas.append(structs)
        return {"offset": target, "formula": len(self._formulas) - 1}


def _number_of(field: Field, nodal_mesh: NodalMesh) -> int:
    return [own.name for own in nodal_mesh.fields].index(field.name)


class _MeshDrawing:
    """One mesh of a page. What its `formulas` read is kept finely, since they may differentiate it."""

    def __init__(self, page: PageDrawing, nodal_mesh: NodalMesh, formulas: Sequence[Formula]) -> None:
        self._page, self._mesh, self._read = page, nodal_mesh, {i for formula in formulas for i in formula.fields}
        self._part = part = VisiblePart.of(nodal_mesh, bool(formulas))
        self.field = functools.cache(self._field)
        points = nodal_mesh.points[part.nodes].T
        if not formulas:
            grid = 2.0 ** (np.frexp(np.ptp(points, axis=1).max())[1] - _GRID_BITS)
            points = np.rint(points / grid) * grid
        self.entry: Entry = {
            "dimension": len(points),
            "nodeCount": len(part.nodes),
            "cellCount": len(part.owners),
            "cornerCount": part.corners.shape[1],
            "element": {
                "reference": nodal_mesh.reference.tolist(),
                "powers": nodal_mesh.lattice.tolist(),
                "centre": CENTRE,
                "coefficients": in_monomials(nodal_mesh).T.tolist(),
            },
            "atRest": page.constant(points, None),
            "motion": self._motion() if nodal_mesh.motion else None,
            **{name: page.packed(getattr(part, name), None) for name in ("cells", "corners", "edges")},
        }

    def _motion(self) -> Entry:
        """Add the expansion of the nodes' displacement. Its modes are only scaled, so a node that stays is exact."""
        assert self._mesh.motion
        coefficients, modes = self._mesh.motion
        vectors, units = in_units(modes[:, self._part.nodes].swapaxes(1, 2).reshape(len(modes), -1))
        by_piece = [
            {
                "count": len(modes),
                "source_count": len(modes),
                "sources": piece.scope.variables([own.real for own in piece.scope.parts(coefficients.expressions)]),
                "mix": np.diag(units),
            }
            for piece in self._page.pieces
        ]
        return self._page.expansion([vectors], by_piece, 1, None)

    def _field(self, number: int) -> Entry:
        page, field = self._page, self._mesh.fields[number]
        values = self._part.basis_of(field, page.data.basis)
        values = values.real if is_real(values) else values
        is_coarse = number not in self._read and values.size > _FEW_NUMBERS
        parts = max(1 + np.iscomplexobj(values), *(piece.kind.form.parts for piece in page.pieces))
        vectors, by_piece = [], []
        for piece in page.pieces:
            own, mix = rounded_basis(values[piece.support], is_coarse)
            mix = piece.kind.form.functionals(mix)
            vectors.append(own)
            sizes = {"count": len(own), "source_count": piece.rank, "is_of_coordinates": True}
            by_piece.append(sizes | {"mix": np.concatenate([mix.real, mix.imag][:parts]).T})
        page.is_coarse |= is_coarse
        entry = page.expansion(vectors, by_piece, parts, field.name)
        return entry | {"parts": parts, "place": "cell" if field.cellwise else "node"}

    def formula(self, formula: Formula) -> Entry:
        page, mesh, part = self._page, self._mesh, self._part
        reference = mesh.reference.mean(axis=0)[None] if formula.cellwise else mesh.reference
        at_rest, motion = self._coordinates(self.entry["atRest"]), self.entry["motion"]
        moved = self._coordinates(motion["offset"]) if motion else at_rest
        tables = [self._table(table.values[part.owners], formula.name) for table in formula.tables]
        cell = CellValues(at_rest, moved, self._nodal, lambda number, component: tables[number](component))
        expressions = [
            own for component in zip(*formula_at(mesh, formula, cell, reference), strict=True) for own in component
        ]
        by_piece = [piece.scope.parts(expressions) for piece in page.pieces]
        parts = 1 + any(own.imag != ZERO for values in by_piece for own in values)
        reals = [[own.real for own in values] + [own.imag for own in values] * (parts - 1) for values in by_piece]
        expansions = [number for i in formula.fields for number in self.field(i)["expansions"]]
        entry = {"expansions": expansions, "parts": parts, "place": "cell" if formula.cellwise else "corner"}
        return entry | page.cell_formula(reals, part)

    def _at_nodes(self, offset: int) -> list[Expr]:
        return [program_input((offset, node)) for node in range(self._part.cells.shape[1])]

    def _coordinates(self, offset: int) -> list[list[Expr]]:
        return [self._at_nodes(offset + axis * len(self._part.nodes)) for axis in range(self._mesh.points.shape[1])]

    def _nodal(self, number: int, component: int) -> list[Expr]:
        field, entry = self._mesh.fields[number], self.field(number)
        length = len(self._part.owners if field.cellwise else self._part.nodes)
        offsets = (entry["offset"] + (part * field.components + component) * length for part in range(entry["parts"]))
        parts = [
            [program_input((offset, _BY_CELL))] if field.cellwise else self._at_nodes(offset) for offset in offsets
        ]
        return parts[0] if len(parts) == 1 else list(map(complex_of, *parts))

    def _table(self, values: Array, owner: str) -> Callable[[int], list[Expr]]:
        """Put (C, m, components) data into the store, and return a function that gives one component in a cell."""
        cells, nodes, _ = values.shape
        parts = [values.real, values.imag] if values.imag.any() else [values.real]
        starts = [self._page.constant(part.T.astype(float), owner) for part in parts]

        def component_of(component: int) -> list[Expr]:
            places = range(component * nodes * cells, (component + 1) * nodes * cells, cells)
            parts = [[program_input((start + place, _BY_CELL)) for place in places] for start in starts]
            return parts[0] if len(parts) == 1 else list(map(complex_of, *parts))

        return component_of
