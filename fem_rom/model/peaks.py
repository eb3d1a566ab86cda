"""The maximum of a field or a derived field over a region: its value, its position and its derivatives.

The smooth maximum of m values v is Kreisselmeier and Steinhauser's, w log Σ exp(v / w). It lies between max v and
max v + w log m. So w = smooth / log m keeps it within `smooth` of the true one.
"""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.fields.formulas import Formula
from fem_rom.model.fields.motion import moved
from fem_rom.model.fields.regions import FieldPoints, places_in
from fem_rom.model.values import is_real, values_of
from fem_rom.runtime.arrays import Array, squared_norms
from fem_rom.runtime.parallel import gathered, on_first_rank, together

_NUDGE = 1e-5  # the relative step of a difference quotient of second order
_NEGLIGIBLE = 1e-14  # a place with less of the smooth maximum's weight is not differentiated


class Peak:
    """The maximum of one field in a region. Constructing it and its methods are collective, and rank 0 does the work.

    A field that has components or is complex counts by its magnitude. The methods take the (P, r) coordinates of some
    frames, and their points.
    """

    def __init__(self, data: ModelData, name: Any, region: Any = None, smooth: Any = None) -> None:
        self._data, self._smooth, nodal_mesh = data, smooth, data.nodal_mesh()
        with together(data.comm):
            _check_arguments(name, smooth)
            if nodal_mesh is not None:
                self._places = places_in(*nodal_mesh.named(name)[0], region)

    def __call__(self, ys: Array, points: Array) -> Array:
        """Return the (P,) maxima."""
        return self._each(lambda x, at: self._maximum(_sizes(_values(self._places, x, at)))[0], ys, points)

    def positions(self, ys: Array, points: Array, at_rest: bool) -> Array:
        """Return the (P, gdim) positions of the largest values, on the moved mesh or on that at rest."""

        def position(x: Array, at: Array) -> Array:
            peak = self._places.some(_sizes(_values(self._places, x, at)).argmax()[None])
            return peak.positions(moved(peak.nodal_mesh, None if at_rest else at).points)[0]

        return self._each(position, ys, points)

    def _each(self, work: Callable[[Array, Array], Any], ys: Array, points: Array) -> Array:
        """Apply `work` to the whole solution and the point of each frame."""
        data, results = self._data, []
        for y, at in zip(ys, points, strict=True):
            x = gathered(data.comm, data.solution(y, at))
            results.append(on_first_rank(data.comm, functools.partial(work, x, at)))
        return np.array(results)

    def slopes(self, y: Array, jacobian: Array, at: Array) -> Array:
        """Return the (s,) derivatives of one frame's maximum, from its (r,) coordinates and their `jacobian`."""
        data = self._data
        whole = gathered(data.comm, data.solution(np.vstack([y, jacobian]), at))
        return on_first_rank(data.comm, lambda: self._slopes(whole[0], whole[1:], at))

    def _slopes(self, x: Array, changes: Array, at: Array) -> Array:
        """Apply the chain rule at the places that make up the maximum. `changes` are the (s, n) derivatives of `x`."""
        values = _values(self._places, x, at)
        sizes = _sizes(values)
        weights = self._maximum(sizes)[1]
        chosen = np.flatnonzero(weights > _NEGLIGIBLE)
        places, directions = self._places.some(chosen), np.ones((len(chosen), 1))
        if not _is_signed(values):
            directions = values[chosen].conj() / np.where(sizes[chosen] > 0, sizes[chosen], 1)[:, None]
        box, length, result = self._data.box, np.linalg.norm(x), []
        for axis, change in enumerate(changes):
            if isinstance(places.field, Formula) or places.field.piola:
                scale, rate = box.stretch(at[: len(box)])[axis], np.linalg.norm(change)
                step = _NUDGE * min(scale, length / rate if length and rate else scale)
                inward = step if at[axis] < box.centre[axis] else -step
                slope = _difference_quotient(places, x, change, at, axis, inward)
            else:
                slope = _values(places, change, at)
            result.append(weights[chosen] @ (directions * slope).real.sum(axis=1))
        return np.array(result)

    def _maximum(self, sizes: Array) -> tuple[float, Array]:
        """Return the maximum of some numbers, and its derivative by each."""
        largest = sizes[top := sizes.argmax()]
        if self._smooth is None:
            return float(largest), np.eye(1, len(sizes), top)[0]
        width = self._smooth / math.log(max(len(sizes), 2))
        weights = np.exp((sizes - largest) / width)
        return float(largest + width * math.log(weights.sum())), weights / weights.sum()


def _check_arguments(name: Any, smooth: Any) -> None:
    if not isinstance(name, str):
        raise FemRomError(f"maximum takes a field's name and then the point, not {name!r:.60} first.")
    is_width = isinstance(smooth, numbers.Real) and not isinstance(smooth, bool) and 0 < float(smooth) < math.inf
    if smooth is not None and not is_width:
        raise FemRomError(
            "smooth is by how much the smooth maximum may exceed the true one: a positive number in the field's own "
            f"unit, such as a twentieth of its peak. It is not {smooth!r:.60}."
        )


def _values(places: FieldPoints, x: Array, at: Array) -> Array:
    return values_of(places.nodal_mesh, places.field, x, at)[places.rows]


def _is_signed(values: Array) -> bool:
    return values.shape[1] == 1 and is_real(values)


def _sizes(values: Array) -> Array:
    """Return the values of a real scalar field, or else the magnitudes of the rows."""
    return values[:, 0].real if _is_signed(values) else np.sqrt(squared_norms(values))


def _difference_quotient(places: FieldPoints, x: Array, change: Array, at: Array, axis: int, step: float) -> Array:
    """Differentiate a formula's values as one parameter moves by a signed `step`, and the solution along its tangent.

    This solves nothing, so it has no solver's noise. It covers the mesh's motion, and never leaves the box.
    """
    values, offsets = [_values(places, x, at)], []
    for multiple in (1, 2):
        point = at.copy()
        point[axis] += np.sign(step) * multiple * max(abs(step), 4 * np.spacing(abs(at[axis])))
        offsets.append(point[axis] - at[axis])
        values.append(_values(places, x + offsets[-1] * change, point))
    near, far = offsets
    return ((values[1] - values[0]) * far / near - (values[2] - values[0]) * near / far) / (far - near)
