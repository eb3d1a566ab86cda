"""The dual norm at an anchor, with as few solves for Riesz representers as can be.

A residual r has two parts whose squared dual norms add up. One is X v for a v in the span of the basis, and has the
norm of v. The other is factorized by QR, and only its directions that matter get a solve.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from fem_rom.model.bounds.dual_norms import DualNorm
from fem_rom.model.bounds.residuals import ResidualTerms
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
    short = residuals.vectors.shortened(np.where(anchor.factors.is_kept, np.sqrt(anchor.diagonal), np.inf))
    rounding = PRODUCT_ERROR * residuals.magnitudes(anchor.diagonal)
    harmless = tuning.LEFT_OUT * np.sqrt(anchor.proven_softest) * norms(short.comm, combinations @ short.rows)
    in_basis, images = _part_in_basis(residuals.terms, anchor.theta)
    short = replace(short, rows=short.rows - in_basis.T @ (images @ short.rows))
    loads, coordinates, left_out = short.factorized(sizes, np.maximum(harmless, sizes @ rounding))
    del short
    factor, lengths = _solved(anchor, loads)
    rounded = np.minimum(left_out, rounding)  # this much of what is left out is itself rounding
    return DualNorm(
        anchor.weights,
        anchor.term_sizes,
        np.vstack([in_basis, coordinates]),
        scipy.linalg.block_diag(np.eye(len(in_basis)), factor),
        (left_out - rounded) / np.sqrt(anchor.proven_softest),
        (rounding + rounded) / np.sqrt(anchor.softest),
        np.append(abs(images) @ rounding, PRODUCT_ERROR * lengths) / np.sqrt(anchor.softest),
    )


def _part_in_basis(terms: ResidualTerms, theta: Array) -> tuple[Array, Array]:
    """For X-orthonormal vectors z in the span of the basis, return the zᴴ W, and the combinations that give the X z."""
    images = terms.hermitian_images(theta)
    values, directions = np.linalg.eigh(terms.tested @ images.T)
    is_clear = values > tuning.CLEAR_DUAL * values.max(initial=0)
    mixing = (directions[:, is_clear] / np.sqrt(values[is_clear])).T
    return mixing.conj() @ terms.tested, mixing @ images


def _solved(anchor: Anchor, loads: Array) -> tuple[Array, Array]:
    """Return F with Fᴴ F = Bᴴ X⁻¹ B for the (k, n) loads B, and the scaled length of each Riesz representer."""
    comm = anchor.factors.solver.comm
    gram, lengths = np.zeros((len(loads), len(loads)), loads.dtype), np.zeros(len(loads))
    for part in batches(len(loads), tuning.RIESZ_BATCH):
        riesz = anchor.factors.solve(loads[part])
        gram[part.start :, part] = inner(comm, loads[part.start :], riesz)
        riesz *= np.sqrt(anchor.diagonal)
        lengths[part] = norms(comm, riesz)
    values, directions = np.linalg.eigh(gram, "L")
    return (directions * np.sqrt(positive(values))).conj().T, lengths
