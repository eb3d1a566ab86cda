"""The principal directions of a set of coordinates."""

import numpy as np

from fem_rom.runtime.arrays import Array


def dominant(y: Array, held_out: bool = False) -> Array:
    """The fewest orthonormal (r', r) directions, the strongest first, that leave at most 1 of each row of `y`.

    With `held_out`, every fourth row has no part in choosing them, and so stands for the points that were not surveyed.
    """
    directions, tails = principal(y, held_out)
    return directions[: max(1, int((tails > 1).sum()))]


def principal(y: Array, held_out: bool = False) -> tuple[Array, Array]:
    """All of those directions; and for each, the most that is left of a row without it and those after it."""
    used = y[np.arange(len(y)) % 4 > 0] if held_out else y
    # The triangle has the same singular vectors, and is much smaller.
    directions = np.linalg.svd(np.linalg.qr(used, mode="r"), full_matrices=held_out)[2]
    return directions, np.sqrt(np.cumsum(abs(y @ directions.conj().T)[:, ::-1] ** 2, axis=1).max(axis=0)[::-1])
