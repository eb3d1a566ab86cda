"""The time of a loop as one more Parameter, and the constants that the loop sets as tables in that time."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.fem.script.parameter import Parameter, Signal, overwritten, ufl_parts
from fem_rom.parameters.box import Box
from fem_rom.parameters.callables import is_python_function, named_points, outcome
from fem_rom.parameters.joint import StepTable
from fem_rom.runtime.arrays import Array

_TRIED_POINTS, _TRIED_TIMES = 3, 5000  # at which a Python function is asked whether it reads the time


def holds(item: Any, *terminals: Any) -> bool:
    """Tell whether a form, an expression or nested lists of them have one of the given functions or constants."""
    kinds = ufl.classes.Constant, ufl.classes.Coefficient
    present = [candidate for part in ufl_parts(item) for candidate in ufl.algorithms.extract_type(part, kinds)]
    return any(candidate is terminal for candidate in present for terminal in terminals)


class Clock:
    """A `parameter` that takes the place of the user's constant `time`, if there is one.

    Args:
        times: Those of the steps.
        box: That of the problem's own parameters.

    Attributes:
        box: The same with the time as a last axis.
        signals: What takes the place of the other constants that the loop sets.
    """

    def __init__(self, time: fem.Constant | None, times: Array, last_size: float, msh: Any, box: Box) -> None:
        name = "time"
        while name in box.names:
            name += "_"
        self.time, self.times = time, times
        self.parameter = Parameter(msh, name, times[0], times[-1] if len(times) > 1 else times[0] + last_size)
        self.box = Box({**box.ranges, name: (self.parameter.lower, self.parameter.upper)})
        self.signals: list[Signal] = []
        self._stand_ins: dict[fem.Constant, Any] = {} if time is None else {time: self.parameter}
        self._tables: list[tuple[Array, StepTable]] = []

    def table(self, values: Array) -> StepTable:
        """Make coefficients of the columns of (steps, count) values."""
        return StepTable(self.parameter.name, self.times, values)

    def follow(self, constant: fem.Constant, table: StepTable) -> None:
        """Have a constant take each row of a table in turn, in all that is restated from now on."""
        signals = [Signal(constant.ufl_domain(), str(constant), entry) for entry in table.entries()]
        numbers = np.arange(len(signals)).reshape(constant.ufl_shape).tolist()
        self._stand_ins[constant] = _tensor_of(signals, numbers)
        self._tables.append((constant.value, table))
        self.signals += signals

    def within(self, item: Any) -> Any:
        """Restate a form, an expression or a Python function in the time Parameter. Anything else stays as it is."""
        if not self.is_read_by(item):
            return item
        if not is_python_function(item):
            return ufl.replace(item, self._stand_ins)

        @functools.wraps(item, updated=())
        def at_its_time(mu: Mapping[str, float]) -> Any:
            with self._showing(mu[self.parameter.name]):
                return complex(item(mu))  # it may be a view of a constant

        return at_its_time

    @contextlib.contextmanager
    def _showing(self, time: float) -> Iterator[None]:
        """Give the user's constants their values at a time, within a context."""
        with contextlib.ExitStack() as stack:
            if self.time is not None:
                stack.enter_context(overwritten(self.time.value, time))
            for array, table in self._tables:
                stack.enter_context(overwritten(array, table(np.array([[time]])).reshape(array.shape)))
            yield

    def is_read_by(self, item: Any) -> bool:
        """Tell whether a form or an expression holds a constant that changes, or a Python function changes with one."""
        if not self._stand_ins or not is_python_function(item):
            return holds(item, *self._stand_ins)
        on_features = (table.features()[:, 0] for _, table in self._tables)
        tried = np.concatenate([*on_features, self.times[:: 1 + len(self.times) // _TRIED_TIMES]])
        points = named_points(self.box, _TRIED_POINTS)
        usual = [outcome(item, point) for point in points]
        for time in tried:
            with self._showing(time):
                if [outcome(item, point) for point in points] != usual:
                    return True
        return False

    def is_value_of(self, bc: fem.DirichletBC) -> bool:
        # DOLFINx keeps only the wrapped constant.
        return self.time is not None and bc.g is self.time._cpp_object  # noqa: SLF001

    def at_one(self) -> contextlib.AbstractContextManager[None]:
        """Set the user's constant to 1 within a context, so that a condition with that value gives ones."""
        return contextlib.nullcontext() if self.time is None else overwritten(self.time.value, 1)


def _tensor_of(scalars: Sequence[Any], numbers: Any) -> Any:
    """Arrange UFL scalars as nested lists of their `numbers` say."""
    return (
        ufl.as_tensor([_tensor_of(scalars, row) for row in numbers]) if isinstance(numbers, list) else scalars[numbers]
    )
