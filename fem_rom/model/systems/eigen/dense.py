"""The eigenpairs of a small Hermitian pencil, of which either matrix may be singular.

Both methods find the eigenvalues ν = 1 / (λ - s) of K⁻¹ M, with K = A - s M for a shift s. That resolves the
eigenvalues beside the shift however large the others are, and takes the infinite ones of a singular M to zero.
"""

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.model.systems.eigen.spectrum import Spectrum
from fem_rom.runtime.arrays import Array

_INFINITE = 1e-13  # a ν below this share of the largest is zero but for rounding
_TOO_NEAR = 1e7  # a ν this many times another takes too many of that one's digits
_LOWERINGS = 40


def eigenpairs(
    A: Array, M: Array, shift: float, above: float, count: int, below: int = 0, with_shapes: bool = True
) -> Spectrum:
    """Return the `count` lowest pairs over `above`, after the `below` highest under it; or as many as there are.

    If `above` is -inf, M is semidefinite, and the shift is lowered until it is under all eigenvalues.

    Raises:
        LinAlgError: If neither K nor M is definite, so that the eigenvalues need not be real.
    """
    if above == -np.inf:
        return _lowest(A, M, shift, count, with_shapes)
    K = A - shift * M
    try:
        inverses, shapes = _with_definite_stiffness(K, M, count if above <= shift else len(M), with_shapes)
    except np.linalg.LinAlgError:
        inverses, shapes = _with_semidefinite_mass(K, M, with_shapes)
    pairs = _spectrum(inverses, shapes, shift)
    first = int(np.searchsorted(pairs.values, above, side="right"))
    return pairs[max(0, first - below) : first + count]


def _lowest(A: Array, M: Array, shift: float, count: int, with_shapes: bool) -> Spectrum:
    for _ in range(_LOWERINGS):
        try:
            pairs = _spectrum(*_with_definite_stiffness(A - shift * M, M, count, with_shapes), shift)
        except np.linalg.LinAlgError:
            shift -= 3 * abs(shift) or abs(A).max() / abs(M).max() / _TOO_NEAR
            continue
        if not len(pairs) or pairs.values[-1] - shift < _TOO_NEAR * (pairs.values[0] - shift):
            return pairs
        shift -= (pairs.values[-1] - shift) / _TOO_NEAR**0.5
    raise np.linalg.LinAlgError


def _spectrum(inverses: Array, shapes: Array, shift: float) -> Spectrum:
    finite = np.flatnonzero(abs(inverses) > _INFINITE * abs(inverses).max(initial=0))
    finite = finite[np.argsort(1 / inverses[finite], kind="stable")]
    return Spectrum(shift + 1 / inverses[finite], shapes[finite])


def _with_definite_stiffness(K: Array, M: Array, count: int, with_shapes: bool) -> tuple[Array, Array]:
    """Return the positive ones of the `count` largest ν, and their shapes, by a Cholesky factorization of K."""
    wanted = max(0, len(M) - count), len(M) - 1
    result = scipy.linalg.eigh(M, K, eigvals_only=not with_shapes, subset_by_index=wanted, check_finite=False)
    inverses, vectors = result if with_shapes else (result, np.zeros((0, len(result))))
    kept = inverses > 0
    return inverses[kept], (vectors[:, kept] / np.sqrt(inverses[kept])).T


def _with_semidefinite_mass(K: Array, M: Array, with_shapes: bool) -> tuple[Array, Array]:
    """Return all ν and their shapes, as the eigenvalues of Lᴴ K⁻¹ L for a factorization M = L Lᴴ."""
    factor, pivots, rank, _ = scipy.linalg.get_lapack_funcs("pstrf", (M,))(M, lower=True)
    L = np.tril(factor)[np.argsort(pivots), :rank]
    if rank < len(M) and abs(M - L @ L.conj().T).max() > _INFINITE**0.5 * abs(M).max():
        raise np.linalg.LinAlgError
    solved = np.linalg.solve(K, L)
    H = L.conj().T @ solved
    if not with_shapes:
        return np.linalg.eigvalsh(H + H.conj().T) / 2, np.zeros((rank, 0))
    inverses, vectors = np.linalg.eigh((H + H.conj().T) / 2)
    return inverses, (solved @ vectors / np.where(inverses != 0, inverses, 1)).T
