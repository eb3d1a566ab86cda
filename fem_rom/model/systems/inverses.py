"""The solves of a reduced time loop: y_k = A_k⁻¹ (B_k recalled + load_k), where A_k and B_k are sums of its terms.

A variant that recurs is inverted once, which gives the *gains* A⁻¹ B, and each of its steps is then one product. That
costs as much as several solves. So the steps of a rare variant, as where each has a size of its own, are solved singly.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.model.systems.projected import combine, solve_stack
from fem_rom.model.systems.scheme import SchemeWeights, StepWeights
from fem_rom.runtime.arrays import IN_CACHE, Array, batches, in_rows

type StepSolve = Callable[[Array, Array], object]
"""Takes the (P, l r, 1) recalled states, and fills its second argument, (P, r, 1). For one point P is left out."""

RECURRING = 4
"""A variant is inverted if it has this many steps."""
_MOST_INVERTED, _INVERTED_ENTRIES = (4, 256), 2**22  # the variants that are: within these, for about this much memory


def inverse_of(terms: Array, loads: Array, weights: StepWeights) -> tuple[Array, Array]:
    """Return the (P, r, l r) gains of a step at P points, and its (P, J, r) responses to the loads."""
    (count, summands, _), rank = weights.recall.shape, terms.shape[2]
    recalls = combine(in_rows(weights.recall), terms).reshape(count, summands, rank, rank)
    sides = np.concatenate([*recalls.swapaxes(0, 1), np.broadcast_to(loads.T, (count, rank, len(loads)))], axis=2)
    gains, responses = np.split(_solved(combine(weights.theta, terms), sides), [summands * rank], axis=2)
    return np.ascontiguousarray(gains), responses.swapaxes(1, 2)


def solved_step(terms: Array, loads: Array, weights: SchemeWeights, states: Array) -> tuple[Array, Array]:
    """Make the one step that has these weights, from (m, r) states. Return its solution, and the states after it."""
    own = weights.of_step(0)
    side = weights.g[0, 0] @ loads + np.einsum("lq,qrl->r", own.recall[0], terms @ (own.mix[0] @ states).T)
    y = _solved(combine(own.theta, terms), side[None, :, None])[0, :, 0]
    return y, own.updates[0] @ np.vstack([states, y])


def _solved(matrices: Array, sides: Array) -> Array:
    # Rows of one size keep the pivoting from spreading those of a penalty over the others.
    scales = np.ldexp(1.0, -np.frexp(abs(matrices).max(axis=2, keepdims=True, initial=0))[1])
    return solve_stack(scales * matrices, scales * sides)


class StepInverses:
    """The inverses of a reduced loop's matrices at P points. Where a matrix is singular, they give NaN.

    Args:
        terms, loads: The (q, r, r) matrices T_q, and (J, r) vectors of which each step's load is a combination.
        hermitian: (q,), flags terms that are exactly so. Sums of those are first tried by Cholesky's method.

    Attributes:
        inverted: For each variant that is inverted, its (P, r, l r) gains and its (P, J, r) responses to the loads.
    """

    def __init__(self, terms: Array, loads: Array, weights: SchemeWeights, hermitian: Array) -> None:
        self._terms, self._loads, self._weights, self._hermitian = terms, loads, weights, hermitian
        self.inverted = {v: inverse_of(terms, loads, weights.distinct[:, v]) for v in self._recurring()}

    def _recurring(self) -> list[int]:
        """Choose the variants to invert, which are the most frequent ones if memory is short."""
        weights, rank = self._weights, self._terms.shape[2]
        if weights.count == 1:
            return [0]
        (points, _, summands, _), counts = weights.distinct.recall.shape, np.bincount(weights.variants)
        entries = max(1, points * rank * (summands * rank + len(self._loads)))
        frequent = np.argsort(-counts, kind="stable")[: np.clip(_INVERTED_ENTRIES // entries, *_MOST_INVERTED)]
        return frequent[counts[frequent] >= RECURRING].tolist()

    def steps(self, g: Array) -> tuple[Iterable[StepSolve], Array]:
        """Prepare a run whose loads have the (P, steps, J) coefficients `g`. The inverses at one point serve any P.

        Returns a solve for each step, and the (P, steps, r) part of the solutions that those solves leave out.
        """
        variants, products = self._weights.variants, {}
        for variant, (gains, _) in self.inverted.items():
            # For one point, `dot` takes half the time.
            products[variant] = gains[0].dot if len(g) == 1 else functools.partial(np.matmul, gains)
        if self._weights.count == 1:
            return itertools.repeat(products[0], len(variants)), g @ self.inverted[0][1]
        dtype = np.result_type(g, self._terms, self._loads, *vars(self._weights.distinct).values())
        forced = np.zeros((*g.shape[:2], self._terms.shape[2]), dtype)
        for variant, (_, responses) in self.inverted.items():
            forced[:, variants == variant] = g[:, variants == variant] @ responses
        singly = self._singly(g, np.flatnonzero(~np.isin(variants, list(products))), dtype)
        return (products.get(variant) or next(singly) for variant in variants.tolist()), forced

    def _singly(self, g: Array, steps: Array, dtype: np.dtype) -> Iterator[StepSolve]:
        """Yield the solves of some steps, loads included. Only a few of their matrices are held at once."""
        terms, count, rank = self._terms, len(self._weights.g), self._terms.shape[2]
        if not rank:
            yield from itertools.repeat(lambda *_: None, len(steps))
            return
        used = np.flatnonzero(self._weights.distinct.recall.any(axis=(0, 1, 2)))
        on_states = in_rows(terms[used]).T
        theta = self._weights.distinct.theta
        solver = _DenseSolver(dtype, not (theta.imag.any() or theta[..., ~self._hermitian].any()))

        def solve(matrices: Array, recall: Array, loads: Array, recalled: Array, out: Array) -> None:
            products = recalled.reshape(len(g), -1, rank) @ on_states
            sides = (loads + recall @ products.reshape(len(g), -1, rank)).reshape(count, -1, rank)
            for matrix, own in zip(matrices, sides, strict=True):
                own[:] = solver(matrix, own)
            out[:] = sides.reshape(out.shape)

        for rows in batches(len(steps), IN_CACHE // (count * rank**2)):
            weights, loads = self._weights.of_steps(steps[rows]), (g[:, steps[rows]] @ self._loads).astype(dtype)
            matrices = combine(in_rows(weights.theta), terms).reshape(count, -1, rank, rank)
            recalls = weights.recall[..., used].reshape(*matrices.shape[:2], 1, -1)
            for i in range(matrices.shape[1]):
                yield functools.partial(solve, matrices[:, i], recalls[:, i], loads[:, i, None])


class _DenseSolver:
    """Solves with one matrix after another: by Cholesky's method while they are definite, and then by LU."""

    def __init__(self, dtype: np.dtype, is_hermitian: bool) -> None:
        self._posv, self._getrf, self._getrs = scipy.linalg.get_lapack_funcs(("posv", "getrf", "getrs"), dtype=dtype)
        self._may_be_definite = is_hermitian

    def __call__(self, matrix: Array, sides: Array) -> Array | float:
        """Solve for (k, r) right sides, and spoil the matrix. LAPACK is given its transpose, which needs no copy."""
        if self._may_be_definite:
            _, solved, has_failed = self._posv(matrix.T, sides.conj().T, lower=True)
            if not has_failed:
                return solved.conj().T
            self._may_be_definite = False
        # The pivots of the transpose do not depend on the sizes of the rows, of which a penalty's are huge.
        factors, pivots, is_singular = self._getrf(matrix.T, overwrite_a=True)
        return np.nan if is_singular else self._getrs(factors, pivots, sides.T, trans=1)[0].T
