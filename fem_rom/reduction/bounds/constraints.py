"""The proof of coercivity: which combinations of the Hermitian parts are semidefinite.

Each part is first tried by itself. Often all are semidefinite, and the min-theta bound is sharp. If not, each part is
bounded above and below, and constraints are added at the points where the lower bound is furthest below an upper one.
That is the successive constraint method (Huynh, Rozza, Sen and Patera, C. R. Acad. Sci. Paris 345, 2007), with each
eigenvalue replaced by a number that a factorization proves. See `model/bounds/coercivity.py` for their use.
"""

import contextlib
import logging
from collections.abc import Iterator

import numpy as np

from fem_rom.algebra.affine.matrices import Rows, multiply_rows, scalars
from fem_rom.algebra.eigen.definite import Prover
from fem_rom.algebra.eigen.energy import EnergyForm
from fem_rom.model.bounds.coercivity import ProvenCone
from fem_rom.model.bounds.rounding import PIVOT_ERROR
from fem_rom.reduction import tuning
from fem_rom.reduction.bounds.anchors import Anchor, anchor_at
from fem_rom.reduction.bounds.premises import coercive_factors
from fem_rom.runtime.arrays import Array, positive
from fem_rom.runtime.parallel import joined, together, total

logger = logging.getLogger(__name__)


