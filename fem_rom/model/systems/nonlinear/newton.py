"""Newton's method for F(x) = 0, on any system that gives its residual and solves with its Jacobian.

A Jacobian is kept, with Broyden's updates, for as long as each step is much shorter than the one before. Progress is
judged by the lengths of the steps, which do not depend on how the equations are scaled (Deuflhard, Newton Methods for
Nonlinear Problems, Springer, 2004, chapters 2 and 3).

Whole steps are tried first, even if a few of them make things worse: contact and large rotations converge that way,
and a line search only slows them. If that fails, the iteration starts again with a line search.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_rom.runtime.arrays import Array

_MOST_STEPS = 80
_FAST, _SLOW = 0.25, 0.7  # a Jacobian is kept while steps shrink by the first factor; or the second, near the end
_NEAR, _UPDATES = 7, 12  # the steps that cost as much as a Jacobian; and the most that one Jacobian serves
_SETBACKS, _SEARCHES = 3, 40  # the whole steps that may make things worse; and the halvings in all line searches
_SHORTEST = 1e-10  # the least share of a step that a line search tries
_ROUNDING = 1e-6  # steps below this relative size that no longer shrink are taken to be rounding


class InverseJacobian(Protocol):
    """The inverse of a Jacobian, and the `sign` of its determinant. The sign is 0 if it is not known."""

    @property
    def sign(self) -> float: ...

    def __call__(self, residual: Array, /) -> Array: ...


class Equations(Protocol):
    """A nonlinear system at one parameter point."""

    def residual(self, x: Array, /) -> Array:
        """Evaluate F(x). The result holds NaN where F has no value."""

    def linearized(self, x: Array, /) -> InverseJacobian | None:
        """Factorize the Jacobian at x, or return None if it is singular or not finite."""

    def dot(self, first: Array, second: Array, /) -> float:
        """Return the Euclidean product of two steps or two residuals."""

    def relative(self, change: Array, x: Array, /) -> float:
        """Return the size of a change of x, relative to the size of x."""


@dataclass(frozen=True, eq=False)
class Root:
    """A solution `x`, with the `inverse` of the latest Jacobian.

    Attributes:
        contraction: The share of an error that a step with that inverse was last seen to leave, or infinity.
    """

    x: Array
    inverse: InverseJacobian | None = None
    contraction: float = math.inf


def norm(equations: Equations, vector: Array) -> float:
    return math.sqrt(equations.dot(vector, vector))


def newton(equations: Equations, start: Root, tol: float, contraction: float = math.inf) -> Root | None:
    """Solve to a relative error of `tol`, from a guess and any inverse that it has. Return None on failure.

    If that inverse is trusted to have some `contraction`, a first step that is short enough is not tested.
    """
    with np.errstate(all="ignore"):
        return _iterated(equations, start, tol, False, contraction) or _iterated(equations, Root(start.x), tol, True)


def _iterated(
    equations: Equations, start: Root, tol: float, is_damped: bool, contraction: float = math.inf
) -> Root | None:
    x, inverse, step = start.x, start.inverse, None
    residual, shortest = equations.residual(x), math.inf
    if not math.isfinite(norm(equations, residual)):
        return None
    stalls = setbacks = 0
    earlier: list[tuple[Array, float]] = []  # the steps with the present Jacobian, and their squared lengths
    for _ in range(_MOST_STEPS):
        if is_fresh := inverse is None:
            inverse, step, earlier = equations.linearized(x), None, []
        if inverse is None:
            return None
        step = -inverse(residual) if step is None else step
        length = norm(equations, step)
        if length**2 == 0:
            return Root(x, inverse)
        if is_fresh:
            error, stalls = equations.relative(step, x), 0 if length < shortest / 2 else stalls + 1
            if error <= tol or (error <= _ROUNDING and stalls > 1):
                return Root(x + step, inverse)
        elif x is start.x and contraction < _FAST and contraction * equations.relative(step, x) <= tol:
            return Root(x + step, inverse, contraction)
        new_residual = equations.residual(x + step)
        earlier.append((step, length**2))
        next_step, ratio = _broyden_step(equations, -inverse(new_residual), earlier)
        if not ratio < 1 and not is_fresh:  # the Jacobian is too old, and its step is dropped
            inverse = None
            continue
        if not ratio < 1 and is_damped and error > _ROUNDING:
            if setbacks > _SEARCHES or (searched := _line_search(equations, inverse, x, step, residual)) is None:
                return None
            step, new_residual = searched
            setbacks += round(math.log2(length / norm(equations, step)))
        elif not ratio < 1:
            setbacks += length >= shortest
            if setbacks > _SETBACKS or not math.isfinite(ratio):
                return None
        x, residual, step, shortest = x + step, new_residual, next_step, min(shortest, length)
        left = equations.relative(step, x) / (1 - ratio) if ratio <= _SLOW else math.inf
        if left <= tol:
            return Root(x + step, inverse, ratio)
        pays = ratio <= _FAST or (ratio <= _SLOW and left * ratio**_NEAR <= tol)
        inverse = inverse if pays and len(earlier) < _UPDATES else None
    return None


def _broyden_step(equations: Equations, step: Array, earlier: list[tuple[Array, float]]) -> tuple[Array, float]:
    """Improve a step with an old Jacobian by the `earlier` ones. Also return its length over that of the last."""
    for (before, square), (after, _) in itertools.pairwise(earlier):
        step = step + equations.dot(before, step) / square * after
    last, square = earlier[-1]
    ratio = norm(equations, step) / math.sqrt(square)
    return step / (1 - equations.dot(last, step) / square) if ratio <= _SLOW else step, ratio


def _line_search(
    equations: Equations, inverse: InverseJacobian, x: Array, step: Array, residual: Array
) -> tuple[Array, Array] | None:
    """Shorten a step until the residual, or the step that would follow, is smaller. Return it with its residual."""
    share, length, size = 1.0, norm(equations, step), norm(equations, residual)
    while share >= _SHORTEST:
        new_residual = equations.residual(x + share * step)
        gain = 1 - share / 4
        if norm(equations, new_residual) < gain * size or norm(equations, inverse(new_residual)) < gain * length:
            return share * step, new_residual
        share /= 2 if share > 0.1 else 5
    return None
