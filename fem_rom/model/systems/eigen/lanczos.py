"""A few of the largest eigenvalues of a Hermitian operator, by the block Lanczos method with full orthogonalization.

A build solves thousands of reduced problems, and where few modes are wanted of a long basis this is several times
faster than a dense solver. A block finds multiple eigenvalues, which a single Krylov vector does not.
"""

from collections.abc import Callable

import numpy as np

from fem_rom.runtime.arrays import Array

_SPARE, _FIRST_TEST, _PAYS = 2, 6, 26  # further vectors in a block; steps before a test; the least size over a block's
_LAXER = 50.0


def largest_pairs(
    apply: Callable[[Array], Array], size: int, count: int, strict: int, accuracy: float
) -> tuple[Array, Array] | None:
    """Return the `count` largest eigenvalues, descending, and their vectors as columns; or None if that is too slow.

    The first `strict` of them have relative residuals of at most `accuracy`, and the others `_LAXER` times that.
    """
    if size < _PAYS * (width := count + _SPARE):
        return None
    allowed = accuracy * np.where(np.arange(count) < strict, 1, _LAXER)
    block = np.linalg.qr(apply(np.random.default_rng(0).standard_normal((size, width))))[0]
    space, images = (np.empty((size, size // 2), block.dtype, order="F") for _ in range(2))
    for step, end in enumerate(range(width, size // 2, width), 1):
        space[:, end - width : end] = block
        images[:, end - width : end] = block = apply(block)
        V, HV = space[:, :end], images[:, :end]
        if step >= _FIRST_TEST and step % 2 == 0:
            values, z = (part[..., : -count - 1 : -1] for part in np.linalg.eigh(V.conj().T @ HV))
            if (np.linalg.norm(HV @ z - (vectors := V @ z) * values, axis=0) <= allowed * values).all():
                return values, vectors
        for _ in range(2):
            block = np.linalg.qr(block - V @ (V.conj().T @ block))[0]
    return None
