"""The user's choice of solver and PETSc options, and what a preconditioner is told of the unknowns."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse
from petsc4py import PETSc

from fem_rom.errors import FemRomError
from fem_rom.parameters.checks import checked_mapping
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.warn import warn

SOLVERS = ("auto", "direct", "iterative")


@dataclass(frozen=True, eq=False)
class Split:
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
class Layout:
    """What matrices do not show. The default is for one scalar field.

    Attributes:
        stand_in: Collectively gives this rank's rows of `P` at a point, of which the preconditioner is then made.
        is_nodal: Whether the unknowns are values of continuous fields, as algebraic multigrid assumes.
        dimension: That of the mesh, at most.
    """

    splits: tuple[Split, ...] = ()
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
    """One of `SOLVERS`; the settings for each kind; and the prefix under which PETSc's own database is read."""

    solver: str
    mumps: Mapping[str, Any]
    iterative: Mapping[str, Any]
    prefix: str
    layout: Layout

    @classmethod
    def checked(
        cls, solver: Any, petsc_options: Mapping[str, Any] | None, prefix: str, layout: Layout
    ) -> "SolverOptions":
        if not isinstance(solver, str) or solver not in SOLVERS:
            raise FemRomError(f"solver must be 'auto', 'direct' or 'iterative', not {solver!r:.60}.")
        mumps, iterative = {}, {}
        for key, value in checked_mapping("petsc_options", petsc_options).items():
            name = str(key).lstrip("-")
            if name.startswith("mat_mumps_"):
                mumps[name] = value
            elif name.startswith(("ksp_", "pc_", "mg_", "sub_", "fieldsplit_", "mat_superlu")):
                iterative[name] = value
            else:
                raise FemRomError(
                    f"Unknown PETSc option {key!r}. MUMPS's are named like 'mat_mumps_icntl_14', and a "
                    "preconditioner's like 'pc_type'."
                )
        return cls(solver, mumps, iterative, prefix, layout)

    def with_setting(self, name: str, value: Any) -> "SolverOptions":
        return replace(self, mumps={**self.mumps, name: value})

    def setting(self, name: str) -> str | None:
        """One for the iteration, from the user's options or else from PETSc's database."""
        database = PETSc.Options(self.prefix)
        value = self.iterative.get(name, database.getString(name) if database.hasName(name) else None)
        return None if value is None else str(value)

    @property
    def pc_type(self) -> str | None:
        return self.setting("pc_type")

    @contextlib.contextmanager
    def for_mumps(self) -> Iterator[None]:
        """Have MUMPS's settings in PETSc's database, and warn of any that were not read."""
        with self._in_database(self.mumps):
            yield
            for name in PETSc.Options(self.prefix).getAll():
                if name.startswith("mat_mumps") and not PETSc.Options().used(self.prefix + name):
                    warn(f"The PETSc option {name!r} has no effect: MUMPS's are named like 'mat_mumps_icntl_14'.")

    def for_iteration(self, defaults: Mapping[str, Any]) -> contextlib.AbstractContextManager[None]:
        """Have all settings in PETSc's database, and `defaults` where there is none."""
        database = PETSc.Options(self.prefix)
        lacking = {name: value for name, value in defaults.items() if not database.hasName(name)}
        return self._in_database({**lacking, **self.mumps, **self.iterative})

    @contextlib.contextmanager
    def _in_database(self, settings: Mapping[str, Any]) -> Iterator[None]:
        database = PETSc.Options(self.prefix)
        earlier = {name: database.getString(name) for name in settings if database.hasName(name)}
        for name, value in settings.items():
            database[name] = value
        try:
            yield
        finally:
            for name in settings:
                del database[name]
            for name, value in earlier.items():
                database[name] = value
