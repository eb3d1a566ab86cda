"""How long a nonlinear loop with inputs remembers its past, and so how long its trial runs must be.

A loop that forgets within a trial run shows nothing new in a longer one. Its error then holds for runs of any length.
"""

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.nonlinear.settling import steps_to_settle
from fem_rom.model.systems.scheme import Scheme
from fem_rom.reduction import tuning
from fem_rom.reduction.nonlinear_loops.estimator import NonlinearLoopEstimator


def longest_memory(estimator: NonlinearLoopEstimator) -> float:
    """Return the most steps that the model takes to settle, at corners of the box. Infinity means that it does not."""
    trials, system, longest = estimator.trials, estimator.model.system, 0.0
    corners = np.unique(
        trials.points_with(trials.box.corners(2 * tuning.FIRST_CORNERS, np.random.default_rng(0))), axis=0
    )
    for frame in trials.held(np.vstack([estimator.sampler.middle, corners]), np.zeros(1, int))[:, 0]:
        is_input = np.arange(len(frame) - 1) >= len(system.scheme.box)
        try:
            longest = max(longest, steps_to_settle(system.linear_step(frame, system.steady_states(frame), is_input)))
        except FemRomError:
            return np.inf
    return longest


def choose_runs(estimator: NonlinearLoopEstimator, scheme: Scheme) -> bool:
    """If a loop with inputs settles, let runs begin at rest and last until they have. Return whether it does."""
    trials, schedule = estimator.trials, scheme.timeline.schedule
    if not schedule.input_count or (memory := longest_memory(estimator)) == np.inf:
        return False
    if not (scheme.is_timed or schedule.has_tables):
        trials.length = int(np.clip(tuning.LEAST_GROWTH * memory, trials.length, tuning.LONGER * trials.length))
    trials.may_rest = True
    return True


def is_covered(estimator: NonlinearLoopEstimator) -> bool:
    """Tell whether the trial runs have covered the steady states of the finished model, and its memory."""
    return estimator.trials.may_rest and longest_memory(estimator) <= tuning.SLACK * estimator.trials.length
