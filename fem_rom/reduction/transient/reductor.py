"""The reductor for a linear time loop, which steps the user's own scheme on a Galerkin projection.

It is a POD-greedy method (Haasdonk and Ohlberger, ESAIM: M2AN 42, 2008) that mostly does without full simulations. A
step adds preconditioned residuals, for one block solve. Those are two or three times as many as the histories need. So
where reduced runs come to cost as much as a full one, as on a coarse mesh or with a long basis, a step simulates the
worst point instead, and adds the POD modes of what the basis lacks.
"""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fem_rom.algebra.eim_error import ALLOWED
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.basis.costs import full_run_cost, projection_cost, vector_cost
from fem_rom.errors import SingularError
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.accuracy.quantities import Quantity
from fem_rom.reduction.accuracy.search import Search
from fem_rom.reduction.reductor import Reductor, Subbox
from fem_rom.reduction.report import Stopwatch, solver_report
from fem_rom.reduction.transient import simulations
from fem_rom.reduction.transient.corrections import corrected_error, corrections_pay
from fem_rom.reduction.transient.estimator import TransientEstimates, TransientEstimator
from fem_rom.reduction.transient.features import features_of
from fem_rom.reduction.transient.residuals import TransformedResiduals
from fem_rom.reduction.transient.stability import is_conditional, may_grow, stiffest
from fem_rom.reduction.transient.start import first_estimator
from fem_rom.runtime.arrays import Array, squared_norms

logger = logging.getLogger(__name__)


