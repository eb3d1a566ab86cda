"""The reductor: all that the greedy loop asks of a kind of problem."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.basis.pod import pod
from fem_rom.basis.training import Estimates, TrainingSet
from fem_rom.model.data import ModelData
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.parameters.box import Box
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.accuracy.budget import ErrorBudget
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.reduction.accuracy.quantities import Quantity
from fem_rom.reduction.accuracy.quantity_errors import QuantityErrors
from fem_rom.reduction.accuracy.search import Search
from fem_rom.reduction.report import Stopwatch
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.warn import warn


@dataclass(frozen=True, eq=False)
class Subbox:
    """A box to reduce, with what is known of it from a larger one.

    Attributes:
        seed: (k, n), vectors to begin with, the most important first.
        floors: The larger box's floors for relative errors, which this one's may not exceed.
        terms: (q, k, k), the Galerkin projections of the terms on the seed, if they are known.
    """

    box: Box
    seed: Array | None = None
    floors: Array | None = None
    terms: Array | None = None


@dataclass(frozen=True)
class Validation[E: Estimates]:
    """What the stopping rule has seen of the finished basis.

    Attributes:
        estimates: Those of the last search, with the worst point first.
        quantities: The errors of the outputs and derived fields.
        true_error: The largest error that full-order solves showed.
        is_confirmed: Whether the target was met. If not, the rank ran out.
    """

    estimates: E
    quantities: QuantityErrors
    true_error: float = 0.0
    is_confirmed: bool = True


class Reductor[E: Estimates](abc.ABC):
    """The part of a build that depends on the kind of problem. Its methods are collective.

    A subclass supplies the abstract methods, and an `ErrorEstimator`. One reductor serves all pieces of the box, one
    after another. Closing its `resources` frees its solvers.

    Attributes:
        estimator, search, training: These belong to the current piece, and `start` makes them.
        noise: The estimate that rounding was seen to leave on the current piece, or 0. No target is lower.
        eim_effect: The error from interpolated coefficients, if it is known at the start. The basis gets less of tol.
        growth: The factor by which the basis grows between two checkpoints.
        surplus: The working basis may be this many times max_rank. It must be longer than a model to measure it.
        truncates: Whether the basis is truncated at checkpoints.
        splits: Whether the box may be halved there.
        kept_share: The share of the basis, as it is after a checkpoint, that a model typically keeps.
        first_share: The share of the allowed error that the first candidate's POD drops.
        quantity_floors: By name, a size to which an output's or a derived field's error may be relative on any piece.
        notes, steps: What the model's report will say; and the greedy steps so far.
    """

    estimator: ErrorEstimator[E]
    search: Search[E]
    training: TrainingSet[E]
    noise = eim_effect = 0.0
    growth = surplus = tuning.GROWTH
    truncates, splits, kept_share, first_share = False, True, 1.0, tuning.FIRST_CANDIDATE

    def __init__(self, system: AffineSystem, box: Box, tol: float, watch: Stopwatch) -> None:
        self.system, self.box, self.tol, self.watch = system, box, tol, watch
        self.rng = np.random.default_rng(2024)
        self.resources = contextlib.ExitStack()
        self.quantity_floors: dict[str, float] = {}
        self.notes: list[str] = []
        self.steps, self._has_warned = 0, False

    # What each kind of problem supplies

    @abc.abstractmethod
    def start(self, subbox: Subbox) -> None:
        """Make the first basis for a piece of the box, with its estimator, its search and its training set."""

    @abc.abstractmethod
    def extend(self, worst: E, target: float) -> None:
        """Add vectors to the basis for these training points, of which the first is the worst."""

    @abc.abstractmethod
    def solve_full(self, at: E, target: float) -> tuple[float, Callable[[], object]]:
        """Solve the full-order model at the one point of `at`.

        Returns the true error there, and a function that extends the basis by what the solution has shown.
        """

    @abc.abstractmethod
    def project(self, directions: Array) -> Candidate:
        """Return the reduced system on orthonormal (r', r) combinations of the basis vectors."""

    @abc.abstractmethod
    def quantity_size(self, quantity: Quantity, point: Array, term_size: float) -> tuple[float, float]:
        """Return the size of an output or a derived field in the full-order model, and what rounding can add to it.

        `term_size` is the size of the terms that cancel in the quantity.
        """

    @abc.abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the report's `method`, `solver`, `factorizations` and `solves`, and any further `notes`."""

    # What a kind of problem may refine

    def stabilize(self, target: float) -> bool:
        """Make sure that the reduced system is stable, before it is validated. Return False to be asked again."""
        return True

    def prepare_outputs(self) -> None:  # noqa: B027  most kinds have nothing to do
        """Make the system's outputs ready for the basis as it is now, before their errors are measured."""

    def test_points(self, validation: E, limit: float) -> Iterator[E]:
        """Yield the single points at which a full-order solve must confirm that the error is within `limit`."""
        yield validation[:1]

    def confirm(self, at: E, target: float) -> tuple[float, Callable[[], object]]:
        """Do what `solve_full` does for a test point, by any cheaper means that does not rely on the estimator."""
        return self.solve_full(at, target)

    def speed_up(self, rank: int) -> float:
        """Return how many times faster than the full-order model one of this rank is, by operation counts."""
        return np.inf

    def truncate(self, estimates: E, allowed: Array, target: float) -> None:
        """Shorten the basis by POD, changing each of the P solutions by about its entry of `allowed` at most."""
        self.estimator.basis.truncate(self.pod(estimates, allowed)(1.0))

    def pod(self, estimates: E, allowed: Array) -> Callable[[float], Array]:
        """Return the POD of some solutions, as a function from a multiple of their (P,) `allowed` errors to modes."""
        return pod(self.estimator.snapshots(estimates) / allowed[:, None])

    def final_pod(self, validation: E, level: float) -> Callable[[float], Array]:
        """Return a function from a relative error of about `level` to POD modes that serve the whole piece."""
        return pod(self.estimator.snapshots(validation), hold_out=True)

    def candidates(self, validation: E, level: float) -> Iterator[Candidate]:
        """Yield smaller models whose fields may meet the relative error `level`, the cheapest to evaluate first."""
        modes, share = self.final_pod(validation, tuning.TRUNCATION * level), self.first_share
        most = self.rank * (tuning.WORTH_DROPPING if self.rank < tuning.LONG_BASIS else tuning.WORTH_A_LONG_TRIAL)
        while share >= tuning.NEGLIGIBLE / tuning.FINER and 0 < len(kept := modes(share * level)) < most:
            yield self.project(kept)
            share /= tuning.NEXT_CANDIDATE

    def likely_worst(self, candidate: Candidate, count: int) -> Array:
        """Return further points to test a candidate on: at least as well as on `count` random ones, which may be 0."""
        return self.search.sample(count) if count else np.zeros((0, len(self.box)))

    def error_budget(self, validation: Validation[E], total: Callable[[ErrorBudget], float]) -> ErrorBudget:
        """Return how the estimates become the error that is reported.

        `total` gives the largest error that follows from a budget. The bound on rounding is often far too cautious. So
        where it would refuse tol, full-order solves measure the error.
        """
        budget = ErrorBudget(self.estimator.rounding, validation.true_error, interpolation=self.eim_effect)
        is_settled = total(budget) <= self.tol if validation.is_confirmed else validation.estimates.error[0] > self.tol
        return budget if is_settled else self.measured_budget(validation, total, validation.true_error)

    def measured_budget(
        self, validation: Validation[E], total: Callable[[ErrorBudget], float], least: float
    ) -> ErrorBudget:
        """Return a budget from the true errors at a few points of the search, which are known to reach `least`."""
        estimates = validation.estimates
        # Climbing leaves the worst points in clusters, so they are taken ever further down the list.
        rows = {round((len(estimates) / 4) ** (i / tuning.FEW_SOLVES)) - 1 for i in range(tuning.FEW_SOLVES + 1)}
        true_error = max(least, *(self.solve_full(estimates[[row]], self.tol)[0] for row in sorted(rows)))
        is_noisy = validation.is_confirmed and self.noise > tuning.TARGET * self.tol
        return ErrorBudget(least=true_error, most=true_error if is_noisy else np.inf, interpolation=self.eim_effect)

    def measured_inheritance(self, points: Array, sample: E, quantities: QuantityErrors | None) -> float | None:
        """Return the true error that earlier problems' models cause at some points; or None if that is not cheap."""
        return None

    def finished(self, system: ReducedSystem) -> tuple[Box, ReducedSystem]:
        """Return the model's box and its system. A reductor may search further axes than those that begin its `box`."""
        return self.box, system

    def published(self, data: ModelData) -> ModelData:
        """Return the model as users see it. A reductor may solve for more unknowns than the problem has."""
        return data

    def release(self) -> None:
        """Drop the working basis of the finished piece, so that it is not held beside that of the next."""
        del self.estimator, self.search, self.training
        self.noise = 0.0

    # What all kinds share

    @property
    def rank(self) -> int:
        return self.estimator.basis.rank

    def worst(self, target: float) -> E:
        """Return the worst training points, or none if all meet the target as far as rounding allows.

        A basis fits its few training points better than the edges and faces on which they lie. So each call adds some
        points of those edges and faces to the training set.
        """
        estimator, goal = self.estimator, max(target, self.noise)
        worst = self.training.worst(goal, estimator.watched)
        if len(worst) and estimator.scouts:
            parents = worst.points[np.arange(estimator.scouts) % len(worst)]
            self.training.add(scouts := estimator.estimate(estimator.sampler.across(parents, self.rng)))
            worst = worst.joined(scouts[scouts.error > goal])
        return worst[np.argsort(-worst.error, kind="stable")]

    def warn_if_slow(self, rank: int) -> None:
        """Warn, once, if a model of this rank would be slower than the full-order model."""
        if not self._has_warned and self.speed_up(rank) < 1:
            self._has_warned = True
            warn(
                f"tol={self.tol:g} seems to need about {rank} vectors for {self.system.size:,} unknowns, and such a "
                "model is slower than solving the problem itself. Loosen tol, narrow the box, or use problem.solve."
            )

    def train_on(self, estimates: E) -> None:
        """Make these points the training set."""
        self.training = TrainingSet(self.estimator.estimate, estimates)

    def renew_training_set(self) -> E:
        """Draw a new training set, and return its estimates."""
        self.train_on(estimates := self.estimator.estimate(self.search.sample(self.estimator.training_size)))
        return estimates
