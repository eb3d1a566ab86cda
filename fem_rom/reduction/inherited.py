"""The error that a model inherits from the models of earlier problems in its chain.

An earlier model's error may be magnified many times, as where a stress follows from a temperature less a reference. So
its coordinates are perturbed, and the later problem's reduced system shows the effect at all points of a search. That
takes no full-order solve. The basis holds the response to each earlier basis vector, as far as that matters.

That estimate is cautious. Where it would cost a finer model or the tolerance, a reductor may measure the true effect.
"""

import logging

import numpy as np

from fem_rom.algebra.eim_error import ALLOWED, TooCoarseError
from fem_rom.basis.training import Estimates
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.quantity_errors import QuantityErrors
from fem_rom.reduction.reductor import Reductor

logger = logging.getLogger(__name__)

_LEAST_PERTURBATION = 1e-7  # small enough for a linear response, even a magnified one; and far above rounding
_DRAWS = 2


def require_fine_earlier_models(reductor: Reductor) -> None:
    """Raise `TooCoarseError` if the first basis shows that they will not do, so that no more is built on them."""
    if reductor.system.earlier:
        estimates = reductor.estimator.estimate(reductor.search.sample(reductor.estimator.points_per_parameter))
        inherited_error(reductor, estimates, None, ALLOWED[1] * reductor.tol)


def inherited_error[E: Estimates](
    reductor: Reductor[E], estimates: E, quantities: QuantityErrors | None, allowed: float
) -> float:
    """Estimate the relative error that the earlier models cause at some points, in any field or quantity. Collective.

    Raises:
        TooCoarseError: If it is more than `allowed`, and those models can be made finer.
    """
    if not (models := reductor.system.earlier):
        return 0.0
    estimator, whole = reductor.estimator, reductor.project(np.eye(reductor.rank))
    estimates, rng, effects = estimator.held_to_tolerance(estimates), np.random.default_rng(0), np.zeros(len(models))
    unperturbed = estimator.solved_by(whole.system, estimates) @ whole.directions
    before = quantities.values(estimates, unperturbed) if quantities else []
    for i, model in [*enumerate(models)] * _DRAWS:
        error = model.report.error or 0.0
        with model.perturbed(size := max(error, _LEAST_PERTURBATION), rng):
            y = estimator.solved_by(whole.system, estimates) @ whole.directions
            after = quantities.values(estimates, y) if quantities else []
        change = estimator.relative(y - unperturbed, estimates.sizes).max()
        change = max(change, quantities.between(before, after, len(y)).max(initial=0) if quantities else 0)
        effects[i] = max(effects[i], tuning.SAFETY * change * error / size)
    logger.debug("the earlier models add %s", ", ".join(f"{effect:.1e}" for effect in effects))
    if (effect := float(effects.sum())) > allowed:
        rows = np.linspace(0, len(estimates) - 1, 2 * tuning.FEW_SOLVES).astype(int)
        if (measured := reductor.measured_inheritance(estimates.points[rows], estimates, quantities)) is not None:
            logger.debug("they were measured to add %.1e", measured)
            effect = min(effect, tuning.SAFETY**2 * measured)
    if effect > allowed and not (worst := models[effects.argmax()]).is_finest:
        # The model may have been better than it had to be, and the next one must be better than that.
        reached = min(1.0, (worst.report.error or 0.0) / worst.report.tol)
        raise TooCoarseError(worst.accuracy * reached * tuning.INHERITED * reductor.tol / effect)
    return effect
