"""The transfer of a model to the numbering and partition of a problem.

Another number of ranks renumbers the unknowns, and for H(curl) and H(div) elements changes their signs and mixes
them. Field values at the nodes depend on none of that, so the basis is carried through those. Rank 0 has both meshes,
and works out the matrices for that. It shares out their rows, so that no rank needs a whole vector.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.fields.locating import located
from fem_rom.model.fields.nodal_mesh import Field, NodalMesh
from fem_rom.model.sensors import sensor_matrix
from fem_rom.model.unknowns import Unknowns
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import SERIAL, Comm, fetcher, norms, offset, together
from fem_rom.runtime.sparse import SharedMatrix


def matched(model: ModelData, unknowns: Unknowns, in_place: bool = False) -> ModelData:
    """Return the model on other unknowns. This is collective.

    The basis travels one vector at a time, so no message grows with its rank. With `in_place` the model's basis is
    overwritten, for which each rank must have as many of its entries as of the new unknowns.
    """
    comm, size, old_comm = unknowns.comm, unknowns.local_size, model.comm
    source = model.unknowns.nodal_mesh() if model.unknowns.mesh else None
    target = unknowns.nodal_mesh() if unknowns.mesh else None
    start, old_sizes = offset(comm, size), old_comm.allgather(model.unknowns.local_size)
    vectors: Iterable[Array] = model.basis
    if comm.allgather((old_comm.rank, old_comm.size)) != [(rank, comm.size) for rank in range(comm.size)]:
        # The model is on other ranks than the problem, as when each rank has the whole of one of them.
        source = old_comm.bcast(source) if old_comm.size > 1 else source
        wholes = (np.concatenate(old_comm.allgather(vector)) for vector in model.basis)
        vectors = (whole[start : start + size] for whole in wholes)
    elif old_sizes != comm.allgather(size):
        fetch = fetcher(comm, model.unknowns.local_size, np.arange(start, start + size))
        vectors = (fetch(vector[None])[0] for vector in model.basis)
    carry = _carrier(source, target, unknowns)
    basis = model.basis if in_place else np.empty((len(model.basis), size), model.basis.dtype)
    for old, new in zip(vectors, basis, strict=True):
        new[:] = carry(old)
    if unknowns.follows_earlier:
        with together(comm):
            unknowns = unknowns.on(_with_derived_of(source, target) if source and target else None)
    return dataclasses.replace(model, basis=basis, unknowns=unknowns)


def _with_derived_of(source: NodalMesh, target: NodalMesh) -> NodalMesh:
    """Return `target` with the derived fields of `source` in place of its own."""
    parts = []
    for old, new in zip(source.meshes, target.meshes, strict=True):
        cells, nodes = _correspondence(old, new)
        if not np.array_equal(nodes[new.cells], old.cells[cells]):
            raise FemRomError(
                "The problem's cells list their nodes in another order than the model's, so its derived fields cannot "
                "be carried over. Load the model without the problem."
            )
        parts.append(dataclasses.replace(new, derived=tuple(formula.on(cells) for formula in old.derived)))
    return dataclasses.replace(parts[0], others=tuple(parts[1:]))


def _carrier(source: NodalMesh | None, target: NodalMesh | None, unknowns: Unknowns) -> Callable[[Array], Array]:
    """Return the map from a vector in the numbering of `source` to the same function in the numbering of `target`.

    This is collective, and so is the map. The meshes are on rank 0, and both vectors are divided as the `unknowns` are.
    """
    comm = unknowns.comm if unknowns.comm.size > 1 else SERIAL
    with together(comm):
        pairs = _paired_fields(source, target, unknowns.size) if source and target else []
    if not (count := comm.bcast(len(pairs))):
        return np.asarray
    fits = [_Match(comm, pairs[i] if pairs else None, unknowns.local_size) for i in range(count)]
    probe = np.random.default_rng(comm.rank).uniform(1, 2, unknowns.local_size)
    errors = abs(sum(fit(fit.new_values @ probe) for fit in fits) - probe)
    if lost := sum(comm.allgather(np.count_nonzero(~(errors <= 1e-6)))):
        element = comm.bcast(target and target.element)
        raise FemRomError(
            f"The model cannot be matched to the problem: the values of {element} at its nodes leave {lost:,} "
            "unknowns undetermined. Load it without the problem, on the number of ranks that built it."
        )
    return lambda x: np.sum([fit(fit.old_values @ x) for fit in fits], axis=0)


def _paired_fields(source: NodalMesh, target: NodalMesh, size: int) -> list[tuple[Any, Field]]:
    """Pair each field of `target` with the matrix that gives its values from the unknowns of `source`.

    If the two meshes number their `size` unknowns alike, the list is empty.
    """
    elements = ["; ".join(part.element for part in nodal_mesh.meshes) for nodal_mesh in (source, target)]
    if elements[0] != elements[1]:
        raise FemRomError(f"The problem has a different space: {elements[1]}; the model's is {elements[0]}.")
    if all(map(_is_same, source.meshes, target.meshes)):
        return []
    if len(np.unique(np.concatenate([field.matrix.indices for field in source.all_fields]))) < size:
        _require_same_numbering(source, target)
        return []
    values = []
    for part, other in zip(source.meshes, target.meshes, strict=True):
        cells, nodes = _correspondence(part, other)
        values += [old.matrix[old.rows(cells if old.cellwise else nodes).ravel()] for old in part.fields]
    return list(zip(values, target.all_fields, strict=True))


def _is_same(source: NodalMesh, target: NodalMesh) -> bool:
    """Tell whether two meshes have the same nodes, cells and numbering of the unknowns."""

    def arrays(nodal_mesh: NodalMesh) -> list[Array]:
        matrices = [field.matrix for field in nodal_mesh.fields]
        return [nodal_mesh.points, nodal_mesh.cells, *(a for m in matrices for a in (m.indptr, m.indices, m.data))]

    return all(map(np.array_equal, arrays(source), arrays(target)))


def _require_same_numbering(source: NodalMesh, target: NodalMesh) -> None:
    """Check that two meshes number the unknowns alike, where `source` does not determine them all.

    A file may hold a macro element's values at the cells' corners alone. Those show the numbering, at most.
    """
    for old, new in zip(source.fields, target.fields, strict=True):
        positions = source.centres if old.cellwise else source.points
        if abs(sensor_matrix(target, new, *located(target, positions)) - old.matrix).max() > 1e-6:
            raise FemRomError(
                "The model's mesh does not place all of its unknowns, and the problem numbers them differently. Load "
                "it with the problem on the number of ranks that built it, and save it again."
            )


class _Match:
    """A least-squares fit of one field's unknowns to its values at the nodes. Making and calling it are collective.

    Args:
        pair: One of `_paired_fields` on rank 0, and None on the other ranks.
        size: The number of unknowns on this rank.

    Attributes:
        old_values, new_values: The matrices that give the field's values from the old and from the new unknowns.
    """

    def __init__(self, comm: Comm, pair: tuple[Any, Field] | None, size: int) -> None:
        old = new = transposed = normal = None
        with together(comm):
            if pair:
                old, new, transposed = pair[0], pair[1].matrix, pair[1].matrix.T.tocsr()
                normal = transposed @ new
        self._comm, (self._name, count) = comm, comm.bcast(pair and (pair[1].name, pair[1].matrix.shape[0]))
        rows = count * (comm.rank + 1) // comm.size - count * comm.rank // comm.size
        self.old_values, self.new_values = SharedMatrix(comm, old, rows, size), SharedMatrix(comm, new, rows, size)
        self._transposed = SharedMatrix(comm, transposed, size, rows)
        self._normal = SharedMatrix(comm, normal, size, size)

    def __call__(self, values: Array) -> Array:
        """Return the unknowns that give these values. Those of the other fields are zero."""
        # Like a mass matrix, that of the normal equations is well conditioned once its diagonal is divided out.
        x = self._normal.solve(self._transposed @ values)
        error, size = norms(self._comm, np.array([self.new_values @ x - values, values]))
        if not error <= 1e-9 * size:
            raise FemRomError(f"The problem has a different space: it cannot hold the model's field {self._name}.")
        return x


def _correspondence(source: NodalMesh, target: NodalMesh) -> tuple[Array, Array]:
    """Return the number in `source` of each cell of `target`, and of each of its nodes."""
    different = FemRomError("The problem has a different mesh from the one that the model was built on.")
    if (source.points.shape, source.cells.shape) != (target.points.shape, target.cells.shape):
        raise different
    tree = scipy.spatial.KDTree(_signatures(source), balanced_tree=False, compact_nodes=False)
    cells = tree.query(_signatures(target))[1]
    old, wanted = source.cells[cells], target.points[target.cells]
    slack = 1e-6 * np.ptp(wanted, axis=1).max(axis=1)
    for c in np.flatnonzero(abs(source.points[old] - wanted).max(axis=(1, 2)) > slack):
        distances = abs(wanted[c][:, None] - source.points[old[c]]).max(axis=2)
        if distances.min(axis=1).max() > slack[c]:
            raise different
        old[c] = old[c][distances.argmin(axis=1)]
    nodes = np.zeros(len(target.points), int)
    nodes[target.cells] = old
    return cells, nodes


def _signatures(nodal_mesh: NodalMesh) -> Array:
    """Return each cell's centre and its extent along an oblique direction: crossing bars share a centre."""
    oblique = np.sqrt([1.0, 2.0, 3.0])[: nodal_mesh.points.shape[1]]
    return np.column_stack([nodal_mesh.centres, np.ptp((nodal_mesh.points @ oblique)[nodal_mesh.cells], axis=1)])
