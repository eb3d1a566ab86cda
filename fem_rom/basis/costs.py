"""The costs of the parts of a build, from operation counts and never from a clock.

The weights are about nanoseconds for each unknown, on one core of a recent x86-64 processor. Only their ratios matter.
"""

import numpy as np

from fem_rom.algebra.solvers.solver import Solver
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.inverses import RECURRING
from fem_rom.runtime.arrays import Array

_PRODUCT, _PRODUCT_PER_ENTRY = 2.0, 0.65  # a term times a vector, and each of its entries
_SUM_PER_ENTRY = 6.0  # each entry of a term, as the terms are summed to be factorized
_PASS = 0.11  # a vector times each basis vector
_PASSES = 5  # for a residual and for orthogonalization, besides those for the terms
_SMALL_SOLVES = 0.15  # the error estimates that a vector brings, by the rank cubed
_SMALL_LU, _SMALL_INVERSE = 0.025, 0.08  # a reduced factorization, and its solves for a matrix, by the rank cubed
_FULL_STEP, _SMALL_STEP, _PER_ENTRY = 3e5, 3e3, 0.2  # Python's share in a time step; each entry of a reduced one
_FULL_SET_UP = 2e6  # Python's share in a further factorization
_SINGLE_STEP, _SUMS_PER_ENTRY = 1e4, 1.5  # the same in a reduced step that has a matrix of its own; and each entry
_BALANCE = 400.0  # the rank at which solves, products with the basis and error estimates cost about the same


def vector_cost(basis: ReducedBasis, solver: Solver) -> float:
    """Return the cost, for each unknown, of finding one vector and adding it to the basis."""
    counts = solver.counts()
    solves = counts.rough + (0 if basis.is_galerkin else counts.exact)
    return solves + _product_cost(solver) + _PASS * basis.rank * _PASSES + projection_cost(basis, solver)


def projection_cost(basis: ReducedBasis, solver: Solver) -> float:
    """Return the cost, for each unknown, of projecting all terms on one new vector."""
    return (1 if basis.is_hermitian else 2) * (_product_cost(solver) + _PASS * basis.rank * solver.matrices.coverage)


def _product_cost(solver: Solver) -> float:
    return _PRODUCT * len(solver.matrices) + _PRODUCT_PER_ENTRY * solver.matrices.entries_per_row


def vectors_per_factorization(basis: ReducedBasis, solver: Solver, further: float = 0.0) -> float:
    """Return how many vectors can be found and added, with their error estimates, for the cost of a factorization.

    `further` is any other cost that a vector brings, for all unknowns together.
    """
    estimates = (_SMALL_SOLVES * (1 if basis.is_hermitian else 2) * basis.rank**3 + further) / solver.matrices.size
    summing = _SUM_PER_ENTRY * solver.matrices.entries_per_row
    return (solver.counts().set_up + summing) / (vector_cost(basis, solver) + estimates)


def simulation_cost(basis: ReducedBasis, solver: Solver, steps: int, factorizations: int = 1) -> float:
    """Return the cost, for all unknowns together, of a full simulation whose steps are compared with the basis."""
    return full_run_cost(solver, steps, factorizations) + solver.matrices.size * steps * _PASS * _PASSES * basis.rank


def full_run_cost(solver: Solver, solves: int, factorizations: int = 1) -> float:
    """Return the cost, for all unknowns together, of some factorizations and some solves, one after another."""
    counts, matrices = solver.counts(), solver.matrices
    # Each new matrix must also be summed, and tested by a solve.
    renewals = (factorizations - 1) * (counts.set_up + _SUM_PER_ENTRY * matrices.entries_per_row + counts.alone)
    python = (solves + 1) * _FULL_STEP + (factorizations - 1) * _FULL_SET_UP
    return matrices.size * (counts.set_up + renewals + solves * counts.alone) + python


def reduced_solve_cost(rank: int, terms: int) -> float:
    """Return the cost of summing and solving a steady reduced system at one point."""
    return _SMALL_STEP + _PER_ENTRY * terms * rank**2 + _SMALL_LU * rank**3


def history_cost(rank: int, repeats: Array, recalled: int) -> float:
    """Return the cost of a reduced history, if each step reads `recalled` earlier states.

    `repeats` has the number of steps of each variant.
    """
    is_inverted = (repeats >= RECURRING) | (len(repeats) == 1)
    inverses = is_inverted.sum() * (_SMALL_LU + recalled * _SMALL_INVERSE) * rank**3
    solves = repeats[~is_inverted].sum() * (_SINGLE_STEP + _SUMS_PER_ENTRY * rank**2 + _SMALL_LU * rank**3)
    return float(inverses + solves + repeats.sum() * (_SMALL_STEP + recalled * _PER_ENTRY * rank**2))


def build_cost(rank: Array | int) -> Array:
    """Return the cost of building a basis of this rank, in units of one vector of a short basis."""
    ratio = np.divide(rank, _BALANCE)
    return rank * (1 + ratio + ratio**2)
