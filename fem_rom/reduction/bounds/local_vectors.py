"""Many long vectors, of which each block may fill only a part of the mesh, and their QR factorization.

Each piece of the mesh is factorized by itself, and then the triangular factors together, as in TSQR (Demmel, Grigori,
Hoemmen and Langou, SIAM J. Sci. Comput. 34, 2012). A piece meets only the few blocks that fill it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array, batches, positive
from fem_rom.runtime.orthogonalization import new_directions
from fem_rom.runtime.parallel import Comm, inner, norms, total
from fem_rom.runtime.threads import shared_out

_PIECE, _DRAWN, _SPARE = 2048, 24, 4  # the entries that are factorized together; random combinations in a batch


@dataclass(frozen=True, eq=False)
class _LocalBlock:
    """The vectors of these `numbers`, with their `values` in the rising entries of `support`. All others are zero."""

    numbers: Array
    support: Array
    values: Array

    def fills(self, entry: int) -> bool:
        return entry in self.support[np.searchsorted(self.support, entry) :][:1]

    def at(self, entries: Array) -> Array:
        return self.values.take(np.searchsorted(self.support, entries), axis=1)


class LocalVectors:
    """A list of distributed vectors of which this rank has `length` entries. Its methods are collective."""

    def __init__(self, length: int, comm: Comm) -> None:
        self._length, self._comm, self._blocks = length, comm, list[_LocalBlock]()
        self.count = 0

    def append(self, block: Array) -> int:
        """Add (k, n) vectors, and return the number of the first."""
        start, support = self.count, np.flatnonzero(block.any(axis=0))
        self.count += len(block)
        self._blocks.append(_LocalBlock(np.arange(start, self.count), support, block.take(support, axis=1)))
        return start

    def tested(self, vectors: Array) -> Array:
        """Return the (k, M) inner products of (k, n) vectors with these."""
        products = [vectors.take(own.support, axis=1).conj() @ own.values.T for own in self._blocks]
        return total(self._comm, np.hstack(products))

    def _pieces(self) -> Iterator[tuple[Array, list[_LocalBlock]]]:
        """Yield each entry that some block fills once, among others that the same blocks fill; and those blocks."""
        marks = np.zeros(self._length, np.uint64)
        codes = np.random.default_rng(0).integers(1, 2**63, len(self._blocks), np.uint64)
        for code, block in zip(codes, self._blocks, strict=True):
            marks[block.support] += code
        order = np.flatnonzero(marks)[np.argsort(marks[marks > 0], kind="stable")]
        for alike in np.split(order, np.flatnonzero(np.diff(marks[order])) + 1) if len(order) else ():
            blocks = [block for block in self._blocks if block.fills(alike[0])]
            size = max(_PIECE, 8 * sum(len(block.numbers) for block in blocks))
            yield from ((alike[part], blocks) for part in batches(len(alike), size))

    def shortened(self, scales: Array) -> "ShortVectors":
        """Return the vectors in bases of the pieces, which are orthonormal once entries are divided by `scales`.

        An infinite scale leaves its entry out.
        """

        def factors(piece: tuple[Array, list[_LocalBlock]]) -> tuple[Array, Array]:
            entries, blocks = piece
            columns, triangle = np.linalg.qr((np.vstack([block.at(entries) for block in blocks]) / scales[entries]).T)
            columns *= np.nan_to_num(scales[entries, None], posinf=0)
            return columns, triangle

        pieces = list(self._pieces())
        each = shared_out(factors, pieces)
        ends = np.cumsum([0, *(len(triangle) for _, triangle in each)])
        short = np.zeros((self.count, ends[-1]), np.result_type(float, *(own.values for own in self._blocks)))
        for start, (_, blocks), (_, triangle) in zip(ends, pieces, each, strict=False):
            short[np.concatenate([block.numbers for block in blocks]), start : start + len(triangle)] = triangle.T
        bases = [(entries, columns) for (entries, _), (columns, _) in zip(pieces, each, strict=True)]
        return ShortVectors(short, bases, self._length, self._comm)


@dataclass(frozen=True, eq=False)
class ShortVectors:
    """M vectors as `rows` with the same inner products. The `bases` are each piece's entries, and its columns."""

    rows: Array
    bases: list[tuple[Array, Array]]
    length: int
    comm: Comm

    def factorized(self, sizes: Array, allowed: Array) -> tuple[Array, Array, Array]:
        """Factorize as far as is needed to give k combinations, of the (k, M) `sizes`, within their `allowed` errors.

        Returns the long vectors of a basis, the (k, M) coordinates in it, and the length of what is left of each of
        the M. Collective.
        """
        weights = (sizes[allowed > 0] / allowed[allowed > 0, None]).max(axis=0, initial=0)
        directions = self._range(self.rows * weights[:, None])
        coordinates = inner(self.comm, directions, self.rows)
        if len(directions):  # random combinations take more directions than the best would
            mixing, values, _ = np.linalg.svd(coordinates * weights, full_matrices=False)
            mixing = mixing[:, values > 1]
            directions, coordinates = mixing.T @ directions, mixing.conj().T @ coordinates
        return self._lengthened(directions), coordinates, norms(self.comm, self.rows - coordinates.T @ directions)

    def _range(self, rows: Array) -> Array:
        """Return an orthonormal basis for random combinations of the rows, to within a length of 1."""
        directions, rng = rows[:0], np.random.default_rng(0)
        while True:
            drawn = rng.standard_normal((_DRAWN, len(rows))) @ rows
            drop = float(np.clip(1 / positive(norms(self.comm, drawn).max()), tuning.ROUNDED_RANGE, 1))
            fresh = new_directions(directions, drawn, self.comm, drop)
            directions = np.vstack([directions, fresh])
            if len(fresh) < _DRAWN - _SPARE or len(directions) >= len(rows):
                return directions

    def _lengthened(self, short: Array) -> Array:
        # The pieces are written side by side, and then sorted, which is far quicker than scattering them.
        joined, places = np.zeros((len(short), self.length), short.dtype), np.full(self.length, self.length - 1)
        start = column = 0
        for entries, columns in self.bases:
            places[entries] = np.arange(start, start + len(entries))
            np.matmul(
                short[:, column : column + columns.shape[1]], columns.T, out=joined[:, start : start + len(entries)]
            )
            start, column = start + len(entries), column + columns.shape[1]
        for row in joined:
            row[:] = row.take(places)  # an entry that no piece holds takes the last, which is then still zero
        return joined
