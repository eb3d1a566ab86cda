"""`reduce`: from a problem to a model."""

import logging
from collections.abc import Callable
from typing import overload

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.evolution import Evolution
from fem_rom.algebra.inexact import FIRST_ACCURACY, TooCoarseError
from fem_rom.front.full_order import FullOrder, Transient, source_of
from fem_rom.front.model import Model
from fem_rom.parameters.checks import checked_count, checked_tolerance
from fem_rom.reduction.handover import Stopwatch
from fem_rom.reduction.sampled import SampledModel, reduce_sampled
from fem_rom.reduction.sampling import Cross, Grid
from fem_rom.reduction.transient import reduce_transient
from fem_rom.reduction.whole_box import reduce_whole_box
from fem_rom.runtime.parallel import one_thread

logger = logging.getLogger(__name__)

MAX_RANK = 1000


@overload
def reduce(
    problem: FullOrder, *, sampling: Cross | Grid, tol: float | None = ..., max_rank: int = ...
) -> SampledModel: ...
@overload
def reduce(problem: FullOrder, *, sampling: None = ..., tol: float | None = ..., max_rank: int = ...) -> Model: ...
def reduce(
    problem: FullOrder, *, sampling: Cross | Grid | None = None, tol: float | None = None, max_rank: int = MAX_RANK
) -> Model:
    """Build a reduced model of a `Problem`, a `TransientProblem` or a `System`. Collective.

    Args:
        sampling: `Cross(7)` or `Grid(11, 7)` for the paper's model, in which `tol` holds at the nodes only.
            Without it, `tol` holds on the whole box.
        tol: The relative Euclidean error. The default is 1e-6, or 1e-4 with `sampling`.
        max_rank: The most basis vectors that the model may have. The build holds up to twice as many.

    Raises:
        ConvergenceError: If `tol` is not reached. Its `best` is the best model found.
    """
    source, max_rank = source_of(problem), checked_count("max_rank", max_rank)
    limit = checked_tolerance((1e-6 if sampling is None else 1e-4) if tol is None else tol)
    if sampling is None and isinstance(source, Transient):
        return built(source.evolution, limit, lambda loop, watch: reduce_transient(loop, limit, max_rank, watch))
    if sampling is None:
        return built(source.split, limit, lambda system, watch: reduce_whole_box(system, limit, max_rank, watch))
    return built(source.split, limit, lambda system, watch: reduce_sampled(system, sampling, limit, max_rank, watch))


def built[S: (Assembled, Evolution), T](
    split: Callable[[float], S], tol: float, build: Callable[[S, Stopwatch], T]
) -> T:
    """What `build` makes of a source in split form, once that is interpolated finely enough. Collective."""
    accuracy, watch = FIRST_ACCURACY * tol, Stopwatch()
    with one_thread():
        while True:
            system = split(accuracy)
            if system.truth:
                watch.lap("interpolation")
            try:
                return build(system, watch)
            except TooCoarseError as error:
                (accuracy,) = error.args
                logger.info("Interpolating the coefficients again, to %.0e", accuracy)
