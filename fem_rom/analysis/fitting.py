"""Bounded least squares on the unit box, from many starts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from fem_rom.analysis.observations import Observations
from fem_rom.model.data import ModelData
from fem_rom.model.separated import Separated
from fem_rom.parameters.features import narrow_features
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class Fit:
    """A point of the unit box, and the norm of the part of its weighted residual that the model can change."""

    unit: Array
    distance: float


class Objective:
    """The weighted residual in reduced coordinates, as real numbers."""

    def __init__(self, model: ModelData, data: Observations) -> None:
        self._box, self._coordinates, self._data = model.box, model.coordinates, data
        self._scale = float(np.linalg.norm(data.target)) or 1.0

    def residuals(self, unit: Array) -> Array:
        """At (P, s) points."""
        return _real(self._coordinates.times(self._box.from_unit(unit), self._data.matrix.T) - self._data.target)

    def jacobian(self, unit: Array) -> Array:
        slopes = self._coordinates.jacobian(self._box.from_unit(unit)) * self._box.width[:, None]
        return _real(slopes @ self._data.matrix.T).T

    def minimize(self, start: Array, held: Array | None = None) -> Fit:
        """A local minimum. With `held`, a unit vector, the search does not move along it."""
        tether = np.zeros((1, len(start))) if held is None else 1e2 * held[None]

        def residuals(u: Array) -> Array:
            if np.isnan(u).any():  # SciPy's step where the gradient is exactly zero
                return u[:1]
            return np.append(self.residuals(u[None])[0] / self._scale, tether @ (u - start))

        result = least_squares(
            residuals,
            np.clip(start, 1e-3, 1 - 1e-3),  # a start on a face may be a stationary point
            lambda u: np.vstack([self.jacobian(u) / self._scale, tether]),
            bounds=(0, 1),
            ftol=1e-13,
            xtol=1e-13,
            gtol=None,
            max_nfev=200,
        )
        return Fit(result.x, float(np.linalg.norm(result.fun[:-1])) * self._scale)

    def local_minima(self) -> Iterator[Fit]:
        """One from each of the best-fitting regions of the box, the most promising first."""
        box, y = self._box, self._coordinates
        points = [box.sample(768 * min(len(box), 4), np.random.default_rng(0))]
        if not isinstance(y, Separated):
            points += [narrow_features(f, box, [f], may_thin=True) for f in (y.theta, y.g) if len(f)]
        unit = box.to_unit(np.vstack(points))
        unit = unit[np.argsort(np.linalg.norm(self.residuals(unit), axis=1))]
        radius = 0.02 if len(box) == 1 else 0.12
        while len(unit):
            with np.errstate(all="ignore"):  # SciPy divides by the gradient, which may be zero
                fit = self.minimize(unit[0])
            yield fit
            unit = unit[abs(unit - unit[0]).max(axis=1) > radius]


def _real(array: Array) -> Array:
    return np.concatenate([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array
