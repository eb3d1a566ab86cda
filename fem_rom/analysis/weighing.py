"""Weights for fields in different units. Without them the largest field, and its error, would drown all others."""

import numpy as np

from fem_rom.analysis.fitting import Fit, Objective
from fem_rom.analysis.observations import Data, Observations
from fem_rom.runtime.arrays import Array

_FEWEST = 4.0  # degrees of freedom from which a field's own noise is estimated
_ROUNDS, _SETTLED = 4, 1.2


def _sizes(data: Data, observations: Observations) -> Array:
    """The norm of each field's readings, before any weighing. Where they vanish, a share of what is usual for it."""
    own = np.hypot(observations.by_field(observations.target), observations.rests)
    usual = observations.reaches * data.typical(data.model.box.from_scale(np.full(len(data.model.box), 0.5)))
    return np.maximum(np.where(own > 1e-9 * usual, own, usual) / observations.weights, 1e-150)


def _relative(observations: Observations, spreads: Array) -> Observations:
    spreads = np.where(observations.counts > 0, spreads, spreads.max())
    return observations.weighted(spreads.min() / spreads)


def first_weights(data: Data, observations: Observations, accuracy: float, noise_given: bool) -> Observations:
    """By the noise or the model's relative `accuracy`, whichever is worse; with no noise given, by their sizes."""
    if data.field_count == 1:
        return observations
    sizes = _sizes(data, observations)
    spreads = np.maximum(1, accuracy * sizes) if noise_given else sizes / np.sqrt(np.maximum(observations.counts, 1))
    return _relative(observations, spreads)


def refined(data: Data, objective: Objective, fits: list[Fit], accuracy: float) -> tuple[Objective, list[Fit]]:
    """With each field weighted by the noise that its own misfit shows; and the fits, found again."""
    sizes = _sizes(data, objective.data)
    for _ in range(_ROUNDS):
        old, unit = objective.data, fits[0].unit
        misfits, freedoms = objective.field_misfits(unit), objective.freedoms(unit)
        is_own = freedoms >= _FEWEST
        pooled = np.linalg.norm(misfits) / np.sqrt(max(freedoms.sum(), 1))
        noises = np.where(is_own, misfits / np.sqrt(np.maximum(freedoms, 1)), pooled) / old.weights
        new = _relative(old, np.maximum(noises, accuracy * sizes))
        if np.ptp(np.log(new.weights / old.weights)[old.counts > 0]) < np.log(_SETTLED):
            break
        objective = objective.of(new)
        fits = sorted((objective.minimize(fit.unit) for fit in fits), key=lambda fit: fit.distance)
    return objective, fits
