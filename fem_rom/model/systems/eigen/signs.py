"""The rule that gives each shape its sign, or in complex arithmetic its phase.

At one point, a shape's largest entry is positive. But the largest entry moves as the parameters change, and the sign
would flip with it. So a model uses that rule only in the middle of its box. It keeps the shapes at some other points,
its anchors, each signed like those nearer the middle. A query signs each shape like the nearest that resembles it.
Shapes whose eigenvalues coincide have no directions of their own either, and are turned as a group in the same way.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_rom.model.systems.eigen.spectrum import Spectrum, coinciding
from fem_rom.runtime.arrays import Array, positive
from fem_rom.runtime.parallel import Comm, total

ALIKE = 0.5
"""Two shapes resemble each other if the cosine of their angle is at least this."""
_TIED = 0.999  # entries of this share of the largest count as equally large, and the first of them decides
_PER_DISTANCE = 0.3  # the likeness that an anchor loses for being a whole range away


def by_largest_entries(shapes: Array, comm: Comm) -> Array:
    """Return the unitary (d, d) matrix that gives a group of (d, n) shapes their standard form. Collective.

    In that form the first shape has the largest entry that any could have, and it is positive. The others are zero
    there, and follow the same rule among themselves.
    """
    rest, turn = shapes, []
    for _ in shapes:
        sizes = np.linalg.norm(rest, axis=0)
        largest = np.flatnonzero(sizes >= _TIED * max(comm.allgather(sizes.max(initial=0))))
        is_owner = comm.allgather(len(largest) > 0).index(True) == comm.rank
        column = total(comm, rest[:, largest[0]] if is_owner else np.zeros(len(rest), rest.dtype))
        turn.append(row := column.conj() / np.linalg.norm(column))
        rest = rest - np.outer(row.conj(), row @ rest)
    return np.array(turn)


@dataclass(frozen=True, eq=False)
class Anchors:
    """The shapes at N points of the box, as (N, k, r) coordinates, or zeros for none. The `places` are on its scale."""

    places: Array
    shapes: Array

    @functools.cached_property
    def _lengths(self) -> Array:
        return positive(np.linalg.norm(self.shapes, axis=2))

    def models_for(self, group: Array, place: Array) -> tuple[Array, float]:
        """Return the d shapes of one anchor that best resemble a group of (d, r) shapes, and how much they do."""
        likeness = np.linalg.norm(self.shapes @ np.linalg.qr(group.T)[0].conj(), axis=2) / self._lengths
        best = np.sort(np.argsort(-likeness, axis=1)[:, : len(group)], axis=1)
        means = np.take_along_axis(likeness, best, axis=1).mean(axis=1)
        anchor = (means - _PER_DISTANCE * np.linalg.norm(self.places - place, axis=1)).argmax()
        return self.shapes[anchor, best[anchor]], float(means[anchor])

    @classmethod
    def continued(
        cls, places: Array, spectra: Sequence[Spectrum], closeness: float, standard: Callable[[Array], Array]
    ) -> Self:
        """Sign the spectra at some places, each like those before it.

        A group of shapes that resembles none of those is turned by the matrix that `standard` gives for it.
        """
        first = spectra[0].shapes
        shapes = np.zeros((len(places), max(map(len, spectra)), first.shape[1]), first.dtype)
        for i, (place, spectrum) in enumerate(zip(places, spectra, strict=True)):
            for rows in coinciding(spectrum.values, len(spectrum), closeness):
                group = spectrum.shapes[rows]
                models, likeness = cls(places[:i], shapes[:i]).models_for(group, place) if i else (group, 0.0)
                turn = turn_towards(models, group) if likeness >= ALIKE else standard(group)
                shapes[i, rows] = turn @ group
        return cls(places, shapes)


def turn_towards(models: Array, group: Array) -> Array:
    """Return the unitary matrix that brings a group of (d, r) shapes nearest to d others: Procrustes' problem."""
    left, _, right = np.linalg.svd(models @ group.conj().T)
    return left @ right


def held_towards(models: Array, group: Array, slopes: Array) -> Array:
    """Add to a turned group's (s, d, r) derivatives the rate at which it must turn to stay nearest to the `models`."""
    values, axes = np.linalg.eigh(group @ models.conj().T)
    drift = axes.conj().T @ slopes @ models.conj().T @ axes
    sums = values[:, None] + values
    rates = (drift.conj().swapaxes(1, 2) - drift) / np.where(sums > 0, sums, np.inf)
    return slopes + axes @ rates @ axes.conj().T @ group
