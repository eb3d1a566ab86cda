"""The test for a loop whose trajectories diverge from one another, so that no model can follow them."""

import logging

import numpy as np

from fem_rom.errors import ConvergenceError
from fem_rom.model.systems.timeline import Schedule
from fem_rom.reduction.nonlinear_loops.estimator import NonlinearLoopEstimator
from fem_rom.reduction.nonlinear_loops.simulations import FullOrderSimulator, Simulation
from fem_rom.reduction.nonlinear_loops.trials import TrialRun
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)

_DISTURBANCE, _SOLVED = 1e-9, 1e-11  # of each step; and the error to which it is solved


def amplification(simulator: FullOrderSimulator, estimator: NonlinearLoopEstimator, simulation: Simulation) -> float:
    """Make a simulation twice more, and disturb each step of the second as a model's error would. Collective.

    Returns the largest distance between the two, in units of one disturbance. These lie within the basis, so they keep
    any symmetry that the solutions have.
    """
    basis, sizes = estimator.basis, np.maximum(simulation.sizes, estimator.floors)
    trial, tol = simulation.trial.on(basis.rank), max(_SOLVED, estimator.rounding)

    def history(disturbance: Array | None) -> Array:
        steps = simulator.steps(trial, tol, sizes, basis, disturbance=disturbance)
        return np.array([basis.coordinates(step.x[None])[0].real for step in steps])

    is_free = np.arange(basis.rank) >= estimator.model.structure.boundary
    direction = np.random.default_rng(0).standard_normal((1, 1, basis.rank)) * is_free
    direction /= estimator.over_sizes(np.ones_like(direction), sizes[None])
    direction *= (size := tol * _DISTURBANCE / _SOLVED) / estimator.relative(direction, sizes)
    distance = estimator.relative((history(basis.vectors(direction[0])[0].real) - history(None))[None], sizes)[0]
    logger.debug("disturbances grow by %.1e", distance / size)
    return float(distance / size)


def divergence_error(factor: float, schedule: Schedule, trial: TrialRun) -> ConvergenceError:
    """Make the error for a run that has magnified disturbances by some factor."""
    where = schedule.parameters.describe(trial.frames[0, : len(schedule.parameters)])
    return ConvergenceError(
        f"The loop's trajectories diverge from one another, as in chaos or an instability: at {where}, the full-order "
        f"run magnifies a tiny disturbance at least {factor:.0e} times within {len(trial.frames):,} steps. So it would "
        "magnify any model's error too, and tol cannot be met. Take fewer steps, or narrow the box to where the loop is "
        "stable. If only the scheme is unstable, take a smaller dt."
    )
