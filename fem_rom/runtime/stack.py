"""Checks that the libraries underneath are there and suitable, with the way to get them."""

import importlib

from fem_rom.errors import MissingLibraryError

_REMEDY = (
    "On Linux x86-64, install fem_rom with its 'fenicsx' extra: pip install '.[fenicsx]' in its folder "
    "('.[fenicsx-complex]' for complex numbers). Elsewhere, install it into an environment that has DOLFINx "
    "0.11 and MUMPS, such as conda-forge's fenics-dolfinx or the image dolfinx/dolfinx:v0.11.0. "
    "Saved models need neither."
)


def require(package: str, purpose: str) -> None:
    """Import `package`, after mpi4py: the DOLFINx wheels find libmpi only in that order."""
    try:
        importlib.import_module("mpi4py.MPI")
        importlib.import_module(package)
    except (ImportError, RuntimeError) as error:
        raise MissingLibraryError(f"{purpose}, which cannot be imported ({error}). {_REMEDY}") from error


def check_dolfinx(version: str) -> None:
    if version.split(".")[:2] != ["0", "11"]:
        raise MissingLibraryError(f"fem_rom supports DOLFINx 0.11, and this is DOLFINx {version}. {_REMEDY}")


def check_mumps(present: bool) -> None:
    if not present:
        raise MissingLibraryError(f"This PETSc was built without MUMPS (--download-mumps adds it). {_REMEDY}")
