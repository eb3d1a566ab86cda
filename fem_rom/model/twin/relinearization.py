"""A Kalman filter's latest steps, which are made again whenever their linearization turns out to be poor.

A plain extended Kalman filter linearizes at its first guess, takes the result for fact, and ends with narrow intervals
about a wrong value. Repeating the steps at the new estimate is the Gauss-Newton method on all their readings.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_rom.model.twin.kalman import Belief, KalmanFilter
from fem_rom.runtime.arrays import Array

_KEPT, _MOST_KEPT = 64, 512  # the steps that are kept as a rule, and while an unknown is still vague
_VAGUE = 0.03  # an unknown is vague if its standard deviation is over this share of its scale
_MOST_REPEATS = 12  # in one call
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
        belief = kalman.stepped(self.belief, given, observed, self.anchor)
        if not len(kalman.nonlinear):
            return RecentSteps(belief, self.anchor)
        recent = replace(self, belief=belief, log=(*self.log, (given, observed)))
        if self.before is None and not self.log:  # a steady start was linearized at mere guesses of all unknowns
            recent = recent.repeated(kalman)
        for _ in range(_MOST_REPEATS):
            if recent.is_anchor_near(kalman):
                break
            recent = recent.repeated(kalman)
        belief, axes = recent.belief, kalman.nonlinear
        deviations = np.linalg.norm(belief.of_values, axis=0)
        # An unknown that has wandered farther than it is uncertain has no one value for all of these steps.
        wanders = kalman.drifts * np.sqrt(len(recent.log)) > deviations[kalman.axes]
        if wanders[np.isin(kalman.axes, axes)].any() or not recent.is_anchor_near(kalman):
            return RecentSteps(belief := replace(belief, nominal=None), belief.offsets, belief)
        is_vague = (deviations > _VAGUE * kalman.scales(given + belief.offsets))[axes].any()
        is_full = len(recent.log) >= (_MOST_KEPT if is_vague else _KEPT)
        return RecentSteps(belief, recent.anchor, belief) if is_full else recent

    def is_anchor_near(self, kalman: KalmanFilter) -> bool:
        """Tell whether the linearization's error, of second order in the distance from the anchor, is negligible."""
        belief, axes = self.belief, kalman.nonlinear
        estimate, anchored = (kalman.clipped(belief.given + offsets) for offsets in (belief.offsets, self.anchor))
        scales, deviations = kalman.scales(estimate)[axes], np.linalg.norm(belief.of_values[:, axes], axis=0)
        bend = (((estimate - anchored)[axes] / scales) ** 2).sum()
        return bool((bend * scales <= _BIAS * deviations)[deviations > 0].all())

    def repeated(self, kalman: KalmanFilter) -> "RecentSteps":
        """Make the steps again, with the estimate as their anchor."""
        anchor = self.belief.offsets
        if self.before is None:  # the first state needs the other unknowns too, as they were at the start
            early = kalman.stepped(kalman.first(self.anchor), *self.log[0], self.anchor)
            belief = kalman.first(anchor := kalman.expected(early, anchor)[1] - early.given)
        else:
            belief = replace(self.before, nominal=None)
        for given, observed in self.log:
            belief = kalman.stepped(belief, given, observed, anchor)
        return replace(self, belief=belief, anchor=anchor)
