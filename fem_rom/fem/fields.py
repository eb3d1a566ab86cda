"""The fields of a function space, and their values at Lagrange nodes, for use without DOLFINx."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpi4py.util import pkl5

import basix
import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.blocks import Blocks
from fem_rom.fem.setting import Setting
from fem_rom.model.display import DIMENSIONS, Display, Field
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together


def subspaces(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The fields: the subspaces of a mixed space, however nested. A vector field is one."""
    if not V.ufl_element().is_mixed:
        return [V]
    return [leaf for i in range(V.num_sub_spaces) for leaf in subspaces(V.sub(i))]


def field_names(
    blocks: Blocks, names: Sequence[str] | None, functions: Sequence[fem.Function] | None
) -> tuple[str, ...]:
    """By default those of the user's functions for the solution, if each is one field and has a name of its own."""
    count = sum(len(subspaces(V)) for V in blocks.spaces)
    if names is None:
        own = tuple(u.name for u in functions or ())
        if len(set(own) - {"f", ""}) == count and all(name.isprintable() for name in own):
            return own
        return ("u",) if count == 1 else tuple(f"u{i}" for i in range(count))
    names = (names,) if isinstance(names, str) else names
    if isinstance(names, Mapping | ufl.classes.Expr) or any(isinstance(n, ufl.classes.Expr) for n in names):
        raise FemRomError(
            "fields only names the solution's own subspaces, as in fields=['velocity', 'pressure']. A field that is "
            "computed from the solution, such as a flux, is a derived field: `derived` is not available yet, so "
            "interpolate it from problem.function(model(mu))."
        )
    names = tuple(names)
    if (
        len(names) != count
        or len(set(names)) != count
        or not all(isinstance(n, str) and n and n.isprintable() for n in names)
    ):
        raise FemRomError(f"fields must be {count} different name(s), one for each block or subspace; got {names}.")
    return names


def unknowns_of(setting: Setting, names: Sequence[str]) -> Unknowns:
    """Those of a problem. Its mesh is gathered when it is first needed."""
    blocks = setting.blocks
    labels = np.zeros(blocks.local_size, np.int16)
    fields = [(block, space) for block, V in enumerate(blocks.spaces) for space in subspaces(V)]
    for label, (block, space) in enumerate(fields):
        own, dofs = labels[blocks.own(block)], space.dofmap.list.ravel()
        own[dofs[dofs < len(own)] if space.component() else slice(None)] = label
    mesh = functools.cache(functools.partial(display, setting, names))
    return Unknowns(blocks.comm, blocks.size, labels, len(names), mesh)


def display(setting: Setting, names: Sequence[str]) -> Display | None:
    """Collective; the result is on rank 0."""
    remaining = iter(names)
    by_mesh: dict[Any, dict[int, list[str]]] = {}
    for block, V in enumerate(setting.blocks.spaces):
        by_mesh.setdefault(V.mesh, {})[block] = [next(remaining) for _ in subspaces(V)]
    with setting.motion.placed_at_mode(None) if setting.motion else contextlib.nullcontext():
        first, *others = (_on_one_mesh(setting, named) for named in by_mesh.values())
    return first and replace(first, others=tuple(filter(None, others)))


