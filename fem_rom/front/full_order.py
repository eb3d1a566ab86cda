"""What `Problem` and `System` have in common."""

from typing import TYPE_CHECKING

from fem_rom.errors import FemRomError
from fem_rom.parameters.box import Point
from fem_rom.runtime.arrays import Array

if TYPE_CHECKING:  # importing it needs PETSc, and a model works without
    from fem_rom.algebra.assembled import Assembled
    from fem_rom.algebra.direct import DirectSolver


class FullOrder:
    """A front for an assembled system: what is reduced, and what a model is checked against."""

    def __init__(self, solver: "DirectSolver") -> None:
        self._direct_solver = solver

    def solve(self, mu: Point) -> Array:
        """The full-order solution at one point, by MUMPS: this rank's owned unknowns. Collective.

        The factorization is kept, so that the next call reuses its analysis.
        """
        return self._direct_solver(mu)


def assembled(problem: FullOrder) -> "Assembled":
    """The value behind a `Problem` or a `System`."""
    if not isinstance(problem, FullOrder):
        raise FemRomError(f"Expected a Problem or a System, not {type(problem).__name__}.")
    # An attribute would be public, and could clash with those of a user's subclass.
    return problem._direct_solver.system  # noqa: SLF001
