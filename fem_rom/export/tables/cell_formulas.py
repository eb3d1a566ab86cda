"""A derived field in one cell, as expressions in the cell's nodal values and in the positions of its nodes.

This is what model/fields/cell_points.py computes with arrays. Here the mesh's shape and the fields are not known yet.
Matrices are lists of their rows.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fem_rom.export.tables.arithmetic import difference, inner_product, negative, power, quotient, sum_of
from fem_rom.model.fields.cell_points import NUDGE, ON_AXIS
from fem_rom.model.fields.formulas import Formula, FormulaInput
from fem_rom.model.fields.lagrange import Cell, tabulated
from fem_rom.model.fields.nodal_mesh import NodalMesh
from fem_rom.parameters.expressions import ONE, ZERO, Expr, apply, number, substituted
from fem_rom.runtime.arrays import Array

type Nodal = Sequence[Expr]
"""A function's values at the nodes of a cell, or its one value there."""
type Matrix = list[list[Expr]]

_DIGITS = 13  # of a basis function's value. Rounding makes the zeros exact, and lets like expressions be shared.


@dataclass(frozen=True)
class CellValues:
    """What a formula may read in one cell.

    Attributes:
        at_rest, moved: Each coordinate of the nodes, on the mesh at rest and in its present shape.
        fields, tables: Give a field's or a table's values, for its number and a component.
    """

    at_rest: Sequence[Nodal]
    moved: Sequence[Nodal]
    fields: Callable[[int, int], Nodal]
    tables: Callable[[int, int], Nodal]


def formula_at(nodal_mesh: NodalMesh, formula: Formula, values: CellValues, reference: Array) -> Matrix:
    """Return the components of a derived field at each of some (p, tdim) reference points."""
    fields = {i: _mapped_field(nodal_mesh, i, values) for i in formula.fields}

    def at(point: Array) -> list[Expr]:
        geometry = _PointInCell(nodal_mesh, values.moved, point)

        def value(item: FormulaInput) -> Expr:
            if item.source == "field":
                return geometry.derivative(nodal_mesh, fields[item.number][item.component], item.axes)
            if item.source == "table":
                table = formula.tables[item.number]
                return geometry.derivative(table, values.tables(item.number, item.component), item.axes)
            return geometry.position(item.component, is_inside=item.source == "inside")

        inputs = list(map(value, formula.inputs))
        return substituted(formula.expressions.expressions, lambda n: inputs[n.data] if n.op == "datum" else n)

    return list(map(at, reference))


def _mapped_field(nodal_mesh: NodalMesh, number: int, values: CellValues) -> Sequence[Nodal]:
    """Return each component of a field at the nodes, after any Piola map to the cell's present shape."""
    field = nodal_mesh.fields[number]
    components = [values.fields(number, i) for i in range(field.components)]
    if not field.piola:
        return components
    by_node = []
    for point, vector in zip(nodal_mesh.reference, zip(*components, strict=True), strict=True):
        old, new = (_PointInCell(nodal_mesh, nodes, point) for nodes in (values.at_rest, values.moved))
        if field.piola == "covariant":
            matrix, factor = _transposed(_times(old.jacobian, new.inverse)), ONE
        else:
            matrix, factor = _times(new.jacobian, old.inverse), quotient(old.volume, new.volume)
        by_node.append([factor * inner_product(row, vector) for row in matrix])
    return _transposed(by_node)


class _PointInCell:
    """One reference point in the cell whose `nodes` have these coordinates."""

    def __init__(self, nodal_mesh: NodalMesh, nodes: Sequence[Nodal], point: Array) -> None:
        self._mesh, self._nodes, self._point = nodal_mesh, nodes, point
        self._interpolated = functools.cache(self._interpolated)  # type: ignore[method-assign]

    def _interpolated(self, cell: Cell, nodal: tuple[Expr, ...], axes: tuple[int, ...] = ()) -> Expr:
        """Interpolate nodal values, differentiated along reference axes."""
        if len(nodal) == 1:
            return ZERO if axes else nodal[0]
        weights = tabulated(cell, self._point, axes).round(_DIGITS)
        values = [difference(value, nodal[0]) for value in nodal] if axes else nodal  # so an offset costs no digits
        return inner_product(map(number, weights), values)

    @functools.cached_property
    def jacobian(self) -> Matrix:
        return [[self._interpolated(self._mesh, tuple(x), (i,)) for i in range(len(self._point))] for x in self._nodes]

    @functools.cached_property
    def _metric(self) -> Matrix:
        return _times(_transposed(self.jacobian), self.jacobian)

    @functools.cached_property
    def inverse(self) -> Matrix:
        """The inverse of the Jacobian; on a manifold, its pseudoinverse."""
        if len(self._nodes) == len(self._point):
            return _inverse(self.jacobian)
        return _times(_inverse(self._metric), _transposed(self.jacobian))

    @property
    def volume(self) -> Expr:
        return power(_determinant(self._metric), 0.5)

    def position(self, axis: int, is_inside: bool) -> Expr:
        x = self._nodes[axis]
        position = self._interpolated(self._mesh, tuple(x))
        if is_inside:
            return position + number(NUDGE) * difference(number(1 / len(x)) * sum_of(x), position)
        size = functools.reduce(functools.partial(apply, "max"), (apply("abs", own) for own in x))
        return position * apply("less", number(ON_AXIS) * size, apply("abs", position))

    def derivative(self, cell: Cell, nodal: Nodal, axes: tuple[int, ...]) -> Expr:
        """Differentiate a function by position. Beyond the second order, the result holds on affine cells only."""
        result = self._by_chain_rule(cell, nodal, axes)
        for axis, x in enumerate(self._nodes) if len(axes) == 2 else ():
            bend = self._by_chain_rule(self._mesh, x, axes)
            result = difference(result, self._by_chain_rule(cell, nodal, (axis,)) * bend)
        return result

    def _by_chain_rule(self, cell: Cell, nodal: Nodal, axes: tuple[int, ...]) -> Expr:
        terms = []
        for local_axes in itertools.product(range(len(self._point)), repeat=len(axes)):
            factors = (self.inverse[i][axis] for i, axis in zip(local_axes, axes, strict=True))
            slope = self._interpolated(cell, tuple(nodal), tuple(sorted(local_axes)))
            terms.append(functools.reduce(operator.mul, factors, slope))
        return sum_of(terms)


def _transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def _times(left: Matrix, right: Matrix) -> Matrix:
    return [[inner_product(row, column) for column in _transposed(right)] for row in left]


def _cofactor(matrix: Matrix, i: int, j: int) -> Expr:
    minor = _determinant([row[:j] + row[j + 1 :] for row in matrix[:i] + matrix[i + 1 :]])
    return negative(minor) if (i + j) % 2 else minor


def _determinant(matrix: Matrix) -> Expr:
    return sum_of(entry * _cofactor(matrix, 0, j) for j, entry in enumerate(matrix[0])) if matrix else ONE


def _inverse(matrix: Matrix) -> Matrix:
    determinant, numbers = _determinant(matrix), range(len(matrix))
    return [[quotient(_cofactor(matrix, j, i), determinant) for j in numbers] for i in numbers]
