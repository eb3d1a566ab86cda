"""Orthonormal bases of distributed vectors, held as rows."""

import numpy as np

from fem_rom.runtime.arrays import IN_CACHE, Array, segments
from fem_rom.runtime.parallel import Comm, combinations, inner, norms, total
from fem_rom.runtime.threads import shared_out


def new_directions(basis: Array, block: Array, comm: Comm, drop: float | Array) -> Array:
    """Return orthonormal rows that, with `basis`, span the rows of `block` to within `drop` of their lengths.

    `drop` may give each row its own. All work is in matrix products: the block is orthonormalized by the eigenvectors
    of its Gram matrix, as in SVQB (Stathopoulos and Wu, SIAM J. Sci. Comput. 23, 2002). A Gram matrix resolves only
    half the digits, so weak directions are left to a further pass over what remains.
    """
    least = float(np.min(drop))
    lengths = norms(comm, block) * drop / least
    remainder, gram = _remainder(basis, block, comm, (lengths > 0) / np.where(lengths > 0, lengths, 1))
    directions, weakest = remainder[:0], 1.0
    while len(remainder):
        values, vectors = np.linalg.eigh(gram)
        resolved = 1e-10 * values[-1]
        strong = values > max(least**2, resolved)
        if not strong.any():
            break
        fresh = combinations((vectors[:, strong] / np.sqrt(values[strong])).T, remainder)
        directions = np.vstack([directions, fresh]) if len(directions) else fresh
        weakest = min(weakest, values[strong].min())
        if resolved <= least**2:
            break
        remainder, gram = _remainder(directions, combinations(vectors[:, ~strong].T, remainder), comm)
    if weakest < 1e-2:
        # Scaling up a short vector scales up its rounding errors too, so orthogonalize again.
        directions, gram = _remainder(basis, directions, comm)
        again, mixing = np.linalg.eigh(gram)
        directions = combinations((mixing[:, again > 0.5] / np.sqrt(again[again > 0.5])).T, directions)
    return directions


def _remainder(basis: Array, block: Array, comm: Comm, factors: Array | None = None) -> tuple[Array, Array]:
    """Return the part of each row that is orthogonal to the basis, times its factor; and those parts' Gram matrix."""
    coordinates, remainder = inner(comm, basis, block).T, np.empty(block.shape, np.result_type(basis, block))

    def gram_of(columns: slice) -> Array:
        part = coordinates @ basis[:, columns]
        np.subtract(block[:, columns], part, out=part)
        if factors is not None:
            part *= factors[:, None]
        remainder[:, columns] = part
        return part.conj() @ part.T

    # Each segment of the block stays in the cache through all its passes.
    return remainder, total(comm, sum(shared_out(gram_of, segments(block.shape[1], IN_CACHE // 8))))


def orthonormalized(vectors: Array, comm: Comm) -> tuple[Array, Array]:
    """Return a basis (r, n) and coordinates (N, r), with vectors = coordinates @ basis to rounding."""
    basis = vectors[:0]
    for start in range(0, len(vectors), 32):
        basis = np.vstack([basis, new_directions(basis, vectors[start : start + 32], comm, 1e-14)])
    return basis, inner(comm, basis, vectors).T
