"""The eigenpairs of a small Hermitian pencil, of which either matrix may be singular.

They come from the eigenvalues ν = 1 / (λ - s) of K⁻¹ M, with K = A - s M for a shift s. That resolves the eigenvalues
beside the shift however large the others are, and takes the infinite ones of a singular M to zero. A factorization of
K, or else of M, turns K⁻¹ M into a Hermitian matrix H. Only the eigenvectors of H that are asked for are computed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.model.systems.eigen.spectrum import Spectrum
from fem_rom.runtime.arrays import Array

type Standard = tuple[Array, Callable[[Array, Array], Array]]
"""H, of which the lower triangle counts; and the function from its eigenvalues and eigenvectors to the shapes."""

_INFINITE = 1e-13  # a ν below this share of the largest is zero but for rounding
_TOO_NEAR = 1e7  # a ν this many times another takes too many of that one's digits
_LOWERINGS, _BLOCK = 40, 32


def eigenpairs(
    A: Array, M: Array, shift: float, above: float, count: int, base: float | None = None, with_shapes: bool = True
) -> Spectrum:
    """Return the `count` lowest pairs over `above`, or as many as there are; and before them, all those over `base`.

    If `above` is -inf, M is semidefinite, and the shift is lowered until it is under all eigenvalues.

    Raises:
        LinAlgError: If neither K nor M is definite, so that the eigenvalues need not be real.
    """
    if above == -np.inf:
        return _lowest(A, M, shift, count, with_shapes)
    K, base = A - shift * M, above if base is None else base
    try:
        standard, base = _by_stiffness(K, M), max(base, shift)  # any lower ones have a negative mass
    except np.linalg.LinAlgError:
        standard = _by_mass(K, M)
    return _chosen(standard, shift, max(above, base), count, base, with_shapes)


def _lowest(A: Array, M: Array, shift: float, count: int, with_shapes: bool) -> Spectrum:
    for _ in range(_LOWERINGS):
        try:
            pairs = _chosen(_by_stiffness(A - shift * M, M), shift, shift, count, shift, with_shapes)
        except np.linalg.LinAlgError:
            shift -= 3 * abs(shift) or abs(A).max() / abs(M).max() / _TOO_NEAR
            continue
        if not len(pairs) or pairs.values[-1] - shift < _TOO_NEAR * (pairs.values[0] - shift):
            return pairs
        shift -= (pairs.values[-1] - shift) / _TOO_NEAR**0.5
    raise np.linalg.LinAlgError


def _lapack(name: str, complex_name: str, matrix: Array) -> Any:
    return scipy.linalg.get_lapack_funcs(complex_name if np.iscomplexobj(matrix) else name, (matrix,))


def _by_stiffness(K: Array, M: Array) -> Standard:
    """Return H = L⁻¹ M L⁻ᴴ, for a positive definite K = L Lᴴ."""
    L = scipy.linalg.cholesky(K, lower=True, check_finite=False)

    def shapes(inverses: Array, vectors: Array) -> Array:
        return scipy.linalg.solve_triangular(L, vectors, "C", lower=True, check_finite=False) / np.sqrt(inverses)

    return _lapack("sygst", "hegst", L)(M, L, lower=True)[0], shapes


def _by_mass(K: Array, M: Array) -> Standard:
    """Return H = Lᴴ K⁻¹ L, for a positive semidefinite M = L Lᴴ."""
    factor, pivots, rank, _ = _lapack("pstrf", "pstrf", M)(M, lower=True)
    L, rest = np.tril(factor)[np.argsort(pivots), :rank], pivots[rank:] - 1
    if abs(M[np.ix_(rest, rest)] - L[rest] @ L[rest].conj().T).max(initial=0) > _INFINITE**0.5 * abs(M).max():
        raise np.linalg.LinAlgError
    solved = np.linalg.solve(K, L)
    return L.conj().T @ solved, lambda inverses, vectors: solved @ vectors / inverses


def _chosen(standard: Standard, shift: float, above: float, count: int, base: float, with_shapes: bool) -> Spectrum:
    """Find all eigenvalues from the tridiagonal form of H, and the shapes of those that `eigenpairs` describes."""
    H, shapes_of = standard
    if len(H) < 2:
        reflectors, diagonal, beside, factors = H, H.diagonal().real, np.zeros(0), np.zeros(0)
    else:
        reflectors, diagonal, beside, factors, _ = _lapack("sytrd", "hetrd", H)(H, lower=True, lwork=_BLOCK * len(H))
    inverses = diagonal if len(H) < 2 else scipy.linalg.lapack.dsterf(diagonal, beside)[0]
    finite = np.flatnonzero(abs(inverses) > _INFINITE * abs(inverses).max(initial=0))
    finite = finite[np.argsort(1 / inverses[finite], kind="stable")]
    first, wanted = np.searchsorted(shift + 1 / inverses[finite], [base, above], side="right")
    chosen = finite[first : wanted + count]
    values = shift + 1 / inverses[chosen]
    if not (with_shapes and len(chosen)):
        return Spectrum(values, np.zeros((len(chosen), 0), H.dtype))
    vectors = np.ones((1, 1), H.dtype)
    if len(H) > 1:
        ends = chosen.min(), chosen.max()
        vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside, select="i", select_range=ends, check_finite=False)[1]
        vectors, reflect = vectors[:, chosen - ends[0]].astype(H.dtype), _lapack("ormqr", "unmqr", H)
        vectors[1:] = reflect("L", "N", reflectors[1:, :-1], factors, vectors[1:], _BLOCK * (len(H) + 2 * _BLOCK))[0]
    return Spectrum(values, shapes_of(inverses[chosen], vectors).T)
