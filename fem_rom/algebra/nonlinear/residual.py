"""A discretized nonlinear problem F(x; mu) = 0, as solvers and reductors see it.

Vectors are this rank's entries. They are real on either build of PETSc.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import scipy.sparse

from fem_rom.algebra.affine.earlier import EarlierModel
from fem_rom.algebra.affine.eim import EimApproximation
from fem_rom.algebra.affine.nullspace import NullSpace
from fem_rom.algebra.affine.options import SolverOptions
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.ties import Ties
from fem_rom.model.systems.nonlinear.integrand import Integrand
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm


class Residual(Protocol):
    """The user's own discrete equations. The methods are collective.

    Attributes:
        fixed: Flags the Dirichlet unknowns.
        ramp: The axis of the parameter that loads the problem, if there is one.
    """

    box: Box
    unknowns: Unknowns
    options: SolverOptions
    fixed: Array
    null: NullSpace | None
    ties: Ties | None
    first_guess: Array
    ramp: int | None

    def __call__(self, point: Array, x: Array) -> Array:
        """Assemble the form, with no condition built in."""

    def jacobians(self, point: Array, x: Array) -> Iterator[scipy.sparse.csr_array]:
        """Assemble the form's derivative; and then any stand-in of the user's, in case the derivative is of no use."""

    def boundary_values(self, point: Array) -> Array:
        """Return the vector that has the Dirichlet values, and is zero elsewhere."""


@dataclass(frozen=True, eq=False)
class PooledIntegral:
    """An integral with its pool: the N quadrature points on this rank from which a cubature may choose.

    On a small mesh the pool has all quadrature points, and on a large one an even share of them.

    Attributes:
        weights: (N,). With them the pools of all ranks integrate about as well as a random sample does.
        data: (D, N), what the integrand reads besides the solution and the parameters.
        tabulate: Takes (k, n) vectors, and the numbers of M points or None for all. Returns the vectors' (k, M, K)
            operands, and their (k, M, F) factors of the fluxes when they are test functions. It is collective.
        share: That of all quadrature points which the pools have.
    """

    integrand: Integrand
    weights: Array
    data: Array
    tabulate: Callable[[Array, Array | None], tuple[Array, Array]]
    share: float = 1.0


@dataclass(frozen=True, eq=False)
class NonlinearFunctional:
    """The part of an output that is no polynomial of degree 2. `share` gives this rank's share of it at (mu, x)."""

    integrals: Sequence[PooledIntegral]
    share: Callable[[Array, Array], float]


@dataclass(frozen=True, eq=False)
class NonlinearDecomposition:
    """A residual as F(x; mu) = A(mu) x - b(mu) + N(x; mu), with an affine decomposition of A and b.

    Attributes:
        system: A and b, with the Dirichlet values lifted; and the polynomial parts of the outputs.
        integrals: Those of which N is the sum.
    """

    residual: Residual
    system: AffineSystem
    integrals: Sequence[PooledIntegral]
    functionals: Mapping[str, NonlinearFunctional]

    def without_quantities(self) -> "NonlinearDecomposition":
        """Return the same problem with no outputs and no derived fields."""
        return replace(self, system=self.system.without_quantities(), functionals={})

    @property
    def comm(self) -> Comm:
        return self.system.comm

    @property
    def earlier(self) -> tuple[EarlierModel, ...]:
        return self.system.earlier

    @property
    def eim(self) -> EimApproximation | None:
        return self.system.eim
