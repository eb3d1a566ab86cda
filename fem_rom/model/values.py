"""The values of a field or a derived field on a whole mesh."""

from collections.abc import Callable

import numpy as np

from fem_rom.model.data import ModelData
from fem_rom.model.fields.cell_points import CellPoints
from fem_rom.model.fields.formulas import Formula
from fem_rom.model.fields.motion import moved
from fem_rom.model.fields.nodal_mesh import Field, NodalMesh
from fem_rom.runtime.arrays import Array, batches
from fem_rom.runtime.parallel import gathered, on_first_rank, together

_AT_ONCE = 2**14  # points in cells, so that a formula's intermediate results stay in the cache
_ROUNDED = 1e-9  # a smaller imaginary part is what the complex build leaves in a real field


def from_fields(nodal_mesh: NodalMesh, formula: Formula, values: dict[int, Array], points: Array) -> Array:
    """Evaluate a derived field at (P, s) points, from the (rows, P) values of the fields that it reads.

    The shape is (P, C, p, components), for the centre of each cell if the field is cellwise, and otherwise for its p
    nodes.
    """
    if (key := ("cell points", formula.cellwise)) not in nodal_mesh.cache:
        reference = (nodal_mesh.reference.mean(axis=0)[None] if formula.cellwise else nodal_mesh.reference)[:, None]
        blocks = batches(len(nodal_mesh.cells), _AT_ONCE // len(reference)) if len(nodal_mesh.cells) else []
        nodal_mesh.cache[key] = [CellPoints(nodal_mesh, cells, reference) for cells in blocks]
    parts = [evaluate(formula, values, points) for evaluate in nodal_mesh.cache[key]]
    return np.concatenate(parts, axis=1) if parts else np.zeros((len(points), 0, 1, formula.components))


def values_of(nodal_mesh: NodalMesh, field: Field | Formula, x: Array, point: Array | None) -> Array:
    """Return a field of the solution `x`, with a row of components for each node or cell.

    A derived field that is not cellwise has a row for each node of each cell.
    """
    if isinstance(field, Formula):
        assert point is not None
        values = {i: nodal_mesh.fields[i].matrix @ x[:, None] for i in field.fields}
        return from_fields(nodal_mesh, field, values, point[None]).reshape(-1, field.components)
    if field.piola:
        field = next(f for f in moved(nodal_mesh, point).fields if f.name == field.name)
    return (field.matrix @ x).reshape(-1, field.components)


def is_real(values: Array) -> bool:
    """Tell whether the values are real, up to rounding."""
    return not np.iscomplexobj(values) or abs(values.imag).max(initial=0) <= _ROUNDED * abs(values).max(initial=0)


def root_mean_square(values: Array) -> float:
    """Return the root mean square of the magnitudes of the rows of `values`."""
    return float(np.linalg.norm(values) / np.sqrt(len(values)))


class WholeField:
    """One field or derived field of a model, gathered on rank 0. Constructing and calling it are collective."""

    def __init__(self, model: ModelData, name: str) -> None:
        self._comm, nodal_mesh = model.comm, model.nodal_mesh()
        with together(self._comm):
            self._named = nodal_mesh.named(name) if nodal_mesh else []

    def __call__[T](self, measure: Callable[..., T], point: Array, *vectors: Array) -> T:
        """Apply `measure` to the field's values for some distributed solutions, and return its result on every rank."""
        whole = [gathered(self._comm, x) for x in vectors]
        return on_first_rank(self._comm, lambda: measure(*(values_of(*self._named[0], x, point) for x in whole)))

    def distance(self, point: Array, x: Array, other: "WholeField", exact: Array) -> tuple[float, float]:
        """Return the root mean squares of this field of `x` less the `other` field of `exact`, and of the latter."""
        whole = gathered(self._comm, x)

        def measure(values: Array) -> tuple[float, float]:
            return root_mean_square(values_of(*self._named[0], whole, point) - values), root_mean_square(values)

        return other(measure, point, exact)
