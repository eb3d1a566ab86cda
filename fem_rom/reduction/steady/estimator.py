"""The error estimator for a steady problem.

A random sketch gives the norm of the preconditioned residual P⁻¹ r. That is the error only where A(mu) is like P.
Elsewhere the error is that times a gain, which stands in for the inverse of a stability constant. The gain is measured
at each point on a vector that resembles the error: the difference v from the solution on the leading part of the basis,
as in a hierarchical estimator (Hain, Ohlberger, Radic and Urban, Adv. Comput. Math. 45, 2019). For v both sides are
known, so

    ‖error‖ ≈ ‖P⁻¹ r‖ ‖v‖ / ‖P⁻¹ A(mu) v‖.

Where a part of the body is soft, the error may lean more to its soft modes than v does. One step of inverse iteration
in the reduced system leans further still, and has the gain ‖A(mu)⁻¹ P v‖ / ‖v‖. Where that is the larger, the geometric
mean of both gains is taken.
"""

import logging
from dataclasses import dataclass

import numpy as np

from fem_rom.basis.training import Estimates
from fem_rom.model.systems.projected import combine
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.reduction.steady.nested_solves import solve_nested
from fem_rom.reduction.steady.resonances import Resonances
from fem_rom.reduction.steady.start import FirstBasis
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SteadyEstimates(Estimates):
    """The estimates for a steady problem.

    Attributes:
        theta, g: (P, q) and (P, J), the coefficients of the matrix and of the load.
        sketch: (P, k), the sketch of P⁻¹ r. A narrow one ends in zeros, so that it can be joined to later ones.
        gain: (P,), the factor from the norm of P⁻¹ r to that of the error.
    """

    theta: Array
    g: Array
    sketch: Array
    gain: Array