class TransientReductor(Reductor[TransientEstimates]):
    """The reductor for an affine time loop. Its basis is never truncated, as that would undo its structure."""

    estimator: TransientEstimator
    estimator_type = TransientEstimator
    kept_share, first_share = tuning.KEPT_SHARE, tuning.TRUNCATION

    def __init__(self, evolution: AffineEvolution, tol: float, watch: Stopwatch) -> None:
        super().__init__(evolution.system, evolution.scheme.box, tol, watch)
        self._evolution, self._solver = evolution, self.resources.enter_context(evolution.solver())
        self._calm = evolution  # the loop with any inputs held, so that its coefficients are smooth in the point

    @functools.cached_property
    def _features(self) -> Array:
        return features_of(self._calm, self.rng)

    def start(self, subbox: Subbox) -> None:
        if subbox.box is self.box:
            self.eim_effect = simulations.interpolation_effect(self._evolution, self._solver, ALLOWED[1] * self.tol)
        loops = self._evolution, self._calm
        self.estimator = estimator = first_estimator(self.estimator_type, *loops, self._solver, subbox, self.rng)
        self.watch.lap(self._solver.stage)
        self.search = Search(estimator, np.clip(self._features, subbox.box.lower, subbox.box.upper))
        self._residuals, self._may_vanish = TransformedResiduals(estimator), len(estimator.floors) > 1
        self._may_grow = False
        self.renew_training_set()
        at_sigma = estimator.estimate(estimator.sigma[None])
        estimator.rounding = simulations.rounding(estimator, at_sigma, estimator.regimes.typical[0])

    def release(self) -> None:
        del self._residuals
        super().release()

    def train_on(self, estimates: TransientEstimates) -> None:
        super().train_on(estimates)
        self._last_gain = self.rank, np.inf  # the rank and the error when that last fell clearly

    # Extending the basis

    def extend(self, worst: TransientEstimates, target: float) -> None:
        goal = max(target, self.noise)
        self.steps += 1
        logger.debug("rank %d: error %.1e", self.rank, worst.error[0])
        if self._wants_simulation(worst, goal) or not self.estimator.structure.add(self._residuals(worst, goal)):
            self._step_by_simulation(worst[:1], goal)

    def _wants_simulation(self, worst: TransientEstimates, goal: float) -> bool:
        """Return whether one pays; or whether only one can tell if a field is zero, or if rounding is the limit."""
        error, by_field = worst.error[0], worst.field_errors.max(axis=0)
        if self._may_vanish and by_field.min() < goal and error > tuning.NO_DIGIT:
            self._may_vanish = False
            return True
        if tuning.NO_GAIN * error < self._last_gain[1]:
            self._last_gain = self.rank, error
        if self._last_gain[0] <= tuning.LEADING * self.rank and error < tuning.NEAR_ROUNDING * self.estimator.rounding:
            return True
        return self._simulation_pays(worst)

    def _simulation_pays(self, worst: TransientEstimates) -> bool:
        basis = self.estimator.basis
        block = tuning.SKETCH * vector_cost(basis, self._solver) * self.system.size
        estimates = self.estimator.batch * self.estimator.estimate_cost
        own_vectors = tuning.SIMULATION_VECTORS * projection_cost(basis, self._solver) * self.system.size
        return self.estimator.simulation_cost + own_vectors < tuning.SIMULATION_WORTH * (block + estimates)

    def _step_by_simulation(self, at: TransientEstimates, goal: float) -> None:
        has_grown = self.solve_full(at, goal)[1]()
        before, left = float(at.error[0]), float(self.estimator.estimate(at.points).error[0])
        if not has_grown:  # an estimate that is noise differs each time, and the loop must end
            self.noise = max(self.noise, tuning.SLACK * max(left, before))
        elif before / tuning.NO_GAIN < left < tuning.NEAR_ROUNDING * self.estimator.rounding:
            self.noise = max(self.noise, tuning.SLACK * left)

    # Full simulations

    def test_points(self, validation: TransientEstimates, limit: float) -> Iterator[TransientEstimates]:
        """Yield the point where the scheme may be unstable; and the worst, unless it is implicit and all is like σ."""
        estimator, point, regimes = self.estimator, validation.points[0], self.estimator.regimes
        if may_be_explicit := is_conditional(self._evolution, point):
            stiff, step = stiffest(estimator, self.search.sample(2 * self.search.size))
            if may_grow(estimator, stiff, step):
                self._may_grow = True
                yield estimator.estimate(stiff[None])
        if is_in_doubt := self._is_in_doubt(point):
            try:
                self._evolution.factorize(self._solver, point, regimes.zetas[-1], step := regimes.typical[-1])
                estimator.rounding = max(estimator.rounding, simulations.rounding(estimator, validation[:1], step))
            except SingularError:
                logger.debug("the transformed run is singular at the worst point")
        if is_in_doubt or (may_be_explicit and not self._may_grow):
            yield validation[:1]

    def _is_in_doubt(self, point: Array) -> bool:
        """Return whether the estimate at a point may be noise, or P may have been unlike the matrices of the box."""
        if self.noise or self._residuals.has_been_far or self._evolution.scheme.changing:
            return True
        return self._residuals.is_far(point, self.estimator.regimes.zetas[0])

    def confirm(self, at: TransientEstimates, target: float) -> tuple[float, Callable[[], object]]:
        """Measure the error by corrections, unless it may be rounding or an instability, which they would not show."""
        estimator = self.estimator
        if self._is_clean(target) and corrections_pay(estimator):
            with contextlib.suppress(SingularError):
                is_in_doubt = self._is_in_doubt(at.points[0])
                rounds = tuning.CORRECTIONS if is_in_doubt else 1
                corrected = corrected_error(estimator, at, self._residuals.at_own_point, rounds)
                if corrected.has_converged or not is_in_doubt:
                    return self._mending(float(at.error[0]), corrected.error, corrected.vectors)
        return self.solve_full(at, target)

    def _is_clean(self, target: float) -> bool:
        """Return whether an error of this size can be neither rounding nor an instability."""
        return not (self.noise or self._may_grow) and target > tuning.NEAR_ROUNDING * self.estimator.rounding

    def solve_full(self, at: TransientEstimates, target: float) -> tuple[float, Callable[[], object]]:
        estimator, comparison = self.estimator, simulations.compare(self.estimator, at, target)
        logger.debug("at %s: error %.2e, estimate %.2e", self.box.describe(at.points[0]), comparison.error, at.error[0])
        if len(comparison.sizes) > 1:
            estimator.note_vanishing(comparison.sizes, at)
        return self._mending(float(at.field_errors.max()), comparison.error, comparison.lacking)

    def _mending(self, estimated: float, error: float, lacking: Array) -> tuple[float, Callable[[], object]]:
        def extend() -> bool:
            self.estimator.calibrate(estimated, error)
            return self.estimator.structure.add(lacking)

        return error, extend

    def quantity_size(self, quantity: Quantity, point: Array, term_size: float) -> tuple[float, float]:
        evolution = self._evolution
        steps = zip(evolution.scheme.clocked(point[None])[0], evolution.exact_history(self._solver, point), strict=True)
        return max(quantity.full(at, x[None])[0] for at, x in steps), self.estimator.rounding * term_size

    # The model

    def pod(self, estimates: TransientEstimates, allowed: Array) -> Callable[[float], Array]:
        return self.estimator.structure.pod(self.estimator.snapshots(estimates) / allowed[:, None, None])

    def final_pod(self, validation: TransientEstimates, level: float) -> Callable[[float], Array]:
        """Add further histories greedily, since a search has too few points to show all directions of the box."""
        estimator, snapshots = self.estimator, self.estimator.snapshots(validation)
        modes = estimator.structure.pod(snapshots)
        for _ in range(len(self.box)):
            if not len(kept := modes(level)):  # nothing moves
                break
            points = self.likely_worst(self.project(kept), self.search.size)
            further = np.vstack([*estimator.further_snapshots(points)])
            lacking = np.sqrt(squared_norms(further - further @ kept.conj().T @ kept)).max()
            logger.debug("%d modes lack %.1e of further histories", len(kept), lacking)
            # Where the residuals are largest, projection also adds most to what a POD drops.
            modes = estimator.structure.pod(snapshots := np.vstack([snapshots, tuning.FINER * further]))
            if lacking < tuning.FINER * level:
                break
        return modes

    def likely_worst(self, candidate: Candidate, count: int) -> Array:
        """Screen many points by the candidate's residuals, which cost far less than a history on the whole basis."""
        assert isinstance(candidate.system, SteppedSystem)
        points = self.estimator.sampler.sample(tuning.SCREENED * max(count, self.search.size), self.rng)
        residuals = self.estimator.residual_sizes(points, candidate.system, candidate.directions)
        return points[np.argsort(-residuals, kind="stable")[: tuning.TRANSIENT_POINTS]]

    def project(self, directions: Array) -> Candidate:
        system = self.estimator.structure.system().on(directions)
        solve = functools.partial(self.estimator.solved_by, system)
        return Candidate(system, directions, solve, tuning.SAFETY)  # few points are searched

    def speed_up(self, rank: int) -> float:
        steps, factorizations = len(self._evolution.scheme.times), self.estimator.regimes.factorizations
        return full_run_cost(self._solver, steps, factorizations) / self.estimator.history_cost(rank)

    def describe(self) -> dict[str, Any]:
        method = f"Galerkin projection of {len(self._evolution.scheme.times):,} time steps"
        return {"method": method, **solver_report(self._solver)}
