"""The solves of a reduced time loop: y_k = A_k⁻¹ (B_k recalled + load_k), where A_k and B_k are sums of its terms.

A variant that recurs is inverted once, which gives the *gains* A⁻¹ B, and each of its steps is then one product. That
costs as much as several solves. So the steps of a rare variant, as where each has a size of its own, are solved singly.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fem_rom.model.systems.projected import combine, solve_one, solve_stack
from fem_rom.model.systems.scheme import SchemeWeights, StepWeights
from fem_rom.runtime.arrays import IN_CACHE, Array, in_rows

type StepSolve = Callable[[Array, Array], object]
"""Takes the (P, l r, 1) recalled states, and fills its second argument, (P, r, 1). For one point P is left out."""

RECURRING = 4
"""A variant is inverted if it has this many steps."""
_MOST_INVERTED, _INVERTED_ENTRIES = (4, 256), 2**22  # the variants that are: within these, for about this much memory


class StepInverses:
    """The inverses of a reduced loop's matrices at P points. Where a matrix is singular, they give NaN.

    Args:
        terms, loads: The (q, r, r) matrices T_q, and (J, r) vectors of which each step's load is a combination.

    Attributes:
        inverted: For each variant that is inverted, its (P, r, l r) gains and its (P, J, r) responses to the loads.
    """

    def __init__(self, terms: Array, loads: Array, weights: SchemeWeights) -> None:
        self._terms, self._loads, self._weights = terms, loads, weights
        self.inverted = {variant: self._inverse(weights.distinct[:, variant]) for variant in self._recurring()}

    def _recurring(self) -> list[int]:
        """Choose the variants to invert, which are the most frequent ones if memory is short."""
        weights, rank = self._weights, self._terms.shape[2]
        if weights.count == 1:
            return [0]
        (points, _, summands, _), counts = weights.distinct.recall.shape, np.bincount(weights.variants)
        room = np.clip(
            _INVERTED_ENTRIES // max(1, points * rank * (summands * rank + len(self._loads))), *_MOST_INVERTED
        )
        frequent = np.argsort(-counts, kind="stable")[:room]
        return frequent[counts[frequent] >= RECURRING].tolist()

    def _equations(self, weights: StepWeights) -> tuple[Array, Array, Array]:
        """Return A, (..., r, r), and B, (..., r, l r), with their rows scaled; and the (..., r, 1) scales."""
        (*shape, summands, _), rank = weights.recall.shape, self._terms.shape[2]
        matrices = combine(in_rows(weights.theta), self._terms).reshape(*shape, rank, rank)
        recalls = combine(in_rows(weights.recall), self._terms).reshape(*shape, summands, rank, rank)
        # Rows of one size keep the pivoting from spreading those of a penalty over the others.
        scales = np.ldexp(1.0, -np.frexp(abs(matrices).max(axis=-1, keepdims=True, initial=0))[1])
        return scales * matrices, scales * recalls.swapaxes(-2, -3).reshape(*shape, rank, summands * rank), scales

    def _inverse(self, weights: StepWeights) -> tuple[Array, Array]:
        matrices, recalls, scales = self._equations(weights)
        solved = solve_stack(matrices, np.concatenate([recalls, scales * self._loads.T], axis=2))
        return np.ascontiguousarray(solved[..., : recalls.shape[2]]), solved[..., recalls.shape[2] :].swapaxes(1, 2)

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
        singly = self._singly(g, np.flatnonzero(~np.isin(variants, list(products))))
        return (products.get(variant) or next(singly) for variant in variants.tolist()), forced

    def _singly(self, g: Array, steps: Array) -> Iterator[StepSolve]:
        """Yield the solves of some steps, loads included. Only a few of their matrices are held at once."""
        size = max(1, IN_CACHE // max(1, len(self._weights.g) * self._terms[0].size))
        for start in range(0, len(steps), size):
            some = steps[start : start + size]
            matrices, recalls, scales = self._equations(self._weights.of_steps(some))
            loads = scales * (g[:, some] @ self._loads)[..., None]
            for i in range(len(some)):
                yield functools.partial(_solve, matrices[:, i], recalls[:, i], loads[:, i])


def _solve(matrices: Array, recalls: Array, loads: Array, recalled: Array, out: Array) -> None:
    sides = recalls @ recalled + loads
    if len(sides) == 1:
        out[:, 0] = solve_one(matrices[0], sides[0, :, 0])
    else:
        out[:] = solve_stack(matrices, sides) if len(matrices) > 1 else solve_stack(matrices, sides.T).T
