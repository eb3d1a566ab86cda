"""The reductor for A(mu) x = b(mu).

It projects by Galerkin's method, or by least-squares Petrov-Galerkin (Carlberg, Bou-Mosleh and Farhat, Int. J. Numer.
Methods Eng. 86, 2011) where that is unstable: for saddle points and penalties from the start, and otherwise as soon as
the reduced system shows false poles or loses digits.
"""

import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.eim_error import first_effect
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.basis.costs import full_run_cost, reduced_solve_cost, vector_cost
from fem_rom.basis.pod import pod
from fem_rom.errors import SingularError
from fem_rom.model.systems.projected import ProjectedSystem
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.accuracy.budget import ErrorBudget
from fem_rom.reduction.accuracy.quantities import Quantity
from fem_rom.reduction.accuracy.search import Search
from fem_rom.reduction.reductor import Reductor, Subbox, Validation
from fem_rom.reduction.report import Stopwatch, solver_report
from fem_rom.reduction.steady import measurements
from fem_rom.reduction.steady.blind_spots import blind_spots
from fem_rom.reduction.steady.enrichment import ResidualSteps, TaylorSteps
from fem_rom.reduction.steady.estimator import SteadyEstimates, SteadyEstimator
from fem_rom.reduction.steady.separation import separated_candidate
from fem_rom.reduction.steady.start import FirstBasis, first_basis
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


