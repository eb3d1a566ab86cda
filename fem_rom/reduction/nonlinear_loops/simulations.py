"""Full simulations of a nonlinear loop, which measure a model and show what its basis lacks.

A simulation starts each Newton solve from the model's own step, so it costs a small part of the user's loop. It holds a
few steps at a time. What they have outside the basis goes into an incremental POD for each field (Brand, Linear Algebra
Appl. 415, 2006), and of the steps themselves only coordinates are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.nonlinear.jacobians import Jacobians
from fem_rom.algebra.nonlinear.loop import FullOrderStep, NewtonLoop
from fem_rom.basis.pod import pod
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.reduction import tuning
from fem_rom.reduction.nonlinear_loops.trials import TrialRun
from fem_rom.runtime.arrays import Array, batches, positive
from fem_rom.runtime.orthogonalization import new_directions
from fem_rom.runtime.parallel import Comm, inner, norms


class IncrementalPod:
    """The POD of snapshots that come a few at a time, and are zero but for the flagged `entries`. It is collective."""

    def __init__(self, entries: Array, comm: Comm) -> None:
        self._entries, self._comm = entries, comm
        self._modes = np.zeros((0, np.count_nonzero(entries)))
        self._blocks: list[Array] = []  # the snapshots' coordinates on the modes as they were then
        self._limit = 2 * tuning.STEPS_AT_ONCE

    def add(self, snapshots: Array, error: float) -> None:
        """Take in (k, n) snapshots, of which about this absolute `error` may be lost."""
        snapshots = snapshots[:, self._entries]
        lengths = norms(self._comm, snapshots)
        if (rows := lengths > error).any():
            drop = np.maximum(error / lengths[rows], tuning.ROUNDED)
            self._modes = np.vstack([self._modes, new_directions(self._modes, snapshots[rows], self._comm, drop)])
        self._blocks.append(inner(self._comm, self._modes, snapshots).T)
        if len(self._modes) > self._limit:
            self.truncate(error)
            self._limit = max(self._limit, 2 * len(self._modes))

    @property
    def coordinates(self) -> Array:
        """The (K, k) coordinates of all snapshots on the modes."""
        return np.vstack([np.pad(own, ((0, 0), (0, len(self._modes) - own.shape[1]))) for own in self._blocks])

    def truncate(self, error: float) -> None:
        """Keep the POD modes without which a snapshot would lose more than `error`, the strongest first."""
        if len(self._modes):
            modes = pod(coordinates := self.coordinates)
            kept = modes.modes[modes.errors > error][: tuning.MOST_MODES]
            self._modes, self._blocks = kept @ self._modes, [coordinates @ kept.T]

    def modes(self, error: float) -> Array:
        """Return the fewest leading modes that leave at most `error` of each snapshot, as (k, n) vectors."""
        left_over = np.cumsum(self.coordinates[:, ::-1] ** 2, axis=1).max(axis=0)
        vectors = np.zeros((np.count_nonzero(left_over > error**2), len(self._entries)))
        vectors[:, self._entries] = self._modes[: len(vectors)]
        return vectors


@dataclass(frozen=True, eq=False)
class Simulation:
    """What is kept of a full simulation.

    Attributes:
        trial, accuracy: Its run, and the relative error to which it is kept.
        y: (K, r), the coordinates of its steps on the basis as it was then.
        lacking: For each field, the POD of the part that lay outside that basis.
        sizes, errors: Each field's largest norm, and its largest distance from the model that guided the simulation.
        magnitude: (n,), the largest size of each unknown.
        middle: The step in the middle of the run.
    """

    trial: TrialRun
    accuracy: float
    y: Array
    lacking: list[IncrementalPod]
    sizes: Array
    errors: Array
    magnitude: Array
    middle: FullOrderStep

    def error(self, floors: Array) -> float:
        """Return the relative error of the model that guided the simulation. Without one, that is 1."""
        return min(float((self.errors / np.maximum(self.sizes, floors)).max()), 1)

    def coordinates(self, basis: ReducedBasis) -> Array:
        """Return the (K, r) coordinates of the steps on the basis as it is now. Collective."""
        y = np.pad(self.y, ((0, 0), (0, basis.rank - self.y.shape[1])))
        for own in self.lacking:
            y += own.coordinates[:, : len(modes := own.modes(0))] @ basis.coordinates(modes).real
        return y


def step_tolerance(accuracy: float, count: int) -> float:
    """Return the relative error to which each of `count` steps is solved, for a run of that accuracy."""
    return max(accuracy * min(tuning.STEP_SHARE, tuning.STEP_SUM / count), tuning.ROUNDED)


class FullOrderSimulator:
    """The source of a build's simulations. Its methods are collective."""

    def __init__(self, loop: NewtonLoop, jacobians: Jacobians) -> None:
        self._loop, self._jacobians = loop, jacobians

    def steps(
        self,
        trial: TrialRun,
        tol: float,
        floors: Array | float = 0.0,
        basis: ReducedBasis | None = None,
        guide: Array | None = None,
        disturbance: Array | None = None,
    ) -> Iterator[FullOrderStep]:
        """Yield the steps of a trial, each solved to `tol`. Its states and any (K, r) `guide` are on the `basis`."""

        def near(step: int) -> Array:
            assert basis and guide is not None
            return basis.vectors(guide[step, None])[0].real

        states = basis.vectors(trial.states).real if basis and trial.states is not None else None
        tol, approximation = max(tol, tuning.ROUNDED), None if guide is None else near
        return self._loop.simulated(self._jacobians, trial.frames, tol, states, approximation, floors, disturbance)

    def __call__(
        self,
        trial: TrialRun,
        accuracy: float,
        floors: Array | float = 0.0,
        basis: ReducedBasis | None = None,
        guide: Array | None = None,
    ) -> Simulation:
        """Simulate a trial, and keep it to a relative `accuracy`.

        Args:
            floors: For each field, a norm to which that accuracy may be relative.
            guide: The (K, r) coordinates of the model's run, if it has one.
        """
        unknowns, is_free, count = self._loop.residual.unknowns, ~self._loop.residual.fixed, len(trial.frames)
        lacking = [IncrementalPod((unknowns.fields == f) & is_free, unknowns.comm) for f in range(unknowns.field_count)]
        (sizes, errors), magnitude = np.zeros((2, unknowns.field_count)), np.zeros(unknowns.local_size)
        y, of_guide = np.zeros((count, basis.rank if basis else 0)), 0.0
        if basis and guide is not None:
            of_guide = basis.field_norms(guide).max(axis=0) / tuning.SAFETY
        steps = self.steps(trial, step_tolerance(accuracy, count), np.maximum(floors, of_guide), basis, guide)
        for rows in batches(count, tuning.STEPS_AT_ONCE):
            x = np.empty((len(y[rows]), unknowns.local_size))
            for k, (row, step) in enumerate(zip(x, steps, strict=False), rows.start):
                row[:] = step.x
                if k == count // 2:
                    middle = step
            sizes = np.maximum(sizes, unknowns.field_norms(x).max(axis=0))
            magnitude = np.maximum(magnitude, abs(x).max(axis=0))
            if basis:
                difference = x if guide is None else x - basis.vectors(guide[rows]).real
                errors = np.maximum(errors, unknowns.field_norms(difference).max(axis=0))
                y[rows] = basis.coordinates(x).real
                x -= basis.vectors(y[rows]).real
            for own, size in zip(lacking, positive(np.maximum(sizes, floors)), strict=True):
                own.add(x, accuracy * size)
        for own, size in zip(lacking, np.maximum(sizes, floors), strict=True):
            own.truncate(accuracy * size)
        return Simulation(trial, accuracy, y, lacking, sizes, errors, magnitude, middle)
