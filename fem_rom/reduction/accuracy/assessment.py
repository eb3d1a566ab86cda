"""The errors of a compressed model: those of the whole basis, plus the model's distance from the solution on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.basis.training import Estimates
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.budget import ErrorBudget
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.reduction.accuracy.quantity_errors import QuantityErrors
from fem_rom.reduction.accuracy.summary import Accuracy, Irreducible
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class Candidate:
    """A compressed model on trial: x(mu) = system(mu) @ directions @ Q, where Q is the whole basis.

    Attributes:
        directions: (r', r), its basis vectors as combinations of the leading vectors of Q.
        solve: Takes estimates to the model's own coordinates for their points and kept steps. It is collective.
        safety: The factor on the largest distance that is found. A projection's distance has narrow peaks.
    """

    system: ReducedSystem
    directions: Array
    solve: Callable[[Any], Array]
    safety: float = tuning.DISTANCE_SAFETY

    def difference(self, estimates: Estimates) -> Array:
        """Return the model's coordinates in Q, less those of the solutions on the whole basis."""
        difference = -estimates.y
        difference[..., : self.directions.shape[1]] += self.solve(estimates) @ self.directions
        return difference


@dataclass(frozen=True)
class Assessment:
    """The errors that are reported for the models on one finished basis. Its methods are collective."""

    estimator: ErrorEstimator
    budget: ErrorBudget
    quantities: QuantityErrors

    def errors(self, estimates: Estimates, candidate: Candidate | None = None) -> Array:
        """Return the relative errors of a candidate, or of the whole basis.

        Their shape is (P, 1 + G): that of the worst field, and that of each of G outputs and derived fields.
        """
        fields = self.budget(estimates.error)
        others = self.quantities.reducible(estimates, self.budget) + self.quantities.irreducible(self.budget)
        if candidate is not None:
            difference = candidate.difference(estimates)
            distance = self.estimator.relative(difference, estimates.sizes)
            fields = self.budget(estimates.error, distance, candidate.safety)
            others += tuning.SAFETY * self.quantities.caused_by(estimates, difference)
        return np.column_stack([fields, others])

    def accuracy(self, points: Array, errors: Array) -> Accuracy:
        """Summarize the `errors` at some points."""
        quantities, budget, (rounding, where) = self.quantities, self.budget, self.estimator.rounding_limit()
        of_quantities = quantities.cancellation, quantities.irreducible(budget)
        causes = Irreducible(rounding, budget.interpolation, *of_quantities, budget.inherited)
        limit = causes.limit(errors.max(axis=0)) + where
        return Accuracy.of_errors(points, errors, quantities.quantities, quantities.floors, limit)
