"""Points at which the error estimator may be blind, so that a full-order solve must look.

Where one material is a thousand times softer than at σ, an error within it shows a thousand times too small in
P⁻¹ r. The estimator corrects for that only if the basis has lately been extended for that material, and it is not
extended where no error shows. So each such soft direction needs one factorized point at which it is soft too.
"""

from collections.abc import Iterator

import numpy as np

from fem_rom.model.systems.projected import combine, solve_stack
from fem_rom.reduction import tuning
from fem_rom.reduction.steady.estimator import SteadyEstimates, SteadyEstimator
from fem_rom.reduction.steady.poles import ReducedSpectrum


def blind_spots(estimator: SteadyEstimator, limit: float) -> Iterator[SteadyEstimates]:
    """Yield single points whose error could be above `limit`, the most doubtful first. Collective.

    Each is taken to have been solved at before the next is asked for.
    """
    basis, system, sampler = estimator.basis, estimator.system, estimator.sampler
    estimates = estimator.estimate(sampler.sample(3 * tuning.FEW_POINTS, estimator.rng))
    terms = np.ascontiguousarray(basis.projected()[0][:, : basis.rank])
    at_sigma = system.weights(estimator.sigma[None])[0][0]
    spectrum = ReducedSpectrum(sampler.box, lambda points: system.weights(points)[0], terms, at_sigma)
    directions, gains = spectrum.softest(estimates.points)
    gains = np.minimum(gains, 1 / tuning.TINY**0.5)
    # The reduced system may show only a part of the true gain.
    residuals = np.linalg.norm(estimates.sketch, axis=1) / (estimates.sizes / basis.scales).min(axis=1)
    at_most = tuning.SOFT * gains * residuals
    is_held = tuning.SOFT * gains < (estimator.resonances.gain_limit or np.inf)
    rows = np.flatnonzero((gains > tuning.SOFT * np.maximum(estimates.gain, 1)) & (at_most > limit) & is_held)
    if not len(rows):
        return
    rows = rows[np.argsort(-at_most[rows], kind="stable")]
    # P⁻¹ A_q times each soft direction, (rows, q, r).
    products = (directions[rows] @ terms.transpose(0, 2, 1)).swapaxes(0, 1)
    images = solve_stack(combine(at_sigma[None], terms), products.reshape(-1, basis.rank).T[None])[0].T
    for row, image in zip(rows, images.reshape(products.shape), strict=True):
        softness = np.linalg.norm(system.weights(estimator.visited)[0] @ image, axis=1) * gains[row]
        if not (softness < tuning.SOFT).any():
            yield estimates[[row]]
