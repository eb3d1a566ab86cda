"""Least-squares fits by polynomials in several variables, on a basis that grows where the function needs it.

The basis is a set of products of Chebyshev polynomials, T_k1(t_1) ... T_ks(t_s), which holds all lower degrees of each
of its members. It is extended by those neighbours that explain most of the residual. This is adaptive least squares
on a downward closed set of degrees.
"""

import operator

import numpy as np
import scipy.linalg
from numpy.polynomial.chebyshev import chebvander

from fem_rom.runtime.arrays import Array, squared_norms

_POINTS_PER_TERM = 2
_GROWTH = 0.3  # the share by which a basis is extended at a time
_CLEARLY = 1.5  # the factor by which a residual must be smaller, for the difference not to be chance
_RIDGE = 1e-9  # it keeps a fit defined where the points do not determine it, as for a discrete parameter


class PolynomialBasis:
    """Products of Chebyshev polynomials, and the least-squares fit by them at (N, s) `points`.

    Args:
        degrees: (K, s), the degrees of each product.
        in_logarithm: (s,), whether the variable of each axis is the logarithm of its parameter.
    """

    def __init__(self, points: Array, degrees: Array, in_logarithm: Array) -> None:
        self.points, self.degrees, self.in_logarithm = points, degrees, in_logarithm
        variables = self._variables(points)
        self._lower, width = variables.min(axis=0), np.ptp(variables, axis=0)
        self._width = np.where(width > 0, width, 1)
        q, r = np.linalg.qr(np.vstack([self(points), _RIDGE * np.eye(len(degrees))]))
        self._q, self._r = q[: len(points)], r

    def _variables(self, points: Array) -> Array:
        return np.log(abs(points), out=points.copy(), where=self.in_logarithm)

    def _products(self, points: Array, degrees: Array) -> Array:
        t = 2 * (self._variables(points) - self._lower) / self._width - 1
        result = np.ones((len(degrees), len(points)))
        for column, own in zip(t.T, degrees.T, strict=True):
            result *= chebvander(column, own.max()).T[own]
        return result.T

    def __call__(self, points: Array) -> Array:
        """Evaluate the basis at (P, s) points, with shape (P, K)."""
        return self._products(points, self.degrees)

    def fit(self, values: Array) -> Array:
        """Return the (K, ...) weights of the polynomials that are closest to the (N, ...) values."""
        return scipy.linalg.solve_triangular(self._r, self._q.T @ values)

    def residual(self, values: Array) -> Array:
        """Return the part of the (N, ...) values that the fit leaves."""
        return values - self._q @ (self._q.T @ values)

    def leverage(self, rows: Array) -> Array:
        """Return how much a fit amplifies errors in its values, at the points where the basis has these (P, K) rows.

        This is small among the fitted points, and large where the fit extrapolates.
        """
        return np.sqrt(squared_norms(scipy.linalg.solve_triangular(self._r, rows.T, trans="T", check_finite=False).T))

    def grown(self, values: Array) -> "PolynomialBasis":
        """Return the basis extended for the (N,) values, until it is as large as N points can fit reliably."""
        basis, most = self, len(values) // _POINTS_PER_TERM
        while room := min(max(most - len(basis.degrees), 0), int(_GROWTH * len(basis.degrees)) + 2):
            candidates = _neighbours(basis.degrees)
            new = basis.residual(self._products(self.points, candidates))
            gains = (basis.residual(values) @ new) ** 2 / (squared_norms(new.T) + _RIDGE)
            degrees = np.vstack([basis.degrees, candidates[np.argsort(-gains)[:room]]])
            basis = PolynomialBasis(self.points, degrees, self.in_logarithm)
        return basis


def first_basis(points: Array, values: Array, has_one_sign: Array) -> PolynomialBasis:
    """Choose a basis for the (N,) values at (N, s) points, and a variable for each axis.

    A solution is often far smoother in the logarithm of a material constant than in the constant itself. So a
    parameter whose range `has_one_sign` gets its logarithm, unless the fit is clearly better without.
    """
    axes = np.eye(points.shape[1], dtype=bool)
    degrees = np.vstack([0 * axes[0], 1 * axes, 2 * axes])

    def tried(in_logarithm: Array) -> tuple[float, PolynomialBasis]:
        basis = PolynomialBasis(points, degrees, in_logarithm).grown(values)
        return np.linalg.norm(basis.residual(values)) / _CLEARLY ** in_logarithm.sum(), basis

    best = tried(has_one_sign)
    if has_one_sign.any():
        best = min(best, tried(np.zeros_like(has_one_sign)), key=operator.itemgetter(0))
    for axis in axes[has_one_sign]:
        best = min(best, tried(best[1].in_logarithm ^ axis), key=operator.itemgetter(0))
    return best[1]


def _neighbours(degrees: Array) -> Array:
    """Return the degrees that are not in the set, but are in it once any one of them is lowered by one."""
    raised = (degrees[:, None] + np.eye(degrees.shape[1], dtype=int)).reshape(-1, degrees.shape[1])
    candidates, counts = np.unique(raised, axis=0, return_counts=True)
    known = set(map(tuple, degrees.tolist()))
    is_new = np.array([tuple(row) not in known for row in candidates.tolist()])
    return candidates[is_new & (counts == np.count_nonzero(candidates, axis=1))]
