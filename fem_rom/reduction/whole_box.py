"""A model that meets its tolerance on the whole box."""

import logging

import numpy as np

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.factorization import Factorization
from fem_rom.basis.enrichment import Enrichment
from fem_rom.errors import ConvergenceError, SingularError
from fem_rom.front.model import Model
from fem_rom.model.separated import Separated
from fem_rom.reduction.assembly import Stopwatch
from fem_rom.reduction.compression import candidates
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


def reduce_whole_box(system: Assembled, tol: float, max_rank: int) -> Model:
    watch, choices = Stopwatch(), _expansion_points(system)
    failures: list[ConvergenceError] = []
    with Factorization(system) as factors, Factorization(system) as other:
        for attempt, point in enumerate(choices):
            try:
                factors.factorize(point)
                watch.lap("factorization")
                reference = Enrichment(system, factors, other=other)
                reference.first_round()
            except SingularError:
                if attempt == len(choices) - 1 and not failures:
                    raise
                logger.info("The matrix is singular at %s; moving", system.box.describe(point))
                continue
            # A σ beside a resonance costs digits that another σ would keep.
            if attempt == 0 and max(reference.rounding, factors.inaccuracy) > 1e-8:
                continue
            try:
                return _build(reference, tol, max_rank, watch)
            except ConvergenceError as failure:
                failures.append(failure)
                if len(failures) > 1 or not reference.gain_limit or _rounding(reference) < tol:
                    break
    raise min(failures, key=lambda failure: failure.best.error)


def _build(reference: Enrichment, tol: float, max_rank: int, watch: Stopwatch) -> Model:
    limit = reference.improve(tol / 8, max_rank)
    if limit and reference.measure()[0] <= tol:
        # It stopped short of the usual margin, and so has not been confirmed yet.
        limit = reference.improve(tol / 2.5, max_rank)
    watch.lap("enrichment")
    # Where tol is out of reach, the aim is the best model that there is.
    aim = max(tol, 6 * reference.rounding)
    for candidate in candidates(reference, aim):
        # The margin is for a worse point than the search has found.
        error, worst = candidate.measure(reference, 0.8 * tol)
        if error <= 0.8 * tol:
            break
    error = max(error, _rounding(reference))
    method = "Galerkin projection" if reference.space.is_galerkin else "minimal-residual projection"
    used = [factors for factors in (reference.factors, reference.other) if factors is not None]
    data = candidate.data(
        reference,
        worst,
        watch,
        None,
        method=method + ", then HOPGD on a Chebyshev grid" * isinstance(candidate.coordinates, Separated),
        tol=tol,
        error=error,
        factorizations=sum(factors.factorizations for factors in used),
        solves=sum(factors.solves for factors in used),
        iterations=reference.rounds,
        notes=_notes(reference),
    )
    if error <= tol:
        return Model(data)
    if not limit or _rounding(reference) > min(tol, error / 10):
        limit = (
            f"the system's conditioning: rounding alone puts an error of about {_rounding(reference):.0e} into any "
            f"solution{' beside a resonance' * bool(reference.gain_limit)}, a direct solve's too"
        )
    raise ConvergenceError(
        f"tol={tol:g} was not reached: the best model's error is {error:.1e}, near "
        f"{reference.box.describe(worst)}. The limit: {limit}.",
        Model(data),
    )


def _rounding(reference: Enrichment) -> float:
    return reference.rounding * (reference.gain_limit or 1)


def _notes(reference: Enrichment) -> tuple[str, ...]:
    if reference.gain_limit is None:
        return ()
    return (
        "The matrix is singular at points of the box (resonances). The error holds until the response is "
        f"{reference.gain_limit:,.0f} times that at the factorized point; nearer still, it can be larger.",
    )


def _expansion_points(system: Assembled) -> Array:
    """The centre, or a point whose coefficients are much closer in ratio to all others; then three spares."""
    box, rng = system.box, np.random.default_rng(0)
    theta = abs(system.weights(box.sample(96, rng))[0])
    positive = theta.min(axis=0) > 0
    logs = np.log(theta[:, positive])
    middle = (logs.min(axis=0) + logs.max(axis=0)) / 2

    def distances(points: Array) -> Array:
        values = np.maximum(abs(system.weights(points)[0][:, positive]), 1e-300)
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
