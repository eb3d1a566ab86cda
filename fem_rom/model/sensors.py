"""The readings of sensors at given positions, as a function of a model's coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.fields.cell_points import CellPoints
from fem_rom.model.fields.formulas import Formula, FormulaInput
from fem_rom.model.fields.lagrange import tabulated
from fem_rom.model.fields.locating import checked_points, located
from fem_rom.model.fields.nodal_mesh import Field, NodalMesh
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import Expr
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import IN_CACHE, Array, batches
from fem_rom.runtime.parallel import offset, together, total


@dataclass(frozen=True)
class SensorReader:
    """The way to read one field: a matrix, or a formula at the `points` of a patch with a cell for each sensor.

    The `matrices`, one for each field that is needed, act on whole solutions, and after `reduced` on coordinates.
    """

    field: Field | Formula
    matrices: dict[int, Any]
    points: CellPoints | None = None

    def reduced(self, model: ModelData) -> "SensorReader":
        """Return the reader of the model's coordinates. This is collective."""
        return replace(self, matrices={i: _times_basis(matrix, model) for i, matrix in self.matrices.items()})

    def __call__(self, y: Array, mus: Array) -> Array:
        """Return the field's (P, m, components) readings for (P, r) coordinates at (P, s) points."""
        field, matrices = self.field, self.matrices
        if isinstance(field, Field):
            return (y @ matrices[0].T).reshape(len(y), len(matrices[0]) // field.components, field.components)
        assert self.points
        return self.points(field, {i: matrix @ y.T for i, matrix in matrices.items()}, mus)[:, :, 0]


class Sensors:
    """A set of sensors in a model's mesh. Constructing it is collective.

    Without `field`, a sensor reads every component of every field of the solution.

    On a mesh that moves, sensors move with it, and the points are where they are at rest.

    Args:
        needed: Flags the sensors that have to be in the mesh. The others read something arbitrary.

    Attributes:
        names, widths: The fields that are read, and the components of each.
        matrix: (m, components, r), if the readings are linear in the coordinates alone.
    """

    def __init__(self, model: ModelData, points: Any, field: str | None, needed: Array | None = None) -> None:
        nodal_mesh = model.nodal_mesh()
        with together(model.comm):
            placed = None if nodal_mesh is None else placed_sensors(nodal_mesh, points, field, needed)
        self.points, unreduced = model.comm.bcast(placed)
        self._readers = readers = [reader.reduced(model) for reader in unreduced]
        self.names, self.widths = [read.field.name for read in readers], [read.field.components for read in readers]
        self.matrix: Array | None = None
        if not any(read.points for read in readers):
            shapes = [(len(self.points), width, len(model.basis)) for width in self.widths]
            self.matrix = np.hstack([r.matrices[0].reshape(shape) for r, shape in zip(readers, shapes, strict=True)])

    def __call__(self, y: Array, points: Array) -> Array:
        """Return the (P, m, components) readings for (P, r) coordinates at (P, s) points."""
        parts = batches(len(y), IN_CACHE // (len(self.points) * sum(self.widths)))
        return np.concatenate([np.dstack([read(y[rows], points[rows]) for read in self._readers]) for rows in parts])


def placed_sensors(
    nodal_mesh: NodalMesh, points: Any, name: str | None, needed: Array | None
) -> tuple[Array, list[SensorReader]]:
    """Locate the sensors in the mesh, and return their checked positions and a reader for each field that they read."""
    chosen, readers = nodal_mesh.named(name), []
    for part in dict.fromkeys(part for part, _ in chosen):
        try:
            checked = checked_points(points, part, needed)
            cells, reference = located(part, checked)
        except FemRomError as error:
            if part is chosen[0][0]:
                raise
            raise FemRomError(f"{error} That is the mesh of {part.fields[0].name}: choose one with `field`.") from None
        for field in (field for holder, field in chosen if holder is part):
            if isinstance(field, Field) and not field.piola:
                readers.append(SensorReader(field, {0: sensor_matrix(part, field, cells, reference)}))
                continue
            patch = part.patch(cells)
            formula = field.on(cells) if isinstance(field, Formula) else as_formula(part, field)
            matrices = {i: patch.fields[i].matrix for i in formula.fields}
            readers.append(SensorReader(formula, matrices, CellPoints(patch, slice(None), reference[None])))
    return checked, readers


def as_formula(nodal_mesh: NodalMesh, field: Field) -> Formula:
    """Express a Piola-mapped field as a formula, since its values change with the shape of the mesh."""
    assert nodal_mesh.motion
    number, components = [f.name for f in nodal_mesh.fields].index(field.name), range(field.components)
    expressions = Coefficients([Expr("datum", data=i) for i in components], nodal_mesh.motion[0].box)
    inputs = tuple(FormulaInput("field", number, i) for i in components)
    return Formula(field.name, field.shape, "broken", expressions, inputs)


def sensor_matrix(nodal_mesh: NodalMesh, field: Field, cells: Array, reference: Array) -> Any:
    """Return the sparse map from a solution to the field's components at one point in each of the cells."""
    if field.cellwise:
        return field.matrix[field.rows(cells).ravel()]
    at_nodes = field.matrix[field.rows(nodal_mesh.cells[cells]).swapaxes(1, 2).ravel()]
    weights = np.repeat(tabulated(nodal_mesh, reference), field.components, axis=0)
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    return scipy.sparse.csr_array((weights.ravel(), np.arange(weights.size), starts)) @ at_nodes


def _times_basis(matrix: Any, model: ModelData) -> Array:
    """Apply a sparse matrix on whole solutions to each basis vector, giving (rows, r). This is collective."""
    with together(model.comm):
        size = 2 * matrix.shape[0] * len(model.basis) * model.basis.itemsize
        memory.require(size, "Reading the basis at so many sensors", "Take them in groups.")
    start = offset(model.comm, model.basis.shape[1])
    local = matrix[:, start : start + model.basis.shape[1]]
    used = np.unique(local.indices)
    return total(model.comm, local[:, used] @ model.basis[:, used].T)
