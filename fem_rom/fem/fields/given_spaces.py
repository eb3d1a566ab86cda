"""The unknowns of function spaces that no `Problem` states, for snapshots from any solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.compilation.compiler import Compiler
from fem_rom.fem.fields.naming import field_names, unknowns_of
from fem_rom.fem.spaces.blocks import Blocks, is_like, owned_size, size_with_ghosts
from fem_rom.fem.spaces.loads import entries_of, is_nodal
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together


def on_space(space: Any, snapshots: Any, fields: Sequence[str] | None) -> tuple[Unknowns, Array]:
    """Return the unknowns of a space, or of a list of blocks, and this rank's entries of the snapshots. Collective.

    The mesh is read here, so later changes do not reach the model.
    """
    spaces = list(space) if isinstance(space, list | tuple) else [space]
    if not spaces or not all(isinstance(V, fem.FunctionSpace) and not V.component() for V in spaces):
        raise FemRomError(
            f"space must be a whole DOLFINx function space, or a list of them; not {space!r:.60}. Collapse a subspace."
        )
    blocks = Blocks(spaces, len(spaces) > 1)
    with together(blocks.comm):
        rows = _owned_entries(snapshots, blocks)
    setting = Setting((), Box({}, may_be_empty=True), blocks, Compiler({}, {}, ()))
    unknowns = unknowns_of(setting, field_names(blocks, fields, None), ())
    return unknowns.on(unknowns.nodal_mesh()), rows


def _owned_entries(snapshots: Any, blocks: Blocks) -> Array:
    """Convert snapshots, each an array or on one space also a function or a vector, with or without its ghosts."""
    V = blocks.spaces[0]
    if isinstance(snapshots, list | tuple) and all(map(is_nodal, snapshots)):
        for number, item in enumerate(snapshots):
            if isinstance(item, fem.Function) and not _is_numbered_like(item.function_space, V):
                raise FemRomError(f"Snapshot {number} is a function on another space than the given one.")
        snapshots = list(map(entries_of, snapshots))
        if len(snapshots) > 1 and np.shares_memory(snapshots[0], snapshots[-1]):
            raise FemRomError("The first and the last snapshot are one object. Keep a copy of each, as u.copy() makes.")
    rows = numeric(snapshots, "snapshots")
    if rows.ndim == 2 and len(blocks) == 1 and rows.shape[1] == size_with_ghosts(V):
        return rows[:, : owned_size(V)]
    if rows.ndim != 2 or rows.shape[1] != blocks.local_size:
        raise FemRomError(
            f"Mismatched sizes: the space has {blocks.local_size:,} unknowns on this rank, so snapshots must have "
            f"shape (N, {blocks.local_size}); got {rows.shape}."
        )
    return rows


def _is_numbered_like(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    return is_like(V, W) and not V.component() and np.array_equal(V.dofmap.list, W.dofmap.list)
