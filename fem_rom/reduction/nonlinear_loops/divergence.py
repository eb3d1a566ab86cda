"""The test for a loop whose trajectories diverge from one another, so that no model can follow them."""

import functools
import logging

import numpy as np

from fem_rom.errors import ConvergenceError
from fem_rom.reduction import tuning
from fem_rom.reduction.nonlinear_loops.estimator import NonlinearLoopEstimator
from fem_rom.reduction.nonlinear_loops.simulations import FullOrderSimulator, Simulation
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)

_SOLVED, _DISTURBED = 1e-11, 100.0  # the error to which each step is solved; and its disturbance, in units of that


class DivergenceTest:
    """The test of one simulation's run, which is made when it is first asked for. Its methods are collective."""

    def __init__(
        self, simulator: FullOrderSimulator, estimator: NonlinearLoopEstimator, simulation: Simulation
    ) -> None:
        self._simulator, self._estimator, self._simulation = simulator, estimator, simulation

    @functools.cached_property
    def _growth(self) -> float:
        """The largest distance between two full-order runs, in units of a disturbance of each step of the second.

        The disturbance lies within the basis, as a model's error does. So it keeps any symmetry of the solutions.
        """
        estimator, basis = self._estimator, self._estimator.basis
        sizes, tol = np.maximum(self._simulation.sizes, estimator.floors), max(_SOLVED, estimator.rounding)

        def history(disturbance: Array | None) -> Array:
            steps = self._simulator.steps(self._simulation.trial.on(basis.rank), tol, sizes, basis, None, disturbance)
            return np.array([basis.coordinates(step.x[None])[0].real for step in steps])

        is_free = np.arange(basis.rank) >= estimator.model.structure.boundary
        direction = np.random.default_rng(0).standard_normal((1, 1, basis.rank)) * is_free
        direction /= estimator.over_sizes(np.ones_like(direction), sizes[None])
        direction *= _DISTURBED * tol / estimator.relative(direction, sizes)
        difference = history(basis.vectors(direction[0])[0].real) - history(None)
        growth = float(estimator.relative(difference[None], sizes)[0]) / (_DISTURBED * tol)
        logger.debug("disturbances grow by %.1e", growth)
        return growth

    def require_within_reach(self, target: float, is_basis_long: bool) -> None:
        """Raise if the run magnifies disturbances so much that no model of use can be fine enough for a target."""
        if is_basis_long or self._growth > min(tuning.DIVERGENT, target / tuning.FINEST_STEP):
            self.require_insensitive()

    def require_insensitive(self) -> None:
        """Raise if the run makes far more of its disturbances than their sum."""
        frames, box = self._simulation.trial.frames, self._estimator.trials.parameters
        if self._growth > tuning.SENSITIVE * len(frames):
            raise ConvergenceError(
                "The loop's trajectories diverge from one another, as in chaos or an instability: at "
                f"{box.describe(frames[0, : len(box)])}, the full-order run magnifies a tiny disturbance at least "
                f"{self._growth:.0e} times within {len(frames):,} steps. It would magnify a model's error too, so tol "
                "cannot be met. Take fewer steps, or narrow the box to where the loop is stable. If only the scheme is "
                "unstable, take a smaller dt."
            )
