"""A small set of matrices G_l whose span holds some given ones, and is closed under the keys' updates of each other.

Each G_l gives the cell values of one key. The method is Arnoldi's, for the Frobenius product of matrices: each D_p G_l
is expressed in the set, and joins it if it cannot be.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from fem_rom.algebra.affine.matrices import rows_times
from fem_rom.errors import FemRomError
from fem_rom.fem.spaces.blocks import cell_entries
from fem_rom.fem.time.operators import Transfer
from fem_rom.parameters.expressions import ZERO, Expr, number
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, total

_MOST_REGIONS, _MOST_IN_A_REGION, _MOST_STATES = 32, 24, 128
_ROUNDED = 1e-13  # the share of a matrix that may be left over when it is expressed in the set
_DISTINCT = 1e-3  # the least eigenvalue of the set's normalized Gram matrix

type Sparse = scipy.sparse.csr_array


class Closure:
    """The set of the G_l, and the coefficients of the states z_l that they multiply. The methods are collective.

    Args:
        links: The terms D_p by which internal keys feed themselves and each other.
        fields: The field of each column. Each field must be reproduced for itself, since their units differ.

    Attributes:
        keys, matrices: The key of each G_l, and its rows on this rank.
        rows: For each z_l, its coefficients by what they multiply: another z_l by its number, or an `add`ed source.
    """

    def __init__(self, links: Sequence[Transfer], fields: Array, comm: Comm) -> None:
        self._links, self._fields, self._comm = links, fields, comm
        self._field_count = 1 + max(comm.allgather(int(fields.max(initial=0))))
        self._regions: dict[fem.Function, Array] = {}
        self._members: dict[tuple[fem.Function, int], list[int]] = {}
        self._grams: dict[tuple[fem.Function, int], Array] = {}
        self._sizes: list[Array] = []
        self.keys: list[fem.Function] = []
        self.matrices: list[Sparse] = []
        self.rows: list[dict[Any, Expr]] = []

    def add(self, key: fem.Function, coefficient: Expr, matrix: Sparse, source: Any) -> None:
        """Let a key receive coefficient × matrix × source, and extend the set as that needs."""
        self._add(key, coefficient, matrix, abs(matrix), source)

    def close(self) -> None:
        """Extend the set until it holds each D_p G_l."""
        for i, matrix in enumerate(self.matrices):  # the list grows meanwhile
            for link in (link for link in self._links if link.source is self.keys[i]):
                self._add(link.target, link.coefficient, link.matrix @ matrix, abs(link.matrix) @ abs(matrix), i)

    def _add(self, key: fem.Function, coefficient: Expr, matrix: Sparse, magnitudes: Sparse, source: Any) -> None:
        """Express a matrix region by region. Its entries are sums of terms with the given total `magnitudes`."""
        if key not in self._regions:
            self._regions[key] = _regions(key, self._links, self._comm)
        regions = self._regions[key]
        for region in np.unique(np.concatenate(self._comm.allgather(np.unique(regions[np.diff(matrix.indptr) > 0])))):
            part, size = rows_times(regions == region, matrix), self._norms(rows_times(regions == region, magnitudes))
            for i, weight in self._expressed(part, size, (key, int(region))):
                self.rows[i][source] = self.rows[i].get(source, ZERO) + coefficient * number(weight)

    def _expressed(self, matrix: Sparse, size: Array, place: tuple[fem.Function, int]) -> Iterator[tuple[int, complex]]:
        """Yield the number and the weight of each G_l in a matrix that lies in one region, after any new one joined."""
        members, gram = self._members.setdefault(place, []), self._grams.get(place, np.zeros((0, 0)))
        lengths, rest = np.sqrt(gram.diagonal().real), matrix
        weights = np.zeros(len(members), matrix.dtype)
        for _ in range(2 if members else 0):  # the second pass removes what rounding left
            overlaps = self._inner(members, rest) / lengths
            weights += np.linalg.solve(gram / np.outer(lengths, lengths), overlaps) / lengths
            weights[abs(weights) * lengths < _ROUNDED / 10 * np.linalg.norm(size)] = 0
            rest = sum((-w * self.matrices[i] for i, w in zip(members, weights, strict=True) if w), matrix)
        used = [(i, w) for i, w in zip(members, weights, strict=True) if w]
        if (self._norms(rest) <= _ROUNDED * sum((abs(w) * self._sizes[i] for i, w in used), size)).all():
            yield from used
        elif _is_distinct(self._bordered(place, matrix)):
            # A matrix that stays as it is often gives a multiple of one of the step's own terms.
            yield self._joined(place, matrix), 1
        else:
            scale = 2.0 ** round(np.log2(np.linalg.norm(self._norms(rest)) / np.linalg.norm(size)))
            yield from [*used, (self._joined(place, rest / scale), scale)]

    def _joined(self, place: tuple[fem.Function, int], matrix: Sparse) -> int:
        """Put a matrix into the set, and return its number."""
        key, members = place[0], self._members[place]
        if len(members) == _MOST_IN_A_REGION or len(self.matrices) == _MOST_STATES:
            raise FemRomError(
                f"The key {key.name!r} decays at too many different rates: following it takes more than "
                f"{_MOST_STATES} states, or {_MOST_IN_A_REGION} in one region. If the factor on a key varies with "
                f"position, make it constant in each of at most {_MOST_REGIONS} regions. If it is a matrix with rates "
                "far apart, give each rate a key of its own. Or solve for the key as a field of a mixed space."
            )
        self._grams[place] = self._bordered(place, matrix)
        members.append(len(self.matrices))
        self.keys.append(key)
        self.matrices.append(matrix)
        self.rows.append({})
        self._sizes.append(self._norms(matrix))
        return members[-1]

    def _bordered(self, place: tuple[fem.Function, int], matrix: Sparse) -> Array:
        """Compute the Gram matrix of a region's set with one more member."""
        column = np.append(self._inner(self._members[place], matrix), (self._norms(matrix) ** 2).sum())
        gram = np.pad(self._grams.get(place, np.zeros((0, 0), column.dtype)), (0, 1))
        gram[:, -1], gram[-1] = column, column.conj()
        return gram

    def _inner(self, members: Sequence[int], matrix: Sparse) -> Array:
        products = [self.matrices[i].conj(copy=False).multiply(matrix).sum() for i in members]
        return total(self._comm, np.array(products, matrix.dtype))

    def _norms(self, matrix: Sparse) -> Array:
        """Compute the Frobenius norm of each field's columns."""
        squares = np.bincount(self._fields[matrix.indices], abs(matrix.data) ** 2, self._field_count)
        return np.sqrt(total(self._comm, squares.astype(float)))


