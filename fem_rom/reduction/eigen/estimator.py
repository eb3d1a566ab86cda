"""The error estimator for an eigenproblem.

A Ritz pair (λ, x) has the residual r = (A - λ M) x. As for a steady problem, a random sketch gives the norm of P⁻¹ r,
and a vector v that resembles the error turns that into the error itself. Here v is the part of x that a Galerkin
projection on the leading basis vectors misses. With t = ‖P⁻¹ r‖ / ‖P⁻¹ (A - λ M) v‖,

    the shape's error is about t v, and the eigenvalue's about t² vᴴ (A - λ M) v.

The second also bounds how far two neighbouring shapes are mixed, once it is divided by the gap between their
eigenvalues. That has narrow peaks where modes cross, so the least gap that counts is assumed everywhere.

Guard pairs are watched too: a few over the wanted ones, and all under them. Each must be the more accurate, the nearer
it is to being wanted.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_rom.algebra.eigen.pencil import AffinePencil
from fem_rom.basis.training import Estimates
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.eigen.dense import Window, eigenpairs
from fem_rom.model.systems.eigen.spectrum import CLUSTER, Spectrum, shape_sizes, value_sizes
from fem_rom.model.systems.eigen.system import EigenSystem, stiffness_and_mass
from fem_rom.model.systems.projected import solve_stack
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.reduction.eigen.stability import DefiniteBasis
from fem_rom.runtime.arrays import Array, in_rows


@dataclass(frozen=True)
class EigenEstimates(Estimates):
    """The estimates for an eigenproblem. Its `y` has the k wanted shapes, and its `sizes` a row for each of them.

    The w watched pairs are the wanted ones, the guards over them, and any guards under them. One that the basis lacks
    has NaN for its eigenvalue, and zeros otherwise.

    Attributes:
        values, shapes: (P, w) and (P, w, r), the watched pairs.
        weights: (P, w), how much each one's error counts: 1 for a wanted pair, and less for a guard.
        errors: (P, w), their weighted errors.
        sketches: (P, w, m), the sketches of their P⁻¹ r.
    """

    values: Array
    shapes: Array
    weights: Array
    errors: Array
    sketches: Array

    def joined(self, *others: Self) -> Self:
        width = max(part.values.shape[1] for part in (self, *others))
        return Estimates.joined(*(part.widened(width) for part in (self, *others)))  # type: ignore[return-value]

    def widened(self, width: int) -> Self:
        """Make room for `width` watched pairs."""

        def padded(name: str) -> Array:
            array, filler = getattr(self, name), np.nan if name == "values" else 0
            return np.pad(array, [(0, 0), (0, width - array.shape[1]), (0, 0)][: array.ndim], constant_values=filler)

        return replace(self, **{name: padded(name) for name in ("values", "shapes", "weights", "errors", "sketches")})


class EigenEstimator(ErrorEstimator[EigenEstimates]):
    """The estimator for the Ritz pairs in a `window` of the spectrum.

    Args:
        base: The pairs from this value up to the window are guards.
        tol: The build's tolerance.

    Attributes:
        visited: The points at which the full-order eigenvalues have been counted or found.
    """

    points_per_parameter, batch = tuning.EIGEN_POINTS, tuning.EIGEN_BATCH
    scouts, frames_stand_alone = tuning.EIGEN_SCOUTS, True

    def __init__(
        self, stable: DefiniteBasis, sampler: Sampler, rng: np.random.Generator, window: Window, base: float, tol: float
    ) -> None:
        basis, self._parts = stable.basis, stable.parts
        super().__init__(basis, sampler, rng, np.zeros(len(basis.scales)))
        assert isinstance(basis.system, AffinePencil)
        self.pencil, self.window, self.base = basis.system, window, base
        self.aim_at(tuning.TARGET * tol)
        self.visited = np.zeros((0, len(sampler.box)))

    def aim_at(self, target: float) -> None:
        """Solve the reduced problems well within a target, and ask only a digit or two of a far guard."""
        self._accuracy, self._least_weight = tuning.SOLVED * target, min(1.0, target / tuning.ROUGH_GUARD)

    def estimate(self, points: Array) -> EigenEstimates:
        basis, count, theta = self.basis, self.window.count, self.pencil.coefficients(points)
        terms = np.ascontiguousarray(basis.projected()[0])
        solved = [self._watched(*stiffness_and_mass(own, terms, self.pencil.split)) for own in theta]
        shape = len(points), max([self._upper_width, *(1 + int(rows.max(initial=0)) for rows, _ in solved)])
        values, weights, energies = np.full(shape, np.nan), np.zeros(shape), np.zeros(shape)
        shapes, v = np.zeros((2, *shape, basis.rank), terms.dtype)
        for i, (rows, parts) in enumerate(solved):
            for array, part in zip((values, shapes, v, energies, weights), parts, strict=False):
                array[i, rows] = part
        shifted = in_rows(self.pencil.shifted(theta[:, None].repeat(shape[1], axis=1), np.nan_to_num(values)))
        sketches, of_v = (basis.sketched(shifted, shifted[:, :0], in_rows(y)) for y in (shapes, v))
        lengths = np.linalg.norm([sketches, of_v], axis=2).reshape(2, *shape)
        t = lengths[0] / np.maximum(lengths[1], tuning.TINY**0.5)
        sizes = shape_sizes(self.field_sizes(shapes), basis.scales)
        of_shapes = t * (self.field_sizes(v) / sizes).max(axis=2)
        errors = np.minimum(self.correction * np.hypot(weights * of_shapes, tuning.MIXING * t**2 * energies), 1)
        error = np.where(np.isnan(values[:, :count]).any(axis=1), 1, errors.max(axis=1, initial=0))
        direction = (t[..., None] * v)[:, :count]
        direction /= np.maximum(of_shapes[:, :count].max(axis=1), tuning.TINY)[:, None, None]
        of_pairs = values, shapes, weights, errors, sketches.reshape(*shape, basis.sketch_width)
        return EigenEstimates(points, shapes[:, :count], sizes[:, :count], error, direction, *of_pairs)

    @property
    def _upper_width(self) -> int:
        return self.window.count + self.window.guards

    def _watched(self, A: Array, M: Array) -> tuple[Array, list[Array]]:
        """Solve the reduced problem at one point. Return the rows of the watched pairs that it has, and their data.

        Those are their values, their shapes, their vectors v, the weighted energies of those, and their weights.
        """
        window = self.window
        try:
            pairs = eigenpairs(A, M, window, base=self.base, accuracy=self._accuracy)
        except np.linalg.LinAlgError:  # a full-order solve there will say why
            return np.zeros(0, int), []
        under = max(int(np.searchsorted(pairs.values, window.above, side="right")), window.rigid)
        if len(pairs) - under < window.count:
            return np.zeros(0, int), []
        rows = np.append(np.arange(len(pairs) - under), self._upper_width + np.arange(under))
        pairs = pairs[np.roll(np.arange(len(pairs)), -under)]
        v, sizes = self._missed_by_leading(A - window.shift * M, pairs.shapes), value_sizes(pairs.values, window.count)
        energies = abs((v.conj() * (v @ A.T - pairs.values[:, None] * (v @ M.T))).sum(axis=1)) / sizes
        nearness = self._nearness(rows, pairs.values, sizes)
        weights = np.where(rows < window.count, 1, np.maximum(tuning.GUARD_WEIGHT * nearness, self._least_weight))
        return rows, [pairs.values, pairs.shapes, v, np.minimum(energies, 1) * nearness**2, weights]

    def _missed_by_leading(self, K: Array, y: Array) -> Array:
        """Return the errors of the Galerkin solutions of K x = K y on the leading basis vectors, for (w, r) shapes."""
        leading, v = int(tuning.LEADING * len(K)), y.copy()
        solved = solve_stack(K[None, :leading, :leading], (K[:leading] @ y.T)[None])[0].T
        v[:, :leading] -= solved if np.isfinite(solved).all() else y[:, :leading]
        return v

    def _nearness(self, rows: Array, values: Array, sizes: Array) -> Array:
        """Return 1 for a pair that is wanted or nearly so. For other guards it falls with their gap from the window."""
        window, is_under = self.window, rows >= self._upper_width
        edges = np.where(rows < self._upper_width + window.rigid, values[0], window.above)
        gaps = abs(values - np.where(is_under, edges, values[window.count - 1]))
        gaps /= np.where(is_under, np.maximum(sizes, sizes[0]), sizes)
        return np.where(rows < window.count, 1, 2 * CLUSTER / np.maximum(gaps, 2 * CLUSTER))

    def adds_guards(self, estimates: EigenEstimates) -> bool:
        """Watch more pairs if the spectrum is so crowded at some point that the last guard is near the wanted ones.

        A mode beyond the guards may be missing from the basis. If it is near, it magnifies errors that the estimate
        takes to be small.
        """
        count, guards = self.window.count, self.window.guards
        complete = (pairs.values for pairs in self.spectra(estimates) if len(pairs) == self._upper_width)
        gaps = [(values[-1] - values[count - 1]) / value_sizes(values, count)[count - 1] for values in complete]
        if min(gaps, default=np.inf) > tuning.CROWDED_MODES or guards >= count + tuning.MOST_GUARDS:
            return False
        self.window = replace(self.window, guards=2 * guards)
        return True

    def spectra(self, estimates: EigenEstimates) -> list[Spectrum]:
        """Return the wanted pairs and the guards over them, at each point."""
        upper = np.arange(estimates.values.shape[1]) < self._upper_width
        pairs = map(Spectrum, estimates.values, estimates.shapes)
        return [own[upper & ~np.isnan(own.values)] for own in pairs]

    def differences(self, system: EigenSystem, directions: Array, estimates: EigenEstimates, mixing: float) -> Array:
        """Return (P, k, r) vectors that stand for the errors of a system on (r', r) `directions` of the basis.

        Each is a shape's distance from the span of its cluster, plus that shape times `mixing` times the eigenvalue's
        error. Where either lacks a pair, it is as large as a shape.
        """
        count, result = self.window.count, np.ones_like(estimates.y)
        for row, point, exact in zip(result, estimates.points, self.spectra(estimates), strict=True):
            if len(exact) and len(own := system.found(point, accuracy=self._accuracy)[:count]) == count:
                # Quantities are measured at the basis's own shapes, so these get the same signs.
                shapes = own.shapes @ directions
                overlaps = (shapes.conj() * exact.shapes[:count]).sum(axis=1, keepdims=True)
                shapes *= np.divide(overlaps, abs(overlaps), out=np.ones_like(overlaps), where=overlaps != 0)
                value_errors = np.minimum(mixing * exact.value_errors(own.values), 1)
                row[:] = shapes - exact.nearest(shapes) + value_errors[:, None] * exact.shapes[:count]
        return result

    def solved_by(self, system: ReducedSystem, estimates: EigenEstimates) -> Array:
        assert isinstance(system, EigenSystem)
        return estimates.y + self.differences(system, np.eye(system.rank), estimates, 1.0)

    def arguments(self, estimates: EigenEstimates) -> Array:
        return estimates.points[:, None].repeat(self.window.count, axis=1)

    def field_sizes(self, y: Array) -> Array:
        """Return the norm of each field of each shape: (P, k, fields) for (P, k, r) coordinates."""
        return self.basis.field_norms(in_rows(y)).reshape(*y.shape[:2], len(self.basis.scales))

    def relative(self, y: Array, sizes: Array) -> Array:
        return (np.minimum(self.field_sizes(y), sizes / tuning.TINY) / sizes).max(axis=(1, 2))

    def snapshots(self, estimates: EigenEstimates) -> Array:
        """Return all watched shapes as (P, w, r) snapshots, each with its weight."""
        sizes = shape_sizes(self.field_sizes(estimates.shapes), self.basis.scales)
        lengths = np.maximum((sizes / self.basis.scales).min(axis=2), tuning.TINY)
        return estimates.shapes * (estimates.weights / lengths)[..., None]

    def typical_sizes(self) -> Array:
        """Return zeros. A shape never vanishes, so its error needs no floor."""
        return np.zeros((1, len(self.basis.scales)))

    @property
    def training_size(self) -> int:
        """The basis is truncated to the training shapes, so they must be enough to show its every direction."""
        shown = int(tuning.EIGEN_SNAPSHOTS * self.basis.rank / self._parts / self.window.count)
        return max(self.points_per_parameter * len(self.sampler.box), shown)

    def suspects(self) -> Array:
        return self.visited
