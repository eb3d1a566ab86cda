"""The recurrence of a reduced time loop, y_k = gains @ recalled + forced, and the residuals of its steps."""

import itertools
from dataclasses import dataclass

import numpy as np

from fem_rom.model.systems.inverses import StepInverses
from fem_rom.model.systems.projected import combine
from fem_rom.model.systems.scheme import SchemeWeights
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class Trajectory:
    """The result of a reduced time loop at P points.

    Attributes:
        y: (P, steps, r), the coordinates of each step's solution.
        states: (P, steps, m, r), the states before each step.
        recalled: (P, steps, l, r), the combinations of those states that enter the step's load.
    """

    y: Array
    states: Array
    recalled: Array

    def last_states(self, weights: SchemeWeights) -> Array:
        """Return the (P, m, r) states after the last step of this run, which had these weights."""
        return weights.of_step(-1).updates @ np.concatenate([self.states[:, -1], self.y[:, -1:]], axis=1)


def run_of(inverses: StepInverses, weights: SchemeWeights, first: Array) -> Trajectory:
    """Run the recurrence from the (P, m, r) first states."""
    (steps, loads), rank, step = weights.g.shape[1:], first.shape[2], weights.distinct
    # A squaring costs as much as r / 3 steps, and doubles the loads.
    doublings = int(np.log2(max(1, min(4 * np.sqrt(steps / max(rank, 1)), rank / (loads + 1)))))
    if doublings >= 2 and step.mix.shape[1:] == (1, 1, 1) and not step.updates[..., 0].any():
        return _in_strides(*inverses.inverted[0], weights, first, doublings)
    return marched(inverses, weights, first, weights.g)


