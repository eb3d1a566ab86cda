"""A loaded model, carried to the numbering and partition of a problem.

Another number of ranks renumbers the unknowns, and for H(curl) and H(div) elements changes their signs and mixes
them. Field values at the nodes depend on none of that, so the basis is carried through those.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.display import Display
from fem_rom.model.unknowns import Unknowns
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together


def matched(model: ModelData | None, unknowns: Unknowns) -> ModelData:
    """Collective; rank 0 passes the `model` that it read."""
    comm = unknowns.comm
    target = unknowns.mesh() if unknowns.mesh else None
    sizes = comm.allgather(unknowns.local_size)
    pieces = None
    with together(comm):
        if model is not None:
            source = model.unknowns.display() if model.unknowns.mesh else None
            if (source is None) != (target is None):
                raise FemRomError(
                    "Only one of the model and the problem has a mesh, so their unknowns cannot be matched."
                )
            basis = _carried(model.basis, source, target) if source and target else model.basis
            pieces = np.split(basis, np.cumsum(sizes)[:-1], axis=1)
            model = dataclasses.replace(model, basis=basis[:0], unknowns=Unknowns.whole(0, None))
    if comm.size > 1:
        model = comm.bcast(model)
    assert model is not None
    return dataclasses.replace(model, basis=np.ascontiguousarray(comm.scatter(pieces)), unknowns=unknowns)


def _carried(basis: Array, source: Display, target: Display) -> Array:
    if source.element != target.element:
        raise FemRomError(f"The problem has a different space: {target.element}; the model's is {source.element}.")
    cells, nodes = _correspondence(source, target)
    result = np.zeros_like(basis)
    for old, new in zip(source.fields, target.fields, strict=True):
        values = old.matrix[old.rows(cells if old.cellwise else nodes).ravel()]
        used = np.unique(new.matrix.indices)
        matrix = new.matrix[:, used]
        normal = (matrix.T @ matrix).tocsr()
        for vector, row in zip(basis, result, strict=True):
            wanted = values @ vector
            row[used] = x = _solve(normal, matrix.T @ wanted)
            if np.linalg.norm(matrix @ x - wanted) > 1e-9 * np.linalg.norm(wanted):
                raise FemRomError(f"The problem has a different space: it cannot hold the model's field {old.name}.")
    return result


def _solve(normal: Any, rhs: Array) -> Array:
    from scipy.sparse.linalg import cg

    diagonal = normal.diagonal()
    if normal.nnz == len(diagonal):
        return rhs / diagonal
    # Like a mass matrix, this one is well conditioned once its diagonal is divided out.
    return cg(normal, rhs, rtol=1e-15, maxiter=5000, M=scipy.sparse.diags_array(1 / diagonal))[0]


def _correspondence(source: Display, target: Display) -> tuple[Array, Array]:
    """For each cell and each node of `target`, the same one in `source`."""
    different = FemRomError("The problem has a different mesh from the one that the model was built on.")
    if (source.points.shape, source.cells.shape) != (target.points.shape, target.cells.shape):
        raise different
    cells = source.tree.query(target.centres)[1]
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
