"""Weighted least squares from many starts, on the box's scale: the unit box, with wide ranges by decades.

Fields in different units get weights. Without them the largest field, and its error, would drown all others.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from fem_rom.analysis.observations import Measurements, Observations
from fem_rom.model.data import ModelData
from fem_rom.parameters.features import narrow_features
from fem_rom.runtime.arrays import AT_ONCE, Array

_FEWEST = 4.0  # degrees of freedom from which a field's own noise is estimated
_BESIDE = 0.03  # the distance on the unit box from which a search is taken to end in a minimum
_ROUNDS, _SETTLED = 4, 1.2  # of reweighting; and the ratio of changes in the weights at which it ends


@dataclass(frozen=True)
class Fit:
    """A point of the unit box, and the norm of the part of its weighted residual that the model can change."""

    unit: Array
    distance: float


class _KnownMinimumError(Exception):
    """A search has come beside a minimum that is known, which is the argument."""


class Objective:
    """The weighted residual of the model against the data, as real numbers on the unit box.

    A reading has 2 `parts` if the data are complex, and otherwise 1.
    """

    def __init__(self, model: ModelData, data: Observations, parts: int) -> None:
        self._model, self._box, self.data, self.parts = model, model.box, data, parts
        self._scale = float(np.linalg.norm(data.target)) or 1.0

    def of(self, data: Observations) -> "Objective":
        """Return the objective of the same model for other observations."""
        return Objective(self._model, data, self.parts)

    def residuals(self, unit: Array) -> Array:
        """Return the residuals at (P, s) points of the unit box, with a row for each point."""
        return as_real(self.data.source.expand(self._box.from_scale(unit), self.data.matrix.T) - self.data.target)

    def jacobian(self, unit: Array) -> Array:
        """Return the residuals' derivatives at one point of the unit box, with a column for each parameter."""
        point = self._box.from_scale(unit)
        slopes = self.data.source.jacobian(point) * self._box.stretch(point)[:, None]
        return as_real((slopes @ self.data.matrix.T).astype(np.result_type(slopes, self.data.target))).T

    def field_misfits(self, unit: Array) -> Array:
        """Return the norm of each field's whole residual at one point of the unit box."""
        residuals = self.data.at(self._box.from_scale(unit)) - self.data.target
        return np.hypot(self.data.by_field(residuals), self.data.rests)

    def freedoms(self, unit: Array) -> Array:
        """Return each field's degrees of freedom: its real numbers, less its leverage on the parameters."""
        leverages = (np.linalg.qr(self.jacobian(unit))[0] ** 2).sum(axis=1)
        leverages = leverages.reshape(-1, len(self.data.target)).sum(axis=0)  # over the real and imaginary parts
        return self.parts * self.data.counts - self.data.by_field(np.sqrt(leverages)) ** 2

    def minimize(self, start: Array, held: Array | None = None, known: Sequence[Fit] = ()) -> Fit:
        """Find a local minimum from `start`. The search does not move along `held`, a unit vector, if that is given.

        It ends at once where it comes beside one of the `known` minima, and gives that.
        """
        tol = 1e-7 if self._model.coordinates.is_dear else 1e-13
        tether = np.zeros((1, len(start))) if held is None else 1e2 * held[None]

        def residuals(u: Array) -> Array:
            if np.isnan(u).any():  # SciPy's step where the gradient is exactly zero
                return u[:1]
            for fit in (fit for fit in known if abs(u - fit.unit).max() < _BESIDE):
                raise _KnownMinimumError(fit)
            return np.append(self.residuals(u[None])[0] / self._scale, tether @ (u - start))

        try:
            with np.errstate(all="ignore"):  # SciPy divides by the gradient, which may be zero
                result = least_squares(
                    residuals,
                    np.clip(start, 1e-3, 1 - 1e-3),  # a start on a face may be a stationary point
                    lambda u: np.vstack([self.jacobian(u) / self._scale, tether]),
                    bounds=(0, 1),
                    ftol=tol,
                    xtol=tol,
                    gtol=None,
                    max_nfev=200,
                )
        except _KnownMinimumError as error:
            return error.args[0]
        return Fit(result.x, float(np.linalg.norm(result.fun[:-1])) * self._scale)

    def local_minima(self) -> Iterator[Fit]:
        """Yield a local minimum from each of the best-fitting regions of the box, the most promising first."""
        box, searched = self._box, self._model.coordinates.searched_coefficients()
        is_dear, known = self._model.coordinates.is_dear, list[Fit]()
        usual, if_dear = (768, 128) if self._model.times is None else (256, 12)  # a history costs more, and tells more
        count = if_dear if is_dear else usual
        points = [box.sample(count * min(len(box), 4), np.random.default_rng(0))]
        points += [narrow_features(f, box, [f], may_thin=True) for f in searched if len(f)]
        unit = box.to_scale(np.vstack(points))
        batches = np.array_split(unit, 1 + len(unit) * len(self.data.target) // AT_ONCE)
        unit = unit[np.argsort(np.concatenate([np.linalg.norm(self.residuals(part), axis=1) for part in batches]))]
        radius = 0.02 if len(box) == 1 else 0.12
        while len(unit):
            yield (fit := self.minimize(unit[0], known=known))
            known += [fit] * is_dear
            unit = unit[abs(unit - unit[0]).max(axis=1) > radius]


def as_real(array: Array) -> Array:
    """Return a complex array as its real and then its imaginary parts along the last axis, and a real one as it is."""
    return np.concatenate([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array


def _sizes(data: Measurements, observations: Observations) -> Array:
    """Return the norm of each field's readings before any weighing, or the field's usual size where they vanish."""
    norms = np.hypot(observations.by_field(observations.target), observations.rests)
    usual = observations.reaches * data.typical(data.model.box.from_scale(np.full(len(data.model.box), 0.5)))
    return np.maximum(np.where(norms > 1e-9 * usual, norms, usual) / observations.weights, 1e-150)


def _relative(observations: Observations, spreads: Array) -> Observations:
    """Return the observations with each field weighted inversely to its spread."""
    spreads = np.where(observations.counts > 0, spreads, spreads.max())
    return observations.weighted(spreads.min() / spreads)


def first_weights(data: Measurements, observations: Observations, accuracy: float) -> Observations:
    """Weight the fields by the noise or the model's relative `accuracy`, whichever is worse.

    If no noise is given, they are weighted by their sizes.
    """
    if data.field_count == 1:
        return observations
    sizes, counts = _sizes(data, observations), np.maximum(observations.counts, 1)
    return _relative(observations, np.maximum(1, accuracy * sizes) if data.noise_given else sizes / np.sqrt(counts))


def refined(data: Measurements, objective: Objective, fits: list[Fit], accuracy: float) -> tuple[Objective, list[Fit]]:
    """Weight each field by the noise that its own misfit shows, and return that objective and the fits to it."""
    sizes = _sizes(data, objective.data)
    for _ in range(_ROUNDS):
        old, unit = objective.data, fits[0].unit
        misfits, freedoms = objective.field_misfits(unit), objective.freedoms(unit)
        has_enough = freedoms >= _FEWEST
        pooled = np.linalg.norm(misfits) / np.sqrt(max(freedoms.sum(), 1))
        noises = np.where(has_enough, misfits / np.sqrt(np.maximum(freedoms, 1)), pooled) / old.weights
        new = _relative(old, np.maximum(noises, accuracy * sizes))
        if np.ptp(np.log(new.weights / old.weights)[old.counts > 0]) < np.log(_SETTLED):
            break
        objective = objective.of(new)
        fits = sorted((objective.minimize(fit.unit) for fit in fits), key=lambda fit: fit.distance)
    return objective, fits
