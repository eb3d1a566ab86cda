"""What an affine system keeps of its form as it was stated, before Dirichlet values and ties were built into it."""

from collections.abc import Sequence
from dataclasses import dataclass

import scipy.sparse

from fem_rom.parameters.expressions import Expr
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class EssentialConditions:
    """The conditions that solutions must meet. With them, the form is known for vectors that do not meet them too.

    Attributes:
        is_bound: Flags this rank's Dirichlet unknowns and slaves.
        values: The Dirichlet values, as (coefficient, vector) pairs.
        differences: For each coefficient, this rank's rows of the stated term less the system's. They have entries
            only at the boundary.
        filling, testing: If unknowns are tied, this rank's rows of the P and Pᴴ of ties.py.
    """

    is_bound: Array
    values: Sequence[tuple[Expr, Array]] = ()
    differences: Sequence[tuple[Expr, scipy.sparse.csr_array]] = ()
    filling: scipy.sparse.csr_array | None = None
    testing: scipy.sparse.csr_array | None = None
