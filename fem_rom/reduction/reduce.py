"""`reduce`: from a problem to a model."""

from typing import overload

from fem_rom.front.full_order import FullOrder, assembled
from fem_rom.front.model import Model
from fem_rom.parameters.checks import checked_count, checked_tolerance
from fem_rom.reduction.sampled import SampledModel, reduce_sampled
from fem_rom.reduction.sampling import Cross, Grid
from fem_rom.reduction.whole_box import reduce_whole_box
from fem_rom.runtime.parallel import one_thread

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
    """Build a reduced model of a `Problem` or a `System`. Collective.

    Args:
        sampling: `Cross(7)` or `Grid(11, 7)` for the paper's model, in which `tol` holds at the nodes only.
            Without it, `tol` holds on the whole box.
        tol: The relative Euclidean error. The default is 1e-6, or 1e-4 with `sampling`.
        max_rank: The most basis vectors that the model may have. The build holds up to twice as many.

    Raises:
        ConvergenceError: If `tol` is not reached. Its `best` is the best model found.
    """
    system, max_rank = assembled(problem), checked_count("max_rank", max_rank)
    with one_thread():
        if sampling is None:
            return reduce_whole_box(system, checked_tolerance(1e-6 if tol is None else tol), max_rank)
        return reduce_sampled(system, sampling, checked_tolerance(1e-4 if tol is None else tol), max_rank)
