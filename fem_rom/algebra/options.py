"""The user's PETSc options."""

import contextlib
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from fem_rom.errors import FemRomError
from fem_rom.parameters.checks import checked_mapping
from fem_rom.runtime.warn import warn

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SolverOptions:
    """MUMPS's settings, and the prefix under which PETSc's own database is read."""

    mumps: Mapping[str, Any]
    prefix: str

    @classmethod
    def checked(cls, petsc_options: Mapping[str, Any] | None, prefix: str) -> "SolverOptions":
        """Options that choose a solver are dropped: it is always MUMPS."""
        mumps = {}
        for key, value in checked_mapping("petsc_options", petsc_options).items():
            name = str(key).lstrip("-")
            if name.startswith("mat_mumps_"):
                mumps[name] = value
            elif name.startswith(("ksp_", "pc_", "mg_", "sub_", "fieldsplit_", "mat_superlu")):
                logger.info("PETSc option %s is not used: the solver is MUMPS", name)
            else:
                raise FemRomError(f"Unknown PETSc option {key!r}. MUMPS's are named like 'mat_mumps_icntl_14'.")
        return cls(mumps, prefix)

    def with_setting(self, name: str, value: Any) -> "SolverOptions":
        return SolverOptions({**self.mumps, name: value}, self.prefix)

    @contextlib.contextmanager
    def in_database(self) -> Iterator[None]:
        """Have the settings in PETSc's database while MUMPS is set up, and warn of any that it did not read."""
        database = PETSc.Options(self.prefix)
        earlier = {name: database.getString(name) for name in self.mumps if database.hasName(name)}
        for name, value in self.mumps.items():
            database[name] = value
        try:
            yield
            for name in database.getAll():
                if name.startswith("mat_mumps") and not PETSc.Options().used(self.prefix + name):
                    warn(f"The PETSc option {name!r} has no effect: MUMPS's are named like 'mat_mumps_icntl_14'.")
        finally:
            for name in self.mumps:
                del database[name]
            for name, value in earlier.items():
                database[name] = value
