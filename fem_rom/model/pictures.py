"""Fields as arrays on a mesh of first-order cells, as VTK and matplotlib take them."""

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.fields.formulas import Formula
from fem_rom.model.fields.nodal_mesh import Field, NodalMesh
from fem_rom.model.values import values_of
from fem_rom.runtime.arrays import Array


def drawable(nodal_mesh: NodalMesh) -> NodalMesh:
    """Return the mesh as it is drawn: its cells share no nodes if a derived field jumps between them."""
    is_broken = any(formula.kind == "broken" for formula in nodal_mesh.derived)
    return nodal_mesh.patch(np.arange(len(nodal_mesh.cells))) if is_broken else nodal_mesh


def on_mesh(nodal_mesh: NodalMesh, field: Field | Formula, x: Array, point: Array | None) -> Array:
    """Return one field on a `drawable` mesh: shape (nodes, *shape), or one value for each first-order cell."""
    values = values_of(nodal_mesh, field, x, point)
    if field.cellwise:
        values = np.repeat(values, len(nodal_mesh.linear_cells) // len(nodal_mesh.cells), axis=0)
    elif isinstance(field, Formula):
        values, by_cell = np.empty((len(nodal_mesh.points), field.components), values.dtype), values
        values[nodal_mesh.cells.ravel()] = by_cell
    return values.reshape(-1, *field.shape)


def arrays(field: Field | Formula, values: Array, suffix: str = "") -> dict[str, Array]:
    """Split the values that `on_mesh` gives into named real arrays of 1, 3 or 9 columns."""
    if field.components > 1 and len(field.shape) <= 2 and max(field.shape) <= 3:
        named = {field.name: np.pad(values, [(0, 0)] + [(0, 3 - size) for size in field.shape])}
    else:
        columns = values.reshape(len(values), -1).T
        named = {field.name + (f"_{i}" if len(columns) > 1 else ""): column for i, column in enumerate(columns)}
    result: dict[str, Array] = {}
    for name, array in named.items():
        parts = {"_real": array.real, "_imag": array.imag} if np.iscomplexobj(array) else {"": array}
        result |= {name + suffix + ending: part.reshape(len(part), -1) for ending, part in parts.items()}
    return result


def displacement(nodal_mesh: NodalMesh, name: str) -> Field | Formula:
    """Return the vector field of that name, if it can move the mesh's nodes."""
    gdim, fields = nodal_mesh.points.shape[1], nodal_mesh.own_fields
    vectors = {f.name: f for f in fields if not f.cellwise and len(f.shape) <= 1 and gdim <= f.components <= 3}
    if name not in vectors:
        raise FemRomError(
            f"{name!r} is no vector field at the nodes of this mesh. Those are: {', '.join(vectors) or 'none'}."
        )
    return vectors[name]


class Picture:
    """A scalar to draw: one of the `arrays` of a model's fields, by default the first.

    A field's name stands for its first array. `x` and `point` are any solution and its point. Without a point there
    are no derived fields.
    """

    def __init__(self, nodal_mesh: NodalMesh, name: str | None, x: Array, point: Array | None) -> None:
        known: list[str] = []
        for part, field in nodal_mesh.every_field:
            if isinstance(field, Formula) and point is None:
                if name is not None and name.startswith(field.name):
                    raise FemRomError(f"{field.name!r} is a derived field, and needs the point mu beside the vector x.")
                continue
            array_names = list(arrays(field, values_of(part, field, x, point)[:1].reshape(1, *field.shape)))
            if name in (None, field.name, *array_names):
                self.name = name if name in array_names else array_names[0]
                self.nodal_mesh, self.field_name, self.cellwise = drawable(part), field.name, field.cellwise
                self._field = next(f for f in self.nodal_mesh.own_fields if f.name == field.name)
                return
            known += array_names
        raise FemRomError(f"Unknown field {name!r}. The model has: {', '.join(known)}.")

    def __call__(self, x: Array, point: Array | None) -> Array:
        """Return one number for each node or cell of the solution `x`. A vector gives its length."""
        values = arrays(self._field, on_mesh(self.nodal_mesh, self._field, x, point))[self.name]
        return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
