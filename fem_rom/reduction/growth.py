"""Control of the rank while the greedy loop runs."""

import logging

import numpy as np

from fem_rom.reduction import tuning
from fem_rom.reduction.reductor import Reductor, Subbox
from fem_rom.reduction.splitting import best_split

logger = logging.getLogger(__name__)


class RankControl:
    """The limits on the rank of one piece, and the checkpoints at which its basis is reviewed.

    A checkpoint comes whenever the basis has about doubled. There the box is halved if that pays, and otherwise the
    basis is truncated by POD.

    Args:
        max_rank: The most vectors that the piece's model may have.
        room: The most vectors that two halves of the box may begin with, together.

    Attributes:
        is_exhausted: Whether a step has been refused, since the target needs more vectors than are allowed.
    """

    def __init__(self, reductor: Reductor, max_rank: int, room: float = 0) -> None:
        self._reductor, self.max_rank, self._room = reductor, max_rank, room
        self._checkpoint = max(tuning.FIRST_CHECKPOINT, reductor.growth * reductor.rank)
        self._history: list[tuple[int, float]] = []  # the rank and the training error after each checkpoint
        self._is_hopeless = self.is_exhausted = False

    def allows_step(self) -> bool:
        """Return whether the basis may grow further."""
        most = self._reductor.surplus * (self.max_rank + tuning.SKETCH)
        self.is_exhausted = self._is_hopeless or self._reductor.rank >= most
        return not self.is_exhausted

    def review(self, target: float) -> list[Subbox]:
        """Hold a checkpoint if one is due. Return the halves of the box if it is to be split. Collective."""
        reductor, rank = self._reductor, self._reductor.rank
        if rank < self._checkpoint:
            return []
        target = max(target, reductor.noise)
        if reductor.truncates or self._may_split(target):
            reductor.estimator.update_floors()
            estimates = reductor.renew_training_set()
            allowed = tuning.TRUNCATION * np.clip(estimates.error, target, 1)
            if self._may_split(target) and (halves := best_split(reductor, estimates, allowed, self._room)):
                return halves
            if reductor.truncates:
                reductor.truncate(estimates, allowed, target)
        logger.debug("checkpoint: %d of %d vectors stay, at error %.1e", reductor.rank, rank, reductor.training.error)
        self._checkpoint = max(reductor.growth * reductor.rank, tuning.LEAST_GROWTH * rank)
        self._history.append((reductor.rank, reductor.training.error))
        self._is_hopeless = is_hopeless(self._history, target, self.max_rank)
        if not self._is_hopeless:  # otherwise there will be no model, but an error
            expected = min(expected_rank(self._history, target), reductor.system.size)
            reductor.warn_if_slow(min(int(reductor.kept_share * expected), self.max_rank))
        return []

    def _may_split(self, target: float) -> bool:
        is_long = self._reductor.rank >= tuning.SPLIT_RANK
        return (
            self._reductor.splits
            and self._room > 0
            and is_long
            and self._reductor.training.error > tuning.NEARLY_DONE * target
        )


def expected_rank(history: list[tuple[int, float]], target: float) -> float:
    """Return the rank at which the target is met, if the error goes on falling at its rate so far.

    `history` holds pairs of a rank and its error. Waves have no correct digit until the basis holds all their modes,
    and so no rate to go by. Without one, the result is the present rank. It is never far beyond that.
    """
    rank, error = history[-1]
    has_rate = error < tuning.NO_DIGIT and _rate(history)
    return min(_extrapolated(history, target), tuning.FORESIGHT * rank) if has_rate else rank


def is_hopeless(history: list[tuple[int, float]], target: float, max_rank: int) -> bool:
    """Return whether a long basis would meet the target only far beyond max_rank. See `expected_rank`."""
    rank, error = history[-1]
    is_long = rank >= min(max_rank, tuning.LONG_BASIS if error < tuning.NO_DIGIT else max_rank)
    if not is_long or _rate(history) is None:
        return False
    return _extrapolated(history, target) > max(tuning.HOPELESS * max_rank, rank)


def _rate(history: list[tuple[int, float]]) -> float | None:
    """Return the fall of the error's logarithm for each vector, since the basis had half its rank; or None."""
    rank, error = history[-1]
    if not (earlier := [pair for pair in history if pair[0] <= rank / 2]):
        return None
    return max(float(np.log(earlier[-1][1] / max(error, tuning.TINY))) / (rank - earlier[-1][0]), 0.0)


def _extrapolated(history: list[tuple[int, float]], target: float) -> float:
    rank, error = history[-1]
    return rank + float(np.log(max(error / (tuning.SLACK * target), 1))) / (_rate(history) or tuning.TINY)
