"""The affine decomposition of a time loop, and its full-order simulation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_rom.algebra.affine.earlier import EarlierModel
from fem_rom.algebra.affine.eim import EimApproximation
from fem_rom.algebra.affine.matrices import scalars
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.solvers.choice import chosen
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.errors import FemRomError
from fem_rom.model.systems.scheme import Scheme, SchemeWeights, StepWeights
from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, together

_OVERFLOW = 1e140  # the norm from which a solution has blown up


@dataclass(frozen=True)
class Twins:
    """Two fields on one kind of space, as a displacement and its rate.

    This rank's unknowns `source` of the first lie at the same places as the unknowns `target` of the second.
    """

    source: Array
    target: Array


@dataclass(frozen=True, eq=False)
class AffineEvolution:
    """A time-stepping `Scheme` with its full-order matrices and vectors. All methods are collective.

    Attributes:
        system: One step without its states, on the box with time. Its matrices are all the T_q.
        inner: What is factorized: `system` without the last terms, which carry the states' Dirichlet values.
        starts: (vectors, n), of which the states' first values are made.
        fixed: Flags this rank's Dirichlet unknowns.
        true_history: If coefficients are interpolated, gives the steps of the problem itself at a point, for a run.
    """

    scheme: Scheme
    system: AffineSystem
    inner: AffineSystem
    starts: Array
    fixed: Array
    twins: tuple[Twins, ...] = ()
    true_history: Callable[[Array, TimeSteps], Iterator[Array]] | None = None

    @property
    def eim(self) -> EimApproximation | None:
        return self.system.eim

    @property
    def earlier(self) -> tuple[EarlierModel, ...]:
        return self.system.earlier

    @property
    def comm(self) -> Any:
        return self.system.comm

    def during(self, timeline: TimeSteps) -> "AffineEvolution":
        """Return the loop for another run."""
        return replace(self, scheme=replace(self.scheme, timeline=timeline))

    def solver(self) -> Solver:
        scheme, changes = self.scheme, 0
        if scheme.changing:
            changes = int(np.count_nonzero(np.diff(self.weights(scheme.box.centre[None]).variants)))
        return Solver(self.inner, chosen(self.inner, len(scheme.times), changes))

    def weights(self, points: Array, steps: Array | slice = slice(None)) -> SchemeWeights:
        """Evaluate the scheme's coefficients at (P, s) points, so that all ranks fail together."""
        return self.weights_at(self.scheme.clocked(points, steps))

    def weights_at(self, frames: Array) -> SchemeWeights:
        """Do the same for P runs of K steps, whose frames have these (P, K, S) points."""
        with together(self.system.comm):
            weights = self.scheme.at_frames(frames)
            return weights.converted(lambda part: scalars(part, "A coefficient") if np.iscomplexobj(part) else part)

    def step_weights(self, points: Array, step: Array | int = 0) -> StepWeights:
        """Evaluate the coefficients of one step at (P, s) points. Each point may have a step of its own."""
        return self.weights(points, np.reshape(step, (-1, 1))).of_step(0)

    def factorize(self, solver: Solver, point: Array, zeta: float = 0.0, step: int = 0) -> None:
        """Factorize a step's matrix at a point; or with `zeta`, the matrix of a transformed run of such steps."""
        weights = self.step_weights(point[None], step).transformed(zeta)[0, : len(self.inner.matrices)]
        solver.factorize(self.scheme.clocked(point[None], np.array([step]))[0, 0], may_keep=True, weights=weights)

    def simulated(self, solver: Solver, point: Array, load: Callable[[Array], Array] | None = None) -> Iterator[Array]:
        """Yield each step's full-order solution. `load` may replace the system's load, at a point with its time."""
        system, weights = self.system, self.weights(point[None])
        states, variants = weights.initial[0] @ self.starts, weights.variants
        for step, at in enumerate(self.scheme.clocked(point[None])[0]):
            if not step or variants[step] != variants[step - 1]:
                self.factorize(solver, point, step=step)
            b = weights.g[0, step] @ system.load.rows if load is None else load(at)
            x, states = self.step(solver, weights, states, b, step)
            if not norms(system.comm, x) < _OVERFLOW:
                raise unstable(self, point)
            yield x

    def exact_history(self, solver: Solver, point: Array) -> Iterator[Array]:
        """Yield each step's solution of the problem itself, in which no coefficient is interpolated."""
        if self.true_history is None:
            return self.simulated(solver, point)
        frames, timeline = self.scheme.clocked(point[None])[0], self.scheme.timeline
        return self.true_history(frames[0, : len(timeline.schedule.parameters)], timeline.through(frames))

    def step(
        self, solver: Solver, weights: SchemeWeights, states: Array, load: Array | float, step: int = 0
    ) -> tuple[Array, Array]:
        """Return one step's solution and the (m, n) states after it. The solver must hold that step's matrix."""
        own = weights.of_step(step)[0]
        from_states = self.system.matrices.combined(own.recall, own.mix @ states).sum(axis=0)
        x = solver.solve((load + from_states)[None])
        solver.verify()
        return x[0], own.updates @ np.vstack([states, x])


def unstable(evolution: AffineEvolution, point: Array) -> FemRomError:
    """Return the error for a time loop that blows up at a point."""
    return FemRomError(
        f"The time loop itself blows up at {evolution.scheme.box.describe(point)}: its scheme is unstable there. "
        "Use a smaller dt or an implicit scheme, or narrow the box."
    )
