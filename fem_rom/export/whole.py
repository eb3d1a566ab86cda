"""Bringing a model together on rank 0, which writes an export for all."""

from collections.abc import Callable
from dataclasses import replace

from fem_rom.formats.portable import without_callables
from fem_rom.model.data import ModelData
from fem_rom.model.unknowns import Unknowns
from fem_rom.runtime.parallel import gathered, on_first_rank


def with_whole_model[T](data: ModelData, needs_fields: bool, work: Callable[[ModelData], T]) -> T:
    """Do some work on rank 0, with a model that is whole and holds no Python function. This is collective.

    Outputs need neither the mesh nor the basis, which are gathered only if the work `needs_fields`.
    """
    nodal_mesh = data.nodal_mesh() if needs_fields and data.unknowns.mesh else None
    basis = gathered(data.comm, data.basis) if needs_fields else data.basis[:, :0]

    def on_whole() -> T:
        unknowns = Unknowns.whole(basis.shape[1], nodal_mesh)
        return work(without_callables(replace(data, unknowns=unknowns, basis=basis, certificate=None)))

    return on_first_rank(data.comm, on_whole)
