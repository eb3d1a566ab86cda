"""Compression: the smallest model that the finished basis allows.

The greedy loop leaves more vectors than the tolerance needs. The reductor proposes smaller models, and the first that a
search of fresh points accepts is taken.
"""

import functools
import logging
from dataclasses import dataclass, replace

import numpy as np

from fem_rom.algebra.eim_error import ALLOWED
from fem_rom.basis.training import Estimates
from fem_rom.errors import ConvergenceError
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.parameters.box import Box
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Assessment, Candidate
from fem_rom.reduction.accuracy.budget import BASIS_SHARE, ErrorBudget
from fem_rom.reduction.accuracy.search import new_points
from fem_rom.reduction.accuracy.summary import Accuracy
from fem_rom.reduction.inherited import inherited_error
from fem_rom.reduction.reductor import Reductor, Validation
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Piece:
    """The model of one piece of the box, which is often all of it.

    Attributes:
        basis: (r, n), this rank's entries.
        floors: For each field, the norm below which its error is not relative to its own size.
        needs_rank: Whether more vectors would have made the error smaller. If not, `accuracy` names the limit.
        missed: A point at which the uncompressed basis misses its share of tol, although it had passed its validation.
    """

    box: Box
    basis: Array
    system: ReducedSystem
    accuracy: Accuracy
    floors: Array
    needs_rank: bool
    missed: Array | None


def compress[E: Estimates](reductor: Reductor[E], validation: Validation[E], max_rank: int) -> Piece:
    """Return a model of at most `max_rank` vectors. If the basis misses tol, it is not much worse. Collective."""
    estimator, estimates, tol = reductor.estimator, validation.estimates, reductor.tol

    def total(budget: ErrorBudget) -> float:
        return float(Assessment(estimator, budget, validation.quantities).errors(estimates).max())

    budget = reductor.error_budget(validation, total)
    if reductor.system.earlier:
        allowed = float(np.clip(tuning.ACCEPTED * tol - total(budget), *np.multiply(ALLOWED, tol)))
        budget = replace(budget, inherited=inherited_error(reductor, estimates, validation.quantities, allowed))
    assessment = Assessment(estimator, budget, validation.quantities)
    reductor.watch.lap("enrichment")
    trials = _Trials(reductor, assessment, estimates)
    candidate, needs_rank = trials.first_accepted(max_rank), not validation.is_confirmed
    if candidate is None and reductor.rank > max_rank:
        candidate, needs_rank = trials.best_within(max_rank), True
    accuracy = trials.accuracy(candidate)
    is_whole, candidate = candidate is None, candidate or reductor.project(np.eye(reductor.rank))
    # A basis that only just meets tol leaves no room to compress it, and a little more work may halve the model.
    limit = tuning.ACCEPTED * tol if is_whole and reductor.kept_share < 1 else tol
    was_missed = not needs_rank and accuracy.overall > limit >= trials.basis_errors.max()
    basis, missed = estimator.basis.vectors(candidate.directions), accuracy.weakest[1] if was_missed else None
    reductor.watch.lap("compression")
    return Piece(estimator.sampler.box, basis, candidate.system, accuracy, estimator.floors, needs_rank, missed)


class _Trials[E: Estimates]:
    """Trials of candidates. They are made from the validation points, and so are tried on fresh ones.

    Attributes:
        basis_errors: The errors of the uncompressed model at the validation points, (P, 1 + G).
    """

    def __init__(self, reductor: Reductor[E], assessment: Assessment, validation: E) -> None:
        self._reductor, self._assessment, self._validation = reductor, assessment, validation
        self.basis_errors = assessment.errors(validation)
        search, worst = reductor.search, np.argsort(-self.basis_errors.max(axis=1))[: reductor.estimator.batch]
        first_count = min(tuning.FEW_POINTS, search.size // 2)
        self._count = min(search.size, tuning.LATER_SEARCH) - first_count
        points = np.vstack([validation.points[worst], search.sample(first_count)])
        self._fresh = self._first = search.estimate(points, validation)
        self._latest = self.basis_errors[:0]  # the errors of the last candidate that was searched, at the fresh points
        # If the basis itself misses tol, the aim is a model that is not much worse.
        own_error = self.basis_errors.max()
        aim = reductor.tol if own_error <= reductor.tol else own_error / BASIS_SHARE
        self._accepted, self._level = tuning.ACCEPTED * aim, aim * self.basis_errors[:, 0].max() / own_error

    def first_accepted(self, max_rank: int) -> Candidate | None:
        """Return the first of the reductor's candidates that is accurate enough, if there is one."""
        reductor, accepted, may_refine = self._reductor, self._accepted, True
        candidates = reductor.candidates(self._validation, self._level)
        while self.basis_errors.max() < accepted and (candidate := next(candidates, None)):
            if len(candidate.directions) > max_rank:
                continue
            # The worst points and a few fresh ones refuse most candidates, at a small part of the cost.
            errors = self._assessment.errors(self._first, candidate)
            errors = self._search(candidate, accepted) if errors.max() <= accepted else errors
            logger.debug("%d of %d vectors give %.1e", len(candidate.directions), reductor.rank, errors.max())
            if errors.max() <= accepted:
                return candidate
            if self.own_error > accepted:
                break
            if may_refine and errors[:, 0].max() <= accepted:
                # Only an output or a derived field has missed, so a finer candidate of the same kind may do.
                level = self._level * (accepted - self.basis_errors.max()) / (tuning.SLACK * errors.max())
                candidates, may_refine = reductor.candidates(self._validation, level), False
        return None

    @property
    def own_error(self) -> float:
        """The largest error of the uncompressed model at the fresh points."""
        return float(self._assessment.errors(self._fresh).max())

    def best_within(self, max_rank: int) -> Candidate:
        """Return the finest POD of at most `max_rank` vectors, whatever its error."""
        modes, level = self._reductor.final_pod(self._validation, self._level), tuning.NEGLIGIBLE * self._level
        while len(directions := modes(level)) > max_rank and level < 1 / tuning.EPSILON:
            level *= tuning.LEAST_GROWTH
        if not 0 < len(directions) <= max_rank:
            raise ConvergenceError(
                f"max_rank={max_rank} leaves no room beside the Dirichlet values and the initial state."
            )
        self._search(candidate := self._reductor.project(directions), np.inf)
        return candidate

    def _search(self, candidate: Candidate, enough: float) -> Array:
        """Return the candidate's errors in a whole search, which ends early once one exceeds `enough`."""
        search, errors = self._reductor.search, functools.partial(self._assessment.errors, candidate=candidate)
        count = self._count if self._fresh is self._first else 0
        if len(points := new_points(self._reductor.likely_worst(candidate, count), self._fresh)):
            self._fresh = self._fresh.joined(search.estimate(points, self._validation))
        self._fresh, self._latest = search.climb(self._fresh, errors, enough)
        return self._latest

    def accuracy(self, candidate: Candidate | None) -> Accuracy:
        """Summarize the errors of the candidate that was searched last, or for None those of the whole basis."""
        errors = self._latest if candidate else self._assessment.errors(self._fresh)
        points = np.vstack([self._fresh.points, self._validation.points])
        return self._assessment.accuracy(points, np.vstack([errors, self.basis_errors]))
