"""A Kalman filter's latest steps, which are made again whenever their linearization turns out to be poor.

A plain extended Kalman filter linearizes at its first guess, takes the result for fact, and ends with narrow intervals
about a wrong value. Repeating the steps at the new estimate is the Gauss-Newton method on all their readings.
"""

from dataclasses import dataclass

import numpy as np

from fem_rom.model.twin.kalman import Belief, KalmanFilter
from fem_rom.runtime.arrays import Array

_LONGEST, _MOST_REPEATS = 64, 12  # the steps that are kept, and how often one call may repeat them
_BIAS = 0.1  # the standard deviations by which the linearization may move an estimate


@dataclass(frozen=True, eq=False)
class RecentSteps:
    """The steps that have been made with one `anchor`, and the `belief` after them.

    Attributes:
        before: The belief before them, or None at the start of the run.
        log: The given values and the readings of each.
    """

    belief: Belief
    anchor: Array
    before: Belief | None = None
    log: tuple[tuple[Array, Array], ...] = ()

    @classmethod
    def none_yet(cls, kalman: KalmanFilter) -> "RecentSteps":
        anchor = np.zeros(len(kalman.box))
        return cls(kalman.first(anchor), anchor)

    def extended(self, kalman: KalmanFilter, given: Array, observed: Array) -> "RecentSteps":
        """Make one more step."""
        anchor, axes, log = self.anchor, kalman.nonlinear, (*self.log, (given, observed))
        belief = kalman.stepped(self.belief, given, observed, anchor)
        if not len(axes):
            return RecentSteps(belief, anchor)
        for _ in range(_MOST_REPEATS):
            estimate = kalman.clipped(given + belief.offsets)
            deviations = np.linalg.norm(belief.of_values, axis=0)
            # The error of a linearization is of second order in the distance from its anchor.
            scales = kalman.scales(estimate)
            bend = (((estimate - kalman.clipped(given + anchor)) / scales)[axes] ** 2).sum()
            if (bend * scales <= _BIAS * deviations)[axes[deviations[axes] > 0]].all():
                # An unknown that has wandered farther than it is uncertain has no one value for all of these steps.
                wanders = (kalman.drifts * np.sqrt(len(log)) > deviations[kalman.axes])[np.isin(kalman.axes, axes)]
                if len(log) < _LONGEST and not wanders.any():
                    return RecentSteps(belief, anchor, self.before, log)
                break
            anchor = np.where(np.isin(np.arange(len(anchor)), axes), estimate - given, 0)
            belief = self.before or kalman.first(anchor)
            for values, readings in log:
                belief = kalman.stepped(belief, values, readings, anchor)
        return RecentSteps(belief, belief.offsets, belief)