class SteadyReductor(Reductor[SteadyEstimates]):
    """The reductor for an affine system. All pieces of the box share its two solvers."""

    estimator: SteadyEstimator
    truncates = True

    def __init__(self, system: AffineSystem, tol: float, watch: Stopwatch) -> None:
        super().__init__(system, system.box, tol, watch)
        self.solver = self.resources.enter_context(Solver(system))
        # Least squares needs the factors at σ to the end, and so factorizes elsewhere with a second solver.
        self._second = self.resources.enter_context(Solver(system, self.solver.choice))
        self._needs_least_squares, self._gain_limit = False, np.inf

    @functools.cached_property
    def _first_interpolation_effect(self) -> float:
        return first_effect(self.solver, self.tol)

    def start(self, subbox: Subbox) -> None:
        """Factorize in the middle, or beside it if the matrix is singular there or a field may vanish only there."""
        _ = self._first_interpolation_effect  # if the interpolation is too coarse, nothing is built on it
        system, self._subbox = self.system.restricted(subbox.box), dataclasses.replace(subbox, seed=None, terms=None)
        sampler = Sampler(subbox.box, lambda points: system.weights(points)[0])
        for attempt, sigma in enumerate(sampler.middles(self.rng)):
            try:
                self._start_at(sigma, system, sampler, subbox)
            except SingularError as error:
                logger.info("The matrix is singular at %s; moving", subbox.box.describe(sigma))
                failure = error
                continue
            if attempt or not (self.solver.inaccuracy > tuning.HALF_DIGITS or self.estimator.vanishing.any()):
                return
        raise failure

    def _start_at(self, sigma: Array, system: AffineSystem, sampler: Sampler, subbox: Subbox) -> None:
        solver = self.solver
        solver.factorize(sigma, may_keep=bool(system.eim))
        self.watch.lap(solver.stage)
        negligible = tuning.NEGLIGIBLE * self.tol
        first = first_basis(
            system, solver, sampler, self.rng, subbox.seed, True, self._needs_least_squares, negligible, subbox.terms
        )
        estimator = self._adopt(first, sampler, subbox.floors)
        uses_cycles = first.basis.uses_cycles  # later vectors supersede most of what a cycle adds
        self.growth = tuning.CYCLE_GROWTH if uses_cycles else tuning.GROWTH
        self.surplus = tuning.GROWTH**2 if uses_cycles else tuning.GROWTH
        if not solver.is_direct:
            estimator.resonances.postpone_probing()
        # The first step also ends the test for a singular A(σ).
        self.renew_training_set()
        self._residual_steps(self.worst(0), 0)
        self.steps += 1
        solver.verify()
        if subbox.seed is not None:  # a box that was split, or was unstable, is known to be hard
            self._residual_steps.poor_steps = 1
            estimator.resonances.postpone_probing()

    def _adopt(self, first: FirstBasis, sampler: Sampler, floors: Array | None = None) -> SteadyEstimator:
        """Make the estimator, the search and the two kinds of step for a first basis."""
        self.estimator = estimator = SteadyEstimator(first, sampler, self.rng, floors)
        self.search, self.noise, self._last_true_error = Search(estimator, estimator.system.suspects()), 0.0, np.inf
        self._residual_steps = ResidualSteps(estimator)
        self._taylor_steps = TaylorSteps(estimator, self.solver if first.basis.is_galerkin else self._second)
        return estimator

    def release(self) -> None:
        self._gain_limit = min(self._gain_limit, self.estimator.resonances.gain_limit or np.inf)
        self._needs_least_squares |= not self.estimator.basis.is_galerkin
        del self._residual_steps, self._taylor_steps
        super().release()

    # Extending the basis

    @property
    def _is_probing(self) -> bool:
        return self.estimator.resonances.is_probing and not self._taylor_steps.has_moved

    def extend(self, worst: SteadyEstimates, target: float) -> None:
        """Use the factors at σ while they precondition the box well, and from then on factorize at the worst points."""
        poor_steps, goal = self._residual_steps.poor_steps, max(target, self.noise)
        if self.estimator.basis.uses_cycles:
            stays = poor_steps < tuning.PATIENCE
        else:
            stays = not (poor_steps or self._taylor_steps.has_moved)
            stays = stays or self._residual_steps.can_finish(float(worst.error[0]), goal)
        self.steps += 1
        if stays or self._is_probing:
            self.training.record(self._residual_steps(worst, goal))
            self._last_true_error = np.inf
            return
        self._expand(worst[:1], target)
        self.training.record(after := self.estimator.estimate(worst.points[:1]))
        if tuning.NO_GAIN * after.error[0] > worst.error[0] and (left := tuning.SLACK * float(after.error[0])) > goal:
            self._taylor_steps.solver.verify()  # or is the matrix singular here?
            self.noise = left
            self._restart_if_unstable(target)

    def _expand(self, at: SteadyEstimates, target: float) -> None:
        self._last_true_error = self._taylor_steps(at, target)
        self._residual_steps.poor_steps, self._residual_steps.has_stalled = 0, False

    def truncate(self, estimates: SteadyEstimates, allowed: Array, target: float) -> None:
        estimator, basis = self.estimator, self.estimator.basis
        # Beside a resonance every direction counts.
        if not target < estimates.error.max() < tuning.NO_DIGIT or estimator.resonances.gain_limit is not None:
            return
        modes, rows = self.pod(estimates, allowed), slice(None, None, 1 + len(estimates) // estimator.batch)
        for power in range(1, tuning.PATIENCE + 1):
            if len(directions := modes(tuning.FINER**-power)) == basis.rank:
                break
            changes = estimator.relative(self.project(directions).difference(estimates[rows]), estimates.sizes[rows])
            # A few points may be beside a pole, where any change is large.
            if np.quantile(changes / allowed[rows], 0.9) <= 1:
                break
        basis.truncate(directions)
        self._last_true_error = np.inf
        estimator.resonances.postpone_probing()

    # Stability

    def stabilize(self, target: float) -> bool:
        """Finish probing for modes that the load barely excites, and look for poles."""
        estimator, resonances, steps = self.estimator, self.estimator.resonances, self._taylor_steps
        if self._is_probing:
            self.extend(self.worst(target), target)
            return False
        was_resonant = resonances.gain_limit is not None
        solver = steps.solver if steps.has_moved else self.solver
        is_settled = resonances.review(solver, target, estimator.rounding_at_sigma)
        if resonances.gain_limit is not None and not was_resonant:
            self.noise = 0.0  # what was taken for noise may have been on a resonance
        return not self._restart_if_unstable(target) and is_settled

    def _restart_if_unstable(self, target: float) -> bool:
        """Go on by least squares if Galerkin's system keeps having false poles, or loses digits that are needed."""
        estimator, basis = self.estimator, self.estimator.basis
        too_noisy = max(tuning.SLACK**2 * target, tuning.NEAR_ROUNDING * estimator.rounding)
        if not basis.is_galerkin or (estimator.resonances.false_poles < tuning.PATIENCE and self.noise <= too_noisy):
            return False
        self._needs_least_squares = True
        self.start(dataclasses.replace(self._subbox, seed=basis.vectors(np.eye(basis.rank))))
        return True

    # Full-order solves

    def test_points(self, validation: SteadyEstimates, limit: float) -> Iterator[SteadyEstimates]:
        """Yield the estimator's blind spots; and the worst point, unless the whole box is like σ and P⁻¹ is exact."""
        yield from itertools.islice(blind_spots(self.estimator, limit), tuning.FEW_SOLVES)
        if self.estimator.resonances.gain_limit is not None:
            return  # the worst point is beside a resonance, where a full-order solve is no better
        is_like_sigma = not self._taylor_steps.has_moved and abs(np.log(validation.gain)).max() < np.log(tuning.UNLIKE)
        # The last step may have solved at the point that was worst then, and found it within the limit already.
        if not self.solver.is_direct or not (is_like_sigma or self._last_true_error <= limit):
            yield validation[:1]

    def solve_full(self, at: SteadyEstimates, target: float) -> tuple[float, Callable[[], object]]:
        solver = self._taylor_steps.factorized(at.points[0])
        return measurements.true_error(self.estimator, solver, at), functools.partial(self._expand, at, target)

    def quantity_size(self, quantity: Quantity, point: Array, term_size: float) -> tuple[float, float]:
        return measurements.quantity_size(self.estimator, self._taylor_steps.factorized(point), quantity, term_size)

    def error_budget(
        self, validation: Validation[SteadyEstimates], total: Callable[[ErrorBudget], float]
    ) -> ErrorBudget:
        estimator = self.estimator
        if (gain := estimator.resonances.gain_limit) is not None:
            budget = ErrorBudget(estimator.rounding_at_sigma, least=estimator.rounding_at_sigma * gain / tuning.SAFETY)
        else:
            measurements.raise_rounding_bound(estimator)
            budget = super().error_budget(validation, total)
        if not self.system.eim:
            return budget
        known = estimator, validation.estimates, validation.quantities, self._taylor_steps.solver
        first, spare = self._first_interpolation_effect, tuning.ACCEPTED * self.tol - total(budget)
        effect = measurements.interpolation_effect(*known, first, self.tol, spare)
        return dataclasses.replace(budget, interpolation=effect)

    def measured_budget(
        self, validation: Validation[SteadyEstimates], total: Callable[[ErrorBudget], float], least: float
    ) -> ErrorBudget:
        """Measure rounding where its bound is largest. That may do, before the errors themselves are measured."""
        harmless = tuning.NEGLIGIBLE * self.tol
        measured = measurements.measured_rounding(self.estimator, self._taylor_steps.factorized, harmless)
        budget = ErrorBudget(least=max(least, measured))
        if validation.is_confirmed and total(budget) <= self.tol:
            return budget
        return super().measured_budget(validation, total, budget.least)

    # The model

    def project(self, directions: Array) -> Candidate:
        estimator, (terms, loads) = self.estimator, self.estimator.basis.projected(directions)
        terms = np.ascontiguousarray(terms)
        system = ProjectedSystem(self.system.theta, terms, self.system.load.coefficients, loads)
        return Candidate(system, directions, lambda at: estimator.solutions(at.theta, at.g, (terms, loads)))

    def final_pod(self, validation: SteadyEstimates, level: float) -> Callable[[float], Array]:
        """Add further solutions if the search has too few to show all directions, and if they are cheap."""
        estimator, basis = self.estimator, self.estimator.basis
        spent = self.rank * vector_cost(basis, self.solver) * self.system.size
        affordable = tuning.POD_COST * spent / reduced_solve_cost(self.rank, len(self.system.matrices))
        snapshots = estimator.snapshots(validation)
        if (count := int(min(tuning.POD_POINTS * self.rank - len(validation), affordable))) > 0:
            y = estimator.solutions(*estimator.system.weights(estimator.sampler.sample(count, self.rng)))
            sizes = np.maximum(basis.field_norms(y), estimator.floors)
            snapshots = np.vstack([snapshots, estimator.over_sizes(y, sizes)])
        return pod(snapshots, hold_out=True)

    def candidates(self, validation: SteadyEstimates, level: float) -> Iterator[Candidate]:
        """Yield a separated expansion if the whole box has a smooth solution, and then projections with no pole."""
        estimator = self.estimator
        if estimator.resonances.gain_limit is not None:
            return  # beside a resonance every direction counts, and no polynomial follows the solution
        is_whole = estimator.sampler.box is self.box
        if is_whole and (separated := separated_candidate(estimator, validation, self.project, level)):
            yield separated
        for candidate in super().candidates(validation, level):
            if not estimator.resonances.has_pole(candidate.directions):
                yield candidate

    def speed_up(self, rank: int) -> float:
        return full_run_cost(self.solver, 2) / reduced_solve_cost(rank, len(self.system.matrices))

    def describe(self) -> dict[str, Any]:
        note = (
            "The matrix is singular at points of the box (resonances). The error holds until the response is "
            f"{self._gain_limit:,.0f} times that at the factorized point; nearer still, it can be larger."
        )
        method = "minimal-residual projection" if self._needs_least_squares else "Galerkin projection"
        notes = [note] if np.isfinite(self._gain_limit) else []
        return {"method": method, "notes": notes, **solver_report(self.solver, self._second)}
