"""The greedy loop, which every kind of problem shares.

It is the weak greedy algorithm (Binev, Cohen, Dahmen, DeVore, Petrova and Wojtaszczyk, SIAM J. Math. Anal. 43, 2011):
estimate the error on a training set, and extend the basis for the worst points. What a kind of problem supplies is in
`reductor`. Both functions are collective, and repeat exactly from run to run.
"""

from collections.abc import Callable

from fem_rom.reduction.compression import Piece, compress
from fem_rom.reduction.growth import RankControl
from fem_rom.reduction.reductor import Reductor, Subbox
from fem_rom.reduction.stopping import StoppingRule

type Monitor = Callable[[int, float], None]
"""A function that is told the rank and the largest training error before each step."""


def reduce_box(reductor: Reductor, control: RankControl, monitor: Monitor) -> Piece | list[Subbox]:
    """Return the model of the box on which `reductor` has been started, or two halves to reduce in its place."""
    rule = StoppingRule(reductor)
    while True:
        if halves := enrich(reductor, rule.training_target, control, monitor):
            return halves
        if validation := rule.validate(control.is_exhausted):  # on failure it renews the training set
            piece = compress(reductor, validation, control.max_rank)
            if rule.accepts(piece, validation):
                return piece


def enrich(reductor: Reductor, target: float, control: RankControl, monitor: Monitor) -> list[Subbox]:
    """Extend the basis until the training error meets `target`, or the rank is exhausted.

    Returns the two halves of the box if they would do better, and otherwise none.
    """
    while True:
        monitor(reductor.rank, reductor.training.error)
        if halves := control.review(target):  # at a checkpoint: split the box, or truncate the basis
            return halves
        worst = reductor.worst(target)
        if not len(worst) or not control.allows_step():
            return []
        reductor.extend(worst, target)
