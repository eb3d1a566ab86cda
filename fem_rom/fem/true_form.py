"""A problem whose forms do not all separate: it is solved by assembling them, and reduced by interpolating them."""

import numpy as np

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.factorization import Factorization
from fem_rom.algebra.truth import Truth
from fem_rom.errors import ConvergenceError
from fem_rom.fem.discretization import Discretization, Statement
from fem_rom.parameters.box import Point, agreed_points
from fem_rom.parameters.interpolation import FINEST
from fem_rom.runtime.arrays import Array

_FOR_OUTPUTS = 1e-2  # they are interpolated this much more finely, since no solve shows the effect on them


class TrueForm:
    """A `Source`. Collective."""

    def __init__(self, statement: Statement, discretization: Discretization) -> None:
        self.box, self.unknowns, self._discretization = statement.setting.box, statement.unknowns, discretization

    def __call__(self, mu: Point) -> Array:
        point = self.box.point(agreed_points(self.unknowns.comm, self.box, mu))
        with Factorization(self._discretization.system_at(point)) as factors:
            return factors.solution(point)

    def split(self, accuracy: float) -> Assembled:
        discretization, accuracy = self._discretization, max(accuracy, FINEST)
        found = {remainder: remainder.interpolated(accuracy) for remainder in discretization.remainders}
        parts = list(found.values())
        for remainder in discretization.output_remainders:
            found[remainder] = remainder.interpolated(_FOR_OUTPUTS * accuracy)
            if found[remainder].error > accuracy:
                raise ConvergenceError(found[remainder].shortfall())
        pairs = {remainder: part.pairs for remainder, part in found.items()}
        if not parts:
            return discretization.system(pairs)
        worst = max(parts, key=lambda part: part.error)
        truth = Truth(
            lambda point, x: discretization.system_at(point).residual(point, x),
            lambda points: np.max([part.errors(points) for part in parts], axis=0),
            accuracy,
            is_finest=accuracy == FINEST or worst.error < FINEST / 10,
            shortfall=worst.shortfall() if worst.error > accuracy else None,
        )
        return discretization.system(pairs, truth)
