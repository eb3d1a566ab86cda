"""The reference solution: the projected solution on the whole basis, and what is known of its error."""

import numpy as np

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.factorization import Factorization
from fem_rom.basis.resonances import Spectrum
from fem_rom.basis.subspace import Subspace
from fem_rom.basis.survey import Survey, search, solutions, survey
from fem_rom.runtime.arrays import Array

_TRAINING = 160


class Reference:
    """Models are compressed from it, and measured against it. `factors` hold A(σ). Collective.

    Attributes:
        floors: For each field, the norm below which its error is no longer relative to its own size.
        vanishing: For each field that is zero but for rounding, the size of the terms that cancel in it.
        rounding: The relative error that rounding the matrix entries causes, in a direct solve too.
        gain_limit: If the box holds resonances, points with a larger ‖A(mu)⁻¹ A(σ)‖ are not held to the target.
        worst: The points with the largest errors so far.
    """

    def __init__(self, system: Assembled, factors: Factorization) -> None:
        self.system, self.factors, self.box = system, factors, system.box
        self.rng = np.random.default_rng(2024)
        self.space = Subspace(system, factors, self.rng)
        self.vanishing = np.zeros(self.space.field_count)
        self.rounding = float(np.finfo(float).eps)
        self.gain_limit: float | None = None
        self.worst = np.zeros((0, len(self.box)))
        self._features = system.features(self.box)
        self._interior = system.weights(self.box.spread(48, self.rng))
        self._history: list[tuple[int, float]] = []  # the rank and a typical η of each round
        self._distrust = 1.0  # by how much direct solves have shown the estimate to be low
        self._confirmed: tuple[int, float, Array] | None = None  # a rank, its largest error, and where

    def survey(self, points: Array) -> Survey:
        latest = self._history[-1][1] if self._history else 0
        smaller = [(rank, eta) for rank, eta in self._history if rank < self.space.rank]
        clearly_worse = [rank for rank, eta in smaller if eta > 10 * latest]
        earlier = clearly_worse[-1] if clearly_worse else smaller[0][0] if smaller else None
        found = survey(self.space, points, self.floors, earlier)
        found.error[:] *= self._distrust
        # Points on a resonance are not held to the target. Only those with the largest errors can matter.
        order = np.argsort(-found.error)
        while self.gain_limit is not None and len(order):
            rows, order = order[:48], order[48:]
            excused = self.spectrum().gains(points[rows]) > self.gain_limit
            found.error[rows[excused]] = 0
            if excused.mean() < 0.25:
                break
        return found

    def sample(self, count: int) -> Array:
        """`count` fresh points, which have trained nothing; the coefficients' narrow features; the worst known."""
        return np.vstack([self.box.sample(count, self.rng), self._features, self.worst])

    def _train(self) -> Survey:
        found = self.survey(self.sample(_TRAINING))
        self._history.append((self.space.rank, float(np.quantile(found.eta, 0.9))))
        self.worst = found.points[np.argsort(-found.error)[:48]]
        return found

    def test_points(self) -> Array:
        return self.sample(min(128 * len(self.box), 900) + self.space.rank)

    def measure(self) -> tuple[float, Array]:
        """The largest estimated error, doubled for the scatter of the sketch; and where it is."""
        if self._confirmed is None or self._confirmed[0] != self.space.rank:
            points, errors = search(lambda p: self.survey(p).error, self.test_points(), self.box, self.rng)
            self._confirmed = self.space.rank, float(errors[0]), points[0]
        return 2 * self._confirmed[1] + self.rounding, self._confirmed[2]

    def spectrum(self, terms: Array | None = None, fields: Array | None = None) -> Spectrum:
        """That of the square part of the small system, or of `terms`, with fields scaled to equal size."""
        terms = self.space.projected()[0] if terms is None else terms
        terms = terms[:, : terms.shape[2]] * self.space.scales[self.space.fields if fields is None else fields]
        return Spectrum(self.box, lambda points: self.system.weights(points)[0], terms, self.factors.weights)

    def _rescale(self) -> None:
        sizes = self.space.by_field(solutions(self.space, *self._interior))
        small = np.array([np.quantile(size[size > 0], 0.2) if size.any() else 0 for size in sizes.T])
        self.floors = np.maximum(np.maximum(1e-2 * small, self.vanishing), 1e-150)
        scales = np.maximum(np.median(sizes, axis=0), self.floors)
        self.space.scales = np.where(scales > 1e-150, scales, max(scales.max(), 1e-100))

    def _note_rounding(self, noise: Array, x: Array) -> None:
        noises, sizes = self.system.unknowns.field_norms(np.array([noise, x]))
        sizes = np.maximum(sizes, self.space.scales * (sizes < 1e3 * noises))
        if self.space.field_count > 1:
            # A field that is zero but for rounding is measured against the terms that cancel in it.
            self.vanishing = np.maximum(self.vanishing, (sizes < 1e3 * noises) * noises / np.finfo(float).eps)
            self._rescale()
        self.rounding = max(self.rounding, float((noises / np.maximum(sizes, self.floors)).max()))
