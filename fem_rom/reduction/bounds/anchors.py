"""Anchors: the points whose energy norms measure the residual.

A bound may exceed the error by the root of the contrast between its point and the anchor. So a box in which the
coefficients change by decades gets several anchors.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.affine.matrices import Rows
from fem_rom.algebra.eigen.definite import DefiniteFactors, Prover
from fem_rom.algebra.eigen.energy import EnergyForm
from fem_rom.model.bounds.coercivity import contrasts
from fem_rom.model.bounds.rounding import PIVOT_ERROR
from fem_rom.reduction import tuning
from fem_rom.reduction.bounds import premises
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Anchor:
    """The Hermitian part X of the matrix at one point, with its `diagonal` D.

    Attributes:
        theta, weights: The coefficients of the terms there, and the weights of the Hermitian parts.
        factors: Their `rows` are X. They solve with X or with a slightly smaller matrix, whose dual norm is no smaller.
        softest, proven_softest: A cautious estimate of the least eigenvalue of X against D, and a proven lower bound.
            The estimate weighs only rounding.
        term_sizes: For each term, a multiple of X that exceeds |A_q|.
    """

    theta: Array
    weights: Array
    factors: DefiniteFactors
    diagonal: Array
    softest: float
    proven_softest: float
    term_sizes: Array


@contextlib.contextmanager
def anchor_at(point: Array, weights: Array, rows: Rows, form: EnergyForm, prover: Prover) -> Iterator[Anchor]:
    """Factorize the Hermitian part at a point, or raise if it is not definite. Collective.

    For a well-conditioned matrix, one factorization of X - c D serves for the solves and proves that c is low enough.
    """
    diagonal = np.where(form.is_kept, rows.diagonal(form.terms.start).real, 1)
    on_diagonal, proven = prover.diagonal_matrix(diagonal * form.is_kept), tuning.LIKELY_SOFTEST / form.system.size

    def anchor(factors: DefiniteFactors, softest: float) -> Anchor:
        sizes = np.max(form.comm.allgather((form.term_sizes / diagonal).max(axis=1, initial=0)), axis=0)
        exact = DefiniteFactors(factors.solver, rows, form.is_kept)
        return Anchor(form.theta.at(point), weights, exact, diagonal, softest, proven, sizes / softest)

    with prover.factors(rows - proven * on_diagonal, point) as factors:
        if factors and (softest := factors.softest() / 2) > 2 * proven:
            yield anchor(factors, softest)
            return
    with premises.coercive_factors(rows, point, form, prover) as factors:
        softest = factors.softest() / 2
        while softest > tuning.CLEAR_OF_PIVOTS * PIVOT_ERROR:
            if prover.is_definite(rows - (proven := softest) * on_diagonal):
                yield anchor(factors, softest)
                return
            softest /= 4
    raise premises.refusal(
        f"cannot tell the matrix from a singular one at {form.system.box.describe(point)}: its condition number is "
        f"about {1 / softest:.0e}, which leaves the proof to rounding"
    )


def chosen_anchors(energies: Array, t: Array) -> tuple[list[int], Array]:
    """Choose anchors among points with the (P, p) weights t, beginning with the first.

    Returns their rows, and for each point the number of its own anchor among them.
    """
    chosen, nearest = [0], contrasts(energies, t, t[:1])[:, 0]
    table = None
    while len(chosen) < tuning.MOST_NORMS and (
        nearest.max() > tuning.WORST_CONTRAST or np.median(nearest) > tuning.TYPICAL_CONTRAST
    ):
        table = np.vstack([contrasts(energies, own[None], t) for own in t]) if table is None else table
        # The measure is the mean of the factor by which a bound may be too large.
        measures = np.sqrt(np.minimum(table, nearest[:, None])).mean(axis=0)
        if measures.min() > tuning.WORTH_A_NORM * np.sqrt(nearest).mean():
            break
        chosen.append(int(measures.argmin()))
        nearest = np.minimum(nearest, table[:, chosen[-1]])
    return chosen, contrasts(energies, t, t[chosen]).argmin(axis=1)
