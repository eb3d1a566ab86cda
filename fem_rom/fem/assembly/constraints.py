"""Periodic conditions and the constraints of dolfinx_mpc, resolved so that no master is a slave.

Every rank resolves all ties, which are few beside the unknowns since they lie on the boundary.
"""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from fem_rom.algebra.affine.matrices import SCALAR, scalars
from fem_rom.algebra.ties import Ties
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.dirichlet import condition_numbers
from fem_rom.fem.assembly.statement import Conditions
from fem_rom.fem.spaces.blocks import Blocks, is_like, owned_size
from fem_rom.fem.spaces.periodicity import Periodic
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import offset, together

type Links = tuple[Array, Array, Array]  # a slave, a master and a weight for each

_AGREE = 1e-10  # two chains of ties whose factors differ by less than this share say the same


def ties_of(bcs: Sequence[Any], mpc: Any, conditions: Conditions, blocks: Blocks) -> Ties | None:
    """Tie the unknowns by the periodic entries of `bcs`, or by `mpc`, beside the Dirichlet `conditions`. Collective."""
    comm, periodic = blocks.comm, {i: bc for i, bc in enumerate(bcs) if isinstance(bc, Periodic)}
    if periodic and mpc is not None:
        raise FemRomError("A problem takes periodic conditions or mpc, not both. Put all constraints into mpc.")
    if not periodic and mpc is None:
        return None
    fixed = condition_numbers(conditions, blocks) >= 0
    all_fixed = np.concatenate(comm.allgather(np.flatnonzero(fixed) + offset(comm, len(fixed))))
    if periodic:
        links = zip(*(_periodic_links(bc, i, blocks) for i, bc in periodic.items()), strict=True)
        slaves, (rows, columns, weights) = _by_class(*map(np.concatenate, links), fixed=all_fixed)
    else:
        slaves, (rows, columns, weights) = _substituted(*_mpc_links(mpc, blocks), all_fixed)
    matrix = scipy.sparse.coo_array((weights, (rows, columns)), shape=(blocks.size, blocks.size))
    return Ties.of(slaves, matrix, blocks.local_size, comm)


def _periodic_links(bc: Periodic, number: int, blocks: Blocks) -> Links:
    wrapped = bc.function_space._cpp_object  # noqa: SLF001
    fitting = [i for i, V in enumerate(blocks.spaces) if V._cpp_object.contains(wrapped)]  # noqa: SLF001
    if len(fitting) != 1:
        remedy = "Give each block its own: V.clone()." if fitting else "Pass W.sub(i) itself, without collapse."
        raise FemRomError(f"Entry {number} of bcs must be on one trial function's space, or a subspace. {remedy}")
    slaves, masters = (blocks.renumbered(fitting[0], dofs) for dofs in (bc.slaves, bc.masters))
    return slaves, masters, np.full(len(slaves), bc.scale, SCALAR)


def _by_class(*links: Array, fixed: Array) -> tuple[Array, Links]:
    """Resolve ties x[slave] = weight × x[master], which hold both ways. Returns the new slaves and their links.

    Unknowns that ties join form a class, as the corners of a cell do. Its Dirichlet unknowns keep their values and lead
    the others; or else one unknown leads. If two chains give different factors, as in x = -x, all are zero.
    """
    dofs, (slaves, masters) = _compressed(np.array(links[:2]))
    weights, is_fixed = links[2], np.isin(dofs, fixed)
    graph = scipy.sparse.coo_array((np.ones(len(slaves)), (slaves, masters)), shape=(len(dofs), len(dofs)))
    classes, numbers = connected_components(graph, directed=False)[1], np.arange(len(dofs))
    is_anchored = np.isin(classes, classes[is_fixed])
    leads = is_fixed | (np.isin(numbers, np.unique(classes, return_index=True)[1]) & ~is_anchored)
    leaders, factors = np.where(leads, numbers, -1), leads.astype(SCALAR)
    while (leaders < 0).any():
        for targets, sources, ratios in (slaves, masters, weights), (masters, slaves, 1 / weights):
            steps = np.flatnonzero((leaders[targets] < 0) & (leaders[sources] >= 0))
            steps = steps[np.unique(targets[steps], return_index=True)[1]]
            leaders[targets[steps]] = leaders[sources[steps]]
            factors[targets[steps]] = ratios[steps] * factors[sources[steps]]
    disagree = abs(factors[slaves] - weights * factors[masters]) > _AGREE * abs(factors[slaves])
    is_zero = np.isin(classes, classes[slaves[disagree]]) & ~is_anchored
    follows = ~leads & ~is_zero
    return dofs[follows | is_zero], (dofs[follows], dofs[leaders[follows]], factors[follows])


