"""The evaluation of derived fields at reference points of cells.

Arrays here have the shape (p, C, P): points in a cell, cells, and points of the box. An axis along which nothing
changes has length 1.
"""

import functools
import itertools
from collections.abc import Callable, Mapping

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.fields.formulas import Formula, FormulaInput
from fem_rom.model.fields.lagrange import Cell, tabulated
from fem_rom.model.fields.motion import piola_maps
from fem_rom.model.fields.nodal_mesh import NodalMesh
from fem_rom.runtime.arrays import Array

NUDGE = 1e-4  # the share of the way to its cell's centre by which a position moves for a condition
ON_AXIS = 1e-13  # a coordinate below this share of those of its cell is the rounding of 0, for which a guard may test

type Slopes = Callable[[tuple[int, ...]], Array]  # a function's derivatives along those reference axes


class CellPoints:
    """Points in some `cells` of a mesh: (p, C, tdim) `reference` coordinates, or (p, 1, tdim) in all cells alike."""

    def __init__(self, nodal_mesh: NodalMesh, cells: slice, reference: Array) -> None:
        self.nodal_mesh, self.cells, self.reference = nodal_mesh, cells, reference
        self._tables: dict[tuple[bytes, tuple[int, ...]], Array] = {}

    def interpolated(self, cell: Cell, nodal: Array, axes: tuple[int, ...] = ()) -> Array:
        """Interpolate (m, C, P) values at the nodes of `cell` to the points, differentiated along reference axes."""
        if len(nodal) == 1:
            return 0 * nodal if axes else nodal
        if (key := (cell.reference.tobytes(), axes)) not in self._tables:
            table = tabulated(cell, self.reference, axes)
            self._tables[key] = table[:1] if np.ptp(table, axis=0).max() < 1e-13 else table
        table = self._tables[key]
        nodal = nodal - nodal[:1] if axes else nodal  # so that a large offset costs no digits
        return np.tensordot(table[:, 0], nodal, 1) if table.shape[1] == 1 else np.einsum("pcm,mck->pck", table, nodal)

    def slopes(self, cell: Cell, nodal: Array) -> Slopes:
        """Return the reference derivatives of nodal values, cached since each derivative by position needs them all."""
        return functools.cache(functools.partial(self.interpolated, cell, nodal))

    @functools.cached_property
    def _at_rest(self) -> "_Geometry":
        return _Geometry(self, self.nodal_mesh.points.T[:, self.nodal_mesh.cells[self.cells].T, None])

    def _geometry(self, points: Array) -> "_Geometry":
        """Return the cells in their shapes at (P, s) points of the box."""
        if self.nodal_mesh.motion is None:
            return self._at_rest
        coefficients, modes = self.nodal_mesh.motion
        moves = modes[:, self.nodal_mesh.cells[self.cells]].T @ coefficients(points).T
        return _Geometry(self, self._at_rest.nodes + moves)

    def __call__(self, formula: Formula, values: Mapping[int, Array], points: Array) -> Array:
        """Evaluate the formula at (P, s) points of the box, with shape (P, C, p, components).

        `values` has the (rows, P) values of each field that it reads, on the whole mesh at rest.
        """
        geometry = self._geometry(points)
        data = self._inputs(formula, values, geometry)
        shape = len(self.reference), geometry.nodes.shape[2], len(points)
        result = np.array([np.broadcast_to(part, shape) for part in formula.expressions.with_data(points, data)]).T
        if not np.isfinite(result).all():
            row, cell = np.argwhere(~np.isfinite(result))[0, :2]
            near = ", ".join(f"{x:.4g}" for x in self._at_rest.nodes[:, :, cell, 0].mean(axis=1))
            raise FemRomError(
                f"The derived field {formula.name!r} is not finite near x = ({near}), at "
                f"{formula.expressions.box.describe(points[row])}. Keep a root's argument and a divisor positive, as "
                "with ufl.max_value: where they are zero, a model may give slightly less."
            )
        return result

    def _nodal(self, number: int, values: Array, geometry: "_Geometry") -> Array:
        """Return one field at the nodes of these cells, with shape (components, m, C, P)."""
        nodal_mesh, field = self.nodal_mesh, self.nodal_mesh.fields[number]
        values = values.reshape(-1, field.components, values.shape[1]).swapaxes(0, 1)
        nodal = values[:, None, self.cells] if field.cellwise else values.take(nodal_mesh.cells[self.cells].T, axis=1)
        if field.piola:
            maps = piola_maps(nodal_mesh, field.piola, self._at_rest.nodes.T, geometry.nodes.T)
            nodal = (maps @ nodal.T[..., None])[..., 0].T
        return nodal

    def _inputs(self, formula: Formula, values: Mapping[int, Array], geometry: "_Geometry") -> list[Array]:
        """Return the values of each of the formula's inputs at the points."""
        nodal = {number: self._nodal(number, values[number], geometry) for number in formula.fields}

        @functools.cache
        def slopes(source: str, number: int, component: int) -> Slopes:
            if source == "field":
                return self.slopes(self.nodal_mesh, nodal[number][component])
            table = formula.tables[number]
            return self.slopes(table, table.values[self.cells, :, component].T[..., None])

        def value(item: FormulaInput) -> Array:
            if item.source in ("field", "table"):
                return geometry.derivative(slopes(item.source, item.number, item.component), item.axes)
            x = geometry.nodes[item.component]
            if item.source == "inside":
                return self.interpolated(self.nodal_mesh, x + NUDGE * (x.mean(axis=0) - x))
            position = self.interpolated(self.nodal_mesh, x)
            return position * (abs(position) > ON_AXIS * abs(x).max(axis=0))

        return list(map(value, formula.inputs))