class ConstraintSet:
    """The Hermitian parts H_j of a form, and what has been proven of them. Collective.

    Attributes:
        cone: The proven directions so far.
        first: The first anchor, which is the `middle` of the box. Its factors last as long as `resources`.
    """

    def __init__(self, form: EnergyForm, prover: Prover, middle: Array, resources: contextlib.ExitStack) -> None:
        self._form, self._prover, self._matrices = form, prover, list[Rows]()
        columns, self._is_semidefinite = [], list[bool]()
        for q, factor, part in self._hermitian_parts():
            slack = PIVOT_ERROR * form.term_sizes[q]
            sign = next((sign for sign in (1, -1) if prover.is_semidefinite(sign * part, slack)), 0)
            self._matrices.append((sign or 1) * part)
            self._is_semidefinite.append(bool(sign))
            columns.append(np.conj((sign or 1) * factor) * np.eye(len(form.terms))[q])
        self.cone = ProvenCone(np.reshape(columns, (len(columns), len(form.terms))).T, np.zeros((0, len(columns))))
        self.first = resources.enter_context(self.anchor(middle))
        self._energies = self._of_single_unknowns()
        if not all(self._is_semidefinite) or (self.first.weights < 0).any():
            self._bound_each_part()

    def _hermitian_parts(self) -> Iterator[tuple[int, complex, Rows]]:
        """Yield the parts that count, each with the number of its term and the factor on that."""
        form = self._form
        for q, rows in enumerate(form.restricted_terms):
            is_symmetric = form.is_hermitian(q) and not np.iscomplexobj(rows.data)
            for factor, part in [(1, rows)] if is_symmetric else form.hermitian_parts(rows):
                has_no_weight = factor != 1 and form.theta.expressions[q].is_real
                if not has_no_weight and not form.is_rounding(part, form.term_sizes[q]):
                    yield q, factor, part

    def weights(self, points: Array) -> Array:
        """Return the (P, p) weights of the parts at (P, s) points."""
        with together(self._form.comm):
            theta = scalars(self._form.theta(points), "A coefficient of the matrix")
        return self.cone.weights(theta)

    def _matrix(self, t: Array) -> Rows:
        nothing = self._prover.diagonal_matrix(np.zeros(len(self._form.is_kept)))
        return sum((weight * part for weight, part in zip(t, self._matrices, strict=True)), nothing)

    @property
    def energies(self) -> Array:
        """The (k, p) energies of test vectors, for `contrasts`. For the min-theta bound the axes stand in for them."""
        return self._energies if len(self.cone.directions) else np.eye(len(self._matrices))

    def anchor(self, point: Array) -> contextlib.AbstractContextManager[Anchor]:
        """Factorize the Hermitian part at a point, as an anchor."""
        t = self.weights(point[None])[0]
        return anchor_at(point, t, self._matrix(t), self._form, self._prover)

    def _of_single_unknowns(self) -> Array:
        """Return the energies of the unit vectors in which each part has its least and its largest share."""
        diagonals = np.array([part.diagonal(self._form.terms.start).real for part in self._matrices])
        shares = (diagonals / self.first.diagonal)[:, self._form.is_kept]
        chosen = np.append(shares.argmin(axis=1), shares.argmax(axis=1)) if shares.size else np.zeros(0, int)
        return joined(self._form.comm, shares[:, chosen].T)

    def _add_test_vectors(self, vectors: Array) -> None:
        comm = self._form.comm
        energies = total(
            comm, [(vectors.conj() * multiply_rows(part, vectors, comm)).real.sum(axis=1) for part in self._matrices]
        )
        self._energies = np.vstack([self._energies, np.transpose(energies)])

    def _add_direction(self, weights: Array, multiple: float, of: Array) -> None:
        """Note that H(weights) ⪯ multiple × H(of), unless no such multiple was found."""
        if np.isfinite(multiple):
            self.cone = ProvenCone(self.cone.parts, np.vstack([self.cone.directions, of - weights / multiple]))

    def _bound_each_part(self) -> None:
        axes = np.eye(len(self._matrices))
        self.cone = ProvenCone(self.cone.parts, np.vstack([axes[self._is_semidefinite], self.first.weights]))
        for axis, part, is_semidefinite in zip(axes, self._matrices, self._is_semidefinite, strict=True):
            (least, most), vectors = self.first.factors.extremes(part)
            self._add_test_vectors(vectors)
            for sign, value in [(1, most), (-1, -least)][: 1 if is_semidefinite else 2]:
                estimate = max(value, tuning.NEGLIGIBLE * max(most, -least))
                multiple = self._prover.multiple_above(sign * part, self.first.factors.rows, estimate)
                self._add_direction(sign * axis, multiple, self.first.weights)

    def _sharpness(self, lower: Array, t: Array, anchor: Array) -> Array:
        """Divide the lower bounds at (P, p) weights by the least Rayleigh quotients. One below zero comes first."""
        upper = (t @ self._energies.T / positive(self._energies @ anchor)).min(axis=1)
        return np.where(upper > 0, lower / np.maximum(upper, 1e-150), -np.inf)

    def _lower_bound(self, t: Array, anchor: Array) -> float:
        """Return the lower bound, or 0 where the min-theta bound does not apply."""
        alpha = self.cone.lower_bound(t, anchor, self.first.term_sizes)[0]
        return alpha if len(self.cone.directions) or (t >= 0).all() else 0.0

    def sharpen(self, points: Array, anchor: Array) -> Array:
        """Add constraints until the lower bound for an anchor's weights is sharp at (P, s) points.

        Returns the points from the least sharp on. Raises if the problem is not coercive at one.
        """
        t = self.weights(points)
        lower = np.array([self._lower_bound(own, anchor) for own in t])
        is_stale, is_open = np.zeros(len(t), bool), np.ones(len(t), bool)
        while True:
            sharpness = np.where(is_open, self._sharpness(lower, t, anchor), np.inf)
            goal = tuning.SHARP if len(self.cone.directions) < tuning.MOST_CONSTRAINTS else tuning.SHARP**4
            if sharpness[worst := int(sharpness.argmin())] >= goal:
                return points[np.argsort(sharpness)]
            if is_stale[worst]:  # a lower bound only rises, so the others can wait
                lower[worst], is_stale[worst] = self._lower_bound(t[worst], anchor), False
            else:
                is_stale[:], is_open[worst] = True, False
                self._examine(points[worst], t[worst], anchor, goal)

    def _examine(self, point: Array, t: Array, anchor: Array, goal: float) -> None:
        """Find the coercivity constant at a point, and make it a constraint if the lower bound is far below it."""
        at_anchor = self._matrix(anchor)
        with coercive_factors(self._matrix(t), point, self._form, self._prover) as factors:
            (_, inverse), vectors = factors.extremes(at_anchor)
        self._add_test_vectors(vectors)
        logger.debug("The coercivity constant at %s is %.2g", self._form.system.box.describe(point), 1 / inverse)
        if self._lower_bound(t, anchor) * inverse < goal and not len(self.cone.directions):
            self._bound_each_part()
        if self._lower_bound(t, anchor) * inverse < goal:
            self._add_direction(anchor, self._prover.multiple_above(at_anchor, factors.rows, inverse), t)