def _on_one_mesh(setting: Setting, named: Mapping[int, Sequence[str]]) -> Display | None:
    """The display of some blocks, which come with the names of their fields."""
    blocks, motion = setting.blocks, setting.motion
    names = [name for own in named.values() for name in own]
    spaces = [space for block in named for space in subspaces(blocks.spaces[block])]
    msh, comm = spaces[0].mesh, spaces[0].mesh.comm
    cell = msh.topology.cell_name()
    elements = [space.ufl_element() for space in spaces]
    if cell not in DIMENSIONS or any(element.is_quadrature for element in elements):
        raise FemRomError(f"The fields {names} on {cell} cells cannot be displayed, probed or saved: {elements}.")
    degrees = [element.embedded_superdegree for element in elements]
    degree = max(*degrees, msh.ufl_domain().ufl_coordinate_element().embedded_superdegree)
    jumps = any(d > 0 and not element.sobolev_space <= ufl.H1 for d, element in zip(degrees, elements, strict=True))
    # A macro element is a polynomial only on each part of a cell whose edges are halved.
    is_macro = any(element.polyset_type == basix.PolysetType.macroedge for element in elements)
    degree *= 2 if is_macro else 1
    variant = basix.LagrangeVariant.equispaced if is_macro else basix.LagrangeVariant.unset
    lagrange = basix.ufl.element("P", cell, degree, variant, discontinuous=jumps)
    reference = lagrange.basix_element.points
    even = basix.create_element(basix.ElementFamily.P, lagrange.cell_type, degree, basix.LagrangeVariant.equispaced)

    W = fem.functionspace(msh, lagrange)
    count = msh.topology.index_map(msh.topology.dim).size_local
    nodes, first = np.unique(W.dofmap.list[:count], return_index=True)
    to_global = W.dofmap.index_map.local_to_global
    coordinates = [W.tabulate_dof_coordinates()]
    if motion:
        for mode in range(len(motion.coefficients)):
            with motion.placed_at_mode(mode):
                coordinates.append(W.tabulate_dof_coordinates())
    piolas = [_piola(element) if motion else None for element in elements]
    part = (
        to_global(nodes),
        np.array(coordinates)[:, nodes, : msh.geometry.dim],
        to_global(W.dofmap.list[:count].ravel()).reshape(count, len(reference)),
        [matrix for block in named for matrix in _value_matrices(blocks, block, reference, first)],
    )
    # pkl5 sends messages of any size; plain pickled ones end at 2 GiB before MPI 4.
    parts, result = pkl5.Intracomm(comm).gather(part), None
    with together(comm):
        if parts is not None:
            # Ranks that share a node each send it.
            _, once = np.unique(np.concatenate([part[0] for part in parts]), return_index=True)
            fields = []
            for i, (name, space) in enumerate(zip(names, spaces, strict=True)):
                matrix = scipy.sparse.vstack([part[3][i] for part in parts], format="csr")
                field = Field(name, tuple(map(int, space.value_shape)), degrees[i] == 0, matrix, piolas[i])
                fields.append(field if field.cellwise else replace(field, matrix=matrix[field.rows(once).ravel()]))
            points = np.concatenate([part[1] for part in parts], axis=1)[:, once]
            result = Display(
                cell,
                " × ".join(
                    f"{e.family_name} {e.degree} {f.shape or 'scalar'}" + " discontinuous" * e.discontinuous
                    for e, f in zip(elements, fields, strict=True)
                ),
                np.array(reference),
                np.rint(even.points * degree).astype(int),
                points[0],
                np.vstack([part[2] for part in parts]),
                tuple(fields),
                motion=(Coefficients(motion.coefficients, setting.box), points[1:]) if motion else None,
            )
            result = result.halved() if is_macro else result
    return result


def _piola(element: Any) -> str | None:
    """How the element's values change when its cell moves."""
    kinds = {basix.MapType.covariantPiola: "covariant", basix.MapType.contravariantPiola: "contravariant"}
    if element.is_real or element.map_type == basix.MapType.identity:
        return None
    if element.map_type not in kinds or len(element.reference_value_shape) > 1:
        raise FemRomError(f"With a displacement, fields of {element} cannot be displayed, probed or saved.")
    return kinds[element.map_type]


def _value_matrices(blocks: Blocks, number: int, reference: Array, first: Array) -> list[Any]:
    """For each field of a block, the sparse map from the global solution to its values at this rank's nodes or cells.

    `first` gives, for each node, one place in the flattened (cell, local node) table at which it stands.
    """
    V = blocks.spaces[number]
    cellwise = [space.ufl_element().embedded_superdegree == 0 for space in subspaces(V)]
    msh, index_map, block = V.mesh, V.dofmap.index_map, V.dofmap.index_map_bs
    count, per_cell = msh.topology.index_map(msh.topology.dim).size_local, len(reference)
    # The trial function's values include the Piola map and each cell's orientation.
    tabulate = fem.Expression(ufl.TrialFunction(V), reference, comm=msh.comm, dtype=np.float64)
    width = V.dofmap.list.shape[1] * V.dofmap.bs
    sizes = [int(np.prod(space.value_shape)) for space in subspaces(V)]
    places = [np.arange(count) * per_cell if flag else first for flag in cellwise]
    entries: list[list[Array]] = [[np.zeros((3, 0))] for _ in sizes]
    step = max(1, 2**23 // (per_cell * sum(sizes) * width))
    for start in range(0, count, step):
        cells = np.arange(start, min(start + step, count), dtype=np.int32)
        table = tabulate.eval(msh, cells).reshape(len(cells) * per_cell, sum(sizes), width)
        nodes = index_map.local_to_global(V.dofmap.list[cells].ravel())
        columns = blocks.renumbered(number, nodes[:, None] * block + np.arange(block)).reshape(len(cells), width)
        for found, place, size, offset in zip(entries, places, sizes, np.cumsum([0, *sizes]), strict=False):
            here = np.flatnonzero((place >= start * per_cell) & (place < (start + len(cells)) * per_cell))
            local = place[here] - start * per_cell
            values = table[local, offset : offset + size]
            node, component, dof = np.nonzero(
                abs(values) > 1e-13 * abs(values).max(axis=(1, 2), keepdims=True, initial=0)
            )
            rows = here[node] * size + component
            found.append(np.array([values[node, component, dof], rows, columns[local[node] // per_cell, dof]]))
    matrices = []
    for found, place, size in zip(entries, places, sizes, strict=True):
        data, rows, columns = np.hstack(found)
        data[abs(data - 1) < 1e-13] = 1
        shape = (len(place) * size, blocks.size)
        matrices.append(scipy.sparse.csr_array((data, (rows.astype(int), columns.astype(int))), shape=shape))
    return matrices
