"""The eigenpairs of a small Hermitian pencil, of which either matrix may be singular.

They come from the eigenvalues ν = 1 / (λ - s) of K⁻¹ M, with K = A - s M for a shift s. That resolves the eigenvalues
beside the shift however large the others are, and takes the infinite ones of a singular M to zero. A factorization of
K, or else of M, turns K⁻¹ M into a Hermitian matrix H. Only the eigenvectors of H that are asked for are computed.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.model.systems.eigen.lanczos import largest_pairs
from fem_rom.model.systems.eigen.spectrum import Spectrum
from fem_rom.runtime.arrays import Array

_INFINITE = 1e-13  # a ν below this share of the largest is zero but for rounding
_TOO_NEAR = 1e7  # a ν this many times another takes too many of that one's digits
_LOWERINGS, _BLOCK = 40, 32


@dataclass(frozen=True)
class Window:
    """A part of a pencil's spectrum.

    Attributes:
        count, above: This many pairs are wanted, the lowest over that value. If it is -inf, M is semidefinite.
        guards: The number of further pairs that are computed with them, since they may cross them.
        shift: A value under the eigenvalues. If `above` is -inf it is only a first try, and is lowered as needed.
        rigid: This many of the lowest eigenvalues are zeros under `above`, even if an approximation lifts them over it.
    """

    count: int
    above: float
    guards: int
    shift: float
    rigid: int = 0


def eigenpairs(
    A: Array, M: Array, window: Window, *, base: float = np.inf, with_shapes: bool = True, accuracy: float = 0.0
) -> Spectrum:
    """Return the wanted pairs and their guards, as far as the pencil has them.

    Args:
        base: If this is under the window, the result begins with all pairs from there on.
        accuracy: The error that the wanted shapes may have, if that saves time.

    Raises:
        LinAlgError: If neither K nor M is definite, so that the eigenvalues need not be real.
    """
    if window.above > -np.inf:
        base = min(base, window.above)
        # Where M is indefinite, as in buckling, K may be definite only with no shift.
        for shift in dict.fromkeys([window.shift, 0.0 if window.above >= 0 else window.shift]):
            with contextlib.suppress(np.linalg.LinAlgError):  # under the shift, all pairs then have a negative mass
                H = _ByStiffness(A - shift * M, M)
                return _pairs(H, replace(window, shift=shift), max(base, shift), with_shapes, accuracy)
        return _pairs(_ByMass(A - window.shift * M, M), window, base, with_shapes, accuracy)
    shift = window.shift
    for _ in range(_LOWERINGS):
        try:
            pairs = _pairs(_ByStiffness(A - shift * M, M), replace(window, shift=shift), shift, with_shapes, accuracy)
        except np.linalg.LinAlgError:
            shift -= 3 * abs(shift) or abs(A).max() / abs(M).max() / _TOO_NEAR
            continue
        if (lower := roomier_shift(pairs.values, shift)) is None:
            return pairs
        shift = lower
    raise np.linalg.LinAlgError


def roomier_shift(values: Array, shift: float) -> float | None:
    """Return a lower shift if the lowest of some eigenvalues is so near this one that the others lose digits."""
    if not len(values) or values[-1] - shift < _TOO_NEAR * (values[0] - shift):
        return None
    return float(shift - (values[-1] - shift) / _TOO_NEAR**0.5)


def _lapack(name: str, complex_name: str, matrix: Array) -> Any:
    return scipy.linalg.get_lapack_funcs(complex_name if np.iscomplexobj(matrix) else name, (matrix,))


class _ByStiffness:
    """H = L⁻¹ M L⁻ᴴ, for a positive definite K = L Lᴴ."""

    def __init__(self, K: Array, M: Array) -> None:
        self._L, self._M, self.size = scipy.linalg.cholesky(K, lower=True, check_finite=False), M, len(M)
        self._solve = _lapack("trtrs", "trtrs", self._L)

    def lower_triangle(self) -> Array:
        return _lapack("sygst", "hegst", self._L)(self._M, self._L, lower=True)[0]

    def times(self, vectors: Array) -> Array:
        return self._solve(self._L, self._M @ self._solve(self._L, vectors, lower=True, trans=2)[0], lower=True)[0]

    def shapes(self, inverses: Array, vectors: Array) -> Array:
        return self._solve(self._L, vectors, lower=True, trans=2)[0] / np.sqrt(inverses)


class _ByMass:
    """H = Lᴴ K⁻¹ L, for a positive semidefinite M = L Lᴴ."""

    def __init__(self, K: Array, M: Array) -> None:
        factor, pivots, self.size, _ = _lapack("pstrf", "pstrf", M)(M, lower=True)
        self._L, rest = np.tril(factor)[np.argsort(pivots), : self.size], pivots[self.size :] - 1
        remainder = M[np.ix_(rest, rest)] - self._L[rest] @ self._L[rest].conj().T
        *self._factors, is_singular = _lapack("getrf", "getrf", K)(K)
        if is_singular or abs(remainder).max(initial=0) > _INFINITE**0.5 * abs(M).max():
            raise np.linalg.LinAlgError

    def _solved(self, loads: Array) -> Array:
        return scipy.linalg.lu_solve(self._factors, loads, check_finite=False)

    def lower_triangle(self) -> Array:
        return self._L.conj().T @ self._solved(self._L)

    def times(self, vectors: Array) -> Array:
        return self._L.conj().T @ self._solved(self._L @ vectors)

    def shapes(self, inverses: Array, vectors: Array) -> Array:
        return self._solved(self._L @ vectors) / inverses


def _pairs(H: _ByStiffness | _ByMass, window: Window, base: float, with_shapes: bool, accuracy: float) -> Spectrum:
    """Return the pairs from `base` to the end of the window's guards."""
    shift, count, above = window.shift, window.count + window.guards, max(window.above, base)
    if accuracy and base == above == shift and (top := largest_pairs(H.times, H.size, count, window.count, accuracy)):
        inverses, vectors = (part[..., top[0] > _INFINITE * top[0][0]] for part in top)
        return Spectrum(shift + 1 / inverses, H.shapes(inverses, vectors).T)
    matrix = _Tridiagonalized(H.lower_triangle())
    inverses = matrix.values
    finite = np.flatnonzero(abs(inverses) > _INFINITE * abs(inverses).max(initial=0))
    finite = finite[np.argsort(1 / inverses[finite], kind="stable")]
    lowest, first, wanted = np.searchsorted(shift + 1 / inverses[finite], [shift, base, above], side="right")
    wanted = max(wanted, lowest + window.rigid) if window.rigid else wanted
    chosen = finite[first if base < window.above else wanted : wanted + count]
    if not (with_shapes and len(chosen)):
        return Spectrum(shift + 1 / inverses[chosen], np.zeros((len(chosen), 0)))
    return Spectrum(shift + 1 / inverses[chosen], H.shapes(inverses[chosen], matrix.eigenvectors(chosen)).T)


