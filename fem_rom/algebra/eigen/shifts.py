"""The choice of the shift s, for which A - s M is factorized to find the eigenvalues just over it."""

import functools
from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.algebra.eigen.inertia import is_semidefinite, negative_count
from fem_rom.algebra.eigen.pencil import AffinePencil
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.errors import FemRomError, SingularError
from fem_rom.runtime.arrays import Array, positive
from fem_rom.runtime.parallel import inner, norms, total

# Shares of the pencil's scale, which is about the size of its highest eigenvalues
_NUDGES = 1e-12, 1e-11, 1e-10, 1e-9, 1e-8  # by which a shift moves off an eigenvalue, until the factors are regular
_CLEAR = 1e-7  # by which it then keeps clear of the eigenvalue, if no other is in the way
_FAR = 1e6  # beyond which there is taken to be no finite eigenvalue
_RUNG = 30.0  # the ratio of the shifts in a search


@dataclass(frozen=True)
class Shift:
    """Where the wanted eigenvalues begin at one point.

    Attributes:
        floor: They are the lowest over this value, which is `above` unless that is itself an eigenvalue.
        negatives: The number of negative eigenvalues of A - floor M.
        value: The shift. If M is indefinite, `skipped` unwanted eigenvalues may lie between it and the floor.
        is_definite: Whether A - value M is positive definite.
    """

    floor: float
    negatives: int
    value: float
    is_definite: bool
    skipped: int = 0


