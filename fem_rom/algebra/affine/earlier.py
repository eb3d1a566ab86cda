"""What an affine system keeps of an earlier problem's model, whose coordinates are among its coefficients."""

import contextlib
from dataclasses import dataclass

import numpy as np

from fem_rom.model.report import Report
from fem_rom.model.systems.earlier import EarlierCoordinates
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import number, substituted
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class EarlierModel:
    """The model of a problem that comes earlier in a chain, without its basis.

    Attributes:
        grams: (fields, r, r), the Gram matrix of each field's part of the basis.
        floors: For each field, the norm below which the model's error is not relative to its size.
        accuracy: The accuracy of the affine decomposition that the model was built for.
        is_finest: Whether it has missed that, so that asking for more is of no use.
    """

    coordinates: EarlierCoordinates
    grams: Array
    floors: Array
    report: Report
    accuracy: float
    is_finest: bool

    def perturbed(self, size: float, rng: np.random.Generator) -> contextlib.AbstractContextManager[None]:
        """Give the coordinates an error within a context, of this relative `size` in the worst field.

        All basis vectors that are in use at a point have an equal share in it, with random signs.
        """
        signs, lengths = rng.choice([-1.0, 1.0], self.coordinates.count), np.sqrt(abs(np.einsum("fii->fi", self.grams)))

        def change(y: Array) -> Array:
            sizes = np.maximum(self._norms(y), np.maximum(self.floors, np.finfo(float).tiny ** 0.25))
            direction = signs * (y != 0) / (lengths / sizes[..., None]).max(axis=1)
            return size * direction / np.maximum((self._norms(direction) / sizes).max(axis=1, keepdims=True), 1e-3)

        return self.coordinates.perturbed(change)

    def _norms(self, y: Array) -> Array:
        return np.sqrt(abs(((y.conj() @ self.grams) * y).sum(axis=2))).T


def with_models_frozen(coefficients: Coefficients) -> Coefficients:
    """Put numbers in place of earlier models' coordinates, for a scan of the coefficients.

    Each point would cost a reduced solve, and those models know their own narrow features.
    """
    leaves = [
        node for node in coefficients.nodes if node.op == "entry" and isinstance(node.data[0], EarlierCoordinates)
    ]
    if not leaves:
        return coefficients
    values = Coefficients(leaves, coefficients.box)(coefficients.box.spread(1, np.random.default_rng(0)))[0]
    numbers = dict(zip(leaves, map(number, values), strict=True))
    return Coefficients(substituted(coefficients.expressions, lambda leaf: numbers.get(leaf, leaf)), coefficients.box)
