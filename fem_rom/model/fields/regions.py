"""The places at which a field has its values, and the part of them that lies in a user's region."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.fields.formulas import Formula
from fem_rom.model.fields.lagrange import tabulated
from fem_rom.model.fields.nodal_mesh import Field, NodalMesh
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array

_ON_EDGE = 1e-9  # the share of the mesh's extent by which a node may miss a box


@dataclass(frozen=True, eq=False)
class FieldPoints:
    """Some `rows` of a field's values on a mesh. Their places are nodes, nodes of single cells, or cells' centres."""

    nodal_mesh: NodalMesh
    field: Field | Formula
    rows: Array | slice

    def positions(self, nodes: Array) -> Array:
        """Return the positions of the places, given those of the mesh's (N, gdim) nodes."""
        nodal_mesh, cells = self.nodal_mesh, self.nodal_mesh.cells
        if self.field.cellwise:
            return tabulated(nodal_mesh, nodal_mesh.reference.mean(axis=0)) @ nodes[cells[self.rows]]
        return nodes[cells.ravel()[self.rows] if isinstance(self.field, Formula) else self.rows]

    def some(self, chosen: Array) -> "FieldPoints":
        """Return the places with the `chosen` numbers. For a derived field, the mesh is cut down to their cells."""
        rows, field = chosen if isinstance(self.rows, slice) else self.rows[chosen], self.field
        if isinstance(field, Field):
            return FieldPoints(self.nodal_mesh, field, rows)
        per_cell = 1 if field.cellwise else len(self.nodal_mesh.reference)
        cells, which = np.unique(rows // per_cell, return_inverse=True)
        return FieldPoints(self.nodal_mesh.patch(cells), field.on(cells), which * per_cell + rows % per_cell)


def places_in(nodal_mesh: NodalMesh, field: Field | Formula, region: Any) -> FieldPoints:
    """Return the places of a field that lie in a region, on the mesh at rest. None stands for the whole mesh."""
    everywhere = FieldPoints(nodal_mesh, field, slice(None))
    if region is None:
        return everywhere
    # An optimizer asks about the same region again and again.
    if (key := ("positions", field.name)) not in nodal_mesh.cache:
        nodal_mesh.cache[key] = everywhere.positions(nodal_mesh.points)
    if not (flags := _flags(region, positions := nodal_mesh.cache[key])).any():
        kind = "centre of a cell" if field.cellwise else "node"
        extent = " to ".join(str(end.round(9).tolist()) for end in (positions.min(axis=0), positions.max(axis=0)))
        raise FemRomError(
            f"The region holds no {kind}, where {field.name!r} has its values. At rest those span {extent}."
        )
    latest = nodal_mesh.cache.get(key := ("region", field.name))
    if latest is None or not np.array_equal(latest[0], flags):
        latest = nodal_mesh.cache[key] = flags.copy(), everywhere.some(np.flatnonzero(flags))
    return latest[1]


def _flags(region: Any, positions: Array) -> Array:
    """Tell for each of (m, gdim) positions whether it is in the region."""
    count, gdim = positions.shape
    if callable(region) and not hasattr(region, "ufl_shape"):
        flags = np.asarray(region(np.pad(positions.T, ((0, 3 - gdim), (0, 0)))))
        if flags.shape != (count,) or flags.dtype != bool:
            raise FemRomError(
                f"A region's function gets x of shape (3, {count}), and must give True or False for each point, as "
                f"x[0] > 0.5 does. It gave {flags.dtype} of shape {flags.shape}."
            )
        return flags
    usage = (
        "region must be a function of x, as for DOLFINx's locate_entities; or a box, as [lower corner, upper corner]"
    )
    try:
        corners = numeric(region, "region", real=True)
    except FemRomError:
        corners = np.zeros(0)
    corners = corners[:, None] if corners.ndim == gdim == 1 else corners
    if corners.shape != (2, gdim) or not (corners[0] <= corners[1]).all():
        raise FemRomError(f"{usage} with {gdim} coordinate(s) each. It is {region!r:.60}.")
    slack = _ON_EDGE * np.ptp(positions, axis=0).max()
    return ((positions >= corners[0] - slack) & (positions <= corners[1] + slack)).all(axis=1)
