"""Field values at given coordinates, as a sparse matrix on the solution vector."""

from typing import Any

import numpy as np
import scipy.sparse

from fem_rom.errors import FemRomError
from fem_rom.model.display import Display, Field
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array


def sensor_matrix(display: Display, points: Any, field: str | None) -> tuple[Any, int]:
    """The matrix that gives each sensor's readings in turn, and the number of readings a sensor.

    Without `field`, a sensor reads every component of every field. On a mesh that moves, sensors move with it, and
    the points are where they are at rest.
    """
    chosen, blocks = display.named(field), []
    if mapped := [f.name for _, f in chosen if f.piola]:
        raise FemRomError(f"Sensors cannot read {mapped[0]}, an H(div) or H(curl) field on a mesh that moves.")
    for own in dict.fromkeys(own for own, _ in chosen):
        try:
            cells, reference = _locate(own, _checked(points, own))
        except FemRomError as error:
            if own is chosen[0][0]:
                raise
            raise FemRomError(f"{error} That is the mesh of {own.fields[0].name}: choose one with `field`.") from None
        weights = shape_functions(own, reference)[0]
        blocks += [_reading(own, f, cells, weights, i) for d, f in chosen if d is own for i in range(f.components)]
    order = np.arange(len(blocks) * len(cells)).reshape(len(blocks), -1).T.ravel()
    return scipy.sparse.vstack(blocks, format="csr")[order], len(blocks)


def _reading(display: Display, field: Field, cells: Array, weights: Array, component: int) -> Any:
    if field.cellwise:
        return field.matrix[field.rows(cells)[:, component]]
    at_nodes = field.matrix[field.rows(display.cells[cells])[..., component].ravel()]
    starts = np.arange(len(cells) + 1) * weights.shape[1]
    return scipy.sparse.csr_array((weights.ravel(), np.arange(weights.size), starts)) @ at_nodes


def _checked(points: Any, display: Display) -> Array:
    gdim = display.points.shape[1]
    given = numeric(points, "The sensors' coordinates", real=True)
    array = given[:, None] if given.ndim == 1 and gdim == 1 else np.atleast_2d(given)
    if array.ndim != 2 or not gdim <= array.shape[1] <= 3 or not len(array):
        raise FemRomError(f"points must have shape (sensors, {gdim}) on this mesh; got shape {given.shape}.")
    if len(bad := np.flatnonzero(~np.isfinite(array).all(axis=1))):
        raise FemRomError(f"Sensor {bad[0]} has a coordinate that is NaN or infinite: {array[bad[0]].tolist()}.")
    if len(bad := np.flatnonzero((abs(array[:, gdim:]) > 1e-12).any(axis=1))):
        raise _outside(bad, array)
    return array[:, :gdim]


def _outside(sensors: Array, points: Array) -> FemRomError:
    listed = ", ".join(f"sensor {i} at {tuple(points[i].tolist())}" for i in sensors[:5])
    more = f", and {len(sensors) - 5} more" if len(sensors) > 5 else ""
    return FemRomError(f"Outside the mesh: {listed}{more}. Sensors are counted from 0.")


def shape_functions(display: Display, reference: Array) -> tuple[Array, Array]:
    """The Lagrange functions at (P, tdim) reference points, (P, m), and their gradients, (tdim, P, m)."""
    powers = display.lattice  # the same whole numbers list the monomials that the cell's functions span

    def monomials(x: Array, exponents: Array) -> Array:
        return ((x[:, None] - 0.4) ** np.maximum(exponents, 0)).prod(axis=2)

    inverse = np.linalg.inv(monomials(display.reference, powers))
    lowered = [
        powers[:, j] * monomials(reference, powers - e) for j, e in enumerate(np.eye(powers.shape[1], dtype=int))
    ]
    return monomials(reference, powers) @ inverse, np.array(lowered) @ inverse


def _pull_back(display: Display, cells: Array, points: Array) -> tuple[Array, Array]:
    """Each point's reference coordinates in its cell, by Newton's method; and whether it is inside."""
    nodes = display.points[display.cells[cells]] - points[:, None]
    reference = np.tile(display.reference.mean(axis=0), (len(cells), 1))
    for _ in range(12):
        values, gradients = shape_functions(display, reference)
        miss = np.einsum("pm,pmg->pg", values, nodes)
        step = np.einsum("ptg,pg->pt", np.linalg.pinv(np.einsum("tpm,pmg->pgt", gradients, nodes)), miss)
        reference, before = np.clip(reference - step, -0.5, 1.5), reference
        if abs(reference - before).max(initial=0) < 1e-12:
            break
    upper = reference.sum(axis=1) if display.is_simplex else reference.max(axis=1)
    reached = np.linalg.norm(miss, axis=1) <= 1e-8 * np.ptp(nodes, axis=1).max(axis=1)
    return reference, reached & (reference.min(axis=1) >= -1e-8) & (upper <= 1 + 1e-8)


def _locate(display: Display, points: Array) -> tuple[Array, Array]:
    """The cell of each point, and its reference coordinates there."""
    cells, reference = np.full(len(points), -1), np.zeros((len(points), display.reference.shape[1]))

    def attempt(sensors: Array, candidates: Array) -> None:
        found, inside = _pull_back(display, candidates, points[sensors])
        cells[sensors[inside]], reference[sensors[inside]] = candidates[inside], found[inside]

    nearest = display.tree.query(points, k=min(16, len(display.cells)))[1].reshape(len(points), -1)
    for candidates in nearest.T:
        if len(open_ := np.flatnonzero(cells < 0)):
            attempt(open_, candidates[open_])
    if (cells < 0).any():
        # Among stretched cells the nearest centres may all be wrong.
        nodes = display.points[display.cells]
        reach = 1.5 * abs(nodes - display.centres[:, None]).max(axis=1)
        reach += 1e-8 * reach.max(axis=1, keepdims=True)
        for i in np.flatnonzero(cells < 0):
            candidates = np.flatnonzero((abs(display.centres - points[i]) <= reach).all(axis=1))
            attempt(np.full(len(candidates), i), candidates)
    if (cells < 0).any():
        raise _outside(np.flatnonzero(cells < 0), points)
    return cells, reference
