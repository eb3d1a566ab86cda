"""What the parts of a build cost, from operation counts and never from a clock.

The weights are about nanoseconds for each unknown, on one core of a recent x86-64 processor. Only their ratios matter.
"""

import numpy as np

from fem_rom.algebra.factorization import Factorization
from fem_rom.basis.subspace import Subspace
from fem_rom.runtime.arrays import Array

_FACTORIZATION, _PER_OPERATION = 600.0, 0.12  # and each of its operations
_SOLVE, _SOLVE_PER_ENTRY = 50.0, 0.4  # one vector within a block solve, and each entry of the factors
_PRODUCT, _PRODUCT_PER_ENTRY = 2.0, 0.65  # a term times a vector, and each of its entries
_PASS = 0.11  # a vector times each basis vector
_PASSES = 5  # for a residual and for orthogonalization, besides those for the terms
_SMALL_SOLVES = 0.15  # the surveys that a vector brings, by the rank cubed
_BALANCE = 400.0  # the rank at which solves, products with the basis and surveys cost about the same


def vectors_per_factorization(space: Subspace, factors: Factorization) -> float:
    """How many vectors can be found and added to the basis for the price of one factorization."""
    matrices, rank, sides = factors.matrices, space.rank, 1 if space.is_hermitian else 2
    entries, operations = factors.counts()
    vector = (_SOLVE + _SOLVE_PER_ENTRY * entries) * (1 if space.is_galerkin else 2)
    vector += (1 + sides) * (_PRODUCT * len(matrices) + _PRODUCT_PER_ENTRY * matrices.entries_per_row)
    vector += _PASS * rank * (_PASSES + sides * matrices.coverage) + _SMALL_SOLVES * sides * rank**3 / matrices.size
    return (_FACTORIZATION + _PER_OPERATION * operations) / vector


def work(rank: Array | int) -> Array:
    """That of building a basis of this rank, in vectors that are found at no other cost."""
    ratio = np.divide(rank, _BALANCE)
    return rank * (1 + ratio + ratio**2)
