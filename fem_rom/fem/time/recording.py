"""A record of the values that an array has in each step of a time loop, as a table times some modes."""

from typing import Any

import numpy as np

from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.orthogonalization import new_directions
from fem_rom.runtime.parallel import inner, together

_AT_ONCE = 32  # snapshots that are orthogonalized together
_ROUNDED = 1e-13  # the share of a snapshot that the modes may leave out


class Recording:
    """The distinct values of an array so far. Its methods are collective.

    Args:
        entries: The entries that are read, if not all are.
        is_shared: Whether all ranks hold the whole array, as they do a constant. It is then recorded as it is.

    Attributes:
        first, latest: The array's values before the loop, and in the step that was last added.
        has_changed: Whether any step's values differ from the first.
    """

    def __init__(self, array: Array, entries: Array | None, is_shared: bool, comm: Any) -> None:
        self.array, self.is_shared, self._comm = array, is_shared, comm
        self._entries = slice(None) if entries is None else entries
        self.first = self.latest = array.copy()
        self.has_changed = False
        self._waiting: list[Array] = []  # snapshots that are not yet in the span of the basis
        self._basis = self.first.ravel()[self._entries][None][:0]
        self._coordinates: list[Array] = []  # of the other snapshots, in blocks
        self._repeats: list[int] = []  # the steps for which each snapshot holds

    def add(self, is_new: bool) -> None:
        """Note the array's values as those of the next step. `is_new` says whether they have changed on any rank."""
        if is_new or not self._repeats:
            self.latest, self.has_changed = self.array.copy(), self.has_changed or is_new
            self._waiting.append(self.latest.ravel()[self._entries])
            self._repeats.append(0)
        self._repeats[-1] += 1
        if len(self._waiting) == _AT_ONCE and not self.is_shared:
            self._absorb()

    def _absorb(self) -> None:
        block, self._waiting = np.array(self._waiting), []
        with together(self._comm):
            what, remedy = "What each_step has set so far", "Take fewer steps, or write those data in UFL."
            memory.require(3 * (len(self._basis) + len(block)) * self.array.nbytes, what, remedy)
        self._basis = np.vstack([self._basis, new_directions(self._basis, block, self._comm, _ROUNDED)])
        self._coordinates.append(inner(self._comm, self._basis, block).T)

    def factors(self) -> tuple[Array, Array]:
        """Return a (steps, m) table and m modes in the array's shape, whose product is the record to rounding.

        The modes are those of a POD, with each snapshot scaled to one. So a step with small values keeps its digits.
        """
        if self.is_shared:
            modes = np.eye(self.array.size).reshape(-1, *self.array.shape)
            return np.repeat(self._waiting, self._repeats, axis=0), modes
        if self._waiting:
            self._absorb()
        if not (rank := len(self._basis)):
            return np.zeros((sum(self._repeats), 1)), np.zeros((1, *self.array.shape))
        table = np.vstack([np.pad(block, ((0, 0), (0, rank - block.shape[1]))) for block in self._coordinates])
        sizes = np.maximum(np.linalg.norm(table, axis=1, keepdims=True), np.finfo(float).tiny)
        left, values, right = np.linalg.svd(table / sizes, full_matrices=False)
        right = self._comm.bcast(right[abs(left * values).max(axis=0) > _ROUNDED])
        modes = np.zeros((len(right), self.array.size), self._basis.dtype)
        modes[:, self._entries] = right @ self._basis
        table = self._comm.bcast(table @ right.conj().T)
        return np.repeat(table, self._repeats, axis=0), modes.reshape(len(right), *self.array.shape)
