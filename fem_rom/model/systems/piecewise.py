"""A reduced system with local bases: the box is divided into smaller boxes, each with a reduced system of its own.

This is the "hp" reduced basis method of Eftang, Patera and Rønquist, SIAM J. Sci. Comput. 32 (2010).
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.model.systems.timeline import Timeline
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array, in_rows


class PiecewiseSystem(ReducedSystem):
    """Reduced systems of one kind, of which each holds on its own part of the box.

    The pieces' basis vectors follow one another in the model's basis. At any point, the coordinates of all pieces but
    the one that owns the point are zero.

    Args:
        bounds: (K, 2, s). Piece k holds from `bounds[k, 0]` to `bounds[k, 1]`; on a shared face, the first piece does.
        pieces: Systems that differ only in their arrays. Their coefficients or scheme are those of the whole box.
    """

    kind = "pieces"

    def __init__(self, bounds: Array, pieces: tuple[ReducedSystem, ...]) -> None:
        self.bounds, self.pieces, self.timeline = bounds, pieces, pieces[0].timeline
        self.format_version = max(pieces[0].piecewise_version, pieces[0].format_version)
        self.mode_count = sum(piece.mode_count for piece in pieces)
        ends = itertools.accumulate((piece.rank for piece in pieces), initial=0)
        self._supports = [slice(start, stop) for start, stop in itertools.pairwise(ends)]
        self._dtype = np.result_type(*{array.dtype for array in self.arrays(self.kind).values()})

    @property
    def rank(self) -> int:
        return self._supports[-1].stop

    @property
    def matrix_count(self) -> int:  # type: ignore[override]
        return self.pieces[0].matrix_count

    def _by_piece(self, points: Array) -> Iterator[tuple[Array, slice, ReducedSystem]]:
        """Yield, for each piece that owns some of the points: their rows, the range of its coordinates, and itself."""
        owners = self._owners(points[:, None])
        for k in sorted(set(owners.tolist())):
            yield np.flatnonzero(owners == k), self._supports[k], self.pieces[k]

    def _owners(self, points: Array) -> Any:
        """Return the number of the piece that owns one point, or the numbers for (P, 1, s) points."""
        return ((points >= self.bounds[:, 0]) & (points <= self.bounds[:, 1])).all(axis=-1).argmax(axis=-1)

    def at(self, point: Array) -> Array:
        y, k = np.zeros((*self.timeline.steps.shape, self.rank), self._dtype), self._owners(point)
        y[..., self._supports[k]] = self.pieces[k].at(point)
        return y

    def __call__(self, points: Array) -> Array:
        y = np.zeros((len(points), *self.timeline.steps.shape, self.rank), self._dtype)
        for rows, support, piece in self._by_piece(points):
            y[rows, ..., support] = piece(points[rows])
        return y

    def expand(self, points: Array, vectors: Any, steps: Array = Timeline.steps) -> Array:
        shape = steps.size, vectors.shape[1]
        result = np.empty((len(points), *shape), np.result_type(self._dtype, vectors.dtype))
        for rows, support, piece in self._by_piece(points):
            result[rows] = piece.expand(points[rows], vectors[support], steps).reshape(len(rows), *shape)
        return in_rows(result)

    def jacobian(self, point: Array) -> Array:
        ((_, support, piece),) = self._by_piece(point[None])
        slopes = piece.jacobian(point)
        return np.pad(slopes, [(0, 0)] * (slopes.ndim - 1) + [(support.start, self.rank - support.stop)])

    def support(self, point: Array) -> slice:
        return self._supports[self._owners(point)]

    def piece_at(self, point: Array) -> ReducedSystem:
        return self.pieces[self._owners(point)]

    def searched_coefficients(self) -> Sequence[Coefficients]:
        return self.pieces[0].searched_coefficients()

    def with_coefficients(self, convert: Converter[Coefficients]) -> ReducedSystem:
        return PiecewiseSystem(self.bounds, tuple(piece.with_coefficients(convert) for piece in self.pieces))

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        return self.pieces[0].header(encode) | {self.kind: [piece.rank for piece in self.pieces]}

    def arrays(self, group: str) -> dict[str, Array]:
        arrays = {f"{group}/bounds": self.bounds}
        for k, piece in enumerate(self.pieces):
            arrays |= piece.arrays(f"{group}/{k}")
        return arrays

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        ((group, rank),) = ranks.items()
        piece_ranks = {f"{group}/{k}": int(r) for k, r in enumerate(file.header[cls.kind])}
        expect(sum(piece_ranks.values()) == rank, "its pieces do not share out its basis")
        bounds = file.array(f"{group}/bounds", len(piece_ranks), 2, len(file.box), kinds="f")
        volumes = (np.diff(bounds, axis=1) / file.box.width).prod(axis=2)
        expect(volumes.min() > 0 and abs(volumes.sum() - 1) < 1e-9, "its pieces do not fill its box")
        yield cls(bounds, tuple(file.kinds[1].read(file, piece_ranks)))
