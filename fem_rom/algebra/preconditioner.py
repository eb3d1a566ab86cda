"""A PETSc preconditioner: the user's, or GAMG on each field."""

import contextlib
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.matrices import SCALAR, petsc_matrix
from fem_rom.algebra.operator import Operator
from fem_rom.algebra.options import SolverOptions, Split
from fem_rom.errors import IterationError
from fem_rom.model.orthonormal import new_directions
from fem_rom.runtime.parallel import total


class Preconditioner:
    """Each set-up makes it anew, since aggregates that suit one set of materials may not suit another."""

    def __init__(self, system: Assembled, options: SolverOptions) -> None:
        self._system, self._comm, self._options, self._layout = system, system.comm, options, options.layout
        self.pc = PETSc.PC()
        self._name = options.pc_type or ("fieldsplit" if len(self._layout.splits) > 1 else "gamg")
        self._is_multigrid = options.pc_type in (None, "gamg")

    def __str__(self) -> str:
        return "GAMG multigrid" if self._name == "gamg" else f"the preconditioner {self._name!r}"

    def destroy(self) -> None:
        self.pc.destroy()

    def in_database(self) -> contextlib.AbstractContextManager[None]:
        defaults: dict[str, Any] = {"pc_type": self._name}
        if self._is_multigrid and self._name == "fieldsplit":
            defaults["pc_fieldsplit_type"] = "additive"
            defaults |= {f"fieldsplit_{split.name}_pc_type": "gamg" for split in self._layout.splits}
        return self._options.for_iteration(defaults)

    def set_up(self, matrix: PETSc.Mat, operator: Operator, is_symmetric: bool) -> None:
        """Collective. The options must be `in_database`."""
        layout, comm = self._layout, self._comm
        self.destroy()
        with contextlib.ExitStack() as stack:

            def temporary[T: PETSc.Object](item: T) -> T:
                stack.callback(item.destroy)
                return item

            basis, rows = matrix, operator.rows
            if layout.stand_in:
                rows = layout.stand_in(operator.point)
                if null := self._system.null:
                    rows = rows + null.springs(abs(rows).sum(axis=1), rows.diagonal(null.start), rows.shape)
                basis = temporary(petsc_matrix(rows, comm, block_size=layout.block_size))
            elif is_symmetric:
                matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._require_diagonal(rows, operator)
            self.pc = PETSc.PC().create(comm)
            self.pc.setOptionsPrefix(self._options.prefix)
            self.pc.setOperators(matrix, basis)
            self.pc.setType(self._name)
            for split in layout.splits:
                space = split.modes and temporary(self._near_null_space(split))
                if len(layout.splits) == 1:
                    if space:
                        basis.setNearNullSpace(space)
                    continue
                indices = (self._system.matrices.start + split.entries).astype(PETSc.IntType)
                entries = temporary(PETSc.IS().createGeneral(indices, comm))
                entries.setBlockSize(split.block_size)
                if space:
                    entries.compose("nearnullspace", space)
                self.pc.setFieldSplitIS((split.name, entries))
            self.pc.setFromOptions()
            self.pc.setUp()

    def _require_diagonal(self, rows: scipy.sparse.csr_array, operator: Operator) -> None:
        """GAMG divides by it, and crashes on a block that has none. Collective."""
        zeros = total(self._comm, np.count_nonzero(rows.diagonal(self._system.matrices.start) == 0))
        if zeros and self._is_multigrid:
            raise IterationError(
                f"Multigrid cannot be set up at {operator.place}: the diagonal has {zeros:,} zero(s)",
                "For a saddle point use solver='direct', or give a P with a mass matrix there, or a Schur split.",
            )

    def _near_null_space(self, split: Split) -> PETSc.NullSpace:
        assert split.modes
        modes = split.modes().astype(SCALAR)
        vectors = []
        for mode in new_directions(modes[:0], modes, self._comm, 1e-8):
            vectors.append(PETSc.Vec().createMPI((len(mode), None), split.block_size, self._comm))
            vectors[-1].array[:] = mode
        space = PETSc.NullSpace().create(vectors=vectors, comm=self._comm)
        for vector in vectors:
            vector.destroy()
        return space
