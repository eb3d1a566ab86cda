"""The true error of one reduced history, from a few block solves in place of a full simulation.

The estimator may be blind where the matrix is unlike P. Factors at the point itself are not. With them, a few rounds of
residual vectors solve the error equation as a rational Krylov method does, and the history's change converges to its
error. Diffusion and a few waves converge within three rounds. Where they do not, only a simulation can tell.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_rom.basis.costs import vector_cost, vectors_per_factorization
from fem_rom.reduction import tuning
from fem_rom.reduction.transient.estimator import TransientEstimates, TransientEstimator
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Correction:
    """What some rounds of residual vectors have shown of a history's error.

    Attributes:
        error: The relative change of the history, with the estimate of what is left.
        vectors: (k, n), which brought the change about.
        has_levelled: Whether the last round has added little to the size of the change, whatever its direction.
    """

    error: float
    vectors: Array
    has_converged: bool
    has_levelled: bool


def corrections_pay(estimator: TransientEstimator) -> bool:
    """Return whether all rounds would cost clearly less than a simulation, which may still have to follow."""
    basis, solver = estimator.basis, estimator.basis.solver
    vectors = tuning.CORRECTIONS * (tuning.SKETCH + vectors_per_factorization(basis, solver))
    of_regime = vectors * vector_cost(basis, solver) * basis.system.size
    return (len(estimator.regimes) + 1) * of_regime < estimator.simulation_cost


def corrected_error(
    estimator: TransientEstimator,
    at: TransientEstimates,
    vectors: Callable[[TransientEstimates, float], Array],
    rounds: int,
) -> Correction:
    """Measure the error at the one point of `at`, in at most that many `rounds`. Collective.

    `vectors` takes estimates and a highest ζ to their residuals, solved with the transformed matrices there. The basis
    is left as it was.
    """
    first = previous = estimator.structure.system()
    blocks, latest, change = [], at, 0.0
    with estimator.structure.on_trial():
        for round_ in range(rounds):
            # The time scale of the whole run comes first, since there the estimator's blind spots show most.
            blocks.append(vectors(latest, float(latest.zeta[0]) if round_ else 1.0))
            estimator.structure.add(blocks[-1])
            latest = estimator.estimate(at.points)
            before, change = change, estimator.distance(first, latest)
            last = estimator.distance(previous, latest) if round_ else change
            left = float(latest.error[0])
            logger.debug("changed by %.2e, lately by %.2e; %.2e is left", change, last, left)
            unknown = max(last, left) if round_ else left / tuning.CONVERGED
            has_converged = unknown < tuning.CONVERGED * max(change, float(at.error[0]))
            if has_converged:
                break
            previous = estimator.structure.system()
    has_levelled = change < tuning.LEAST_GROWTH * before
    return Correction(float(np.hypot(change, left)), np.vstack(blocks), has_converged, has_levelled)
