"""A model's answers at points of its box that have been checked already. `Model` puts its keywords around these.

`points` has shape (s,) or (P, s). A result has an axis for the P points, and then one for any steps or modes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.bounds.evaluation import PointBounds
from fem_rom.model.data import ModelData
from fem_rom.model.modes import eigen_system, has_modes, whole_system
from fem_rom.model.peaks import Peak
from fem_rom.model.systems.eigen.system import EIGENVALUE
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array, in_rows

type Steps = int | slice | Sequence[int] | Array | None


def solutions(data: ModelData, points: Array, steps: Steps) -> Array:
    chosen = data.coordinates.timeline.chosen(steps)
    if points.ndim == 1 and not chosen.ndim:  # one solution, which takes microseconds
        system = data.coordinates
        y = system.frames(points[None], chosen)[0] if system.timeline.steps.ndim else system.at(points)
        return data.solution(y, points)
    shape = *points.shape[:-1], *chosen.shape
    require_room(data, math.prod(shape))
    return data.coordinates.expand(np.atleast_2d(points), data.basis, chosen).reshape(*shape, data.basis.shape[1])


def require_room(data: ModelData, count: int) -> None:
    """Raise unless `count` solutions fit in memory."""
    basis, pieces = data.basis, "in pieces" if data.times is None else "at fewer steps"
    what = f"A {'batch' if data.times is None else 'history'} of {count:,} solutions"
    remedy = f"Evaluate it {pieces}, or use model.output or model.write_xdmf, which hold one at a time."
    memory.require(count * (basis.shape[1] + 2 * len(basis)) * basis.itemsize, what, remedy)  # with coordinates


def solution_slopes(data: ModelData, point: Array, steps: Steps) -> Array:
    chosen = data.steps(steps)
    require_room(data, len(point) * chosen.size)
    slopes = data.solution(in_rows(data.slopes(point, chosen)), point)
    return slopes.reshape(len(point), *chosen.shape, data.basis.shape[1])


def output_values(data: ModelData, name: str, points: Array, steps: Steps) -> Any:
    output = data.output(name)
    if name == EIGENVALUE and whole_system(data):  # which needs no shapes
        values, chosen = eigenvalues(data, points), data.steps(steps)
        return np.take(values, chosen, axis=-1) if has_modes(data) else values
    if points.ndim == 1 and steps is None and not data.coordinates.timeline.steps.ndim:  # this takes microseconds
        return output.at(data.coordinates.at(points), points)
    return at_each(data, points, steps, output)


def output_slopes(data: ModelData, name: str, point: Array, steps: Steps) -> Array:
    output, chosen = data.output(name), data.steps(steps)
    y, at = data.frames(point[None], chosen)
    return output.slopes(y, data.slopes(point, chosen), at).reshape(len(point), *chosen.shape)


def peak_slopes(data: ModelData, peak: Peak, point: Array, steps: Steps) -> Array:
    """Return the derivatives of a maximum. This is collective."""
    chosen = data.steps(steps)
    (ys, ats), jacobians = data.frames(point[None], chosen), data.slopes(point, chosen).swapaxes(0, 1)
    return np.transpose(list(map(peak.slopes, ys, jacobians, ats))).reshape(len(point), *chosen.shape)


def eigenvalues(data: ModelData, points: Array) -> Array:
    system = eigen_system(data, "eigenvalues")
    return system.eigenvalues(points) if points.ndim == 2 else system.eigenvalues(points[None])[0]


def at_each(data: ModelData, points: Array, steps: Steps, work: Callable[[Array, Array], Array]) -> Any:
    """Apply `work` to the coordinates and points of batches of frames, and shape the result as the query was."""
    rows, chosen, result = np.atleast_2d(points), data.steps(steps), None
    count = len(rows) * chosen.size
    for where, y, at in data.coordinates.batches_of_frames(rows, chosen):
        part = work(y, at)
        if result is None and len(part) < count:
            memory.require(
                float(part[0].nbytes) * count, f"The results at {len(rows):,} points", "Evaluate them in pieces."
            )
        result = np.empty((count, *part.shape[1:]), part.dtype) if result is None else result
        result = result.astype(np.result_type(result, part), copy=False)
        result[where] = part
    assert result is not None
    return result.reshape((*points.shape[:-1], *chosen.shape, *result.shape[1:]))[()]


def bounds(data: ModelData, points: Array, name: str | None) -> Any:
    """Evaluate the bound on the output of that name, or for None on the solution."""
    if (certificate := data.certificate) is None:
        raise FemRomError(
            "This model has no proven bounds. For a steady coercive problem, reduce(problem, certify=True) gives them."
        )
    if name is not None and name in certificate.unbounded:
        raise FemRomError(f"Output {name!r} has no proven bound: {certificate.unbounded[name]}.")

    def bound(y: Array, point: Array) -> float:
        support = data.coordinates.support(point)
        own = PointBounds(certificate.pieces[support.start or 0], point, y[support])
        return own.energy() if name is None else own.output(name)

    return at_each(data, points, None, lambda ys, ats: np.array(list(map(bound, ys, ats)), float))