def _mpc_links(given: Any, blocks: Blocks) -> tuple[Array, Links]:
    """Read the slaves and the links of a `MultiPointConstraint`, or of one or None for each block. Collective."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    kind = getattr(sys.modules.get("dolfinx_mpc"), "MultiPointConstraint", ())
    if len(items) != len(blocks) or not all(item is None or isinstance(item, kind) for item in items):
        raise FemRomError(
            "mpc must be a dolfinx_mpc.MultiPointConstraint, or a list with one or None for each block; not "
            f"{given!r:.60}. What fem_rom.periodic returns goes into bcs."
        )
    with together(blocks.comm):
        own = [_owned_links(mpc, block, blocks) for block, mpc in enumerate(items) if mpc is not None]
    parts = [(np.zeros(0, int),) * 4, *(part for of_rank in blocks.comm.allgather(own) for part in of_rank)]
    slaves, rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
    return slaves, (rows, columns, scalars(weights, "A coefficient of mpc"))


def _owned_links(mpc: Any, block: int, blocks: Blocks) -> tuple[Array, ...]:
    """List the slaves that this rank owns, and then their links, in the numbering of the whole system."""
    if not mpc.finalized:
        raise FemRomError("mpc is not finalized. Call mpc.finalize() before making the problem.")
    V = mpc.function_space  # it has the masters as further ghosts
    if not is_like(V, blocks.spaces[block]) or owned_size(V) != owned_size(blocks.spaces[block]):
        raise FemRomError(f"Mismatched spaces: mpc is not on the space of trial function {block}.")

    def numbered(dofs: Array) -> Array:
        nodes, components = np.divmod(dofs.astype(np.int32), V.dofmap.index_map_bs)
        return blocks.renumbered(block, V.dofmap.index_map.local_to_global(nodes) * V.dofmap.index_map_bs + components)

    weights, offsets = mpc.coefficients()
    rows, slaves = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)), np.asarray(mpc.slaves)
    used = (rows < owned_size(V)) & (weights != 0)
    links = numbered(rows[used]), numbered(mpc.masters.array[used]), weights[used]
    return numbered(slaves[slaves < owned_size(V)]), *links


def _substituted(slaves: Array, links: Links, fixed: Array) -> tuple[Array, Links]:
    """Replace each master that is a slave by its own masters. A slave with a Dirichlet value keeps that value."""
    rows, columns, weights = links
    is_overruled = np.isin(rows, fixed)
    if not np.isin(columns[is_overruled], fixed).all():
        raise FemRomError(
            "A slave of mpc has a Dirichlet condition, and one of its masters has none. Put the condition on the "
            "master, or pass bcs when making the constraint, so that it leaves that slave out."
        )
    slaves = np.setdiff1d(slaves, fixed)
    dofs, places = _compressed(np.array([rows, columns])[:, ~is_overruled])
    is_slave = np.isin(dofs, slaves)
    P = scipy.sparse.csr_array((weights[~is_overruled], tuple(places)), shape=(len(dofs), len(dofs)))
    P = P + scipy.sparse.diags_array((~is_slave).astype(float))
    for _ in range(len(dofs).bit_length() + 1):  # each product doubles the length of the chains that are resolved
        if not is_slave[P.indices].any():
            entries = P.tocoo()
            kept = is_slave[entries.row]
            return slaves, (dofs[entries.row[kept]], dofs[entries.col[kept]], entries.data[kept])
        P = P @ P
    raise FemRomError("The slaves of mpc are each other's masters, in a circle. Leave one of those constraints out.")


def _compressed(numbers: Array) -> tuple[Array, Array]:
    """Return the distinct numbers in rising order, and the place of each given one among them."""
    distinct = np.unique(numbers)
    return distinct, np.searchsorted(distinct, numbers)