class _Tridiagonalized:
    """A Hermitian matrix in tridiagonal form, from which all its `values` and a few eigenvectors come cheaply."""

    def __init__(self, H: Array) -> None:
        self._size, self._dtype = len(H), H.dtype
        if len(H) < 2:
            self.values = H.diagonal().real
            return
        reduced = _lapack("sytrd", "hetrd", H)(H, lower=True, lwork=_BLOCK * len(H))
        self._reflectors, self._diagonal, self._beside, self._factors = reduced[:4]
        self.values = scipy.linalg.lapack.dsterf(self._diagonal, self._beside)[0]

    def eigenvectors(self, numbers: Array) -> Array:
        """Return the eigenvectors that have these places among the ascending eigenvalues, as columns."""
        if self._size < 2:
            return np.ones((1, 1), self._dtype)
        order, block = np.argsort(numbers), np.ones(self._size, np.int32)
        tridiagonal, work = (self._diagonal, self._beside), _BLOCK * (self._size + 3 * _BLOCK)
        # Inverse iteration from the eigenvalues that are known is the quickest, and seldom fails.
        vectors, has_failed = scipy.linalg.lapack.dstein(
            *tridiagonal, self.values[numbers[order]], block, self._size * block
        )
        vectors = (
            scipy.linalg.eigh_tridiagonal(*tridiagonal)[1][:, numbers] if has_failed else vectors[:, np.argsort(order)]
        )
        vectors = vectors.astype(self._dtype)
        reflect = _lapack("ormqr", "unmqr", vectors)
        vectors[1:] = reflect("L", "N", self._reflectors[1:, :-1], self._factors, vectors[1:], work)[0]
        return vectors
