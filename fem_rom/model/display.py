"""The mesh of a model, and the map from a solution vector to field values on it.

Whatever the finite element, a field is held as its values at the nodes of Lagrange cells of high enough degree.
Where a field is discontinuous, cells do not share their nodes. So NumPy alone can draw and probe any field.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CORNERS = {"quadrilateral": _SQUARE, "hexahedron": [(*corner, z) for z in (0, 1) for corner in _SQUARE]}


@dataclass(frozen=True)
class Field:
    """`matrix` @ x, sparse, gives the values: one of `shape` per node, or per cell if `cellwise`.

    On a mesh that moves, `piola` is "covariant" or "contravariant" if the values change with the cell's shape.
    """

    name: str
    shape: tuple[int, ...]
    cellwise: bool
    matrix: Any
    piola: str | None = None

    @property
    def components(self) -> int:
        return int(np.prod(self.shape))

    def rows(self, places: Array) -> Array:
        """The matrix rows of the given nodes or cells, with the components along a new last axis."""
        return places[..., None] * self.components + np.arange(self.components)


@dataclass(frozen=True, eq=False)
class Display:
    """A whole mesh, on one process.

    Attributes:
        cell, element: The cell type, and a description of the finite element.
        reference: (m, tdim), the nodes of the reference cell.
        lattice: (m, tdim), their whole-number positions, from 0 to the degree.
        points, cells: The (N, gdim) coordinates of the nodes, and the (C, m) nodes of each cell.
        others: The further meshes of a block system, each with its own fields.
        motion: If the mesh moves, the coefficients and the (k, N, gdim) modes of the displacement of its `points`.
    """

    cell: str
    element: str
    reference: Array
    lattice: Array
    points: Array
    cells: Array
    fields: tuple[Field, ...]
    others: tuple["Display", ...] = ()
    motion: tuple[Coefficients, Array] | None = None

    @property
    def meshes(self) -> tuple["Display", ...]:
        return self, *self.others

    @property
    def all_fields(self) -> list[Field]:
        return [field for display in self.meshes for field in display.fields]

    @property
    def is_simplex(self) -> bool:
        return self.cell not in _CORNERS

    def named(self, name: str | None) -> list[tuple["Display", Field]]:
        """The field of that name, or all of them, each with its mesh."""
        found = [(display, f) for display in self.meshes for f in display.fields if name in (None, f.name)]
        if not found:
            raise FemRomError(f"Unknown field {name!r}. The model has: {', '.join(f.name for f in self.all_fields)}.")
        return found

    @functools.cached_property
    def centres(self) -> Array:
        return sum(self.points[column] for column in self.cells.T) / self.cells.shape[1]

    @functools.cached_property
    def tree(self) -> Any:
        """Finds the cells whose centres are nearest to a point."""
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self.centres, balanced_tree=False, compact_nodes=False)

    @property
    def points_3d(self) -> Array:
        return np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))

    @functools.cached_property
    def linear_cells(self) -> Array:
        """The cells, cut along their nodes into first-order ones, in VTK's vertex order."""
        tdim = self.lattice.shape[1]
        inside = self._local_nodes(self._cut(int(self.lattice.max())))
        cells = self.cells[:, inside].reshape(-1, inside.shape[1])
        if self.is_simplex and self.points.shape[1] == tdim:
            inverted = np.linalg.det(self.points[cells[:, 1:]] - self.points[cells[:, :1]]) < 0
            cells[inverted, :2] = cells[inverted, 1::-1]
        return cells

    def halved(self) -> "Display":
        """Each cell cut in two along every edge, into cells of half the degree. The nodes must be equally spaced."""
        degree = int(self.lattice.max()) // 2
        lattice = self.lattice[(self.lattice.sum(axis=1) if self.is_simplex else self.lattice.max(axis=1)) <= degree]
        corners = self._cut(2)
        edges = corners[:, 1:] - corners[:, :1] if self.is_simplex else np.eye(lattice.shape[1], dtype=int)
        cells = self.cells[:, self._local_nodes(degree * corners[:, :1] + lattice @ edges)].reshape(-1, len(lattice))
        parents = np.arange(len(cells)) // len(corners)
        fields = [replace(f, matrix=f.matrix[f.rows(parents).ravel()]) if f.cellwise else f for f in self.fields]
        return replace(self, reference=lattice / degree, lattice=lattice, cells=cells, fields=tuple(fields))

    def _cut(self, degree: int) -> Array:
        """The whole-number corners, (pieces, corners, tdim), of a cell that is cut into `degree` along every edge."""
        tdim = self.lattice.shape[1]
        origins = np.array(list(itertools.product(range(degree), repeat=tdim)))
        if not self.is_simplex:
            return origins[:, None] + np.array(_CORNERS[self.cell])
        # Freudenthal's cut: walk the cube's edges in each order, in coordinates that are sums of the lattice's.
        # For degree 2 it is also the cut of Basix's macro elements.
        orders = list(itertools.permutations(np.eye(tdim, dtype=int)))
        walks = np.array([np.cumsum([origin, *order], axis=0) for origin in origins for order in orders])
        pieces = -np.diff(walks, axis=2, append=0)
        return pieces[(pieces >= 0).all(axis=(1, 2))]

    def _local_nodes(self, positions: Array) -> Array:
        """The numbers within a cell of the nodes at (..., tdim) whole-number positions."""
        return (positions[..., None, :] == self.lattice).all(axis=-1).argmax(axis=-1)

    def arrays(self, x: Array, suffix: str = "") -> dict[str, tuple[bool, Array]]:
        """The fields of a solution as VTK takes them: real, with 1, 3 or 9 columns; and whether each is per cell."""
        result = {}
        for field in self.fields:
            values = (field.matrix @ x).reshape(-1, *field.shape)
            if field.cellwise:
                values = np.repeat(values, len(self.linear_cells) // len(self.cells), axis=0)
            if field.components > 1 and len(field.shape) <= 2 and max(field.shape) <= 3:
                named = {field.name: np.pad(values, [(0, 0)] + [(0, 3 - size) for size in field.shape])}
            else:
                columns = values.reshape(len(values), -1).T
                named = {field.name + f"_{i}" * (len(columns) > 1): column for i, column in enumerate(columns)}
            for name, array in named.items():
                parts = {"_real": array.real, "_imag": array.imag} if np.iscomplexobj(array) else {"": array}
                for ending, part in parts.items():
                    result[name + suffix + ending] = field.cellwise, part.reshape(len(part), -1)
        return result

    def holder(self, x: Array, name: str | None) -> "Display":
        """The mesh whose `arrays` have that name, by default the first."""
        names = [list(display.arrays(x)) for display in self.meshes] if name is not None else []
        if name is not None and not any(name in own for own in names):
            raise FemRomError(f"Unknown field {name!r}. The model has: {', '.join(itertools.chain(*names))}.")
        return next((display for display, own in zip(self.meshes, names, strict=False) if name in own), self)

    def chosen(self, x: Array, name: str | None) -> tuple[str, bool, Array]:
        """One of `arrays`, by default the first, as one number a place: a vector gives its length."""
        arrays = self.arrays(x)
        name = next(iter(arrays)) if name is None else name
        cellwise, values = arrays[name]
        return name, cellwise, values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
