"""The affine decomposition of a parameterized linear system: Σ θ_q(mu) A_q x = Σ g_j(mu) b_j."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_rom.algebra.affine.conditions import EssentialConditions
from fem_rom.algebra.affine.earlier import EarlierModel, with_models_frozen
from fem_rom.algebra.affine.eim import EimApproximation
from fem_rom.algebra.affine.functionals import Functional
from fem_rom.algebra.affine.matrices import Matrices, rows_times, scalars
from fem_rom.algebra.affine.nullspace import NullSpace
from fem_rom.algebra.affine.options import SolverOptions
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import Expr
from fem_rom.parameters.features import narrow_features
from fem_rom.parameters.roots import points_on_roots
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, norms, on_first_rank, together, total


@dataclass(frozen=True, eq=False)
class AffineVector:
    """The affine decomposition Σ g_j(mu) b_j of a vector, with this rank's entries of the b_j as a (J, n) array."""

    coefficients: Coefficients
    rows: Array


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """The affine decomposition of a full-order model, which is all that solvers and reductions know of it.

    Attributes:
        theta, matrices: The θ_q and the A_q.
        notes: What a user of any model of this system should know.
        null: The null space of every A(mu), to which solutions are orthogonal.
        eim: How the system differs from the true problem, if its coefficients come from empirical interpolation.
        earlier: The models of earlier problems whose solutions it holds. Their coordinates are among its coefficients.
        tied: If unknowns are tied, flags this rank's slaves and masters, whose diagonal entries are not the forms' own.
        conditions: Any Dirichlet values and ties, if the system is that of a steady form with no interpolation.
    """

    box: Box
    unknowns: Unknowns
    theta: Coefficients
    matrices: Matrices
    load: AffineVector
    outputs: Mapping[str, Functional]
    options: SolverOptions
    notes: tuple[str, ...] = ()
    null: NullSpace | None = None
    eim: EimApproximation | None = None
    earlier: tuple[EarlierModel, ...] = ()
    tied: Array | None = None
    conditions: EssentialConditions | None = None

    @property
    def comm(self) -> Comm:
        return self.unknowns.comm

    @property
    def size(self) -> int:
        return self.unknowns.size

    def weights(self, points: Array) -> tuple[Array, Array]:
        """Evaluate θ and g at (P, s) points: shapes (P, q) and (P, J). Collective, so that all ranks fail together."""
        with together(self.comm):
            theta = scalars(self.theta(points), "A coefficient of the matrix")
            return theta, scalars(self.load.coefficients(points), "A coefficient of the load")

    def residual(self, point: Array, x: Array) -> Array:
        """Compute b - A x at one point, for (k, n) vectors. Collective."""
        theta, g = self.weights(point[None])
        return g @ self.load.rows - self.matrices.combined(theta[0], x)

    def features(self, box: Box, place: Callable[[Array], Array] = np.asarray) -> Array:
        """Find points of `box` on narrow features of θ and g. `place` carries points of `box` to the system's box.

        Collective.
        """
        system = self
        if self.earlier:
            theta, g = (with_models_frozen(own) for own in (self.theta, self.load.coefficients))
            system = replace(self, theta=theta, load=replace(self.load, coefficients=g))
        sources = [system.theta, system.load.coefficients]
        return narrow_features(
            lambda points: np.hstack(system.weights(place(points))), box, sources, may_thin=bool(self.eim)
        )

    def suspects(self, further: Sequence[Expr] = ()) -> Array:
        """Find points on all narrow features of the coefficients and any `further` ones. Collective.

        They come from a scan, and from the coefficients' roots.
        """
        if further:
            coefficients = Coefficients([*self.load.coefficients.expressions, *further], self.box)
            return replace(self, load=replace(self.load, coefficients=coefficients)).suspects()
        eim, expressions = self.eim, (*self.theta.expressions, *self.load.coefficients.expressions)
        coefficients, opaque = Coefficients(expressions, self.box), eim.coefficients if eim else ()
        on_roots = on_first_rank(self.comm, lambda: points_on_roots(coefficients, opaque))
        in_forms = [np.clip(eim.features, self.box.lower, self.box.upper)] if eim else []
        return np.vstack([self.features(self.box), on_roots, *in_forms])

    def balanced(self) -> "AffineSystem":
        """Scale the system's rows to one size, if its load lies in rows far larger than most. Collective.

        A penalty makes such rows, and a small relative residual then says nothing of the other rows.
        """
        theta, g = (abs(w).mean(axis=0) for w in self.weights(self.box.spread(9, np.random.default_rng(0))))
        sizes = theta @ np.array([abs(term).sum(axis=1) for term in self.matrices.rows])
        exponents = np.frexp(sizes)[1]
        scales = np.ldexp(1.0, int(total(self.comm, exponents.sum())) // self.size - exponents)
        load = g @ abs(self.load.rows)
        if norms(self.comm, load) <= 30 * norms(self.comm, scales * load):
            return self
        matrices = Matrices([rows_times(scales, term) for term in self.matrices.rows], self.comm)
        if eim := self.eim:
            true_residual = eim.residual
            eim = replace(eim, residual=lambda point, x: scales * true_residual(point, x))
        return replace(self, matrices=matrices, load=replace(self.load, rows=self.load.rows * scales), eim=eim)

    def without_quantities(self) -> "AffineSystem":
        """Return the same system with no outputs and no derived fields."""
        return replace(self, outputs={}, unknowns=replace(self.unknowns, derived=()))

    def restricted(self, box: Box) -> "AffineSystem":
        """Return the same system on a part of its box, sharing the matrices."""
        if box is self.box:
            return self
        outputs = {name: functional.on(box) for name, functional in self.outputs.items()}
        theta = Coefficients(self.theta.expressions, box)
        load = AffineVector(Coefficients(self.load.coefficients.expressions, box), self.load.rows)
        return replace(self, box=box, theta=theta, load=load, outputs=outputs)
