"""The part of a mesh that a page draws, in an order in which its numbers compress well."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.model.fields.nodal_mesh import Field, NodalMesh
from fem_rom.model.fields.sections import outline, simplices, surface
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class VisiblePart:
    """The cells of a mesh that can be seen: all of them, or those at a solid's surface.

    Attributes:
        nodes, owners: The mesh's numbers of the N nodes and the C cells that are kept.
        cells: (C, m), the kept nodes of each cell. A node that is not kept counts as the first.
        corners: (F, 2) or (F, 3), the segments or the triangles that are drawn, as places in the flattened `cells`.
        edges: (E, 2), the nodes of the outline.
    """

    nodes: Array
    owners: Array
    cells: Array
    corners: Array
    edges: Array

    @classmethod
    def of(cls, nodal_mesh: NodalMesh, with_whole_cells: bool) -> Self:
        """Find the visible part. A derived field needs whole cells, and any other only the nodes that are seen."""
        is_solid = nodal_mesh.lattice.shape[1] == 3
        facets, parents = surface(nodal_mesh) if is_solid else simplices(nodal_mesh.linear_cells, nodal_mesh.cell)
        parents = parents // (len(nodal_mesh.linear_cells) // len(nodal_mesh.cells))
        owners = np.unique(parents)
        nodes = np.unique(nodal_mesh.cells[owners] if with_whole_cells else facets)
        nodes = nodes[
            scipy.spatial.KDTree(nodal_mesh.points[nodes], leafsize=2).indices
        ]  # neighbours follow each other
        renumbered = np.zeros(len(nodal_mesh.points), int)
        renumbered[nodes] = np.arange(len(nodes))
        owners = owners[np.argsort(renumbered[nodal_mesh.cells[owners]].max(axis=1), kind="stable")]
        places = np.zeros(len(nodal_mesh.cells), int)
        places[owners] = np.arange(len(owners))
        within = (nodal_mesh.cells[parents][:, None] == facets[..., None]).argmax(axis=2)
        corners = np.sort(places[parents, None] * nodal_mesh.cells.shape[1] + within, axis=1)
        edges = outline(nodal_mesh.points, facets) if facets.shape[1] == 3 else facets[:0]
        return cls(
            nodes, owners, renumbered[nodal_mesh.cells[owners]], corners[corners[:, 0].argsort()], renumbered[edges]
        )

    def basis_of(self, field: Field, basis: Array) -> Array:
        """Return a field's (r, components, places) values for each basis vector, at these nodes or cells."""
        rows = field.rows(self.owners if field.cellwise else self.nodes).T
        return (field.matrix[rows.ravel()] @ basis.T).T.reshape(len(basis), *rows.shape)


def graph_of_entries(size: int, name: str) -> NodalMesh:
    """Return the line along which a solution without a mesh is drawn, by the numbers of its entries."""
    entries, ends = np.arange(size), np.array([[0], [1]])
    cells = np.column_stack([entries, np.minimum(entries + 1, size - 1)])[: max(size - 1, 1)]
    field = Field(name, (), False, scipy.sparse.eye_array(size, format="csr"))
    return NodalMesh("interval", "entries", ends.astype(float), ends, entries[:, None].astype(float), cells, (field,))
