"""Taylor coefficients of the solution along lines through the factorized point.

The coefficient of order j along a direction d is a homogeneous polynomial of degree j in d. So with few parameters, a
few lines determine the low orders along all others, and only those lines are solved for.
"""

import itertools
import math

import numpy as np
import scipy.linalg

from fem_rom.algebra.solvers.operator import FINE
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.runtime.arrays import Array, in_rows, positive
from fem_rom.runtime.parallel import combinations

_AT_ONCE = 32  # combinations of the earlier coefficients that are formed together, since each pass reads them all


def independent_lines(parameters: int, lines: int, order: int) -> int:
    """Return how many of some lines in general position have independent coefficients of this order."""
    return min(lines, math.comb(parameters + order - 1, order))


def taylor_vectors(solver: Solver, x: Array, ends: Array, order: int) -> Array:
    """Compute vectors that span the Taylor coefficients of orders 1 to `order` towards each of k `ends`. Collective.

    `x` is the solution at the solver's point, where the matrix is P, and `ends` has shape (k, s). Each of the vectors
    is a coefficient. With θ and g as polynomials in t along each line, powers of t give

        P x_j = b_j - Σ_q A_q Σ_(0<i≤j) θ_(q,i) x_(j-i).
    """
    system, t = solver.system, np.linspace(0, 1, order + 1)
    points = solver.point + t[:, None, None] * (ends - solver.point)
    to_powers = np.linalg.inv(np.vander(t, increasing=True))
    points = np.clip(points.reshape(-1, ends.shape[1]), system.box.lower, system.box.upper)
    values = [part.reshape(len(t), len(ends), part.shape[1]) for part in system.weights(points)]
    theta, g = (np.tensordot(to_powers, part - part[0], 1) for part in values)
    varying = np.flatnonzero(theta.any(axis=(0, 1))).tolist()
    # All lines share x_0, so its products are formed once.
    first = np.array([system.matrices.apply(q, x[None])[0] for q in varying], x.dtype).reshape(len(varying), len(x))
    shared = np.vstack([system.load.rows, first])
    lines, spreads = zip(*(spanning_lines(ends - solver.point, j) for j in range(1, order + 1)), strict=True)
    solved, count = np.empty((sum(map(len, lines)), len(x)), x.dtype), 0
    for j, rows in enumerate(lines, 1):
        rhs = combinations(np.hstack([g[j, rows], -theta[j, rows][:, varying]]), shared)
        for group in itertools.batched(varying if j > 1 else (), max(1, _AT_ONCE // len(rows))):
            # For each term and line, the sum over the lower orders is a combination of the vectors solved so far.
            weights = [theta[j - i][rows][:, group].T[..., None] * spreads[i - 1][rows] for i in range(1, j)]
            sums = combinations(-in_rows(np.dstack(weights)), solved[:count])
            for q, block in zip(group, np.split(sums, len(group)), strict=True):
                system.matrices.add_product(q, block, rhs)
        solved[count : count + len(rows)] = solver.solve(rhs, FINE)
        count += len(rows)
    return solved


def spanning_lines(directions: Array, order: int) -> tuple[Array, Array]:
    """Choose the m most independent of (k, s) directions for an order, by a QR factorization of their monomials.

    Returns their rows, and the (k, m) weights that give each line's coefficient from theirs.
    """
    count, parameters = directions.shape
    if (needed := independent_lines(parameters, count, order)) == count:
        return np.arange(count), np.eye(count)
    scaled = directions / positive(abs(directions).max(axis=0))
    powers = itertools.combinations_with_replacement(range(parameters), order)
    monomials = scaled[:, list(powers)].prod(axis=2)
    rows = scipy.linalg.qr(monomials.T, mode="r", pivoting=True)[1][:needed]
    return rows, np.linalg.lstsq(monomials[rows].T, monomials.T)[0].T
