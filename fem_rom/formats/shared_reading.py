"""Reading a model file on several ranks, of which each reads a share of the basis and keeps only its own entries.

The basis is stored in chunks, each a stretch of one vector under one checksum, and HDF5 reads a chunk whole. So the
ranks take the chunks in turn, whatever entries they own, and pass the entries on to their owners in an all-to-all
exchange. Every chunk is read once.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.formats.reading import FileReader, opened
from fem_rom.model.data import ModelData
from fem_rom.model.unknowns import Unknowns
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike
from fem_rom.runtime.parallel import Comm, together


def read_shared(path: PathLike, comm: Comm, local_size: int, check: Callable[[ModelData], None]) -> ModelData:
    """Read a model in the numbering of its file, with `local_size` entries on this rank and the mesh on rank 0.

    This is collective. Before the basis is read, rank 0 calls `check` on the rest of the model. That must raise unless
    the model has as many unknowns as the ranks have together.
    """
    with contextlib.ExitStack() as stack:
        file = bare = nodal_mesh = None
        with together(comm):
            if comm.rank == 0:
                file = stack.enter_context(opened(path))
                check(model := file.model(with_basis=False))
                nodal_mesh = model.unknowns.mesh and model.nodal_mesh()
                bare = replace(model, unknowns=Unknowns.whole(0, None))
        bare, has_mesh, stamp, width = comm.bcast(file and (bare, bool(nodal_mesh), file.stamp, file.chunk_width))
        with together(comm):
            if comm.rank > 0:
                # Where the nodes do not share a disk, a rank may see no file or another one. It then only receives.
                with contextlib.suppress(FemRomError):
                    own = stack.enter_context(opened(path))
                    file = own if own.stamp == stamp else None
            shape, dtype = (len(bare.basis), local_size), bare.basis.dtype
            memory.require(np.prod(shape, dtype=float) * dtype.itemsize, "The model's basis", "Load it on more nodes.")
            basis = np.empty(shape, dtype)
        _fill(basis, comm, file, width)
    unknowns = replace(Unknowns.plain(comm, local_size), mesh=(lambda: nodal_mesh) if has_mesh else None)
    return replace(bare, basis=basis, unknowns=unknowns)


def _fill(basis: Array, comm: Comm, file: FileReader | None, width: int) -> None:
    """Fill this rank's (r, n) entries of the basis from chunks of `width` entries. Each rank with a `file` reads."""
    readers = np.flatnonzero(comm.allgather(file is not None)).tolist()
    ends = np.cumsum(comm.allgather(basis.shape[1]))
    starts = range(0, int(ends[-1]), width)
    # The chunks arrive in the order of the file, so each rank fills its entries from the first to the last.
    unfilled, count = basis.reshape(-1), len(basis) * len(starts)
    for first in range(0, count, len(readers)):
        pieces = [basis[:0, :0].ravel()] * comm.size
        with together(comm):
            if file and (chunk := first + readers.index(comm.rank)) < count:
                row, start = chunk // len(starts), starts[chunk % len(starts)]
                pieces = np.split(file.basis_entries(row, start, start + width), np.maximum(ends[:-1] - start, 0))
        received = np.concatenate(comm.alltoall(pieces) if comm.size > 1 else pieces)
        unfilled[: len(received)], unfilled = received, unfilled[len(received) :]
