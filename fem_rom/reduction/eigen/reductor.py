"""The reductor for A(mu) x = λ M(mu) x.

One basis serves all modes, so they may cross and coincide. It begins with SLEPc's modes at σ, and grows by the
preconditioned residuals of the worst Ritz pairs at the worst points: a block Davidson method for the whole box.
"""

import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_rom.algebra.eigen.pencil import AffinePencil
from fem_rom.algebra.eigen.shifts import Shift
from fem_rom.algebra.eigen.solving import solve
from fem_rom.algebra.eim_error import ALLOWED, reported_effect, worst_points
from fem_rom.model.data import ModelData
from fem_rom.model.systems.eigen.spectrum import COINCIDENT, Spectrum
from fem_rom.model.systems.eigen.system import EigenSystem
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.accuracy.budget import ErrorBudget
from fem_rom.reduction.accuracy.quantities import Quantity
from fem_rom.reduction.accuracy.quantity_errors import QuantityErrors
from fem_rom.reduction.accuracy.search import Search
from fem_rom.reduction.eigen.census import Census
from fem_rom.reduction.eigen.enrichment import DavidsonSteps
from fem_rom.reduction.eigen.estimator import EigenEstimates, EigenEstimator
from fem_rom.reduction.eigen.full_order import FullOrderPencils
from fem_rom.reduction.eigen.perturbation import perturbation_effect
from fem_rom.reduction.eigen.publishing import published
from fem_rom.reduction.eigen.start import first_modes
from fem_rom.reduction.reductor import Reductor, Subbox, Validation
from fem_rom.reduction.report import Stopwatch
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class EigenCandidate(Candidate):
    """A compressed eigenproblem on trial. Its shapes have no coordinates to subtract, so `solve` gives the distance."""

    def difference(self, estimates: Any) -> Array:
        return self.solve(estimates)


