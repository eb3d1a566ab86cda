"""The keyword `outside`: what a query gives at a point mu that is not in the box.

Let c be the nearest point of the box. "clip" gives f(c). "extend" goes on in a straight line, with the slope of a short
secant: f(c) + (f(c) - f(b)) / λ, where b = c - λ (mu - c) lies behind c. So the reduced system is never solved where
it was not built, and any query can be extended. A gradient is the exact one of the function that is so defined.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.parameters.box import Box, Points, require_agreed
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, together

_SECANT = 0.01  # λ
_REMEDY = " To let an optimizer step over the edge, pass outside='extend' or outside='clip'."


def answer(box: Box, mu: Points, outside: str, query: Callable[[Array], Any], comm: Comm | None = None) -> Any:
    """Check the points `mu`, and apply a query that takes points of the box. With `comm` this is collective."""
    if outside == "error" and comm is None:  # most queries, some of which take microseconds
        return query(box.points(mu, _REMEDY))
    given, nearest = _checked(box, mu, outside, comm)
    values, is_beyond = query(nearest), (given != nearest).any(axis=-1)
    if outside != "extend" or not is_beyond.any():
        return values
    if given.ndim == 1:
        return values + (values - query(_behind(box, given, nearest))) / _SECANT
    values[is_beyond] += (values[is_beyond] - query(_behind(box, given[is_beyond], nearest[is_beyond]))) / _SECANT
    return values


def answer_gradient(
    box: Box, mu: Points, outside: str, gradient: Callable[[Array], Array], comm: Comm | None = None
) -> Array:
    """Return the derivatives of `answer` at one point, from a `gradient` in the box, of shape (s, ...)."""
    given, nearest = _checked(box, mu, outside, comm)
    slopes = gradient(box.point(nearest))
    if not (is_beyond := given != nearest).any():
        return slopes
    is_beyond = is_beyond.reshape(-1, *[1] * (slopes.ndim - 1))
    if outside == "clip":
        return np.where(is_beyond, 0, slopes)
    behind = gradient(_behind(box, given, nearest))
    return np.where(is_beyond, behind, slopes + (slopes - behind) / _SECANT)


def _checked(box: Box, mu: Points, outside: str, comm: Comm | None) -> tuple[Array, Array]:
    """Return the given points, and the nearest ones of the box."""
    if comm is not None:
        with together(comm):
            given, nearest = _checked(box, mu, outside, None)
        require_agreed(comm, given)
        return given, nearest
    if outside not in ("error", "clip", "extend"):
        raise FemRomError(f"outside must be 'error', 'clip' or 'extend', not {outside!r:.60}.")
    given = box.points(mu, _REMEDY) if outside == "error" else box.points_anywhere(mu)
    return given, np.clip(given, box.lower, box.upper)


def _behind(box: Box, given: Array, nearest: Array) -> Array:
    """Return the other ends of the secants."""
    if (is_far := abs(given - nearest) * _SECANT > box.width).any():
        name = box.names[(where := tuple(np.argwhere(is_far)[0]))[-1]]
        raise FemRomError(
            f"Parameter '{name}' = {given[where]} is too far from its range {list(box.ranges[name])} to extend the "
            f"model there: the limit is {1 / _SECANT:g} times that range."
        )
    return np.clip(nearest - _SECANT * (given - nearest), box.lower, box.upper)
