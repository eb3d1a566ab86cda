"""The affine decomposition of a Hermitian eigenproblem: Σ θ_q(mu) A_q x = λ Σ θ_p(mu) M_p x."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import scipy.sparse

from fem_rom.algebra.affine.matrices import SCALAR, Matrices, transposed_rows
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.errors import FemRomError
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ZERO, Expr, apply
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, total

type Terms = Sequence[tuple[Expr, scipy.sparse.csr_array]]

_SKEW = 1e-11  # the share of a row's size by which rounding may spoil its symmetry
_NULL = 1e-10  # the same for a row's product with a null vector
_TESTED = 12  # points of the box


@dataclass(frozen=True)
class Wanted:
    """The `count` lowest eigenvalues over `above`; or of all, if that is None."""

    count: int
    above: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class AffinePencil(AffineSystem):
    """An affine system with no load, whose first `split` terms sum to A, and the others to M. It is collective.

    Each term is Hermitian and each coefficient real. A has Dirichlet rows on its diagonal, and M has none, so those
    unknowns have infinite eigenvalues.

    Attributes:
        exact_at: Gives the pencil that holds at one point, with no coefficient interpolated or reduced.
    """

    split: int
    wanted: Wanted
    exact_at: Callable[[Array], "AffinePencil"] = field(repr=False)

    @classmethod
    def of(
        cls, stiffness: AffineSystem, mass: Terms, points: Array, wanted: Wanted, exact_at: Callable[[Array], Self]
    ) -> Self:
        """Join the system of A and the terms of M. Raise unless both are Hermitian at the `points`."""
        comm, box = stiffness.comm, stiffness.box
        if not (mass := [(coefficient, rows) for coefficient, rows in mass if total(comm, rows.count_nonzero())]):
            raise FemRomError("m is zero on all unknowns that no Dirichlet condition holds, so there are no modes.")
        of_mass = replace(
            stiffness, theta=Coefficients([c for c, _ in mass], box), matrices=Matrices([m for _, m in mass], comm)
        )
        a, m = list(_hermitian_terms(stiffness, points, "a")), list(_hermitian_terms(of_mass, points, "m"))
        coefficients, rows = zip(*a, *m, strict=True)
        options = replace(stiffness.options, needs_mumps=True, counts_signs=True)
        joined = replace(
            stiffness, theta=Coefficients(coefficients, box), matrices=Matrices(rows, comm), options=options
        )
        return cls(**vars(joined), split=len(a), wanted=wanted, exact_at=exact_at)

    def coefficients(self, points: Array) -> Array:
        """Return the (P, q) real coefficients at (P, s) points."""
        return self.weights(points)[0].real

    def shifted(self, theta: Array, shifts: Array | float) -> Array:
        """Return the weights of the terms in A - λ M, for (..., q) coefficients and a λ for each row of them."""
        return theta * np.where(np.arange(theta.shape[-1]) < self.split, 1, -np.asarray(shifts)[..., None])

    def of_stiffness(self, theta: Array) -> Array:
        """Return the weights of the terms in A."""
        return self.shifted(theta, 0.0)

    def of_mass(self, theta: Array) -> Array:
        """Return the weights of the terms in M."""
        return theta - self.of_stiffness(theta)

    def require_massless(self, vectors: Array, points: Array) -> None:
        """Raise unless M takes the (k, n) vectors of `nullspace` to zero at the points."""
        for weights in self.of_mass(self.coefficients(points)) if len(vectors) else ():
            sizes = norms(self.comm, np.array([abs(weights) @ self.matrices.absolute_products(z) for z in vectors]))
            if (norms(self.comm, self.matrices.combined(weights, vectors)) > _NULL * sizes).any():
                raise FemRomError(
                    "In an eigenproblem, nullspace is for vectors that both a and m take to zero, as a constant "
                    "pressure is. Rigid motions have mass, and are modes with the eigenvalue 0: leave nullspace out, "
                    "and pass above=0 if you do not want them."
                )


def tested_points(system: AffineSystem) -> Array:
    """Return the points at which a property of the whole box is tested."""
    return system.box.spread(_TESTED, np.random.default_rng(0))


def _hermitian_terms(system: AffineSystem, points: Array, what: str) -> Iterator[tuple[Expr, scipy.sparse.csr_array]]:
    """Yield Hermitian terms with real coefficients that have the system's sum: θ T is Re θ H(T) + Im θ H(i T)."""
    matrices, expressions = system.matrices, system.theta.expressions
    if not (all(matrices.symmetric) and all(matrices.real) and all(theta.is_real for theta in expressions)):
        _require_hermitian(system, points, what)
    merged: dict[Expr, scipy.sparse.csr_array] = {}
    for q, (theta, rows) in enumerate(zip(expressions, matrices.rows, strict=True)):
        parts = [(apply("real", theta), rows)] if SCALAR.kind == "c" else [(theta, rows)]
        parts += [(apply("imag", theta), 1j * rows)] if SCALAR.kind == "c" else []
        for i, (coefficient, part) in enumerate(pair for pair in parts if pair[0] != ZERO):
            if i or coefficient != theta or not (matrices.symmetric[q] and matrices.real[q]):
                part = (part + transposed_rows(part, system.comm).conj()) / 2
            merged[coefficient] = merged[coefficient] + part if coefficient in merged else part
    yield from ((coefficient, rows) for coefficient, rows in merged.items() if total(system.comm, rows.nnz))


def _require_hermitian(system: AffineSystem, points: Array, what: str) -> None:
    matrices = system.matrices
    probe = np.random.default_rng(system.comm.rank).uniform(1, 2, (1, matrices.local_size))
    sizes = np.array([abs(rows).sum(axis=1) for rows in matrices.rows])
    plain, transposed = (
        np.vstack([matrices.apply(q, probe, transpose=flag) for q in range(len(matrices))]) for flag in (False, True)
    )
    for point, theta in zip(points, system.weights(points)[0], strict=True):
        skew = theta @ plain - (theta @ transposed).conj()
        if total(system.comm, np.count_nonzero(abs(skew) > _SKEW * (abs(theta) @ sizes))):
            kind, where = "Hermitian" if SCALAR.kind == "c" else "symmetric", system.box.describe(point)
            raise FemRomError(
                f"{what} is not {kind}{where and ' at '}{where}, so its eigenvalues need not be real, and EigenProblem "
                "cannot take it. With damping, convection or absorbing walls, find the resonances from the frequency "
                "response: state a - omega**2 * m with a load as a Problem, in which omega is a Parameter. If two "
                "equations differ only by a sign or a factor, scale one of them so that the form is symmetric."
            )
