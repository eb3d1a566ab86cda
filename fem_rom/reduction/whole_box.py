"""A model that meets its tolerance on the whole box."""

import contextlib
import logging

import numpy as np

from fem_rom.errors import ConvergenceError, SingularError
from fem_rom.model.model import Model
from fem_rom.model.separated import Separated
from fem_rom.parameters import Array
from fem_rom.reduction.assembly import Stopwatch
from fem_rom.reduction.compression import candidates
from fem_rom.solvers.enrichment import Enrichment
from fem_rom.solvers.factorization import Factorization
from fem_rom.solvers.system import System

logger = logging.getLogger(__name__)


def reduce_whole_box(system: System, tol: float, max_rank: int) -> Model:
    watch = Stopwatch()
    with system._factorization() as factors, _started(system, factors, watch) as reference:
        for share in (1 / 8, 1 / 30):
            limit = reference.improve(share * tol, max_rank, thorough=True)
            watch.lap("enrichment")
            # Where tol is out of reach, the aim is the best model that there is.
            aim = max(tol, 6 * reference.rounding)
            for candidate in candidates(reference, aim):
                error, worst = candidate.measure(reference, np.inf if limit or aim > tol else 0.8 * tol)
                if error <= 0.8 * tol:
                    break
            if error <= 0.8 * tol or limit or aim > tol:
                error, worst = (error, worst) if error <= 0.8 * tol else candidate.measure(reference)
                break
            reference.worst = np.vstack([reference.worst, worst])
            watch.lap("compression")
        else:
            error, worst = candidate.measure(reference)
    used = [factors] + ([reference.other] if reference.other else [])
    projection = "Galerkin" if reference.space.is_galerkin else "minimal-residual"
    is_separated = isinstance(candidate.coordinates, Separated)
    if reference.gain_limit:
        error = max(error, reference.rounding * reference.gain_limit)
    model = Model(
        candidate.parts(
            reference,
            worst,
            watch,
            None,
            method=f"{projection} projection" + (", then HOPGD on a Chebyshev grid" if is_separated else ""),
            tol=tol,
            error=error,
            factorizations=sum(f.factorizations for f in used),
            solves=sum(f.solves for f in used),
            iterations=reference.rounds,
            notes=_notes(reference),
        )
    )
    if not error <= tol:
        rounding = reference.rounding * (reference.gain_limit or 1)
        if rounding > min(tol, error / 10) or not limit:
            limit = (
                f"the system's conditioning: rounding alone puts an error of about {rounding:.0e} into any "
                "solution, a direct solve's too"
            )
        raise ConvergenceError(
            f"tol={tol:g} was not reached: the best model's error is {error:.1e}, near "
            f"{system._box.describe(worst)}. The limit: {limit}. That model is this exception's `best`.",
            model,
        )
    return model


def _notes(reference: Enrichment) -> tuple[str, ...]:
    if reference.gain_limit is None:
        return ()
    return (
        "The matrix is singular at points of the box (resonances). The error holds until the response is "
        f"{reference.gain_limit:,.0f} times that at the factorized point; nearer still, it can be larger.",
    )


def _started(system: System, factors: Factorization, watch: Stopwatch) -> Enrichment:
    """Factorize at a point σ where the matrix is comfortably regular, and start the reference there."""
    choices = _expansion_points(system)
    for attempt, point in enumerate(choices, 1):
        with contextlib.suppress(*([SingularError] if attempt < len(choices) else [])):
            system._factorize(factors, point)
            watch.lap("factorization")
            reference = Enrichment(system, factors)
            if attempt == len(choices) or not reference.starts_beside_a_pole():
                return reference
        logger.info("The matrix is singular at %s, or nearly so; moving", system._box.describe(point))
    raise AssertionError("the last choice returns or raises")


def _expansion_points(system: System) -> Array:
    """The centre, or a point whose coefficients are much closer in ratio to all others; then three spares."""
    box, rng = system._box, np.random.default_rng(0)
    theta = abs(system._weights(box.sample(96, rng))[0])
    positive = theta.min(axis=0) > 0
    logs = np.log(theta[:, positive])
    middle = (logs.min(axis=0) + logs.max(axis=0)) / 2

    def distances(points: Array) -> Array:
        values = np.maximum(abs(system._weights(points)[0][:, positive]), 1e-300)
        return np.maximum(abs(np.log(values) - middle) - np.log(4), 0).sum(axis=1)

    best = box.centre.copy()
    ends = 10.0 ** -np.arange(0.5, 6, 0.5)
    fractions = np.concatenate([[0.5, 0.4, 0.6], ends, 1 - ends])
    for axis in range(len(box)):
        line = np.tile(best, (len(fractions), 1))
        line[:, axis] = box.lower[axis] + box.width[axis] * fractions
        best = line[np.argmin(distances(line))]
    room = np.minimum(best - box.lower, box.upper - best)
    return np.vstack([best, best + room * rng.uniform(0.1, 0.5, (3, len(box))) * [[1], [-1], [1]]])
