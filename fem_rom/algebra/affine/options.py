"""The user's choice of solver and PETSc options, and what a preconditioner is told of the unknowns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import scipy.sparse

from fem_rom.errors import FemRomError
from fem_rom.parameters.checks import checked_mapping
from fem_rom.runtime.arrays import Array

SOLVERS = ("auto", "direct", "iterative")


@dataclass(frozen=True, eq=False)
class FieldSplit:
    """A block or a field, under the name that a field split has for it.

    Attributes:
        entries: Its unknowns among this rank's.
        block_size: How many of them in a row belong to one node.
        modes: Gives (k, entries) vectors that the matrix nearly takes to zero, if those are not the constants.
    """

    name: str
    entries: Array
    block_size: int = 1
    modes: Callable[[], Array] | None = None


@dataclass(frozen=True, eq=False)
class DofLayout:
    """What a preconditioner needs to know of the unknowns beyond the matrix. The default is one scalar field.

    Attributes:
        stand_in: Collectively gives this rank's rows of `P` at a point, of which the preconditioner is then made.
        is_nodal: Whether the unknowns are values of continuous fields, as algebraic multigrid assumes.
        dimension: An upper bound on the dimension of the mesh.
    """

    splits: tuple[FieldSplit, ...] = ()
    stand_in: Callable[[Array], scipy.sparse.csr_array] | None = None
    is_nodal: bool = True
    dimension: int = 3

    @property
    def components(self) -> int:
        return sum(split.block_size for split in self.splits) or 1

    @property
    def block_size(self) -> int:
        return self.splits[0].block_size if len(self.splits) == 1 else 1


@dataclass(frozen=True, eq=False)
class SolverOptions:
    """The user's choice of solver for a problem, with its PETSc options.

    Attributes:
        solver: One of `SOLVERS`.
        given: The user's `petsc_options`.
        prefix: The prefix under which PETSc's own database is read.
        needs_mumps: Whether the caller relies on exact solves, so that "auto" has no choice.
        is_jacobian: Whether the matrices are those of Newton's method, which asks for the sign of each determinant.
        counts_signs: Whether the caller asks for the number of negative pivots.
        reported: The options that a warning has named. Copies made by `replace` share it.
    """

    solver: str
    given: Mapping[str, Any]
    prefix: str
    layout: DofLayout
    needs_mumps: bool = False
    is_jacobian: bool = False
    counts_signs: bool = False
    reported: set[str] = field(default_factory=set)

    @classmethod
    def checked(
        cls, solver: Any, petsc_options: Mapping[str, Any] | None, prefix: str | None, layout: DofLayout
    ) -> "SolverOptions":
        if not isinstance(solver, str) or solver not in SOLVERS:
            raise FemRomError(f"solver must be 'auto', 'direct' or 'iterative', not {solver!r:.60}.")
        if not isinstance(prefix, str | None) or (prefix or "").startswith("-"):
            raise FemRomError(
                f"petsc_options_prefix must be a string that does not begin with '-', not {prefix!r:.60}."
            )
        given = {str(key).lstrip("-"): value for key, value in checked_mapping("petsc_options", petsc_options).items()}
        return cls(solver, given, prefix or "", layout)
