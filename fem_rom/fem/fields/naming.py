"""The fields of a problem: their names, and which unknowns belong to each."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.fields.derived import Recipe
from fem_rom.fem.fields.nodal_meshes import gathered_mesh, joined, local_parts
from fem_rom.fem.spaces.blocks import Blocks, subspaces
from fem_rom.model.unknowns import Unknowns


def field_names(
    blocks: Blocks, names: Sequence[str] | None, functions: Sequence[fem.Function] | None
) -> tuple[str, ...]:
    """Check the names of the fields, or choose them.

    The default is the names of the user's functions for the solution, if each is one field and has a name of its own.
    """
    count = sum(len(subspaces(V)) for V in blocks.spaces)
    if names is None:
        given = tuple(u.name for u in functions or ())
        if len(set(given) - {"f", ""}) == count and all(name.isprintable() for name in given):
            return given
        return ("u",) if count == 1 else tuple(f"u{i}" for i in range(count))
    names = (names,) if isinstance(names, str) else names
    if isinstance(names, Mapping | ufl.classes.Expr) or any(isinstance(n, ufl.classes.Expr) for n in names):
        raise FemRomError(
            "fields only names the solution's own subspaces, as in fields=['velocity', 'pressure']. A field that is "
            "computed from the solution, such as a flux, goes in derived={'flux': -k * grad(uh)}, with u=uh."
        )
    names = tuple(names)
    are_distinct = len(names) == count and len(set(names)) == count
    if not are_distinct or not all(isinstance(n, str) and n and n.isprintable() for n in names):
        raise FemRomError(f"fields must be {count} different name(s), one for each block or subspace; got {names}.")
    return names


def unknowns_of(setting: Setting, names: Sequence[str], recipes: Sequence[Recipe]) -> Unknowns:
    """Describe the unknowns of a problem. The mesh is gathered when it is first needed."""
    blocks = setting.blocks
    labels = np.zeros(blocks.local_size, np.int16)
    fields = [(block, space) for block, V in enumerate(blocks.spaces) for space in subspaces(V)]
    for label, (block, space) in enumerate(fields):
        in_block, dofs = labels[blocks.owned(block)], space.dofmap.list.ravel()
        in_block[dofs[dofs < len(in_block)] if space.component() else slice(None)] = label
    make_parts = functools.partial(local_parts, setting, names, recipes)
    local_mesh = functools.cache(lambda: joined([nodal_mesh for nodal_mesh, _ in make_parts()]))
    gathered = functools.cache(lambda: gathered_mesh(make_parts(), blocks.comm))
    whole_mesh = local_mesh if blocks.comm.size == 1 else gathered
    derived = tuple(recipe.formula.name for recipe in recipes)
    return Unknowns(blocks.comm, blocks.size, labels, len(names), whole_mesh, derived, local_mesh, names=tuple(names))