class PencilAtPoint:
    """The matrices A - s M at one point, which a solver factorizes one at a time. Its methods are collective."""

    def __init__(self, pencil: AffinePencil, solver: Solver, point: Array) -> None:
        self.pencil, self.solver, self.point, self.comm = pencil, solver, point, pencil.comm
        self.theta = pencil.coefficients(point[None])[0]
        self.place = f" at {pencil.box.describe(point)}" if len(point) else ""

    def _weights(self, shift: float) -> Array:
        return self.pencil.shifted(self.theta, shift).astype(SCALAR)

    def factorize(self, shift: float) -> None:
        """Move the solver to A - shift M, and raise `SingularError` if that is singular to working precision."""
        self.solver.factorize(self.point, may_keep=True, weights=self._weights(shift))
        self.solver.verify()

    def negatives(self, shift: float) -> int:
        """Count the negative eigenvalues of A - shift M, to which the solver moves."""
        return negative_count(self.solver, self.point, self._weights(shift))

    def times_stiffness(self, block: Array) -> Array:
        return self.pencil.matrices.combined(self.pencil.of_stiffness(self.theta), block)

    def times_mass(self, block: Array) -> Array:
        return self.pencil.matrices.combined(self.pencil.of_mass(self.theta), block)

    def smooth_vector(self, seed: int = 0) -> Array:
        """Return (A - s M)⁻¹ M times a random vector, as a block of one. The nearest modes dominate it."""
        random = np.random.default_rng([3, seed, self.comm.rank]).standard_normal((1, self.pencil.unknowns.local_size))
        return self.solver.solve(self.times_mass(random))

    @functools.cached_property
    def mass_rows(self) -> Array:
        return self.pencil.matrices.summed(self.pencil.of_mass(self.theta))

    @functools.cached_property
    def has_semidefinite_mass(self) -> bool:
        """Whether M is semidefinite. Where interpolation has made it slightly negative, the exact form decides."""
        if (seems_so := is_semidefinite(self.mass_rows, self.comm)) or not self.pencil.eim:
            return seems_so
        return PencilAtPoint(self.pencil.exact_at(self.point), self.solver, self.point).has_semidefinite_mass

    @functools.cached_property
    def scale(self) -> float:
        """The geometric mean of the ratios of the rows of A to those of M."""
        stiffness = self.pencil.matrices.summed(self.pencil.of_stiffness(self.theta))
        a, m = (abs(rows).sum(axis=1) for rows in (stiffness, self.mass_rows))
        ratios = np.log(a[(a > 0) & (m > 0)] / m[(a > 0) & (m > 0)])
        logarithm, count = total(self.comm, [ratios.sum(), len(ratios)])
        return float(np.exp(logarithm / max(count, 1)))

    @property
    def far(self) -> float:
        """A value beyond all finite eigenvalues."""
        return _FAR * self.scale

    def shift(self) -> Shift:
        """Find where the wanted eigenvalues begin, or raise if the pencil has no real and lowest ones."""
        above = self.pencil.wanted.above
        return self.under_all() if above is None else self._over(above)

    def under_all(self) -> Shift:
        """Find a shift under all finite eigenvalues."""
        if not self.has_semidefinite_mass:
            raise FemRomError(
                f"m is not positive semidefinite{self.place}, so there is no lowest eigenvalue with m(u, u) = 1. For "
                "buckling, pass above=0: that gives the lowest positive load factors. If m is negative, change the "
                "signs of both forms."
            )
        value = self.regular(0.0, 1)
        value = -(self._gap(value) or value)  # under any rigid modes, and not far under the others
        if not (negatives := self.negatives(value)):
            return Shift(value, 0, value, True)
        least, depth = self.negatives(-self.far), _CLEAR * self.scale  # constraints give negative pivots at any shift
        while negatives > least:
            value, depth = self.regular(min(value, 0) - depth, -1), _RUNG**0.5 * depth
            negatives = self.negatives(value)
        return Shift(value, negatives, value, not negatives)

    def _over(self, above: float) -> Shift:
        floor = self.regular(above, 1)
        if not (negatives := self.negatives(floor)):
            return Shift(floor, 0, floor, True)
        if self.has_semidefinite_mass:
            return Shift(floor, negatives, floor + self._gap(floor, self._distance()), False)
        if above <= 0 or self.regular(0.0, 1) or self.negatives(0.0):
            cause = "a is not positive definite" if above >= 0 else f"a - {above:g} m is not positive definite"
            raise FemRomError(
                f"m is indefinite and {cause}{self.place}, so the eigenvalues need not be real, or have no shapes with "
                "m(u, u) = 1. For buckling, a must be the stiffness of a body that is supported, stable and free of "
                "constraints such as incompressibility. For negative load factors, change the sign of m."
            )
        return Shift(floor, negatives, 0.0, True, negatives)

    def regular(self, value: float, direction: int) -> float:
        """Factorize at a shift, or as near beside it as the matrix is regular. Return the shift that was taken."""
        for nudge in (0.0, *_NUDGES):
            shift = value + direction * nudge * self.scale if nudge else value
            try:
                self.factorize(shift)
            except SingularError:
                continue
            return shift
        raise SingularError(
            f"a - λ m is singular for every λ{self.place}: both forms take some vector to zero, as they do a pressure "
            "that is known up to a constant, or an unknown that stands in neither. Pass it as nullspace=[...]."
        )

    def _distance(self) -> float:
        """Estimate the distance from the factorized shift down to the nearest eigenvalue, if none is nearer above."""
        x = self.smooth_vector()
        image = self.solver.solve(self.times_mass(x))
        is_below = inner(self.comm, x, image)[0, 0].real < 0
        return float(norms(self.comm, x)[0] / positive(norms(self.comm, image)[0])) if is_below else np.inf

    def _gap(self, shift: float, distance: float | None = None) -> float:
        """Return how far a shift may rise without passing an eigenvalue, if it lies a tiny `distance` over another.

        By default that other is zero. The result is 0 where no rise is needed or possible.
        """
        least, gap = _RUNG * (shift if distance is None else distance), _CLEAR * self.scale
        if not 0 < least < gap:
            return 0.0
        negatives = self.negatives(shift)
        while gap > least and self.negatives(shift + gap) != negatives:
            gap /= _RUNG
        return gap / 2 if gap > least else 0.0
