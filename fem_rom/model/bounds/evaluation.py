"""The bounds at one point.

Let x be the full-order solution, x̃ the mended reduced one, r = b - A x̃, and ‖v‖² = Re a(v, v). With the coercivity
constant α, and the dual norm ‖·‖' of the same anchor,

    ‖x - x̃‖ ≤ Δ = ‖r‖' / √α.

A linear output wᴴx has the error pᴴr + (w - Aᴴp)ᴴ(x - x̃) for any p, which is at most |pᴴr| + Δ ‖w - Aᴴp‖' / √α. Here p
solves the dual problem on the model's own basis. Where the output is the load of a symmetric problem, that gives Δ².
"""

import functools
import math
from collections.abc import Iterator

import numpy as np

from fem_rom.model.bounds.certificate import PieceCertificate
from fem_rom.model.bounds.coercivity import contrasts
from fem_rom.model.bounds.residuals import Weights
from fem_rom.model.bounds.rounding import PIVOT_ERROR, PRODUCT_ERROR
from fem_rom.runtime.arrays import Array, positive

type Combination = tuple[Array, Array]
"""The (M,) weights of the vectors W, and the magnitudes from which those were computed."""


class PointBounds:
    """The bounds for the reduced solution with the (r,) coordinates `y`, at one point of a piece.

    A bound is infinite if no positive coercivity constant follows there from what the build has proven.
    """

    def __init__(self, piece: PieceCertificate, point: Array, y: Array) -> None:
        self._piece, self._residuals, self._point = piece, piece.residuals, point
        theta, g, h = (own.functions.at(point) for own in (piece.theta, piece.g, piece.h))
        d, given = np.append(h, y) @ piece.residuals.mending, np.append(piece.h.sizes(h), abs(y))
        y_sizes = np.append(abs(y), given @ abs(piece.residuals.mending))
        # What is left unmended counts as rounding of the solution, and makes the allowance for that larger.
        unmended = given @ piece.residuals.unmended
        y_sizes *= 1 + (unmended and unmended / PRODUCT_ERROR / positive(np.linalg.norm(y_sizes)))
        self._at = Weights(theta, g, np.append(y, d))
        self._sizes = Weights(piece.theta.sizes(theta), piece.g.sizes(g), y_sizes)
        self._residual = self._residuals.primal(self._at), abs(self._residuals.primal(self._sizes))

    def energy(self) -> float:
        """Return the bound on the error in the energy norm."""
        if not self._alpha > 0:
            return math.inf
        delta = self._dual_norm(self._residual)
        if not self._residuals.mending.size:
            return delta
        # The error is x - x̃ plus the mending w, and its square has these three parts.
        own = self._residuals.energy_of_mending(self._at, self._sizes)
        return math.sqrt(delta**2 + delta * self._dual_norm(self._of_mending()) + own)

    def output(self, name: str) -> float:
        """Return the bound on the absolute error of an output."""
        if not self._alpha > 0:
            return math.inf
        delta, terms, y = self._dual_norm(self._residual), self._piece.outputs[name], self._at.y
        as_given = np.where(np.arange(len(y)) < self._residuals.rank, y, 0)
        known = mended = sum(term.value(y, self._point) - term.value(as_given, self._point) for term in terms)
        size = dual_size = rest = 0.0
        for is_conjugated, functional, p, dual_residual in self._dual_problems(name):
            correction = np.vdot(p, self._residuals.tested @ self._residual[0])
            known += correction.conjugate() if is_conjugated else correction
            size, dual_size = size + self._dual_norm(functional), dual_size + self._dual_norm(dual_residual)
        for term in terms:
            g = term.coefficients.functions.at(self._point)
            curvature = (abs(g) + term.coefficients.errors) @ term.curvatures
            rest += curvature and curvature * self._piece.to_first[self._anchor] * delta**2 / self._alpha
            rest += term.rounding(g, self._sizes.y)
        rounding = self._dual_norm((0 * self._residual[0], self._residual[1]))
        return float(rest + min(abs(known) + dual_size * delta + size * rounding, abs(mended) + size * delta))

    def combinations(self) -> Iterator[Combination]:
        """Yield all combinations whose dual norms the bounds take."""
        yield from (self._residual, self._of_mending())
        for name in self._piece.outputs:
            for _, functional, _, dual_residual in self._dual_problems(name):
                yield from (functional, dual_residual)

    def _of_mending(self) -> Combination:
        return self._residuals.of_mending(self._at), abs(self._residuals.of_mending(self._sizes))

    def _dual_problems(self, name: str) -> Iterator[tuple[bool, Combination, Array, Combination]]:
        """Yield, for an output's derivatives by x and by its conjugate: which it is, w, p, and w - Aᴴp."""
        shape = 2, self._residuals.count
        values, sizes = np.zeros(shape, complex), np.zeros(shape)
        for term in self._piece.outputs[name]:
            g = term.coefficients.functions.at(self._point)
            term.add_derivative(g, self._at.y, values)
            term.add_derivative(term.coefficients.sizes(g), self._sizes.y, sizes)
        for flag, (w, w_sizes) in enumerate(zip(values if values.imag.any() else values.real, sizes, strict=True)):
            if w_sizes.any():
                p = self._residuals.dual_solution(self._at.theta, w)
                image, image_sizes = self._residuals.dual(self._at, self._sizes, p)
                yield bool(flag), (w, w_sizes), p, (w - image, w_sizes + image_sizes)

    @functools.cached_property
    def _anchor(self) -> int:
        if len(self._piece.norms) == 1:
            return 0
        t, anchors = self._piece.cone.weights(self._at.theta), np.array([norm.anchor for norm in self._piece.norms])
        return int(contrasts(self._piece.energies, t[None], anchors).argmin())

    @functools.cached_property
    def _alpha(self) -> float:
        cone, norm, theta = self._piece.cone, self._piece.norms[self._anchor], self._at.theta
        sizes = self._piece.theta.sizes(theta, PIVOT_ERROR)
        return cone.coercivity(cone.weights(theta), sizes, norm.anchor, norm.term_sizes)

    def _dual_norm(self, combination: Combination) -> float:
        """Return an upper bound on the norm that is dual to the energy norm at the point itself."""
        return self._piece.norms[self._anchor](*combination) / math.sqrt(self._alpha)
