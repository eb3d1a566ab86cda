"""Dirichlet conditions in split form, by lifting.

Every term loses its Dirichlet rows and columns, and one more term, with coefficient 1, holds a diagonal there. So
those rows are right whatever the coefficients are, and symmetry is kept. For boundary values Σ h_k(mu) u_k, the
lost columns move to the load as -θ_q h_k A_q u_k.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from fem_rom.algebra.matrices import SCALAR, multiply, petsc_matrix
from fem_rom.errors import FemRomError
from fem_rom.fem.blocks import Blocks, owned_size
from fem_rom.parameters.expressions import ONE, Expr
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import offset, total

type Pairs = list[tuple[Expr, Any]]


def block_of_condition(bc: fem.DirichletBC, blocks: Blocks, number: int) -> int:
    # A condition knows its space only as the wrapped object.
    found = [i for i, V in enumerate(blocks.spaces) if V._cpp_object.contains(bc.function_space)]  # noqa: SLF001
    if not found:
        raise FemRomError(
            f"Boundary condition {number} is not on the trial function's space or a subspace of it. For a value in "
            "a collapsed space, pass the subspace as dirichletbc's last argument."
        )
    if len(found) > 1:
        raise FemRomError(
            f"Boundary condition {number} fits the blocks {found}, which share a space. Give each its own: V.clone()."
        )
    return found[0]


def held_by(bcs: Sequence[fem.DirichletBC], blocks: Blocks) -> Array:
    """For each owned unknown, the number of its condition, or -1. Of several the last holds, as in DOLFINx."""
    numbers = np.full(blocks.local_size, -1)
    for i, bc in enumerate(bcs):
        block = block_of_condition(bc, blocks, i)
        # DOLFINx's own count of the owned ones is right only if the user sorted them.
        dofs = bc.dof_indices()[0]
        numbers[blocks.own(block)][dofs[dofs < owned_size(blocks.spaces[block])]] = i
    return numbers


def values_of(bc: fem.DirichletBC, block: int, blocks: Blocks) -> Array:
    """This rank's entries of a vector with the condition's values, as they are now."""
    dofmap = blocks.spaces[block].dofmap
    values = np.zeros((dofmap.index_map.size_local + dofmap.index_map.num_ghosts) * dofmap.index_map_bs, SCALAR)
    bc.set(values)
    return blocks.vector(block, values)


def diagonal_entry(diagonals: Array, fixed: Array, comm: Any) -> float:
    """That for the Dirichlet rows, from the (P, n) diagonals of the matrix at some points. Collective.

    It takes their sign and size, so that a definite matrix stays so. As a power of two, it gives the boundary values
    back exactly.
    """
    means = np.sort(total(comm, diagonals[:, fixed].sum(axis=1)).real) / max(1, total(comm, fixed.sum()))
    mean = means[len(means) // 2] or means[abs(means).argmax()] or 1.0
    return float(np.copysign(2.0 ** np.round(np.log2(abs(mean))), mean))


def constrained(
    terms: Pairs, loads: Pairs, fixed: Array, values: Pairs, scale: float, comm: Any
) -> tuple[Pairs, Pairs]:
    """New PETSc matrices and loads with the conditions built in, from this rank's rows of the terms. Collective."""
    terms = [(coefficient, petsc_matrix(rows.copy(), comm)) for coefficient, rows in terms]
    values, loads = [(h, u) for h, u in values if total(comm, np.count_nonzero(u))], list(loads)
    for coefficient, matrix in terms if values else ():
        products = multiply(matrix, np.array([u for _, u in values]))
        loads += [(coefficient * h, -product) for (h, _), product in zip(values, products, strict=True)]
    loads = [(g, np.where(fixed, 0, b)) for g, b in loads]
    if total(comm, np.count_nonzero(fixed)):
        work = terms[0][1].createVecLeft()
        work.array[:] = ~fixed
        for _, matrix in terms:
            matrix.diagonalScale(work, work)
        work.destroy()
        rows = np.flatnonzero(fixed)
        entries = np.full(len(rows), scale), (rows, rows + offset(comm, len(fixed)))
        identity = scipy.sparse.csr_array(entries, shape=terms[0][1].getSizes()[0])
        terms = [*terms, (ONE, petsc_matrix(identity, comm))]
        loads += [(h, scale * u) for h, u in values]
    return terms, [(g, b) for g, b in loads if total(comm, np.count_nonzero(b))]
