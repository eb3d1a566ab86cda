"""The dual norm at an anchor: solves for the Riesz representers of as many residual directions as matter."""

import numpy as np

from fem_rom.model.bounds.dual_norms import DualNorm
from fem_rom.model.bounds.rounding import PRODUCT_ERROR
from fem_rom.reduction import tuning
from fem_rom.reduction.bounds.anchors import Anchor
from fem_rom.reduction.bounds.residuals import ResidualVectors
from fem_rom.runtime.arrays import Array, batches, positive
from fem_rom.runtime.parallel import inner, norms


def dual_norm(anchor: Anchor, residuals: ResidualVectors, combinations: Array, sizes: Array) -> DualNorm:
    """Compute the norm for vectors W, of which these (k, M) `combinations` with their `sizes` are typical. Collective.

    A direction that is left out needs no solve: its dual norm is at most its length over the root of the anchor's
    least eigenvalue. So leaving it out makes the bound a little larger, and never wrong.
    """
    factors, comm = anchor.factors, anchor.factors.solver.comm
    short = residuals.vectors.shortened(np.where(factors.is_kept, np.sqrt(anchor.diagonal), np.inf))
    rounding = PRODUCT_ERROR * residuals.magnitudes(anchor.diagonal)
    harmless = tuning.LEFT_OUT * np.sqrt(anchor.proven_softest) * norms(comm, combinations @ short.rows)
    basis, coordinates, left_out = short.factorized(sizes, np.maximum(harmless, sizes @ rounding))
    del short
    gram, lengths = np.zeros((len(basis), len(basis)), basis.dtype), np.zeros(len(basis))
    for part in batches(len(basis), tuning.RIESZ_BATCH):
        riesz = factors.solve(basis[part])
        gram[part.start :, part] = inner(comm, basis[part.start :], riesz)
        riesz *= np.sqrt(anchor.diagonal)
        lengths[part] = norms(comm, riesz)
    values, directions = np.linalg.eigh(gram, "L")
    factor = (directions * np.sqrt(positive(values))).conj().T
    rounded = np.minimum(left_out, rounding)  # this much of what is left out is itself rounding
    slacks = (rounding + rounded) / anchor.softest**0.5, PRODUCT_ERROR * lengths / anchor.softest**0.5
    left_out = (left_out - rounded) / anchor.proven_softest**0.5
    return DualNorm(anchor.weights, anchor.term_sizes, coordinates, factor, left_out, *slacks)
