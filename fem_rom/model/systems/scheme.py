"""The scalar coefficients of a linear time loop with m states z_i, shared by the full-order and the reduced system.

    Σ_q θ_q T_q x_k = Σ_j g_j b_j + Σ_i Σ_q β_iq T_q z_i,     and then     z_i ← Σ_j D_ij z_j + c_i x_k.

All these coefficients may depend on the step's time t_k and on its inputs. Steps that differ only in g are of one
*variant*, and share their factors. The states begin as combinations of some fixed vectors. A nonlinear loop has one
more term on the left, N(x_k, z).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients, is_affine_in, names_used
from fem_rom.parameters.expressions import ZERO
from fem_rom.runtime.arrays import Array, in_rows


@dataclass(frozen=True)
class StepWeights:
    """The values of a step's coefficients, other than those of its load. All begin with the same axes, written "...".

    The sum over the states is held as l summands: Σ_l (Σ_q recall_lq T_q) (mix_l · z).

    Attributes:
        theta: (..., q).
        mix, recall: (..., l, m) and (..., l, q).
        updates: (..., m, m + 1), D and then c.
    """

    theta: Array
    mix: Array
    recall: Array
    updates: Array

    def __getitem__(self, index: Any) -> "StepWeights":
        """Index the leading axes."""
        return StepWeights(self.theta[index], self.mix[index], self.recall[index], self.updates[index])

    def transformed(self, zeta: Array | float) -> Array:
        """Return the (..., q) weights of the matrix that gives Σ_k ζ^k x_k, the z-transform of a run of such steps."""
        zeta, count = np.asarray(zeta)[..., None, None], self.updates.shape[-2]
        states = np.linalg.solve(np.eye(count) - zeta * self.updates[..., :count], zeta * self.updates[..., count:])
        return self.theta - ((self.mix @ states) * self.recall).sum(axis=-2)


@dataclass(frozen=True)
class SchemeWeights:
    """The values of a scheme's coefficients at P points.

    Attributes:
        distinct: The weights of the V variants, with the leading axes (P, V). Most schemes have one variant.
        variants: (steps,), the variant of each step.
        g, initial: (P, steps, J) and (P, m, vectors).
    """

    distinct: StepWeights
    variants: Array
    g: Array
    initial: Array

    @property
    def count(self) -> int:
        """The number V of variants."""
        return self.distinct.theta.shape[1]

    def of_step(self, step: int) -> StepWeights:
        """Return the weights of one step, with the leading axis (P,)."""
        return self.distinct[:, self.variants[step]]

    def of_steps(self, steps: Array | slice = slice(None)) -> StepWeights:
        """Return the weights of K steps, with the leading axes (P, K); or (P, 1), if there is only one variant."""
        return self.distinct if self.count == 1 else self.distinct[:, self.variants[steps]]

    def converted(self, convert: Callable[[Array], Array]) -> "SchemeWeights":
        """Apply a function to each array of values."""
        distinct = StepWeights(*map(convert, vars(self.distinct).values()))
        return SchemeWeights(distinct, self.variants, convert(self.g), convert(self.initial))


@dataclass(frozen=True, eq=False)
class Scheme:
    """A time-stepping scheme, as coefficients on the box of its frames.

    Attributes:
        timeline: The steps of the run, with the signals of any inputs.
        states: The number m of states.
        theta, g: The coefficients θ_q of the step's matrix, and g_j of its load.
        beta, updates, initial: Matrices, row by row: β; D with c as a last column; and the states' first values.
        in_fluxes: For a nonlinear loop, the names of those axes of the frames that its nonlinear part holds.
    """

    COEFFICIENTS: ClassVar = "theta", "g", "beta", "updates", "initial"

    timeline: TimeSteps
    states: int
    theta: Coefficients
    g: Coefficients
    beta: Coefficients
    updates: Coefficients
    initial: Coefficients
    in_fluxes: frozenset[str] | None = None

    @property
    def times(self) -> Array:
        return self.timeline.times

    @property
    def is_linear(self) -> bool:
        return self.in_fluxes is None

    @property
    def box(self) -> Box:
        """The box of the points at which the scheme is run. It lacks the time and the inputs."""
        return self.timeline.box

    @property
    def coefficients(self) -> dict[str, Coefficients]:
        """Each set of coefficients by name, in the order of the constructor's arguments."""
        return {name: getattr(self, name) for name in self.COEFFICIENTS}

    @functools.cached_property
    def changing(self) -> list[Coefficients]:
        """Those of `theta`, `beta` and `updates` that hold the time or an input. Without any, all steps are alike."""
        box, of_step = self.theta.box, {self.theta.box.names[-1], *self.timeline.inputs.names}
        return [f for f in (self.theta, self.beta, self.updates) if of_step & names_used(f.expressions, box)]

    @functools.cached_property
    def in_matrices(self) -> set[str]:
        """The names of the parameters, the inputs and the time, as far as anything but the load holds them."""
        return names_used([e for f in (self.theta, self.beta, self.updates) for e in f.expressions], self.theta.box)

    @functools.cached_property
    def is_timed(self) -> bool:
        """Whether a step depends on its time, and not only on its inputs."""
        box = self.theta.box
        return box.names[-1] in {*self.in_matrices, *names_used(self.g.expressions, box), *(self.in_fluxes or ())}

    @property
    def longest_run(self) -> int | None:
        """The number of steps for which a model's error holds, or None if there is no limit."""
        schedule = self.timeline.schedule
        return None if schedule.decays and not (self.is_timed or schedule.has_tables) else len(schedule.times)

    @functools.cached_property
    def linear_inputs(self) -> tuple[str, ...]:
        """Inputs that stand in no matrix, and in which the load is affine. The solution is then affine in them too."""
        linear: tuple[str, ...] = ()
        for name in self.timeline.inputs.names if self.is_linear else ():
            if name not in self.in_matrices and is_affine_in(self.g, {*linear, name}):
                linear += (name,)
        return linear

    def clocked(self, points: Array, steps: Array | slice = slice(None)) -> Array:
        """Return the (P, K, S) points of the frames of K steps, or of (P, K) steps, at (P, s) points."""
        return self.timeline.clocked(points, steps)

    @functools.cached_property
    def _recalled(self) -> Array | None:
        """The numbers of the terms that act on the states, if they are fewer than the states; otherwise None."""
        is_used = np.reshape([e != ZERO for e in self.beta.expressions], (self.states, len(self.theta))).any(axis=0)
        return np.flatnonzero(is_used) if is_used.sum() < self.states else None

    def _weights(self, values: Callable[[Coefficients, slice], Array], unit: float) -> SchemeWeights:
        """Arrange as weights the (P, K, c) `values` of coefficients in some steps. `unit` is 1, or 0 for slopes."""
        every, first, m, q = slice(None), slice(1), self.states, len(self.theta)
        g, initial = values(self.g, every), values(self.initial, first)
        parts = [values(f, every if f in self.changing else first) for f in (self.theta, self.beta, self.updates)]
        variants = np.zeros(g.shape[1], int)
        if self.changing and len(variants) > 1:
            steps, variants = _variants(np.concatenate([part for part in parts if part.shape[1] > 1], axis=2))
            parts = [part[:, steps % part.shape[1]] for part in parts]
        theta, beta, updates = parts
        shape, used = theta.shape[:2], self._recalled
        beta = beta.reshape(*shape, m, q)
        if used is None:
            mix, recall = np.broadcast_to(unit * np.eye(m), (*shape, m, m)), beta
        else:
            mix = beta[..., used].swapaxes(2, 3)
            recall = np.broadcast_to(unit * np.eye(q)[used], (*shape, len(used), q))
        initial = initial.reshape(len(g), m, len(self.initial) // max(m, 1))
        return SchemeWeights(StepWeights(theta, mix, recall, updates.reshape(*shape, m, m + 1)), variants, g, initial)

    def __call__(self, points: Array, steps: Array | slice = slice(None)) -> SchemeWeights:
        """Evaluate the scheme at (P, s) points: for all steps, for K of them, or for (P, K) steps."""
        return self.at_frames(self.clocked(points, steps))

    def at_frames(self, at: Array) -> SchemeWeights:
        """Evaluate the scheme for P runs of K steps, whose frames have these (P, K, S) points."""
        return self._weights(lambda f, rows: f(in_rows(at[:, rows])).reshape(*at[:, rows].shape[:2], len(f)), 1.0)

    def slopes(self, point: Array) -> SchemeWeights:
        """Return the derivatives of the weights at one point, with the parameters along their first axis."""
        return self.slopes_at_frames(self.clocked(point[None])[0], len(point))

    def slopes_at_frames(self, at: Array, count: int, axes: Array | None = None) -> SchemeWeights:
        """Return the derivatives of the weights of a run with (K, S) frames, by the first `count` axes of those.

        If `axes` flags some of them, the other derivatives are zero.
        """
        return self._weights(lambda f, rows: f.jacobians(at[rows], count, axes).swapaxes(0, 1), 0.0)


def _variants(values: Array) -> tuple[Array, Array]:
    """Sort steps by their (P, steps, c) values. Return a step of each distinct variant, and each step's variant."""
    if not values.size:
        return np.zeros(1, int), np.zeros(values.shape[1], int)
    rows = np.ascontiguousarray(values.swapaxes(0, 1)).reshape(values.shape[1], -1)
    is_new = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
    _, first, variants = np.unique(rows[is_new].view(f"V{rows[0].nbytes}").ravel(), True, True)
    return np.flatnonzero(is_new)[first], variants[np.cumsum(is_new) - 1]