def _is_distinct(gram: Array) -> bool:
    lengths = np.sqrt(gram.diagonal().real)
    return bool(np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0] > _DISTINCT)


def _regions(key: fem.Function, links: Sequence[Transfer], comm: Comm) -> Array:
    """Give each cell value of a key the number of its region, in which the key feeds itself alike; or 0 if too many.

    Any division is exact. This one spares Arnoldi's method from telling close rates apart, in which it loses digits.
    """
    (cells, nodes, components), rng = cell_entries(key.function_space).shape, np.random.default_rng(0)
    marks, size = np.zeros((cells * nodes, components)), 0.0
    for link in (link for link in links if link.source is key and link.target is key):
        image = link.matrix @ np.tile(rng.uniform(1, 2, components), cells * nodes)
        if largest := max(comm.allgather(abs(image).max(initial=0))):
            marks += rng.uniform(1, 2) * (image.real + np.pi * image.imag).reshape(marks.shape) / largest
            size += components
    marks = marks @ rng.uniform(1, 2, components)

    def lowest_of_each(values: Array) -> Array:
        values = np.unique(values)
        return values[np.diff(values, prepend=-np.inf) > _ROUNDED * size][: _MOST_REGIONS + 1]

    lowest = lowest_of_each(np.concatenate(comm.allgather(lowest_of_each(marks))))
    regions = np.searchsorted(lowest[1:], marks, side="right") * (len(lowest) <= _MOST_REGIONS)
    return np.repeat(regions, components)
