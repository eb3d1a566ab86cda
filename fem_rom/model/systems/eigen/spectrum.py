"""Some eigenpairs of a pencil, and what it means for others to be close to them.

An eigenvalue's error is relative to its own size or, near zero, to a share of the largest that is wanted. A shape has
no direction of its own among eigenvalues that nearly coincide. So its error is its distance from the span of all exact
shapes whose eigenvalues are within `CLUSTER` of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_rom.runtime.arrays import Array, positive
from fem_rom.runtime.parallel import SERIAL, Comm, inner

CLUSTER = 0.01
"""Eigenvalues that differ by less than this share of their size count as one cluster."""
COINCIDENT = 1e-6
"""Eigenvalues that differ by less than this share of their size may be equal but for rounding."""
_NEAR_ZERO = 1e-3
_WEAK_FIELD = 0.3


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Consecutive eigenpairs of A x = λ M x.

    Attributes:
        values: (k,), ascending.
        shapes: (k, n), with xᴴ M x = 1.
    """

    values: Array
    shapes: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(self.values[rows], self.shapes[rows])

    def nearest(self, shapes: Array, comm: Comm = SERIAL) -> Array:
        """Project the i-th of some shapes on the span of the i-th cluster of this spectrum. Collective."""
        gram, overlaps = inner(comm, self.shapes, self.shapes), inner(comm, self.shapes, shapes)
        sizes, weights = value_sizes(self.values, len(shapes)), np.zeros_like(overlaps)
        for i in range(len(shapes)):
            near = np.flatnonzero(abs(self.values - self.values[i]) <= CLUSTER * sizes[i])
            weights[near, i] = np.linalg.solve(gram[np.ix_(near, near)], overlaps[near, i])
        return weights.T @ self.shapes

    def value_errors(self, values: Array) -> Array:
        """Return the relative errors of some eigenvalues, against the first of this spectrum."""
        return abs(values - self.values[: len(values)]) / value_sizes(self.values, len(values))[: len(values)]

    def errors(self, other: "Spectrum", field_norms: Callable[[Array], Array], scales: Array, comm: Comm) -> Array:
        """Return the error of each pair of another spectrum: the larger of its eigenvalue's and its shape's."""
        distances = field_norms(other.shapes - self.nearest(other.shapes, comm))
        of_shapes = (distances / shape_sizes(field_norms(other.shapes), scales)).max(axis=1)
        return np.maximum(of_shapes, self.value_errors(other.values))


def value_sizes(values: Array, count: int) -> Array:
    """Return the sizes to which the errors of some eigenvalues are relative, if the first `count` are wanted."""
    wanted, largest = abs(values[:count]).max(), abs(values).max()
    are_all_rigid = wanted < COINCIDENT * largest
    return positive(np.maximum(abs(values), _NEAR_ZERO * (largest if are_all_rigid else wanted)))


def shape_sizes(norms: Array, scales: Array) -> Array:
    """Return the sizes to which the errors of each shape's fields are relative, given their (..., fields) norms.

    A mode may leave one field at rest. That field's size is then a share of what it has in typical modes, whose fields
    are in the ratios of the `scales`; but no more than the size of the whole shape.
    """
    usual = _WEAK_FIELD * scales * (norms / scales).max(axis=-1, keepdims=True)
    return positive(np.maximum(norms, np.minimum(usual, _WEAK_FIELD * norms.max(axis=-1, keepdims=True))))


def coinciding(values: Array, count: int, closeness: float) -> list[slice]:
    """Group the eigenvalues that follow each other by less than a share of their size, as far as the first `count`."""
    ends = 1 + np.flatnonzero(np.diff(values, append=np.inf) > closeness * value_sizes(values, count))
    return [slice(start, end) for start, end in zip([0, *ends[:-1]], ends, strict=True) if start < count]