class EigenReductor(Reductor[EigenEstimates]):
    """The reductor for an affine pencil. It keeps the box whole, so that signs and modes can be followed across it."""

    system: AffinePencil
    estimator: EigenEstimator
    _doubtful: EigenEstimates
    truncates, splits, growth = True, False, tuning.EIGEN_GROWTH

    def __init__(self, pencil: AffinePencil, tol: float, watch: Stopwatch) -> None:
        super().__init__(pencil, pencil.box, tol, watch)
        self._pencils = self.resources.enter_context(FullOrderPencils(pencil))
        self._solved: dict[bytes, Spectrum] = {}  # the latest full-order solution, by its point
        self._repaired: set[bytes] = set()
        self._is_counted, self._eigensolves = False, 1

    def start(self, subbox: Subbox) -> None:
        sampler = Sampler(self.box, self.system.coefficients)
        first = first_modes(self._pencils, sampler.middle, self.rng)
        self.watch.lap("first modes")
        self._stable = first.stable
        self.estimator = EigenEstimator(first.stable, sampler, self.rng, first.window, first.base, self.tol)
        self.estimator.rounding = first.rounding
        self.search = Search(self.estimator, self.system.suspects())
        self._census = Census(self.estimator, self._pencils.to_solve, first.negatives, self.tol)
        self._davidson = DavidsonSteps(self.estimator, self._stable, self._pencils.affine)
        self.renew_training_set()

    def release(self) -> None:
        del self._stable, self._census, self._davidson, self._solved
        super().release()

    # Extending the basis

    def worst(self, target: float) -> EigenEstimates:
        self.estimator.aim_at(target)
        return super().worst(target / tuning.EIGEN_CAUTION)

    def extend(self, worst: EigenEstimates, target: float) -> None:
        """Add preconditioned residuals; or SLEPc's modes at the worst point, if those have stopped helping there."""
        self.steps += 1
        if not self._davidson.has_stalled(worst):
            self.training.record(self._davidson(worst, max(target / tuning.EIGEN_CAUTION, self.noise)))
            return
        rank = self.rank
        self._learn(worst.points[0])
        self.training.record(after := self.estimator.estimate(worst.points[:1]))
        is_rounding = after.error[0] < tuning.VANISHING * self.estimator.rounding
        is_complete = self.rank == rank and not self._davidson.has_grown
        if (is_rounding or is_complete) and tuning.NO_GAIN * after.error[0] > worst.error[0]:
            self.noise = max(self.noise, tuning.SLACK * float(after.error[0]))

    def _learn(self, point: Array) -> None:
        """Add SLEPc's modes at a point to the basis."""
        shapes = self._spectrum(point).shapes
        self._davidson.prepare()
        self._stable.add(shapes, tuning.ROUNDED)

    def pod(self, estimates: EigenEstimates, allowed: Array) -> Callable[[float], Array]:
        return self._stable.pod(self.estimator.snapshots(estimates) / allowed[:, None, None])

    def truncate(self, estimates: EigenEstimates, allowed: Array, target: float) -> None:
        if estimates.error.max() < 1:
            super().truncate(estimates, allowed, target)

    # Full-order solves

    def stabilize(self, target: float) -> bool:
        """Count the eigenvalues, and add the modes of any point at which the basis has too few or too many.

        If one of those was wanted, and no mere guard, they are counted again at further points.
        """
        if not len(unsolved := self._unsolved()) and not self._is_counted:
            sample = self.estimator.estimate(self.search.sample(self._census.sample_size))
            if self.estimator.adds_guards(sample):
                self.renew_training_set()
                return False
            self._census.take(sample)
            unsolved, self._is_counted = self._unsolved(), True
        if not len(unsolved):
            return True
        true_error, learn = self.solve_full(unsolved[:1], target)
        self._repaired.add(unsolved.points[0].tobytes())
        self._is_counted &= true_error <= self.tol
        learn()
        self.renew_training_set()
        return False

    def _unsolved(self) -> EigenEstimates:
        """Return the points whose counts are in doubt, and whose modes have not been added for that reason yet."""
        doubtful = self._census.doubtful()
        return doubtful[[row for row, point in enumerate(doubtful.points) if point.tobytes() not in self._repaired]]

    def test_points(self, validation: EigenEstimates, limit: float) -> Iterator[EigenEstimates]:
        """Yield any points whose counts are still in doubt, and the worst one."""
        self._doubtful = doubtful = self._census.doubtful()
        yield from (doubtful[[row]] for row in range(len(doubtful)))
        yield validation[:1]

    def _spectrum(self, point: Array) -> Spectrum:
        """Return SLEPc's pairs at a point."""
        if point.tobytes() not in self._solved:
            shift = (at := self._pencils.to_solve(point)).shift()
            self._solved = {point.tobytes(): solve(at, shift, further=self.estimator.window.guards)}
            self._eigensolves += 1
            self.estimator.visited = np.vstack([self.estimator.visited, point])
            self._follow(shift)
        return self._solved[point.tobytes()]

    def _follow(self, shift: Shift) -> None:
        """Lower the window of a pencil with constraints, if its lowest eigenvalue has fallen out of it."""
        window = self.estimator.window
        if self.system.wanted.above is None and shift.floor < window.above:
            self.estimator.window = replace(window, above=2 * shift.floor, shift=2 * shift.floor)
            self.estimator.base = 2 * shift.floor

    def solve_full(self, at: EigenEstimates, target: float) -> tuple[float, Callable[[], object]]:
        return self._true_error(at, self._spectrum(at.points[0])), functools.partial(self._learn, at.points[0])

    def confirm(self, at: EigenEstimates, target: float) -> tuple[float, Callable[[], object]]:
        """Where the count is right, compare with the pairs that a few block solves by the point's own factors give."""
        basis, rank = self.estimator.basis, self.rank
        if (self._doubtful.points == at.points).all(axis=1).any() or not 0 < at.errors.max() < tuning.NO_DIGIT:
            return self.solve_full(at, target)
        better = self._davidson.converged(at)
        pairs = [Spectrum(own.values, basis.vectors(own.shapes)) for own in self.estimator.spectra(better or at)]
        basis.shorten(rank)
        if better is None:
            return self.solve_full(at, target)
        return self._true_error(at, pairs[0]), functools.partial(self._stable.add, pairs[0].shapes, tuning.ROUNDED)

    def _true_error(self, at: EigenEstimates, exact: Spectrum) -> float:
        """Return the error of the wanted pairs at one point, and correct the estimator by it."""
        estimator, basis, count = self.estimator, self.estimator.basis, self.estimator.window.count
        if np.isnan(values := at.values[0, :count]).any():
            return 1.0
        own, norms = Spectrum(values, basis.vectors(at.y[0])), self.system.unknowns.field_norms
        true_error = float(exact.errors(own, norms, basis.scales, basis.comm).max())
        estimated = float(at.errors[0, :count].max())
        logger.debug("at %s: error %.2e, estimate %.2e", self.box.describe(at.points[0]), true_error, estimated)
        if estimated < true_error < tuning.UNLIKE * estimated:  # a larger miss is a missing mode
            estimator.calibrate(estimated, true_error)
        return true_error

    def quantity_size(self, quantity: Quantity, point: Array, term_size: float) -> tuple[float, float]:
        shapes = self._spectrum(point).shapes[: self.estimator.window.count]
        size = max(float(quantity.full(point, x[None])[0]) for x in shapes)
        return size, term_size * max(self.estimator.rounding, tuning.ROUNDED)

    def error_budget(
        self, validation: Validation[EigenEstimates], total: Callable[[ErrorBudget], float]
    ) -> ErrorBudget:
        budget = super().error_budget(validation, total)
        if not self.system.eim:
            return budget
        allowed = float(np.clip(tuning.ACCEPTED * self.tol - total(budget), *np.multiply(ALLOWED, self.tol)))
        known = validation.estimates, validation.quantities, self._davidson.factorized
        effect = perturbation_effect(self.estimator, worst_points(self.system), *known)
        return replace(budget, interpolation=reported_effect(self.system.eim, effect, allowed))

    def measured_inheritance(
        self, points: Array, sample: EigenEstimates, quantities: QuantityErrors | None
    ) -> float | None:
        """Compare with the forms that hold the earlier problems' own solutions, unless a quantity may hold those."""
        if self.system.outputs or self.system.unknowns.follows_earlier:
            return None
        return perturbation_effect(self.estimator, points, sample, quantities, self._davidson.factorized)

    # The model

    def project(self, directions: Array) -> Candidate:
        estimator, pencil = self.estimator, self.system
        terms = np.ascontiguousarray(estimator.basis.projected(directions)[0])
        terms = (terms + terms.conj().swapaxes(1, 2)) / 2
        closeness = float(np.clip(tuning.TARGET * self.tol, COINCIDENT, COINCIDENT**0.5))
        system = EigenSystem(pencil.theta, terms, pencil.split, estimator.window, closeness, estimator.basis.scales)
        distance = functools.partial(estimator.differences, system, directions, mixing=tuning.MIXING)
        return EigenCandidate(system, directions, distance, tuning.EIGEN_SAFETY)

    def final_pod(self, validation: EigenEstimates, level: float) -> Callable[[float], Array]:
        """Add further points if the search has too few shapes to show all directions."""
        estimator = self.estimator
        if (count := int(tuning.EIGEN_FINAL * estimator.training_size) - len(validation)) > 0:
            validation = validation.joined(estimator.estimate(estimator.sampler.sample(count, self.rng)))
        return self._stable.pod(estimator.snapshots(validation), hold_out=True)

    def published(self, data: ModelData) -> ModelData:
        return published(data)

    def describe(self) -> dict[str, Any]:
        method = f"Rayleigh-Ritz projection for {self.system.wanted.count} mode(s)"
        return {"method": f"{method}, with {self._eigensolves} SLEPc solve(s)", **self._pencils.report()}
