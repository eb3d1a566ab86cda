"""The error budget: how an estimate becomes the error that a model reports."""

from dataclasses import dataclass

import numpy as np

from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array

BASIS_SHARE = tuning.TARGET * tuning.SLACK * tuning.SAFETY
"""The share of tol that the uncompressed basis may take, if it only just passes its validation."""


@dataclass(frozen=True)
class ErrorBudget:
    """The relative errors that are added to an estimate, and the limits that full-order solves have set on it.

    Attributes:
        rounding, interpolation: The effects of rounding, and of the empirical interpolation of coefficients.
        inherited: The effect of the errors of earlier problems' models.
        least: A true error that has been seen. No estimate counts for less.
        most: No estimate counts for more than this. It is finite only where the estimates are noise.
    """

    rounding: float = 0.0
    least: float = 0.0
    most: float = np.inf
    interpolation: float = 0.0
    inherited: float = 0.0

    def __call__(self, estimated: Array, distance: Array | float = 0.0, safety: float = 1.0) -> Array:
        """Return the errors to report for some estimated ones, and for a compressed model at this `distance`.

        The basis's error lies mostly outside the basis, and the distance within it. So with their safety factors they
        add as squares, but never to less than their plain sum.
        """
        own = np.clip(estimated, self.least, self.most)
        reducible = np.maximum(np.hypot(tuning.SAFETY * own, safety * distance), own + distance)
        return reducible + self.rounding + self.interpolation + self.inherited
