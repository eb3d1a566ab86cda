"""The training set of the greedy loop, and the error estimates at its points."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from fem_rom.runtime.arrays import Array, positive


@dataclass(frozen=True)
class Estimates:
    """The reduced solutions at P points, with their estimated errors. Every attribute has a row for each point.

    A reductor adds what its own estimator knows in a subclass. A steady solution is one vector of r coordinates. Of a
    history, k steps are kept, so that the shapes (P, r) below are (P, k, r).

    Attributes:
        points: (P, s).
        y: (P, r), the coordinates of the solutions in the reduced basis.
        sizes: (P, fields), the norms that errors are relative to.
        error: (P,), the estimated relative error of the worst field.
        error_direction: (P, r), the coordinates of a vector that resembles the error, of relative size 1.
    """

    points: Array
    y: Array
    sizes: Array
    error: Array
    error_direction: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice | list[int]) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def joined(self, *others: Self) -> Self:
        """Return these estimates, followed by the others."""
        parts = (self, *others)
        return type(self)(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(self)))


class TrainingSet[E: Estimates]:
    """Training points, each with the error that it had when it was last estimated. Its methods are collective.

    Errors fall as the basis grows, so only the points that were worst need another estimate. This is the saturation
    assumption of Hesthaven, Stamm and Zhang (ESAIM: M2AN 48, 2014).

    Args:
        estimate: Gives the estimates at (P, s) points, for the basis as it is then.
        first: The estimates at the training points.
    """

    def __init__(self, estimate: Callable[[Array], E], first: E) -> None:
        self._estimate, self._points, self._errors = estimate, first.points, first.error.copy()

    @property
    def error(self) -> float:
        """The largest of the errors as they were last estimated."""
        return float(self._errors.max())

    def record(self, estimates: E) -> None:
        """Take note of newer estimates at some of the training points."""
        rows, newer = np.nonzero((self._points[:, None] == estimates.points).all(axis=2))
        self._errors[rows] = estimates.error[newer]

    def add(self, estimates: E) -> None:
        """Add the points of these estimates."""
        self._points, self._errors = (
            np.vstack([self._points, estimates.points]),
            np.append(self._errors, estimates.error),
        )

    def worst(self, target: float, count: int) -> E:
        """Estimate anew the `count` points that may be the worst. Return none if no point is above `target`."""
        while True:
            rows = np.argsort(-self._errors, kind="stable")[:count]
            rows = rows[self._errors[rows] > target]
            estimates = self._estimate(self._points[rows])
            self._errors[rows] = estimates.error
            if not len(rows) or estimates.error.max() > target:
                return estimates[np.argsort(-estimates.error, kind="stable")]


def independent_residuals(sketches: Array, errors: Array, least: float, count: int) -> Array:
    """Choose the rows of up to `count` residuals that are large and unlike each other, the largest first.

    This is Gram-Schmidt with pivoting on the residuals' (P, k) `sketches`, each scaled to its entry of `errors`. After
    the first, a residual is chosen only if the part of it that is new exceeds `least`.
    """
    # The errors are clipped, so that one point beside a pole does not hide all the others.
    rest = sketches * (np.minimum(errors, 1) / positive(np.linalg.norm(sketches, axis=1)))[:, None]
    chosen = [int(errors.argmax())] if len(errors) else []
    while 0 < len(chosen) < count:
        direction = rest[chosen[-1]] / positive(float(np.linalg.norm(rest[chosen[-1]])))
        rest -= np.outer(rest @ direction.conj(), direction)
        lengths = np.linalg.norm(rest, axis=1)
        if not lengths.max() > least:
            break
        chosen.append(int(lengths.argmax()))
    return np.array(chosen, int)