class _Geometry:
    """The maps from the reference cell to the cells of some `CellPoints`, which have (gdim, m, C, P) `nodes`."""

    def __init__(self, points: CellPoints, nodes: Array) -> None:
        self._points, self.nodes, self._tdim = points, nodes, points.nodal_mesh.lattice.shape[1]

    @functools.cached_property
    def _inverse(self) -> Array:
        """The inverse of the map's Jacobian, with shape (tdim, gdim, p, C, P)."""
        points = self._points
        parts = [points.interpolated(points.nodal_mesh, x, (i,)) for i in range(self._tdim) for x in self.nodes]
        parts = list(np.broadcast_arrays(*parts))
        jacobian = np.reshape(parts, (self._tdim, len(self.nodes), *parts[0].shape)).T
        if (np.ptp(jacobian, axis=2) <= 1e-13 * abs(jacobian).max(axis=(2, 3), keepdims=True)[:, :, 0]).all():
            jacobian = jacobian[:, :, :1]
        inverse = np.linalg.inv(jacobian) if len(self.nodes) == self._tdim else np.linalg.pinv(jacobian)
        return np.ascontiguousarray(inverse.swapaxes(3, 4).T)

    def derivative(self, slopes: Slopes, axes: tuple[int, ...]) -> Array:
        """Differentiate a function by position. Beyond the second order, the result holds on affine cells only."""
        points, result = self._points, self._by_chain_rule(slopes, axes)
        for axis, x in enumerate(self.nodes) if len(axes) == 2 else ():
            bend = self._by_chain_rule(points.slopes(points.nodal_mesh, x), axes)
            result = result - self._by_chain_rule(slopes, (axis,)) * bend
        return result

    def _by_chain_rule(self, slopes: Slopes, axes: tuple[int, ...]) -> Array:
        """Differentiate a function by position, without the terms that a curved cell adds."""
        result = np.zeros((1, 1, 1))
        for local_axes in itertools.product(range(self._tdim), repeat=len(axes)):
            term = slopes(tuple(sorted(local_axes)))
            for i, axis in zip(local_axes, axes, strict=True):
                term = term * self._inverse[i, axis]
            result = result + term
        return result
