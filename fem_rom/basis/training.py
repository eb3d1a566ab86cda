"""The training points, each with the error that it had when it was last surveyed.

Errors fall as the basis grows, so only the points that were worst need another look.
"""

import numpy as np

from fem_rom.basis import tuning
from fem_rom.basis.reference import Reference, Survey
from fem_rom.runtime.arrays import Array


class Training:
    """Collective."""

    def __init__(self, reference: Reference, found: Survey) -> None:
        self._reference, self._points, self._errors = reference, found.points, found.error.copy()

    @property
    def error(self) -> float:
        return float(self._errors.max())

    def survey(self, rows: Array) -> Survey:
        found = self._reference.survey(self._points[rows])
        self._errors[rows] = found.error
        return found

    def worst(self, level: float) -> tuple[Array, Survey]:
        """The rows and the survey of points that may be the worst. There are none if no point is above `level`."""
        count = max(tuning.FEWEST_WATCHED, int(tuning.WATCHED_WORK / self._reference.space.rank**2))
        while True:
            rows = np.argsort(-self._errors, kind="stable")[:count]
            rows = rows[self._errors[rows] > level]
            found = self.survey(rows)
            if not len(rows) or found.error.max() > level:
                return rows, found


def distinct(found: Survey, level: float, most: int, share: float = 0.0) -> Array:
    """The worst points whose residuals differ, by pivoted Gram-Schmidt on their sketches.

    The new part of each must be above `level`, and above the given share of its own error.
    """
    # Clipped, so that one point beside a pole does not hide all others.
    errors = np.minimum(found.error, 1)
    rest = found.sketch * (errors / np.maximum(np.linalg.norm(found.sketch, axis=1), tuning.TINY))[:, None]
    least = np.maximum(max(level, tuning.WEAKEST * errors.max(initial=0)), share * errors)
    chosen = [int(found.error.argmax())] if len(errors) else []
    while 0 < len(chosen) < most:
        direction = rest[chosen[-1]] / max(float(np.linalg.norm(rest[chosen[-1]])), tuning.TINY)
        rest -= np.outer(rest @ direction.conj(), direction)
        lengths = np.linalg.norm(rest, axis=1)
        if not (lengths > least).any():
            break
        chosen.append(int((lengths * (lengths > least)).argmax()))
    return np.array(chosen, int)
