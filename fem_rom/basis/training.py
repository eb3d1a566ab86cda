"""The training points, each with the error that it had when it was last surveyed.

Errors fall as the basis grows, so only the points that were worst need another look.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fem_rom.basis import tuning
from fem_rom.runtime.arrays import Array


class _Surveyed(Protocol):
    @property
    def points(self) -> Array: ...
    @property
    def error(self) -> Array: ...


class Training[S: _Surveyed]:
    """Collective. `survey` gives the errors at (P, s) points."""

    def __init__(self, survey: Callable[[Array], S], found: S) -> None:
        self._survey, self._points, self._errors = survey, found.points, found.error.copy()

    @property
    def error(self) -> float:
        return float(self._errors.max())

    def survey(self, rows: Array) -> S:
        found = self._survey(self._points[rows])
        self._errors[rows] = found.error
        return found

    def worst(self, level: float, count: int) -> tuple[Array, S]:
        """The rows and the survey of `count` points that may be the worst; of none, if no point is above `level`."""
        while True:
            rows = np.argsort(-self._errors, kind="stable")[:count]
            rows = rows[self._errors[rows] > level]
            found = self.survey(rows)
            if not len(rows) or found.error.max() > level:
                return rows, found


def distinct(sketch: Array, error: Array, level: float, most: int, share: float = 0.0) -> Array:
    """The worst points whose residuals differ, by pivoted Gram-Schmidt on their sketches.

    The new part of each must be above `level`, and above the given share of its own error.
    """
    # Clipped, so that one point beside a pole does not hide all others.
    errors = np.minimum(error, 1)
    rest = sketch * (errors / np.maximum(np.linalg.norm(sketch, axis=1), tuning.TINY))[:, None]
    least = np.maximum(max(level, tuning.WEAKEST * errors.max(initial=0)), share * errors)
    chosen = [int(error.argmax())] if len(errors) else []
    while 0 < len(chosen) < most:
        direction = rest[chosen[-1]] / max(float(np.linalg.norm(rest[chosen[-1]])), tuning.TINY)
        rest -= np.outer(rest @ direction.conj(), direction)
        lengths = np.linalg.norm(rest, axis=1)
        if not (lengths > least).any():
            break
        chosen.append(int((lengths * (lengths > least)).argmax()))
    return np.array(chosen, int)


def is_hopeless(history: list[tuple[int, float]], goal: float, max_rank: int) -> bool:
    """Whether the goal is far beyond max_rank, even if the error goes on falling with the rank as it has so far."""
    rank, error = history[-1]
    earlier = [pair for pair in history if pair[0] <= rank / 2]
    # Waves have no correct digit until the basis holds all their modes, and so no rate to go by.
    if not earlier or rank < min(max_rank, tuning.HOPELESS_RANK if error < tuning.PLATEAU else max_rank):
        return False
    rate = np.log(earlier[-1][1] / max(error, tuning.TINY)) / (rank - earlier[-1][0])
    to_go = np.log(max(error / (tuning.SLACK * goal), 1))
    return bool(to_go > max(rate * (tuning.HOPELESS * max_rank - rank), 0))
