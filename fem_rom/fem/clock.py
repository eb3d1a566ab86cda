"""The time of a loop, as one more Parameter."""

import contextlib
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.parameter import Parameter
from fem_rom.parameters.checks import checked_count
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array


def step_times(time: Any, dt: Any, steps: Any) -> Array:
    """Those of `TransientProblem`'s arguments. They are added up as in a loop, so that conditions switch alike."""
    if isinstance(time, Parameter) or isinstance(dt, Parameter):
        raise FemRomError(
            "time and dt are the same for all parameters, and cannot be Parameters. Scale the PDE instead."
        )
    if time is not None and not isinstance(time, fem.Constant):
        raise FemRomError(f"time must be the fem.Constant that stands for it in the forms, not {time!r:.60}.")
    start, size, count = 0.0 if time is None else _real("time", time), _real("dt", dt), checked_count("steps", steps)
    memory.require(64.0 * count, f"A history of {count:,} steps", "Take fewer steps.")
    times = np.cumsum(np.append(start, np.full(count + 1, size)))
    if not (np.diff(times) > 0).all():
        raise FemRomError(f"dt must be positive, and large enough to change the time {start:g}; it is {size:g}.")
    return times[1:]


def _real(name: str, given: Any) -> float:
    value = np.asarray(given.value if isinstance(given, fem.Constant) else given)
    if value.ndim or not isinstance(value.item(), numbers.Complex) or not np.isfinite(value) or value.imag:
        raise FemRomError(f"{name} must be a finite real number, or a fem.Constant of one; not {given!r:.60}.")
    return float(value.real)


def holds(item: Any, *terminals: Any) -> bool:
    """Whether a form or an expression, or any of some nested lists of them, has one of those functions or constants."""
    if isinstance(item, list | tuple):
        return any(holds(part, *terminals) for part in item)
    if not isinstance(item, ufl.Form | ufl.classes.Expr):
        return False
    found = ufl.algorithms.extract_type(item, (ufl.classes.Constant, ufl.classes.Coefficient))
    return any(own is terminal for own in found for terminal in terminals)


class Clock:
    """A `parameter` that takes the place of the user's constant `time`, if there is one.

    Args:
        times: Those of the steps, and of one more.
    """

    def __init__(self, time: fem.Constant | None, times: Array, msh: Any, taken: tuple[str, ...]) -> None:
        name = "time"
        while name in taken:
            name += "_"
        self.time, self.times = time, times[:-1]
        self.parameter = Parameter(msh, name, times[0], max(times[1], times[-2]))

    def within(self, item: Any) -> Any:
        """A form or an expression in the parameter. Anything else stays as it is."""
        return ufl.replace(item, {self.time: self.parameter}) if holds(item, self.time) else item

    def is_value_of(self, bc: fem.DirichletBC) -> bool:
        # DOLFINx keeps only the wrapped constant.
        return self.time is not None and bc.g is self.time._cpp_object  # noqa: SLF001

    @contextlib.contextmanager
    def at_one(self) -> Iterator[None]:
        """Within it the user's constant is 1, so that a condition whose value it is gives ones."""
        if self.time is None:
            yield
            return
        earlier, self.time.value = self.time.value.copy(), 1
        try:
            yield
        finally:
            self.time.value = earlier
