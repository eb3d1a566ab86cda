"""`System`: the full-order model for users who bring their own matrices."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from fem_rom.algebra.affine.functionals import LINEAR
from fem_rom.algebra.affine.options import SolverOptions
from fem_rom.algebra.direct import DirectSolver
from fem_rom.algebra.inputs import assemble, layout_of, null_vectors
from fem_rom.algebra.singular import with_null_space
from fem_rom.api.full_order import FullOrderModel, ProblemBase, full_order_model
from fem_rom.model.labels import Labels
from fem_rom.parameters.box import Box
from fem_rom.parameters.checks import checked_mapping


class System(ProblemBase):
    """A parameterized linear system, without a mesh.

    Args:
        terms: (coefficient, matrix) pairs, of SciPy or PETSc matrices. The matrices are copied.
        rhs: A vector, or (coefficient, vector) pairs.
        parameters: Maps each name to its (lower, upper).
        outputs: Maps names to vectors l, or to (coefficient, vector) pairs. The output is l · x.
        nullspace: Vectors that every A(mu) takes to zero. The solution is orthogonal to them.
        solver: "direct" is MUMPS, and "iterative" CG or GMRES with a PETSc preconditioner: by default GAMG, which gets
            the block size and the near null space of a PETSc matrix. "auto" takes the cheaper of those that suit.
        petsc_options: As for DOLFINx's `LinearProblem`. One that has no effect is named in a warning.
        petsc_options_prefix: The prefix under which PETSc's own options database is read.
        comm: The ranks that share the rows of SciPy matrices, each of which passes them whole. The default
            is MPI.COMM_WORLD. PETSc matrices keep their distribution.
        units, description: As for `Problem`.

    Construction and `solve` are collective.
    """

    def __init__(
        self,
        terms: Sequence[tuple[Any, Any]],
        rhs: Any,
        *,
        parameters: Mapping[str, tuple[float, float]],
        outputs: Mapping[str, Any] | None = None,
        nullspace: Sequence[Any] | None = None,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fem_rom_",
        comm: Any = None,
        units: Mapping[str, str] | None = None,
        description: str = "",
    ) -> None:
        box = Box(parameters)
        options = SolverOptions.checked(solver, petsc_options, petsc_options_prefix, layout_of(terms))
        linear = {name: {LINEAR: entries} for name, entries in checked_mapping("outputs", outputs).items()}
        labels = Labels.checked(units, description, dict.fromkeys(box.names), linear)
        system = assemble(terms, rhs, linear, box, options, comm)
        if nullspace is not None:
            system = with_null_space(system, null_vectors(nullspace, system))
        super().__init__(DirectSolver(system), labels)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's (lower, upper), in order."""
        return dict(full_order_model(self).box.ranges)

    # Unlike plain properties, these two leave a subclass free to assign them.
    @functools.cached_property
    def size(self) -> int:
        """The number of unknowns, on all ranks together."""
        return full_order_model(self).unknowns.size

    @functools.cached_property
    def comm(self) -> Any:
        """The ranks that share the rows."""
        return full_order_model(self).unknowns.comm


def system_for(source: FullOrderModel, labels: Labels | None = None) -> System:
    """Wrap an existing full-order model in a `System`."""
    system = System.__new__(System)
    ProblemBase.__init__(system, source, labels)
    return system
