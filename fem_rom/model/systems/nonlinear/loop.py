"""The reduced system of a nonlinear time loop: the user's own scheme, with a small Newton solve in each step.

    Σ_q θ_q T_q y_k + N(y_k, z) = Σ_j g_j b_j + Σ_i Σ_q β_iq T_q z_i,     and then     z_i ← Σ_j D_ij z_j + c_i y_k.

These are the equations of scheme.py, and N is a sum of cubatures. All coordinates are real.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fem_rom.errors import ConvergenceError, SingularError
from fem_rom.model.systems.base import Converter, ModelFile, expect
from fem_rom.model.systems.loop import LinearStep, LoopSystem, read_loops
from fem_rom.model.systems.marching import Trajectory, differentiated
from fem_rom.model.systems.nonlinear.cubature import Cubature
from fem_rom.model.systems.nonlinear.integrand import Integrand
from fem_rom.model.systems.nonlinear.newton import Root
from fem_rom.model.systems.nonlinear.settling import fixed_point, steady_slopes
from fem_rom.model.systems.nonlinear.stepping import Trend, next_root
from fem_rom.model.systems.nonlinear.system import ReducedEquations
from fem_rom.model.systems.projected import combine
from fem_rom.model.systems.scheme import Scheme, SchemeWeights, StepWeights
from fem_rom.parameters.coefficients import Coefficients, names_used
from fem_rom.runtime.arrays import Array, in_rows

_CONVERGED = 1e-9  # far below any tol, so that differences of histories show their slopes

type Memo = tuple[Root, Trend]
"""What a step takes over from the one before: its solution with its Jacobian, and the trend up to it."""


@dataclass(frozen=True, eq=False)
class SolvedStep:
    """One step of a run: its `frame`, its `equations` with their `root`, and the (m, r) `states` before and `after` it.

    Attributes:
        weights: The values of its affine coefficients.
        trend: That of the solutions up to this one.
    """

    frame: Array
    weights: StepWeights
    equations: ReducedEquations
    root: Root
    states: Array
    after: Array
    trend: Trend


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearLoopSystem(LoopSystem):
    """A nonlinear time loop in reduced coordinates.

    Attributes:
        typical: The coordinates of a solution, from which a step starts if the states show none.
        floor: The norm below which a change of the coordinates is no longer relative to their own size.
        accuracy: The relative error to which each step is solved.
    """

    kind, format_version = "nonlinear_loop", 10
    is_dear = True

    cubatures: tuple[Cubature, ...]
    typical: Array = field(repr=False)
    floor: float
    accuracy: float = _CONVERGED

    @property
    def fingerprint(self) -> Array:
        return self.typical

    @property
    def matrix_count(self) -> int:  # type: ignore[override]
        """A step's residuals cost about as much as one small matrix for each r points of its cubatures."""
        return len(self.scheme.times) * (1 + sum(len(cubature.tests) for cubature in self.cubatures) // self.rank)

    def matrices(self, weights: StepWeights) -> tuple[Array, Array]:
        """Return the affine part of a step's Jacobian, and the (r, m r) matrix that takes the states into its load."""
        of_states = combine(weights.mix.T @ weights.recall, self.terms).swapaxes(0, 1)
        return combine(weights.theta[None], self.terms)[0], of_states.reshape(self.rank, self.scheme.states * self.rank)

    def equations(self, frame: Array, matrices: tuple[Array, Array], g: Array, states: Array) -> ReducedEquations:
        """Return the equations of one step, given its `matrices`, its load's coefficients and the states before it."""
        load = g.dot(self.loads) + matrices[1].dot(states.ravel())
        return ReducedEquations(matrices[0], load, [own.at(frame, states) for own in self.cubatures], self.floor)

    def _weights(self, frames: Array) -> SchemeWeights:
        return self.scheme.at_frames(frames[None]).converted(np.real)

    def run(
        self, frames: Array, states: Array | None = None, memo: Memo | None = None, given: Array | None = None
    ) -> Iterator[SolvedStep]:
        """Make the steps with some (K, S) frames, from (m, r) states or the initial ones.

        With `given` (K, r) coordinates, nothing is solved, and the steps are as if those were their solutions.
        """
        weights, variant, (last, trend) = self._weights(frames), -1, memo or (None, Trend())
        states = weights.initial[0] @ self.starts if states is None else states.real
        for k, (frame, g) in enumerate(zip(frames, weights.g[0], strict=True)):
            if variant != weights.variants[k]:
                matrices = self.matrices(own := weights.distinct[0, variant := weights.variants[k]])
            equations = self.equations(frame, matrices, g, states)
            if given is not None:
                last = Root(given[k])
            else:
                starts = [last.x] if last else self._first_guesses(weights, states)
                guess = replace(last, x=trend.foretold()) if last else Root(starts[0])
                if (last := next_root(equations, guess, starts, self.accuracy)) is None:
                    raise self._failure(frame)
                trend = trend.extended(last.x, equations)
            after = own.updates.dot(np.vstack([states, last.x]))
            yield SolvedStep(frame, own, equations, last, states, after, trend)
            states = after

    def _first_guesses(self, weights: SchemeWeights, states: Array) -> list[Array]:
        """List where a run's first step may start. A quasi-static loop has no state that holds a solution."""
        return [self.held_solution(weights, states), self.typical] if len(states) else [self.typical]

    def _failure(self, frame: Array) -> ConvergenceError:
        return ConvergenceError(
            f"Newton's method fails in the model's step at {self.scheme.theta.box.describe(frame)}. The loop may blow "
            "up there, or this run may be unlike all that the model was built for. Try problem.solve."
        )

    def step(self, frame: Array, states: Array, memo: Memo | None = None) -> tuple[Array, Array, Memo]:
        (step,) = self.run(frame[None], states, memo)
        return step.root.x, step.after, (step.root, step.trend)

    def stretch(self, point: Array, steps: slice, states: Array | None) -> tuple[Array, Array]:
        frames = self.scheme.clocked(point[None], steps)[0]
        y = np.empty((len(frames), self.rank))
        for row, step in zip(y, self.run(frames, states), strict=True):
            row[:], states = step.root.x, step.after
        assert states is not None
        return y, states

    def __call__(self, points: Array) -> Array:
        y = self.histories_for(points)
        for history, point in zip(y, points, strict=True):
            for steps, part, _ in self.stretches(point):
                history[steps] = part
        return y

    def linearized(self, step: SolvedStep, axes: Array) -> tuple[LinearStep, Array]:
        """Differentiate a step by the implicit function theorem. Also return the inverse of its Jacobian."""
        y, frame, (count, rank) = step.root.x, step.frame, step.states.shape
        own, cubatures = step.weights, step.equations.cubatures
        # What a unit change of each state's coordinates, and then of each axis, adds to the load and to the updates.
        loads, pushes = np.zeros((count * rank + len(axes), rank)), np.zeros((count * rank + len(axes), count, rank))
        with np.errstate(all="ignore"):
            inverse, loads[: count * rank] = step.equations.linearized(y), self.matrices(own)[1].T
            for cubature in cubatures:
                loads[: count * rank] -= in_rows(cubature.by_states(y, count).swapaxes(1, 2))
            blocks, diagonal = pushes[: count * rank].reshape(count, rank, count, rank), np.arange(rank)
            blocks[:, diagonal, :, diagonal] = own.updates[:, :-1].T
            if axes.any():
                slopes = self.scheme.slopes_at_frames(frame[None], len(axes), axes).converted(np.real)
                as_run = Trajectory(y[None, None], step.states[None, None], (own.mix @ step.states)[None, None])
                of_loads, of_updates = differentiated(
                    self._weights(frame[None]), slopes, as_run, self.terms, self.loads
                )
                of_fluxes = sum(cubature.by_parameters(y, len(axes), axes).T for cubature in cubatures)
                loads[count * rank :], pushes[count * rank :] = of_loads[:, 0] - of_fluxes, of_updates[:, 0]
        if inverse is None or not np.isfinite(loads).all():
            raise SingularError(f"The model's step has no derivative at {self.scheme.theta.box.describe(frame)}.")
        y_slopes = loads @ inverse.matrix.T
        after_slopes = (pushes + own.updates[:, -1:] * y_slopes[:, None]).reshape(len(loads), count * rank)
        return LinearStep(frame, step.states.ravel(), y, step.after.ravel(), y_slopes, after_slopes), inverse.matrix

    def linear_step(self, frame: Array, states: Array, axes: Array) -> LinearStep:
        (step,) = self.run(frame[None], states.reshape(self.scheme.states, self.rank))
        return self.linearized(step, axes)[0]

    def limit(self, frame: Array) -> Array | None:
        step_from = functools.partial(self.linear_step, frame, axes=np.zeros(len(frame) - 1, bool))
        step = fixed_point(step_from, (self._weights(frame[None]).initial[0] @ self.starts).ravel(), self.floor)
        return None if step is None else step.after.reshape(self.scheme.states, self.rank)

    def jacobian(self, point: Array) -> Array:
        """Return the (s, steps, r) derivatives at one point, by the chain rule through the steps."""
        frames, states, count = self.scheme.clocked(point[None])[0], self.settled(point[None]), len(point)
        result, axes = np.empty((count, len(frames), self.rank)), np.arange(frames.shape[1] - 1) < count
        if not count:
            return result
        if states is None:
            slopes = self.scheme.slopes_at_frames(frames[:1], count).initial.real @ self.starts
            slopes = slopes.reshape(count, self.scheme.states * self.rank)
        else:
            slopes = steady_slopes(self.linear_step(self.resting_frames(point[None])[0], states, axes))[:count]
        for k, step in enumerate(self.run(frames, None if states is None else states[0])):
            linear, changes = self.linearized(step, axes)[0], np.hstack([slopes, np.eye(count, len(axes))])
            result[:, k], slopes = changes @ linear.y_slopes, changes @ linear.after_slopes
        return result

    def on(self, directions: Array) -> Self:
        """Return the system's Galerkin projection on orthonormal (r', r) directions."""
        vectors: dict[str, Any] = {name: getattr(self, name) @ directions.T for name in ("loads", "starts", "typical")}
        cubatures = tuple(cubature.restricted(directions, directions) for cubature in self.cubatures)
        return replace(self, terms=directions @ self.terms @ directions.T, cubatures=cubatures, **vectors)

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        cubatures = tuple(cubature.with_coefficients(convert) for cubature in self.cubatures)
        return replace(super().with_coefficients(convert), cubatures=cubatures)

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        cubatures = [cubature.header(encode) for cubature in self.cubatures]
        own = {"floor": self.floor, "accuracy": self.accuracy, "cubatures": cubatures}
        return super().header(encode) | {self.kind: own}

    def arrays(self, group: str) -> dict[str, Array]:
        arrays = super().arrays(group) | {f"{group}/typical": self.typical}
        for i, cubature in enumerate(self.cubatures):
            arrays |= cubature.arrays(f"{group}/cubatures/{i}")
        return arrays

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        own = file.header[cls.kind]
        for (group, rank), (scheme, *arrays) in zip(ranks.items(), read_loops(file, ranks), strict=True):
            cubatures = tuple(
                Cubature.read(file, entry, f"{group}/cubatures/{i}", scheme.theta.box, rank, rank, scheme.states)
                for i, entry in enumerate(own["cubatures"])
            )
            is_real = not any(map(np.iscomplexobj, arrays))
            floor, accuracy = float(own["floor"]), float(own["accuracy"])
            expect(rank and is_real and 0 < floor < np.inf and 0 < accuracy < 1, "its time loop is invalid")
            typical = file.array(f"{group}/typical", rank, kinds="f")
            scheme = with_fluxes(scheme, [cubature.integrand for cubature in cubatures])
            yield cls(scheme, *arrays, cubatures=cubatures, typical=typical, floor=floor, accuracy=accuracy)


def with_fluxes(scheme: Scheme, integrands: Sequence[Integrand]) -> Scheme:
    """Return the scheme of a nonlinear loop, from that of its affine part and the integrands of the other part."""
    in_fluxes = [expression for own in integrands for expression in own.coefficients.expressions]
    return replace(scheme, in_fluxes=frozenset(names_used(in_fluxes, scheme.theta.box)))
