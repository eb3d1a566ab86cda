"""The poles of a reduced system: the points where it is singular, or nearly so.

An error peak at a resonance is too narrow for sampling to find. So the poles of A_r(mu)⁻¹ are located, by
Newton's method on z(t) = A_r(mu + t d)⁻¹ P_r w with w random: near a pole z ∝ 1/(t - t0), so t0 - t = zᴴz'/‖z'‖².
A damped resonance attracts the same iteration to its peak.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_rom.model.systems.projected import solve_at
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class Peaks:
    """Points at which the gain ‖A_r(mu)⁻¹ A_r(σ)‖ is locally largest.

    Attributes:
        points, directions: (P, s), the points and the direction along which each was found.
        vectors: (P, r), the vector that is amplified at each.
        singular: (P,), whether the system is singular there.
    """

    points: Array
    directions: Array
    vectors: Array
    singular: Array


@dataclass(frozen=True)
class ReducedSpectrum:
    """A square reduced system with (q, r, r) `terms`, compared with itself at the coefficients `centre` of σ."""

    box: Box
    theta: Callable[[Array], Array]
    terms: Array
    centre: Array

    def _amplified(self, theta: Array, vectors: Array) -> tuple[Array, Array]:
        """Apply A_r⁻¹ P_r to unit vectors, and return the results' directions and lengths."""
        z = solve_at(theta, self.terms, vectors @ np.tensordot(self.centre, self.terms, 1).T)
        lengths = np.linalg.norm(z, axis=1)
        regular = np.isfinite(lengths) & (lengths > 0)
        unit = np.divide(z, lengths[:, None], out=vectors.astype(z.dtype), where=regular[:, None])
        return unit, np.where(regular, lengths, np.inf)

    def _start(self, count: int) -> Array:
        w = np.random.default_rng(0).standard_normal(self.terms.shape[2])
        return np.tile(w / np.linalg.norm(w), (count, 1))

    def softest(self, points: Array) -> tuple[Array, Array]:
        """Return the unit vector that A(mu)⁻¹ A(σ) lengthens most at each point, and its gain, by inverse iteration."""
        theta = self.theta(points)
        return self._amplified(theta, self._amplified(theta, self._start(len(points)))[0])

    def gains(self, points: Array) -> Array:
        return self.softest(points)[1]

    def peaks(self, starts: Array, rng: np.random.Generator) -> Peaks:
        """Run Newton's method from each of (P, s) starts, along a random line."""
        box, unit = self.box, self.box.to_unit(starts)
        # Along faces and edges too: a start on one moves along a single axis half of the time.
        directions = rng.standard_normal(unit.shape)
        along = rng.random(len(unit)) < 0.5
        directions[along] = np.eye(len(box))[rng.integers(len(box), size=along.sum())]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        vectors = self._start(len(unit)).astype(self.terms.dtype)
        gains, steps = np.ones(len(unit)), np.ones(len(unit))
        active = np.arange(len(unit))
        for _ in range(10):
            here, d = unit[active], directions[active]
            ahead, behind = (np.clip(here + h * d, 0, 1) for h in (1e-7, -1e-7))
            theta, theta_ahead, theta_behind = np.split(self.theta(box.from_unit(np.vstack([here, ahead, behind]))), 3)
            slopes = (theta_ahead - theta_behind) / np.maximum(((ahead - behind) * d).sum(axis=1), 1e-9)[:, None]
            z, gains[active] = self._amplified(theta, vectors[active])
            change = solve_at(theta, self.terms, -np.einsum("pq,qpr->pr", slopes, z @ self.terms.transpose(0, 2, 1)))
            with np.errstate(all="ignore"):
                step = (z.conj() * change).sum(axis=1).real / (abs(change) ** 2).sum(axis=1)
            steps[active] = step = np.nan_to_num(step, posinf=0, neginf=0)
            vectors[active] = z
            unit[active] = np.clip(here + step[:, None] * d, 0, 1)
            moved = np.linalg.norm(unit[active] - here, axis=1)
            active = active[(moved > 1e-11) & (moved > 0.05 * abs(step)) & (gains[active] < 1e11)]
            if not len(active):
                break
        singular = (gains > 1e7) & (abs(steps) < 1e-7)
        # Many starts reach the same place.
        _, distinct = np.unique(np.round(unit, 6), axis=0, return_index=True)
        keep = distinct[gains[distinct] > 3]
        return Peaks(box.from_unit(unit[keep]), directions[keep], vectors[keep], singular[keep])

    def beside(self, peaks: Peaks, gain: float) -> Array:
        """Return points next to the singular peaks, at which the gain is a little under `gain`."""
        unit, d = self.box.to_unit(peaks.points[peaks.singular]), peaks.directions[peaks.singular]
        outward = (np.abs(unit + 1e-5 * d - 0.5) > 0.5).any(axis=1)
        d = np.where(outward[:, None], -d, d)
        near = self.gains(self.box.from_unit(unit + 1e-5 * d))
        distance = np.minimum(1.5e-5 * near / gain, 0.1)
        return self.box.from_unit(unit + distance[:, None] * d)
