"""Halving the box, where each half needs far fewer vectors than the whole.

This is the h-refinement of the hp reduced basis method (Eftang, Patera and Rønquist, SIAM J. Sci. Comput. 32, 2010).
The ranks of the halves are predicted by a POD of the reduced solutions in each, with no full-order work.
"""

import logging

import numpy as np

from fem_rom.basis.costs import build_cost
from fem_rom.basis.training import Estimates
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.quantity_errors import QuantityErrors
from fem_rom.reduction.reductor import Reductor, Subbox
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


def best_split[E: Estimates](reductor: Reductor[E], estimates: E, allowed: Array, room: float) -> list[Subbox]:
    """Return the halves across the axis that lowers the rank most; or none, if no halving pays. Collective.

    Each half begins with the modes that its solutions need to stay within their (P,) `allowed` errors. Together the
    halves may begin with `room` vectors.
    """
    estimator, count = reductor.estimator, len(estimates)
    sampler, middle = estimator.sampler, estimator.sampler.middle

    def modes(rows: Array, share: float = 1.0) -> Array:
        return reductor.pod(estimates[rows], allowed[rows])(share)

    sides = [(values <= centre, values > centre) for values, centre in zip(estimates.points.T, middle, strict=True)]
    if not (axes := [axis for axis, pair in enumerate(sides) if min(map(np.count_nonzero, pair)) > count / 8]):
        return []
    # Half as many points have a lower rank wherever they are. So the comparison is with a random half.
    control = len(modes(estimator.rng.permutation(count)[: count // 2]))
    shares = np.array([[len(modes(side)) / max(control, 1) for side in sides[axis]] for axis in axes])
    costs = build_cost(shares * reductor.rank).sum(axis=1) / build_cost(reductor.rank)
    logger.debug("halves would have %s of the rank, at %s of the cost", shares.round(2).tolist(), costs.round(2))
    if costs.min() > tuning.SPLIT_COST:
        return []
    axis = axes[int(costs.argmin())]
    seeds = [modes(side, 1 / tuning.FINER) for side in sides[axis]]
    if sum(map(len, seeds)) > room:
        return []
    if reductor.system.outputs and sampler.box is reductor.box:
        QuantityErrors(estimator, estimates, reductor.quantity_floors).note_output_sizes(estimates)
    halves = zip(sampler.box.halves(axis, float(middle[axis])), seeds, strict=True)
    basis = estimator.basis
    return [
        Subbox(box, basis.vectors(seed), estimator.floors, basis.projected(seed)[0] if basis.is_galerkin else None)
        for box, seed in halves
    ]
