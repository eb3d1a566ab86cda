"""A discretized nonlinear time loop, as reductors see it, and its full-order simulation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fem_rom.algebra.affine.earlier import EarlierModel
from fem_rom.algebra.affine.eim import EimApproximation
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.algebra.nonlinear.jacobians import Jacobians
from fem_rom.algebra.nonlinear.residual import NonlinearFunctional, PooledIntegral, Residual
from fem_rom.algebra.nonlinear.solving import NewtonSolver
from fem_rom.errors import ConvergenceError
from fem_rom.model.systems.nonlinear.newton import Root
from fem_rom.model.systems.nonlinear.stepping import Trend, next_root
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, together

_FLOOR = 1e-3  # a field that has fallen below this share of its largest size is solved relative to that share


class StepResidual(Residual, Protocol):
    """The user's own equations of one step, on the box of the frames."""

    def recall(self, states: Array) -> None:
        """Put (m, n) states into the forms, for all later assemblies."""


@dataclass(frozen=True, eq=False)
class FullOrderStep:
    """One step of a simulation: its `frame`, the (m, n) `states` before it, and its solution `x`."""

    frame: Array
    states: Array
    x: Array


@dataclass(frozen=True, eq=False)
class NewtonLoop:
    """A time loop with a Newton solve in each step. Its methods are collective.

    Attributes:
        updates: The matrix D of scheme.py with c as a last column, row by row.
        first_states: Gives the (m, n) initial states, for the frame of the first step.
    """

    residual: StepResidual
    updates: Coefficients
    first_states: Callable[[Array], Array]

    def simulated(
        self,
        jacobians: Jacobians,
        frames: Array,
        tol: float,
        states: Array | None = None,
        guide: Callable[[int], Array] | None = None,
        floors: Array | float = 0.0,
        disturbance: Array | None = None,
    ) -> Iterator[FullOrderStep]:
        """Yield the steps with some (K, S) frames, each solved to the relative error `tol`.

        Args:
            states: The first ones, if they are not the initial states.
            guide: Gives an approximation of each step by its number. Only its error is then extrapolated.
            floors: For each field, a norm below which a step's error is no longer relative to its own size.
            disturbance: A vector that is added to each solution before the updates.
        """
        residual, solver = self.residual, NewtonSolver(self.residual, jacobians)
        states = self.first_states(frames[0]) if states is None else states
        trend, root, solver.floors = Trend(), None, solver.floors + floors
        for number, frame in enumerate(frames):
            with together(residual.unknowns.comm):
                updates = self.updates.at(frame).real.reshape(len(states), len(states) + 1)
            residual.recall(states)
            equations, near = solver.equations(frame), guide(number) if guide else np.zeros(len(residual.fixed))
            starts = [root.x] if root else self._first_guesses(updates, states)
            guess = equations.with_boundary_values(near + trend.foretold() if root else near if guide else starts[0])
            if (root := next_root(equations, replace(root, x=guess) if root else Root(guess), starts, tol)) is None:
                raise ConvergenceError(
                    "The time loop itself fails: Newton's method does not converge in the step at "
                    f"{residual.box.describe(frame)}. The solution may blow up, or the scheme be unstable. Use a "
                    f"smaller dt or an implicit scheme, or narrow the box. {jacobians.failure or ''}".rstrip()
                )
            yield FullOrderStep(frame, states, root.x)
            trend = trend.extended(root.x - near, equations)
            states = updates @ np.vstack([states, root.x if disturbance is None else root.x + disturbance])
            solver.floors = np.maximum(solver.floors, _FLOOR * residual.unknowns.field_norms(root.x[None])[0])

    def _first_guesses(self, updates: Array, states: Array) -> list[Array]:
        """List where the first step may start: at the states that copy the solution, and at the value that `u` held."""
        residual, ties, fields = self.residual, self.residual.ties, self.residual.unknowns.fields
        x = residual.first_guess
        for state in states[(updates[:, -1] == 1) & ~updates[:, :-1].any(axis=1)]:
            x = np.where(residual.unknowns.field_norms(state[None])[0, fields] > 0, state, x)
        guesses = [ties.filled(own).real if ties else own for own in (x, residual.first_guess)]
        return [residual.null.removed(own[None])[0].real if residual.null else own for own in guesses]


@dataclass(frozen=True, eq=False)
class NonlinearEvolution:
    """A time loop whose step is F = A x - b - Σ B_i z_i + N(x, z), with an affine decomposition of all but N.

    Attributes:
        affine: A, b and the B_i, the updates and the initial states; and the polynomial parts of the outputs.
        integrals: Those of which N is the sum.
        shown: The user's unknowns. On each rank they come first, before any keys of the updates that are solved for.
    """

    loop: NewtonLoop
    affine: AffineEvolution
    integrals: Sequence[PooledIntegral]
    functionals: Mapping[str, NonlinearFunctional]
    shown: Unknowns

    @property
    def comm(self) -> Comm:
        return self.affine.comm

    @property
    def earlier(self) -> tuple[EarlierModel, ...]:
        return self.affine.earlier

    @property
    def eim(self) -> EimApproximation | None:
        return self.affine.eim
