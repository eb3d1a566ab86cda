"""The reduced system of a time loop: the user's own scheme, stepped on the Galerkin projection of its terms."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_rom.errors import SingularError
from fem_rom.model.systems.base import ModelFile
from fem_rom.model.systems.inverses import StepInverses, solved_step
from fem_rom.model.systems.loop import LinearStep, LoopSystem, read_loops
from fem_rom.model.systems.marching import Trajectory, differentiated, marched, run_of
from fem_rom.model.systems.scheme import SchemeWeights
from fem_rom.model.systems.transition import Transition
from fem_rom.runtime.arrays import IN_CACHE, Array, batches

_HISTORY_ENTRIES = 2**21  # of all the points that are stepped together


@dataclass(frozen=True, eq=False)
class SteppedSystem(LoopSystem):
    """A linear time loop in reduced coordinates."""

    kind = "stepped"

    @property
    def format_version(self) -> int:  # type: ignore[override]
        """A reader of version 6 would take the matrices of the first step for those of all."""
        return 8 if self.timeline.inputs.names else 7 if self.scheme.changing else 5

    @property
    def matrix_count(self) -> int:  # type: ignore[override]
        return self.scheme(self.scheme.box.centre[None]).count if self.scheme.changing else 1

    @property
    def batch(self) -> int:
        """The number of points that are best stepped together."""
        if self.scheme.changing and not self.scheme.timeline.shares_variants:
            return 1
        return max(1, min(IN_CACHE // self.rank**2, _HISTORY_ENTRIES // self.width))

    @property
    def width(self) -> int:
        """The approximate count of numbers that one point's run holds in memory."""
        scheme = self.scheme
        weights = len(scheme.theta) + len(scheme.beta) + len(scheme.updates) if scheme.changing else 0
        return len(scheme.times) * ((2 * scheme.states + 3) * self.rank + len(scheme.g) + 4 * weights)

    def on(self, directions: Array) -> "SteppedSystem":
        """Return the system's Galerkin projection on orthonormal (r', r) directions."""
        left, right = directions.conj(), directions.T
        projected = SteppedSystem(self.scheme, left @ self.terms @ right, self.loads @ left.T, self.starts @ left.T)
        return projected.symmetrized(self._hermitian)

    @functools.cached_property
    def _hermitian(self) -> Array:
        """Flags the terms that are exactly Hermitian. That only helps a loop with many matrices."""
        return np.array([bool(self.scheme.changing) and np.array_equal(term, term.conj().T) for term in self.terms])

    def symmetrized(self, flags: Array) -> "SteppedSystem":
        """Return the system with the flagged terms exactly Hermitian, where that helps. They must be so to rounding."""
        if not self.scheme.changing:
            return self
        terms = [(term + term.conj().T) / 2 if flag else term for term, flag in zip(self.terms, flags, strict=True)]
        return replace(self, terms=np.array(terms))

    def leading(self, rank: int) -> "SteppedSystem":
        """Return the system's Galerkin projection on its first `rank` basis vectors."""
        terms = np.ascontiguousarray(self.terms[:, :rank, :rank])
        return SteppedSystem(self.scheme, terms, self.loads[:, :rank], self.starts[:, :rank])

    def transition(self, frame: Array) -> Transition:
        """Return the step at one point of the frames' box."""
        return Transition.of(self.terms, self.loads, self.scheme.at_frames(frame[None, None]))

    def run(self, weights: SchemeWeights, first: Array | None = None) -> Trajectory:
        """Step the loop with the weights of P points. Where it is singular or blows up, the result is not finite.

        Any (P, m, r) `first` states take the place of those that the weights give.
        """
        inverses = StepInverses(self.terms, self.loads, weights, self._hermitian)
        return run_of(inverses, weights, weights.initial @ self.starts if first is None else first)

    @functools.cached_property
    def _in_matrices(self) -> Array:
        return np.isin(self.scheme.theta.box.names, list(self.scheme.in_matrices))

    def step(self, frame: Array, states: Array, memo: Any = None) -> tuple[Array, Array, Any]:
        """Make one step. A matrix that stays as it was is inverted once, and kept in the memo."""
        values, (earlier, step) = frame[self._in_matrices].tolist(), memo or (None, None)
        if values != earlier:
            weights = self.scheme.at_frames(frame[None, None])
            return *solved_step(self.terms, self.loads, weights, states), (values, None)
        step = step or self.transition(frame)
        y = states.ravel() @ step.gains + self.scheme.g.at(frame) @ step.responses
        return y, step.weights.distinct.updates[0, 0] @ np.vstack([states, y]), (values, step)

    def linear_step(self, frame: Array, states: Array, axes: Array) -> LinearStep:
        step = self.transition(frame)
        g, of_y, of_after = step.weights.g[0, 0], np.zeros((len(axes), self.rank)), np.zeros((len(axes), len(states)))
        if axes.any():
            of_y, of_after = step.slopes(self.scheme.slopes_at_frames(frame[None], len(axes), axes), states)
        y, after = states @ step.gains + g @ step.responses, states @ step.advance + g @ step.pushes
        return LinearStep(frame, states, y, after, np.vstack([step.gains, of_y]), np.vstack([step.advance, of_after]))

    def limit(self, frame: Array) -> Array | None:
        step = self.transition(frame)
        limit = step.limit((step.weights.initial[0] @ self.starts).ravel(), step.weights.g[0, 0] @ step.pushes)
        return None if limit is None else limit.reshape(self.scheme.states, self.rank)

    def _require_finite(self, y: Array, points: Array) -> None:
        if not (is_finite := np.isfinite(y if self.scheme.changing else y[:, -1])).all():
            where = self.scheme.box.describe(points[np.argwhere(~is_finite)[0, 0]])
            raise SingularError(f"The model's matrix is singular at {where}, or its scheme is unstable there.")

    def __call__(self, points: Array) -> Array:
        y = self.histories_for(points, self.width)
        for rows in batches(len(points), self.batch):
            y[rows] = self.run(self.scheme(points[rows]), self.settled(points[rows])).y
        self._require_finite(y, points)
        return y

    def stretch(self, point: Array, steps: slice, states: Array | None) -> tuple[Array, Array]:
        run = self.run(weights := self.scheme(point[None], steps), None if states is None else states[None])
        self._require_finite(run.y, point[None])
        return run.y[0], run.last_states(weights)[0]

    def jacobian(self, point: Array) -> Array:
        """Return the (s, steps, r) derivatives at one point, which obey the same scheme under other loads."""
        if not len(point):
            return np.zeros((0, len(self.scheme.times), self.rank), self.terms.dtype)
        weights, slopes = self.scheme(point[None]), self.scheme.slopes(point)
        first, first_slopes = weights.initial @ self.starts, slopes.initial @ self.starts
        if (settled := self.settled(point[None])) is not None:
            first, first_slopes = settled, self._steady_slopes(self.resting_frames(point[None])[0], settled[0])
        inverses = StepInverses(self.terms, np.eye(self.rank), weights, self._hermitian)
        run = marched(inverses, weights, first, weights.g @ self.loads)
        return marched(inverses, weights, first_slopes, *differentiated(weights, slopes, run, self.terms, self.loads)).y

    def _steady_slopes(self, frame: Array, states: Array) -> Array:
        """Return the (s, m, r) derivatives of the steady `states` of a frame."""
        step, slopes = self.transition(frame), self.scheme.slopes_at_frames(frame[None], len(self.scheme.box))
        first = slopes.initial @ self.starts
        limit = step.limit(first.reshape(len(first), -1), step.slopes(slopes, states.ravel())[1])
        assert limit is not None
        return limit.reshape(first.shape)

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        return (cls(*parts) for parts in read_loops(file, ranks))
