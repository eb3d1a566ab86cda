"""Measured eigenvalues or frequencies, as the data from which `estimate` updates a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.modes import in_hertz
from fem_rom.model.systems.eigen.system import EIGENVALUE, FREQUENCY, EigenSystem
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array, positive


@dataclass(frozen=True)
class MeasuredModes:
    """A `Prediction` of the lowest `count` eigenvalues, or of their frequencies."""

    system: EigenSystem
    count: int
    are_frequencies: bool

    def values(self, points: Array) -> Array:
        values = self.system.eigenvalues(points)[:, : self.count]
        return in_hertz(values) if self.are_frequencies else values

    def expand(self, points: Array, vectors: Any) -> Array:
        return self.values(points) @ vectors

    def jacobian(self, point: Array) -> Array:
        slopes = self.system.eigenvalue_jacobian(point)[:, : self.count]
        if not self.are_frequencies:
            return slopes
        frequencies = abs(self.values(point[None]))
        return slopes / positive(8 * np.pi**2 * np.maximum(frequencies, 1e-6 * frequencies.max()))


def measured_modes(system: EigenSystem, observed: Any, points: Any, field: str | None) -> tuple[Array, MeasuredModes]:
    """Check what `estimate` was given for an eigenproblem, and return the readings and their prediction."""
    values, count = np.atleast_1d(numeric(observed, "observed")), system.window.count
    if points is not None or values.ndim > 1 or len(values) > count or values.imag.any():
        raise FemRomError(
            f"For an eigenproblem, observed lists up to {count} real eigenvalues, the lowest first, with NaN for each "
            f"that is missing; here it has the shape {values.shape}{' and points' * (points is not None)}. For a "
            "measured shape, pass model.mode(number) as the model."
        )
    if field not in (None, EIGENVALUE, FREQUENCY):
        raise FemRomError(f"For an eigenproblem, field is {EIGENVALUE!r} or {FREQUENCY!r}, not {field!r:.60}.")
    return values.real, MeasuredModes(system, len(values), field == FREQUENCY)