def _in_strides(gains: Array, responses: Array, weights: SchemeWeights, first: Array, doublings: int) -> Trajectory:
    """Run the recurrence several steps at a time, where all steps are alike and the only state is the last solution.

    Then y_k = T y_(k-1) + f_k, and so y_k = T² y_(k-2) + f_k + T f_(k-1). After a few such doublings, one product
    makes several steps. It reads the matrix once for them all, and reading it is most of the cost.
    """
    (count, steps, _), stride = weights.g.shape, 2**doublings
    mix, latest = weights.distinct.mix[:, 0], weights.distinct.updates[:, 0, :, 1:]
    transposed = np.ascontiguousarray(gains.swapaxes(1, 2)) * mix
    # The first state counts as one more load, in the first step. Row 0 is for that state itself.
    g = np.zeros((count, 1 + stride * -(-steps // stride), weights.g.shape[2] + 1), gains.dtype)
    g[:, 1 : steps + 1, :-1], g[:, 1, -1] = weights.g, 1
    with np.errstate(all="ignore"):
        responses, power = np.hstack([responses, first @ transposed]), transposed * latest
        for shift in (2**i for i in range(doublings)):
            g = np.dstack([g, np.pad(g[:, :-shift], ((0, 0), (shift, 0), (0, 0)))])
            responses, power = np.hstack([responses, responses @ power]), power @ power
        y = g @ responses
        for start in range(1 + stride, y.shape[1], stride):
            y[:, start : start + stride] += y[:, start - stride : start] @ power
        states = y[:, :steps] * latest
    states[:, :1] = first
    recalled = states if (mix == 1).all() else states * mix
    return Trajectory(y[:, 1 : steps + 1], states[:, :, None], recalled[:, :, None])


def marched(
    inverses: StepInverses, weights: SchemeWeights, first: Array, g: Array, pushes: Array | None = None
) -> Trajectory:
    """Run the recurrence step by step from the `first` states, under loads with the (P, steps, J) coefficients `g`.

    Any `pushes`, (P, steps, m, r), are added to the states' updates. The weights and inverses may be those of one
    point, and then serve all points. A step is two products on one table, since Python's own work would otherwise
    exceed the arithmetic.
    """
    (solves, forced), mix, updates = inverses.steps(g), weights.distinct.mix, weights.distinct.updates
    (count, steps, rank), (summands, m) = forced.shape, mix.shape[2:]
    known, carried, latest, variants = m + summands, updates[..., :m], updates[..., m:], weights.variants
    # A step's rows: the states, what is recalled of them, the part of y that follows from that, forced, pushes.
    columns = [carried, np.zeros((*carried.shape[:3], summands)), latest, latest]
    advance = np.concatenate(columns if pushes is None else [*columns, np.broadcast_to(np.eye(m), carried.shape)], 3)
    if weights.count > 1:  # a step's updates are recalled with the next step's weights. The first step's come last.
        advance, mix = advance[:, variants], mix[:, np.roll(variants, -1)]
    advance = np.concatenate([advance, mix @ advance], axis=2).astype(forced.dtype).swapaxes(0, 1)
    table = np.empty((steps + 1, count, advance.shape[3], rank), forced.dtype)
    table[0, :, :m], table[0, :, m:known], now = first, mix[:, -1] @ first, table[:-1]
    now[:, :, known + 1] = forced.swapaxes(0, 1)
    if pushes is not None:
        now[:, :, known + 2 :] = pushes.swapaxes(0, 1)
    recalled = now.reshape(steps, count, advance.shape[3] * rank, 1)[:, :, m * rank : known * rank]
    views = recalled, now[:, :, known, :, None], now, table[1:, :, :known]
    product = np.matmul
    if count == 1:  # which `dot` does in half the time
        product, advance, views = np.dot, advance[:, 0], tuple(view[:, 0] for view in views)  # type: ignore[assignment]
    advances = advance if weights.count > 1 else itertools.repeat(advance[0], steps)
    with np.errstate(all="ignore"):
        for solve, update, before, free, rows, after in zip(solves, advances, *views, strict=True):
            solve(before, free)
            product(update, rows, after)
        now = now.swapaxes(0, 1)
        return Trajectory(now[:, :, known] + forced, now[:, :, :m], now[:, :, m:known])


def differentiated(
    weights: SchemeWeights, slopes: SchemeWeights, run: Trajectory, terms: Array, loads: Array
) -> tuple[Array, Array]:
    """Return the (s, steps, r) loads and the (s, steps, m, r) pushes with which a run's derivatives obey its scheme."""
    own, result = slopes.of_steps(), step_residuals(slopes, run, terms, loads)
    recall, mixed = weights.of_steps().recall, own.mix @ run.states
    for i in range(recall.shape[2]):
        result = result + applied(recall[:, :, i], terms, mixed[:, :, i])
    return result, own.updates @ np.concatenate([run.states, run.y[:, :, None]], axis=2)


def applied(weights: Array, terms: Array, y: Array) -> Array:
    """Return (Σ_q w_q T_q) y for (q, k, r) terms and (P, K, r) vectors y, whose weights are (P, K, q) or (P, 1, q)."""
    if weights.shape[1] == 1:
        return y @ combine(weights[:, 0], terms).swapaxes(1, 2)
    shape = max(len(weights), len(y)), y.shape[1], terms.shape[1]
    result = np.zeros(shape, np.result_type(weights, terms, y))
    for q in np.flatnonzero(weights.any(axis=(0, 1))):
        result += weights[..., q, None] * (y @ terms[q].T)
    return result


def step_residuals(
    weights: SchemeWeights, run: Trajectory, terms: Array, loads: Array, steps: Array | slice = slice(None)
) -> Array:
    """Return the (P, K, k) residuals of K steps of a run, in k equations with (q, k, r) terms and (J, k) loads."""
    own = weights.of_steps(steps)
    result = weights.g[:, steps] @ loads - applied(own.theta, terms, run.y[:, steps])
    for i in range(own.recall.shape[2]):
        result += applied(own.recall[:, :, i], terms, run.recalled[:, steps, i])
    return result
