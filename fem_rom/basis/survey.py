"""The error of the projected solution over the box, estimated in reduced coordinates.

η = ‖P⁻¹ r‖ / ‖x‖ is close to the error near σ, but understates it wherever A(mu)⁻¹ P is large. That factor is
measured at each point on an earlier, smaller basis: the change in the solution since then, over the η then.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_rom.basis.subspace import Subspace
from fem_rom.model.projected import solve_at
from fem_rom.parameters.box import Box, near_ends
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True)
class Survey:
    """The projected solution at P points.

    Attributes:
        theta, g, y: The coefficients (P, q) and (P, J), and the coordinates (P, r).
        sizes: (P, fields), the norms that errors are relative to.
        sketch: (P, k), that of P⁻¹ r.
        eta, error: (P,), each for the worst field.
    """

    points: Array
    theta: Array
    g: Array
    y: Array
    sizes: Array
    sketch: Array
    eta: Array
    error: Array


def solutions(space: Subspace, theta: Array, g: Array, rank: int | None = None) -> Array:
    """The projected solutions, (P, rank). Zero stands in where the small system is singular."""
    terms, loads = space.projected(rank)
    return np.nan_to_num(solve_at(theta, terms, g @ loads), posinf=0, neginf=0)


def survey(space: Subspace, points: Array, floors: Array, earlier: int | None) -> Survey:
    """Estimate the error at (P, s) points. `earlier` is the rank of the basis to compare with."""
    theta, g = space.system.weights(points)
    y = solutions(space, theta, g)
    sizes = np.maximum(space.by_field(y), floors)

    def relative(vectors: Array, fields: Array | None = None) -> Array:
        return np.minimum(space.by_field(vectors, fields), 1e100 * sizes) / sizes

    sketch = space.sketched(theta, g, y)
    error = eta = relative(sketch, space.sketch.vectors.fields).max(axis=1)
    if earlier is not None:
        before = solutions(space, theta, g, earlier)
        eta_before = relative(space.sketched(theta, g, before), space.sketch.vectors.fields).max(axis=1)
        change = relative(y - np.pad(before, ((0, 0), (0, space.rank - earlier)))).max(axis=1)
        error = eta * np.maximum(1, change / np.maximum(eta_before, 1e-100))
        # Where the earlier solution was clearly worse, the change is its error, and bounds the present one.
        error = np.where(eta < eta_before / 4, np.minimum(error, change), error)
    return Survey(points, theta, g, y, sizes, sketch, eta, error)


def search(
    errors: Callable[[Array], Array], points: Array, box: Box, rng: np.random.Generator, enough: float = np.inf
) -> tuple[Array, Array]:
    """Evaluate `errors` at the points, then climb from the worst, until an error exceeds `enough`.

    Returns all points tried and their errors, the largest first.
    """
    values = errors(points)
    for _ in range(2 + len(box) // 3):
        if values.max() > enough:
            break
        parents = box.to_unit(np.repeat(points[np.argsort(-values)[:12]], 2 + len(box), axis=0))
        moved = parents + rng.standard_normal(parents.shape) * 10 ** rng.uniform(-3, 0, (len(parents), 1))
        moved = np.where(rng.random(parents.shape) < 0.45, near_ends(parents.shape, rng), moved)
        children = box.from_unit(np.where(rng.random(parents.shape) < 1.5 / len(box), moved, parents))
        points, values = np.vstack([points, children]), np.concatenate([values, errors(children)])
    points, distinct = np.unique(points, axis=0, return_index=True)
    order = np.argsort(-values[distinct], kind="stable")
    return points[order], values[distinct][order]
