"""The factors that turn the predictions of a loop's estimator into estimates, as simulations have shown them."""

import collections

import numpy as np

from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array


class Calibration:
    """The factors on the (2, fields) *parts* of a prediction: the relative errors of the basis, and of the cubature.

    That on the basis's part follows the latest simulations, field by field. That on the cubature's part is a safety
    factor, since a sample may miss the very place where its fit is poor. It falls only if that part alone has been
    twice the whole error in each of the last few simulations.
    """

    def __init__(self, field_count: int) -> None:
        self._of_basis = collections.deque([np.zeros(field_count)], tuning.LOOP_RATIOS)  # logarithms
        self._of_cubature = collections.deque([1.0], tuning.FEW_SOLVES)

    def parts(self, predicted: Array) -> tuple[float, float]:
        """Return the two parts of an estimate, in the field where they are largest together."""
        parts = (
            np.exp(np.mean(self._of_basis, axis=0)) * predicted[0],
            tuning.SAFETY * max(self._of_cubature) * predicted[1],
        )
        field = np.hypot(*parts).argmax()
        return float(parts[0][field]), float(parts[1][field])

    def error(self, predicted: Array) -> float:
        return min(float(np.hypot(*self.parts(predicted))), 1)

    def note(self, predicted: Array, errors: Array) -> None:
        """Take note of each field's true error, at a point that the model has not learnt from."""
        predicted = np.maximum(predicted, tuning.TINY)
        of_basis = np.sqrt(np.maximum(errors**2 - predicted[1] ** 2, (errors / tuning.SAFETY) ** 2))
        self._of_basis.append(np.log(np.clip(of_basis / predicted[0], 1 / tuning.UNLIKE, tuning.UNLIKE)))
        self._of_cubature.append(
            float(np.clip(tuning.SAFETY * errors.max() / predicted[1].max(), 1 / tuning.UNLIKE, 1))
        )
