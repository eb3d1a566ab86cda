"""The largest errors of a model over its box: in its fields, derived fields and outputs, and what limits them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_rom.parameters.box import Box
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.quantities import Quantity
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class Accuracy:
    """The largest errors over a box.

    Attributes:
        error, worst: The largest relative error of the fields and derived fields, and the point that has it.
        outputs: The largest absolute error of each output.
        derived: The floor of each derived field.
        overall, weakest: The largest relative error of them all; and what has it, in words, with its point.
        limit: What keeps that error from being smaller, if the number of vectors does not.
    """

    error: float
    worst: Array
    outputs: dict[str, float]
    derived: dict[str, float]
    overall: float
    weakest: tuple[str, Array]
    limit: str

    @staticmethod
    def of_errors(
        points: Array, errors: Array, quantities: Sequence[Quantity], floors: Array, limit: str
    ) -> "Accuracy":
        """Summarize the (P, 1 + G) relative errors at some points: of the worst field, and of each quantity."""
        largest = errors.max(axis=0)
        of_fields = errors[:, [True, *(not quantity.is_output for quantity in quantities)]].max(axis=1)
        by_quantity = list(zip(quantities, floors.tolist(), largest[1:].tolist(), strict=True))
        row, column = np.unravel_index(errors.argmax(), errors.shape)
        outputs = {quantity.name: floor * error for quantity, floor, error in by_quantity if quantity.is_output}
        derived = {quantity.name: floor for quantity, floor, _ in by_quantity if not quantity.is_output}
        worst, weakest = points[of_fields.argmax()], (str(quantities[int(column) - 1]) if column else "", points[row])
        return Accuracy(float(of_fields.max()), worst, outputs, derived, float(largest.max()), weakest, limit)

    def shortfall(self, tol: float, box: Box, max_rank: int | None) -> str:
        """Return the message for a `tol` that was missed. `max_rank` is given if it is the limit."""
        limit = self.limit
        if max_rank is not None:
            limit = f"the basis, since max_rank is {max_rank}: raise it, or narrow the box"
        error, (culprit, point) = self.overall, self.weakest
        unit = 10 ** np.floor(np.log10(tuning.WITHIN_REACH * error))
        within_reach = np.ceil(tuning.WITHIN_REACH * error / unit) * unit
        advice = f"tol={within_reach:.1g} is within reach" if within_reach < 1 else "No tol is within reach"
        return (
            f"tol={tol:g} was not reached: the best model's error is {error:.1e}{culprit and ' in '}{culprit}, near "
            f"{box.describe(point)}. The limit is {limit}. {advice}, and this error's `best` is that model."
        )

    @staticmethod
    def of_all(parts: Sequence["Accuracy"]) -> "Accuracy":
        """Combine the accuracies of the pieces of a box."""
        fields, weakest = max(parts, key=lambda part: part.error), max(parts, key=lambda part: part.overall)
        outputs = {name: max(part.outputs[name] for part in parts) for name in fields.outputs}
        derived = {name: max(part.derived[name] for part in parts) for name in fields.derived}
        return Accuracy(fields.error, fields.worst, outputs, derived, weakest.overall, weakest.weakest, weakest.limit)


@dataclass(frozen=True)
class Irreducible:
    """The relative errors that no further basis vector would lower.

    One is named as the cause of a missed tolerance only if it was measured, and is of the error's size.

    Attributes:
        rounding: What rounding the matrix can change in the solution.
        interpolation, inherited: The effects of interpolated coefficients, and of earlier problems' models.
        cancellation: For each output and derived field, the rounding of its own terms.
        inherent: For each of those, the sum of all these, with the solution's rounding as the quantity magnifies it.
    """

    rounding: float
    interpolation: float
    cancellation: Array
    inherent: Array
    inherited: float = 0.0

    def limit(self, errors: Array) -> str:
        """Name the cause of the largest of (1 + G,) errors: that of the fields, and that of each quantity."""
        column, least = int(errors.argmax()), tuning.CAUSE * errors.max()
        if column and self.cancellation[column - 1] >= least:
            return (
                "rounding in that quantity, whose terms nearly cancel. If it measures from a large value, such as a "
                "set point of 300 K, solve for the difference from that value"
            )
        if self.inherited >= least:
            return (
                f"the model of an earlier problem, which adds {self.inherited:.0e} at its finest. If this problem "
                "reads that solution less a large value, such as 300 K, solve for the difference from that value"
            )
        if self.interpolation >= least:
            return f"the interpolation of the coefficients, which adds {self.interpolation:.0e} at its finest"
        if errors[0] <= tuning.VANISHING * self.rounding or (column and self.inherent[column - 1] >= least):
            return f"the system's conditioning: rounding alone can change the solution by {self.rounding:.0e}"
        return (
            f"not rounding, which was measured at {self.rounding:.0e}: the basis stopped improving before the search "
            "was satisfied. Narrow the box, or rescale unknowns and equations whose sizes are far apart"
        )
