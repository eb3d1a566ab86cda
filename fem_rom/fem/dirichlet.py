"""Dirichlet conditions in split form, by lifting.

Every term loses its Dirichlet rows and columns, and one more term, with coefficient 1, holds a diagonal there. So
those rows are right whatever the coefficients are, and symmetry is kept. For boundary values Σ h_k(mu) u_k, the
lost columns move to the load as -θ_q h_k A_q u_k.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_rom.algebra.matrices import SCALAR, multiply
from fem_rom.errors import FemRomError
from fem_rom.fem.parameter import parameter_of
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE, Expr
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together, total

type Pairs = list[tuple[Expr, Any]]


def boundary_values(conditions: Pairs, V: fem.FunctionSpace) -> tuple[Array, Pairs]:
    """Which owned unknowns are fixed, and their values as (coefficient, vector) pairs.

    Where conditions overlap the last one holds, as in DOLFINx.
    """
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    size = index_map.size_local * block
    fixed = np.zeros(size, bool)
    values: dict[Expr, Array] = {}
    for i, (coefficient, bc) in enumerate(conditions):
        # A condition knows its space only as the wrapped object.
        if not V._cpp_object.contains(bc.function_space):  # noqa: SLF001
            raise FemRomError(
                f"Boundary condition {i} is not on the trial function's space or a subspace of it. For a value in "
                "a collapsed space, pass the subspace as dirichletbc's last argument."
            )
        # DOLFINx's own count of the owned ones is right only if the user sorted them.
        dofs = bc.dof_indices()[0]
        dofs = dofs[dofs < size]
        given = np.ones(size + index_map.num_ghosts * block, SCALAR)
        if (parameter := parameter_of(bc)) is None:
            bc.set(given)
        else:
            coefficient = coefficient * Expr("parameter", data=parameter.name)
        for vector in values.values():
            vector[dofs] = 0
        values.setdefault(coefficient, np.zeros(size, SCALAR))[dofs] = given[dofs]
        fixed[dofs] = True
    return fixed, list(values.items())


def constrained(terms: Pairs, loads: Pairs, conditions: Pairs, V: fem.FunctionSpace, box: Box) -> tuple[Pairs, Pairs]:
    """The terms and loads with the conditions built in. The matrices are changed in place. Collective."""
    comm = V.mesh.comm
    with together(comm):
        fixed, values = boundary_values(conditions, V)
        theta = Coefficients([coefficient for coefficient, _ in terms], box)(box.spread(9, np.random.default_rng(0)))
    values = [(h, u) for h, u in values if total(comm, np.count_nonzero(u))]
    loads = list(loads)
    for h, u in values:
        loads += [(coefficient * h, -multiply(matrix, u[None])[0]) for coefficient, matrix in terms]
    loads = [(g, np.where(fixed, 0, b)) for g, b in loads]
    if total(comm, np.count_nonzero(fixed)):
        work = terms[0][1].createVecLeft()
        diagonals = np.array([matrix.getDiagonal(work).array_r.copy() for _, matrix in terms])
        # The new diagonal takes the sign and size of the old, so that a definite matrix stays so. As a power of
        # two, it gives the boundary values back exactly.
        means = np.sort(total(comm, theta @ diagonals[:, fixed].sum(axis=1)).real) / total(comm, fixed.sum())
        mean = means[len(means) // 2] or means[abs(means).argmax()] or 1.0
        scale = np.copysign(2.0 ** np.round(np.log2(abs(mean))), mean)
        work.array[:] = ~fixed
        for _, matrix in terms:
            matrix.diagonalScale(work, work)
        work.array[:] = scale * fixed
        identity = PETSc.Mat().createAIJ(terms[0][1].getSizes(), nnz=1, comm=comm)
        identity.setDiagonal(work)
        identity.assemble()
        work.destroy()
        terms = [*terms, (ONE, identity)]
        loads += [(h, scale * u) for h, u in values]
    return terms, [(g, b) for g, b in loads if total(comm, np.count_nonzero(b))]
