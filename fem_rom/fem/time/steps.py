"""The sizes and the times of a loop's steps."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.script.parameter import Parameter, ufl_parts
from fem_rom.parameters.checks import checked_count, numeric
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array

MOST_STEPS = 20_000_000
_DIGITS = 12  # of a time that counts as a round number
_ROUNDING = 4 * np.finfo(float).eps  # how far, relatively, a sum of step sizes may be from the time that was meant


@dataclass(frozen=True, eq=False)
class StepSizes:
    """The checked arguments `dt` and `steps`.

    Attributes:
        constant: The user's constant for the size, if there is one.
        is_listed: Whether the user gave each step's size, which the constant then takes in turn.
    """

    sizes: Array
    constant: fem.Constant | None
    is_listed: bool

    @staticmethod
    def checked(dt: Any, steps: Any) -> "StepSizes":
        if isinstance(dt, np.ndarray | list | tuple) and (not isinstance(dt, np.ndarray) or dt.ndim):
            return _listed(dt, steps)
        size, count = _real("dt", dt), _checked_steps(steps)
        return StepSizes(np.full(count, size), dt if isinstance(dt, fem.Constant) else None, is_listed=False)

    def times(self, time: Any, forms: Any) -> Array:
        """Return the time of each step, from the start that the user's constant `time` holds.

        A running sum drifts, and twenty steps of 0.01 would end beyond 0.2. So the sizes are added exactly. A time
        that is then within rounding of a number that the `forms` compare it with, or of a round one, becomes that.
        """
        start = start_of(time)
        times = _exact_sums(np.append(start, self.sizes))[1:]
        slack = _ROUNDING * np.maximum(abs(times), abs(start))
        scales = 10.0 ** np.clip(_DIGITS - np.ceil(np.log10(slack / _ROUNDING + np.finfo(float).tiny)), 0, 22)
        for meant in (np.round(times * scales) / scales, *_compared_with(time, forms)):
            times = np.where(abs(meant - times) <= slack, meant, times)
        if len(bad := np.flatnonzero(~(np.diff(times, prepend=start) > 0))):
            which = f"the size of step {bad[0]}" if self.is_listed else "it"
            raise FemRomError(
                f"dt must be positive, and large enough to change the time {np.append(start, times)[bad[0]]:g}; "
                f"{which} is {self.sizes[bad[0]]:g}."
            )
        return times


def start_of(time: Any) -> float:
    """Check the argument `time`, and return the time before the first step."""
    if time is not None and not isinstance(time, fem.Constant):
        raise FemRomError(f"time must be the fem.Constant that stands for it in the forms, not {time!r:.60}.")
    return 0.0 if time is None else _real("time", time)


def _listed(dt: Any, steps: Any) -> StepSizes:
    if len(dt) != 2 or not isinstance(dt[0], fem.Constant) or dt[0].ufl_shape:
        raise FemRomError(
            "For steps of different sizes, pass dt=(constant, sizes), with the scalar fem.Constant from which the "
            f"forms read the size; not {dt!r:.60}."
        )
    _refuse_parameter(dt[0])
    sizes = numeric(dt[1], "The sizes in dt", real=True).astype(float)
    if sizes.ndim != 1 or not len(sizes) or not np.isfinite(sizes).all():
        raise FemRomError(f"The sizes in dt must be a list of finite numbers, one for each step; not {dt[1]!r:.60}.")
    if _checked_steps(len(sizes) if steps is None else steps) != len(sizes):
        raise FemRomError(f"dt lists {len(sizes):,} sizes, and steps is {steps:,}. For a list of times, take np.diff.")
    return StepSizes(sizes, dt[0], is_listed=True)


def _checked_steps(steps: Any) -> int:
    if (count := checked_count("steps", steps)) > MOST_STEPS:
        raise FemRomError(
            f"A history of {count:,} steps would need too much memory and time: the limit is {MOST_STEPS:,} steps. "
            "Take fewer steps."
        )
    memory.require(64.0 * count, f"A history of {count:,} steps", "Take fewer steps.")
    return count


def _refuse_parameter(given: Any) -> None:
    if isinstance(given, Parameter):
        raise FemRomError(
            "time and dt are the same for all parameters, and cannot be Parameters or Inputs. Scale the PDE instead."
        )


def _real(name: str, given: Any) -> float:
    _refuse_parameter(given)
    value = np.asarray(given.value if isinstance(given, fem.Constant) else given)
    if value.ndim or not isinstance(value.item(), numbers.Complex) or not np.isfinite(value) or value.imag:
        raise FemRomError(f"{name} must be a finite real number, or a fem.Constant of one; not {given!r:.60}.")
    return float(value.real)


def _exact_sums(terms: Array) -> Array:
    """Return the running sums, with the rounding of each addition added back (Knuth's two-sum)."""
    sums = np.cumsum(terms)
    before = np.append(0, sums[:-1])
    added = sums - before
    return sums + np.cumsum((before - (sums - added)) + (terms - added))


def _compared_with(time: fem.Constant | None, forms: Any) -> Iterable[float]:
    """Collect the values of the sides of conditions whose other side is the time, where those are plain numbers."""
    conditions = (c for part in ufl_parts(forms) for c in ufl.algorithms.extract_type(part, ufl.classes.Condition))
    values = set()
    for sides in (condition.ufl_operands for condition in conditions):
        sides = [side.ufl_operands[0] if isinstance(side, ufl.classes.Real) else side for side in sides]
        for side in sides if any(side is time for side in sides) else ():
            if isinstance(side, ufl.classes.ScalarValue):
                values.add(side.value().real)
            elif isinstance(side, fem.Constant) and side is not time and not isinstance(side, Parameter):
                values.add(side.value.item().real)
    return sorted(values)
