"""The facets of a mesh, tag by tag, with their nodes and normals.

A boundary is small beside its mesh, so every rank gets all of it. Nodes have their global numbers in the space of the
mesh's coordinates.
"""

import functools
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem, mesh

from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import joined, total

FLAT = 3e-4
"""Facets that meet at a smaller angle lie in one plane. Coordinates with six digits leave about this much."""


@dataclass(frozen=True, eq=False)
class Facets:
    """Some facets, as K pairs of a facet and one of its nodes.

    Attributes:
        name: Words for them in a message.
        facet_numbers, node_numbers: (K,), the global numbers in each pair.
        positions, normals: (K, d), where the node is, and the facet's unit normal there. On a boundary it points out.
        is_interface: Whether any of the facets lies between two cells.
    """

    name: str
    facet_numbers: Array
    node_numbers: Array
    positions: Array
    normals: Array
    is_interface: bool

    @functools.cached_property
    def nodes(self) -> Array:
        """The m distinct nodes, in rising order."""
        return np.unique(self.node_numbers)

    def at_nodes(self, values: Array) -> Array:
        """Add up values of the K pairs at each of the m nodes."""
        return _sums(self.node_numbers, values)

    def across_facets(self, values: Array) -> Array:
        """Add up values of the K pairs over each facet, and then over the facets at each of the m nodes."""
        which = np.unique(self.facet_numbers, return_inverse=True)[1]
        return self.at_nodes(_sums(which, values)[which])

    @property
    def outer_products(self) -> Array:
        """The (K, d, d) matrices n nᵀ of the normals."""
        return self.normals[:, :, None] * self.normals[:, None]

    @property
    def normal_spans(self) -> Array:
        """For each node, a (d, d) matrix whose range is spanned by all normals of the facets that it belongs to."""
        return self.across_facets(self.outer_products)

    @property
    def is_flat(self) -> bool:
        """Whether all facets are parallel."""
        along_first = np.outer(self.normals @ self.normals[0], self.normals[0])
        return bool(abs(self.normals - along_first).max() < FLAT)

    def place(self, node: int) -> str:
        """Return the position of a node, for a message."""
        return f"x = ({', '.join(f'{x:.4g}' for x in self.positions[self.node_numbers == node][0].round(12) + 0.0)})"


def _sums(keys: Array, values: Array) -> Array:
    """Add up the values of each distinct key, in the keys' rising order."""
    distinct, which = np.unique(keys, return_inverse=True)
    result = np.zeros((len(distinct), *values.shape[1:]))
    np.add.at(result, which, values)
    return result


def facets_by_tag(W: fem.FunctionSpace, tags: mesh.MeshTags) -> dict[int | None, Facets]:
    """Collect the facets of each tag, and under None the boundary's facets without one. Collective.

    A tag on most of the interior facets only says that those are nothing special. They are left out of it.
    """
    topology, comm = W.mesh.topology, W.mesh.comm
    topology.create_connectivity(tags.dim, tags.dim + 1)
    topology.create_connectivity(tags.dim + 1, tags.dim)
    index_map, outer = topology.index_map(tags.dim), mesh.exterior_facet_indices(topology)
    all_outer = joined(comm, index_map.local_to_global(outer))
    tagged = index_map.local_to_global(tags.indices)
    is_outer, is_owned = np.isin(tagged, all_outer), tags.indices < index_map.size_local
    groups: dict[int | None, Array] = {}
    for tag in np.unique(joined(comm, np.unique(tags.values))).tolist():
        has_tag = tags.values == tag
        inside = total(comm, np.count_nonzero(has_tag & is_owned & ~is_outer))
        is_filler = inside > max((index_map.size_global - len(all_outer)) / 2, 1)
        groups[tag] = tags.indices[has_tag & is_outer if is_filler else has_tag]
    groups[None] = outer[~np.isin(index_map.local_to_global(outer), joined(comm, tagged[is_outer]))]
    x, result = W.tabulate_dof_coordinates()[:, : W.mesh.geometry.dim], {}
    for key, facets in groups.items():
        pairs = [joined(comm, part) for part in _pairs(W, x, facets)]
        once = np.unique(np.column_stack(pairs[:2]), axis=0, return_index=True)[1]  # ranks share some facets
        if len(once):
            name, (numbers, nodes, *rest) = "the untagged boundary" if key is None else f"tag {key}", pairs
            is_interface = not np.isin(numbers, all_outer).all()
            result[key] = Facets(name, numbers[once], nodes[once], rest[0][once], rest[1][once], is_interface)
    return result


def _pairs(W: fem.FunctionSpace, x: Array, facets: Array) -> list[Array]:
    """Return the four arrays of `Facets` for some of this rank's facets. `x` has the positions of the nodes."""
    topology, element, dim = W.mesh.topology, W.element.basix_element, x.shape[1]
    of_facets, of_cells = topology.connectivity(dim - 1, dim), topology.connectivity(dim, dim - 1)
    cells = of_facets.array[of_facets.offsets[facets]]
    reference_normals = basix.cell.facet_outward_normals(element.cell_type)
    sides = (of_cells.array.reshape(-1, len(reference_normals))[cells] == facets[:, None]).argmax(axis=1)
    parts = []
    for side, reference_normal in enumerate(reference_normals):
        on_side, nodes = element.entity_closure_dofs[dim - 1][side], W.dofmap.list[cells[sides == side]]
        transposed = np.einsum("tpm,cmg->cptg", shape_gradients(W, element.points[on_side]), x[nodes])
        normals = (np.linalg.inv(transposed) @ reference_normal).reshape(-1, dim)
        numbers = topology.index_map(dim - 1).local_to_global(facets[sides == side]).repeat(len(on_side))
        own = nodes[:, on_side].ravel()
        unit_normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        parts.append((numbers, W.dofmap.index_map.local_to_global(own), x[own], unit_normals))
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]


def shape_gradients(W: fem.FunctionSpace, points: Any) -> Array:
    """Return the gradients of a cell's m shape functions at p reference points, with shape (d, p, m)."""
    return W.element.basix_element.tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0]
