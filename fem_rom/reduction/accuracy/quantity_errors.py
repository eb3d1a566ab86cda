"""The errors of the outputs and derived fields, which must meet the tolerance as the fields do.

The estimator gives the size of the solution's error, and a vector that resembles it. A quantity's error is what that
vector, at that size, changes in it. A derivative magnifies the error, and so does a value where the solution is small.
"""

from collections.abc import Callable, Iterator

import numpy as np

from fem_rom.basis.training import Estimates
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.budget import ErrorBudget
from fem_rom.reduction.accuracy.estimator import ErrorEstimator, floors_of
from fem_rom.reduction.accuracy.quantities import Quantity, quantities_of
from fem_rom.runtime.arrays import Array, in_rows
from fem_rom.runtime.parallel import norms


class QuantityErrors:
    """The errors of G quantities, for the basis as it is now. Its methods are collective.

    An output's error is relative to its largest size over the box. A derived field's is relative to its size at the
    point. In a history, errors and sizes are both the largest of any step.

    Args:
        estimates: Solutions all over the box, from which those sizes are taken.
        least_floors: By name, a size to which a quantity's error may be relative, whatever those solutions show. The
            methods that find such sizes add to it.
    """

    def __init__(self, estimator: ErrorEstimator, estimates: Estimates, least_floors: dict[str, float]) -> None:
        self._estimator, self._least_floors, basis = estimator, least_floors, estimator.basis
        self._worst = max(float(estimates.error.max()), tuning.TINY)
        estimates = estimator.held_to_tolerance(estimates)
        # Of each history, the step with the largest solution stands for all.
        largest = np.arange(len(estimates)), np.linalg.norm(_by_step(estimates.y), axis=2).argmax(axis=1)
        arguments, y = estimator.arguments(estimates)[largest], _by_step(estimates.y)[largest]
        self.quantities = quantities_of(basis, arguments, y, _by_step(estimates.error_direction)[:, 0])
        self._is_output = np.array([quantity.is_output for quantity in self.quantities], bool)
        self._latest = estimates, self.values(estimates, estimates.y)
        sizes = self._sizes(self._latest[1], len(estimates))
        self._largest, peaks = sizes.max(axis=0), sizes.argmax(axis=0)
        self._peaks = estimates.points[peaks]
        self._own_floors = np.where(self._is_output, self._largest, floors_of(sizes[_typical(estimator, estimates)]))
        at_peaks = zip(self.quantities, arguments[peaks], y[peaks], strict=True)
        self._term_sizes = np.array([quantity.term_size(basis, point, row) for quantity, point, row in at_peaks])
        harmless = zip(self.quantities, tuning.NEGLIGIBLE * self._worst * self.floors, strict=True)
        self._rounding = np.array([quantity.rounding(y, arguments, error) for quantity, error in harmless])

    @property
    def floors(self) -> Array:
        """For each quantity, the size below which its error is no longer relative to its own size."""
        return np.maximum(self._own_floors, [self._least_floors.get(str(q), tuning.TINY) for q in self.quantities])

    @property
    def cancellation(self) -> Array:
        """The (G,) relative errors of evaluating the quantities, whose terms may cancel."""
        scales = np.maximum(self._largest, self.floors)
        return np.maximum(tuning.FEW_ROUNDINGS * np.maximum(self._term_sizes, scales), self._rounding) / scales

    def values(self, estimates: Estimates, y: Array, outputs_only: bool = False) -> list[Array]:
        """Return each quantity's values for coordinates `y`, with a row for each point and step."""
        y, arguments, values = _by_step(y), self._estimator.arguments(estimates), []
        for quantity in self.quantities:
            steps = slice(None if quantity.is_output or self._estimator.frames_stand_alone else tuning.DERIVED_STEPS)
            is_wanted = quantity.is_output or not outputs_only
            rows = in_rows(y[:, steps]), in_rows(arguments[:, steps])
            values.append(quantity.reduced(*rows) if is_wanted else y[:, 0, :0])
        return values

    def _sizes(self, values: list[Array], count: int) -> Array:
        """Return the (P, G) sizes of the values at `count` points."""
        comm = self._estimator.basis.comm
        largest = [norms(comm, rows).reshape(count, -1).max(axis=1) for rows in values]
        return np.reshape(largest, (len(values), count)).T

    def _unchanged(self, estimates: Estimates) -> list[Array]:
        """Return the values for the solutions themselves. The latest are kept, as several changes start from them."""
        if estimates is not self._latest[0]:
            self._latest = estimates, self.values(estimates, estimates.y)
        return self._latest[1]

    def caused_by(self, estimates: Estimates, change: Array, outputs_only: bool = False) -> Array:
        """Return the (P, G) relative errors that a change of the solutions' coordinates causes."""
        after = self.values(estimates, estimates.y + change, outputs_only)
        before = self.values(estimates, estimates.y, outputs_only) if outputs_only else self._unchanged(estimates)
        return self.between(before, after, len(change))

    def between(self, before: list[Array], after: list[Array], count: int) -> Array:
        """Return the (P, G) relative differences of two sets of `values` at `count` points."""
        groups = len(before[0]) if before and self._estimator.frames_stand_alone else count
        differences = self._sizes(list(map(np.subtract, after, before)), groups)
        relative = differences / np.maximum(self._sizes(before, groups), self.floors)
        return relative.reshape(count, groups // max(count, 1), len(before)).max(axis=1, initial=0)

    def caused_by_vector(self, point: Array, x: Array, change: Array) -> float:
        """Return the largest relative error that a change of one full-order solution `x` causes."""
        sizes, changes = np.array([quantity.full(point, np.array([x, change])) for quantity in self.quantities]).T
        return float((changes / np.maximum(sizes, self.floors)).max())

    def reducible(self, estimates: Estimates, budget: ErrorBudget) -> Array:
        """Return the (P, G) relative errors that more basis vectors would lower."""
        if not self.quantities:
            return np.zeros((len(estimates), 0))
        shortfall = max(1.0, budget.least / self._worst)  # where full-order solves have shown more than the estimate
        level = tuning.SAFETY * np.minimum(shortfall * estimates.error, budget.most)[:, None]
        step = np.clip(level, tuning.HALF_DIGITS, 1)
        along = step.reshape(-1, *[1] * (estimates.y.ndim - 1))
        errors = self.caused_by(estimates, along * estimates.error_direction)
        for direction in self._estimator.other_error_directions(estimates) if self._is_output.any() else ():
            errors = np.maximum(errors, self.caused_by(estimates, along * direction, outputs_only=True))
        # The direction only resembles the error, so it takes a safety factor of its own.
        return tuning.SAFETY * errors * level / step

    def irreducible(self, budget: ErrorBudget) -> Array:
        """Return the (G,) relative errors of rounding and of interpolation, which more vectors would not lower."""
        scales = np.maximum(self._largest, self.floors)
        in_coefficients = np.array([quantity.interpolation_error for quantity in self.quantities])
        relative = (budget.rounding or tuning.SAFETY * budget.least) + tuning.SAFETY * in_coefficients
        magnified = np.maximum(self._largest, self._term_sizes * self._is_output) / scales
        return relative * magnified + self.cancellation + budget.interpolation + budget.inherited

    def note_output_sizes(self, estimates: Estimates) -> None:
        """Have the pieces of this box measure their outputs against the sizes that these surely reach in the whole."""
        sizes = self._sizes(self._unchanged(estimates), len(estimates))
        certain = (sizes - self.reducible(estimates, ErrorBudget()) * self.floors)[estimates.error < tuning.NO_DIGIT]
        for i in np.flatnonzero(self._is_output):
            self._least_floors[str(self.quantities[i])] = certain[:, i].max(initial=tuning.TINY)

    def find_vanishing(
        self, estimates: Estimates, full_size: Callable[[Quantity, Array, float], tuple[float, float]]
    ) -> Iterator[str]:
        """Test each quantity that has no correct digit in the full-order model, and yield a note if it is zero.

        From then on its error is relative to the terms that cancel in it. `full_size` is `Reductor.quantity_size`.
        """
        budget = ErrorBudget(self._estimator.rounding)
        errors = self.reducible(estimates, budget).max(axis=0) + self.irreducible(budget)
        for i in np.flatnonzero(errors > tuning.NO_DIGIT):
            quantity, term_size, rounding = self.quantities[i], self._term_sizes[i], self._rounding[i]
            size, noise = full_size(quantity, self._peaks[i], term_size)
            if size <= tuning.VANISHING * noise + rounding / tuning.NO_DIGIT:
                self._least_floors[str(quantity)] = max(term_size, rounding / tuning.FEW_ROUNDINGS, tuning.TINY)
                yield f"But for rounding, {quantity} is zero. Its error is relative to the terms that cancel."


def _typical(estimator: ErrorEstimator, estimates: Estimates) -> Array | slice:
    """Select the points whose sizes give the floors.

    A size that is zero on a face of the box does not count. But an earlier model's error keeps it from being zero
    there, so in a chain only the interior counts.
    """
    is_inside = (abs(estimator.sampler.to_unit(estimates.points) - 0.5) < 0.5 - tuning.FLOOR).all(axis=1)
    return is_inside if estimator.basis.system.earlier and is_inside.any() else slice(None)


def _by_step(y: Array) -> Array:
    """Return coordinates with an axis for the steps, (P, k, r). A steady solution is a history of one step."""
    return y[:, None] if y.ndim == 2 else y