class SteadyEstimator(ErrorEstimator[SteadyEstimates]):
    """The estimator for A(mu) x = b(mu), with what full-order solves have shown about it.

    Attributes:
        sigma: The point at which P was factorized.
        magnitude: (n,), the typical size of each entry of a solution.
        resonances: What is known of the points where the matrix is singular.
        visited: The points at which the true error has been seen.
        rounding_at_sigma, worst_rounded: The bound on rounding at σ, and the point where that bound is largest.
    """

    points_per_parameter, batch = tuning.STEADY_POINTS, tuning.STEADY_BATCH

    def __init__(
        self, first: FirstBasis, sampler: Sampler, rng: np.random.Generator, highest_floors: Array | None = None
    ) -> None:
        super().__init__(first.basis, sampler, rng, first.vanishing, highest_floors)
        self.system, self.magnitude = first.basis.system, first.magnitude
        self.resonances = Resonances(self.basis, sampler, rng)
        self.sigma = self.worst_rounded = self.basis.solver.point
        self._at_sigma = self.basis.solver.weights
        self.rounding_at_sigma, self.visited = self.rounding, np.zeros((0, len(sampler.box)))
        self._typical = self.system.weights(sampler.typical(tuning.FEW_POINTS, rng))
        self.update_floors()

    def solutions(self, theta: Array, g: Array, reduced: tuple[Array, Array] | None = None) -> Array:
        """Return the coordinates at P points. `reduced` may give the terms and the loads of another reduced system."""
        terms, loads = reduced or self.basis.projected()
        return solve_nested(theta, terms, g @ loads, self._is_hermitian(theta)).y

    def _is_hermitian(self, theta: Array) -> bool:
        return self.basis.is_hermitian and bool(np.isreal(theta).all())

    def estimate(self, points: Array) -> SteadyEstimates:
        basis, (theta, g), (terms, loads) = self.basis, self.system.weights(points), self.basis.projected()
        leading, at_sigma = int(tuning.LEADING * basis.rank), combine(self._at_sigma[None], terms)[0]
        y, v, amplified = solve_nested(theta, terms, g @ loads, self._is_hermitian(theta), leading, at_sigma)
        sizes = np.maximum(basis.field_norms(y), self.floors)
        sketch, size = basis.sketched(theta, g, y), self.relative(v, sizes)
        image = np.maximum(np.linalg.norm(basis.sketched(theta, 0 * g, v), axis=1), tuning.TINY**0.5)
        length = np.linalg.norm(v, axis=1)
        softer = np.sqrt(np.linalg.norm(amplified, axis=1) * image) / length
        image /= np.clip(softer, 1, tuning.SOFTER)
        error = np.linalg.norm(sketch, axis=1) / image * size * self.correction
        self.resonances.excuse(points, error)
        direction, gain = v / np.maximum(size, tuning.TINY)[:, None], length / image
        sketch = np.pad(sketch, ((0, 0), (0, tuning.WIDE_SKETCH - sketch.shape[1])))
        return SteadyEstimates(points, y, sizes, error, direction, theta, g, sketch, gain)

    def typical_sizes(self) -> Array:
        return self.field_sizes(self.solutions(*self._typical))

    @property
    def training_size(self) -> int:
        """The basis is truncated to the training solutions, so they must be enough to show its every direction."""
        return max(tuning.STEADY_POINTS, 2 * self.basis.rank)

    @property
    def watched(self) -> int:
        return max(tuning.FEWEST_WATCHED, int(tuning.WATCHED_WORK / self.basis.rank**2))

    def rounding_limit(self) -> tuple[float, str]:
        gain = self.resonances.gain_limit
        return max(self.rounding, self.rounding_at_sigma * (gain or 1)), " beside a resonance" if gain else ""

    def suspects(self) -> Array:
        return np.vstack([self.visited, self.resonances.peaks])

    def held_to_tolerance(self, estimates: SteadyEstimates) -> SteadyEstimates:
        """Leave out the points on a resonance, which have been given no error."""
        return estimates[estimates.error > 0] if self.resonances.gain_limit and estimates.error.any() else estimates

    def other_error_directions(self, estimates: SteadyEstimates) -> list[Array]:
        """Return the error direction with random signs, and a mix of the latest basis vectors.

        Those were errors once, at other points. They resemble this one less, and so get no safety factor.
        """
        rng, shape = np.random.default_rng(0), estimates.y.shape
        latest = rng.standard_normal(shape) * (np.arange(shape[1]) >= int(tuning.LEADING * shape[1]))
        weighted = (1, estimates.error_direction * rng.choice([-1, 1], shape)), (1 / tuning.SAFETY, latest)
        return [w * v / np.maximum(self.relative(v, estimates.sizes), tuning.TINY)[:, None] for w, v in weighted]

    def relative_to(self, change: Array, x: Array) -> float:
        """Return the size of one full-order vector against that of another, in the worst field."""
        changes, sizes = self.system.unknowns.field_norms(np.array([change, x]))
        return float((changes / np.maximum(sizes, self.floors)).max())

    def note_solution(self, at: SteadyEstimates, x: Array, error: Array, noise: Array) -> float:
        """Take note of the full-order solution `x` at the one point of `at`, and return the true relative error.

        `error` is the reduced solution's, and `noise` is what rounding the matrix can change in `x`.
        """
        point, true_error = at.points[0], self.relative_to(error, x)
        logger.debug("at %s: error %.2e, estimate %.2e", self.sampler.box.describe(point), true_error, at.error[0])
        self.visited = np.vstack([self.visited, point])
        if true_error < 1:  # otherwise the reduced solution, from which the noise comes, is not even of the right size
            self.note_rounding(noise, x, point)
        return true_error

    def note_rounding(self, noise: Array, x: Array, point: Array) -> None:
        """Raise the bound on rounding, where rounding the matrix at `point` can change the solution `x` by `noise`."""
        rounding = self.relative_to(noise, x)
        if np.array_equal(point, self.sigma):
            self.rounding_at_sigma = max(self.rounding_at_sigma, rounding)
        if rounding > self.rounding:
            self.rounding, self.worst_rounded = rounding, point
