"""Solves of the reduced system at many points, on the whole basis and on its leading part.

The Cholesky factor of a matrix holds that of each leading block, so one factorization serves both sizes. A
least-squares problem gets one from its normal equations. Those lose twice as many digits as a QR factorization, and
iterative refinement gives them back. Where it does not, or a matrix is not definite, each size is solved on its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from fem_rom.model.systems.projected import combine, is_one_matrix, solve_at
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import AT_ONCE, Array, batches
from fem_rom.runtime.threads import shared_out

type _Solved = tuple[Array, Callable[[Array], Array]] | None
"""Both solutions as rows, and a function that solves the whole system for another right side; or None on failure."""


class NestedSolutions(NamedTuple):
    """The solutions at P points, each with shape (P, r).

    Attributes:
        difference: The solution less that on the leading vectors, scaled to a largest entry of 1.
        amplified: A(mu)⁻¹ B times the difference, for a matrix B that the caller may give.
    """

    y: Array
    difference: Array
    amplified: Array


def solve_nested(
    theta: Array, terms: Array, rhs: Array, hermitian: bool, leading: int = 0, other: Array | None = None
) -> NestedSolutions:
    """Solve Σ_q θ_q A_q y = rhs for all r unknowns, and for the `leading` ones alone.

    `terms` is (q, k, r), and k > r means least squares. `other` is the (k, r) matrix B. Where a system is singular, its
    solution is zero.
    """
    (rows, rank), terms = terms.shape[1:], np.ascontiguousarray(terms)
    y, difference, amplified = np.zeros((3, len(rhs), rank), terms.dtype)
    masks, rest = np.array([np.ones(rank), np.arange(rank) < leading]), np.ones(len(rhs), bool)

    def solve_each(batch: slice) -> None:
        matrices = combine(theta[batch], terms)
        both, solvers = np.full((len(matrices), 2, rank), np.nan, terms.dtype), {}
        for p, (matrix, b) in enumerate(zip(matrices, rhs[batch], strict=True)):
            if solved := method(matrix, b, masks):
                both[p], solvers[p] = solved
        y[batch], difference[batch] = both[:, 0], _scaled(both[:, 0] - both[:, 1])
        rest[batch] = ~np.isfinite(both).all(axis=(1, 2))
        if other is not None:
            sides = difference[batch] @ other.T
            for p, solve in solvers.items():
                amplified[batch.start + p] = solve(sides[p])

    with np.errstate(all="ignore"):
        if rank >= tuning.SHORT_BASIS and not is_one_matrix(theta):
            method = _least_squares if rows > rank else _definite if hermitian else _general
            shared_out(solve_each, batches(len(rhs), max(min(len(terms), 12), AT_ONCE // 2 // terms[0].size)))
        if rest.any():
            theta, rhs, used = theta[rest], rhs[rest], rows if rows > rank else leading
            y[rest] = change = _finite(solve_at(theta, terms, rhs))
            if leading:
                change[:, :leading] -= _finite(solve_at(theta, terms[:, :used, :leading], rhs[:, :used]))
            difference[rest] = _scaled(change)
            amplified[rest] = 0 if other is None else solve_at(theta, terms, difference[rest] @ other.T)
    return NestedSolutions(y, difference, _finite(amplified))


@functools.cache
def _lapack(names: tuple[str, ...], dtype: np.dtype) -> Any:
    return get_lapack_funcs(names, dtype=dtype)


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


def _scaled(differences: Array) -> Array:
    """Scale along the last axis to a largest entry of 1. Where two solutions agree exactly, any late vector will do."""
    differences[..., -1] += ~differences.any(axis=-1)
    return differences / abs(differences).max(axis=-1, keepdims=True)


def _cholesky(matrix: Array) -> Callable[[Array, Array], Array] | None:
    """Factorize a Hermitian matrix in place, and return its solver; or None if it is not positive definite.

    The solver takes right sides as rows, and masks. It gives a solution for each mask, with the leading block which
    that flags. One right side serves all masks.
    """
    potrf, trtrs = _lapack(("potrf", "trtrs"), matrix.dtype)
    # LAPACK reads the transpose, which is the conjugate.
    factor, failed = potrf(matrix.T, lower=True, clean=False, overwrite_a=True)

    def solve(sides: Array, masks: Array) -> Array:
        # An upper triangular system whose right side ends in zeros has the solution of its leading block.
        half = trtrs(factor, sides.conj().T, lower=True)[0] * masks.T
        return trtrs(factor, half, lower=True, trans=2)[0].T.conj()

    return None if failed else solve


def _definite(matrix: Array, b: Array, masks: Array) -> _Solved:
    """Solve a Hermitian system. This fails if it is not definite."""
    if matrix[0, 0].real < 0:
        matrix, masks = -matrix, -masks  # the masks multiply the solutions, and so restore their sign
    if (solve := _cholesky(matrix)) is None:
        return None
    return solve(b[None], masks), lambda side: solve(side[None], masks[:1])[0]


def _general(matrix: Array, b: Array, masks: Array) -> _Solved:
    """Solve a square system by an LU factorization of each size. This fails if one is singular."""
    getrf, getrs = _lapack(("getrf", "getrs"), matrix.dtype)
    both = np.zeros(masks.shape, matrix.dtype)
    # The whole comes last, since it is factorized in place.
    for row, size in ((1, int(masks[1].sum())), (0, len(matrix))):
        if size:
            lu, pivots, failed = getrf(matrix[:size, :size].T, overwrite_a=not row)
            if failed:
                return None
            both[row, :size] = getrs(lu, pivots, b[:size], trans=1)[0]
    return both, lambda side: getrs(lu, pivots, side, trans=1)[0]


def _least_squares(matrix: Array, b: Array, masks: Array) -> _Solved:
    """Solve a least-squares problem by its normal equations. This fails if the matrix is too ill-conditioned."""
    gram = get_blas_funcs("herk" if np.iscomplexobj(matrix) else "syrk", (matrix,))(1.0, matrix.T, lower=True)
    if (solve := _cholesky(gram.T)) is None:
        return None

    def roughly(sides: Array, masks: Array) -> Array:
        return solve((sides.conj() @ matrix).conj(), masks)

    both, rate = roughly(b[None], masks), 0.0
    for _ in range(tuning.PATIENCE):
        both += (correction := roughly(b - both @ matrix.T, masks))
        change = float(np.linalg.norm(correction) / np.linalg.norm(both))
        # Each correction leaves the share of the error that the first solve left of the solution.
        if change * (rate := rate or change) <= tuning.FEW_ROUNDINGS:
            return both, lambda side: roughly(side[None], masks[:1])[0]
    return None


def is_definite(theta: Array, terms: Array) -> bool:
    """Return whether a square system's Hermitian part has one sign at all these points, and so no pole among them."""
    potrf, sign = get_lapack_funcs("potrf", (terms,)), np.sign((theta[0] @ terms[:, 0, 0]).real)
    for batch in batches(len(theta), AT_ONCE // terms[0].size):
        for matrix in combine(sign * theta[batch], terms):
            if potrf((matrix + matrix.conj().T).T, lower=True, clean=False, overwrite_a=True)[1]:
                return False
    return True
