"""One mode of a reduced eigenproblem, as a steady reduced system. So every query and analysis serves it as it is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, Self

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem
from fem_rom.model.systems.eigen.signs import ALIKE, held_towards, turn_towards
from fem_rom.model.systems.eigen.spectrum import coinciding
from fem_rom.model.systems.eigen.system import EigenSystem
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Likeness:
    """A given shape of length 1, by its (r,) `overlaps` with the basis vectors, whose Gram matrix is `gram`."""

    overlaps: Array
    gram: Array

    def of(self, y: Array) -> Array:
        """Return the cosines of its angles with the shapes that have (k, r) coordinates."""
        return abs(y @ self.overlaps.conj()) / np.sqrt(((y.conj() @ self.gram) * y).sum(axis=1).real)


@dataclass(frozen=True, eq=False)
class OneMode(ReducedSystem):
    """The mode that has a certain number at each point, or the one that is most like a given shape."""

    kind, is_dear = "one mode", True

    whole: EigenSystem
    choice: int | Likeness

    @property
    def rank(self) -> int:
        return self.whole.rank

    def number(self, point: Array) -> int:
        """Return the mode's place among the ascending eigenvalues at one point."""
        return self.choice if isinstance(self.choice, int) else self._most_alike(self.choice, point)[0]

    def _most_alike(self, given: Likeness, point: Array) -> tuple[int, Array]:
        """Return the number of the mode that is most like a given shape at one point, and its (1, r) coordinates."""
        whole, window = self.whole, self.whole.window
        pairs = whole.spectrum(point)
        others = pairs.shapes[coinciding(pairs.values, window.count, whole.closeness)[-1].stop :]
        likeness = given.of(shapes := np.vstack([whole.signed(point, pairs), others]))
        if (number := int(likeness.argmax())) >= window.count or likeness[number] < ALIKE:
            raise FemRomError(
                f"At {whole.theta.box.describe(point)}, none of the model's {window.count} modes is the one that was "
                f"given: the cosine with the most alike is {likeness[: window.count].max():.2f}. It has risen above "
                "them, so that a larger count would hold it; or it has changed too much to be known."
            )
        return number, shapes[[number]]

    def at(self, point: Array) -> Array:
        if isinstance(self.choice, int):
            return self.whole.at(point)[self.choice]
        y = self._most_alike(self.choice, point)[1]
        return (turn_towards(self.choice.overlaps[None], y) @ y)[0]

    def __call__(self, points: Array) -> Array:
        return np.reshape([self.at(point) for point in points], (len(points), self.rank))

    def jacobian(self, point: Array) -> Array:
        if isinstance(self.choice, int):
            return self.whole.jacobian(point)[:, self.choice]
        models, (number, y) = self.choice.overlaps[None], self._most_alike(self.choice, point)
        turn = turn_towards(models, y)
        return held_towards(models, turn @ y, turn @ self.whole.jacobian(point)[:, [number]])[:, 0]

    def eigenvalues(self, points: Array) -> Array:
        """Return the (P,) eigenvalues at (P, s) points."""
        return self.whole.eigenvalues(points)[np.arange(len(points)), [self.number(point) for point in points]]

    def eigenvalue_jacobian(self, point: Array) -> Array:
        """Return the (s,) derivatives of the eigenvalue."""
        return self.whole.eigenvalue_jacobian(point)[:, self.number(point)]

    def invariants(self, points: Array) -> Array:
        return self.whole.invariants(points)

    def searched_coefficients(self) -> Sequence[Coefficients]:
        return self.whole.searched_coefficients()

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        return replace(self, whole=self.whole.with_coefficients(convert))

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        _refuse_file()

    def arrays(self, group: str) -> dict[str, Array]:
        _refuse_file()

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        _refuse_file()


def _refuse_file() -> NoReturn:
    raise FemRomError("A file holds all modes of a model. Save the model itself, and call mode on it after loading.")
