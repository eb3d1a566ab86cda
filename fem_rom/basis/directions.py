"""The principal directions of a set of coordinates."""

import numpy as np

from fem_rom.runtime.arrays import Array


def dominant(y: Array, held_out: bool | Array = False) -> Array:
    """The fewest orthonormal (r', r) directions, the strongest first, that leave at most 1 of each row of `y`.

    The rows that are `held_out` have no part in choosing them, and so stand for the points that were not surveyed.
    True stands for every fourth.
    """
    is_out = held_out if isinstance(held_out, np.ndarray) else held_out & (np.arange(len(y)) % 4 == 0)
    # The triangle has the same singular vectors, and is much smaller.
    directions = np.linalg.svd(np.linalg.qr(y[~is_out], mode="r"), full_matrices=bool(is_out.any()))[2]
    tails = np.cumsum(abs(y @ directions.conj().T)[:, ::-1] ** 2, axis=1).max(axis=0)
    return directions[: max(1, int((tails > 1).sum()))]
