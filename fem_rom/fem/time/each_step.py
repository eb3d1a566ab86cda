"""The user's `each_step`, which is run once through the loop while all that it sets is recorded.

A record is right only if the function depends on the time alone. So the Parameters and the states hold NaN meanwhile,
which shows wherever they enter arithmetic. For comparisons, some steps are then repeated with other values in them.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.fem.script.parameter import overwritten
from fem_rom.fem.script.uses import Uses
from fem_rom.fem.time.recording import Recording
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together
from fem_rom.runtime.warn import warn

_FEWEST_TRIED, _TRIED_ENTRIES, _CALL = 8, 2e6, 2e3  # repeated steps; the entries that they may set; a call, in entries
_SAME = 1e-12  # the share by which each_step may miss a value that the loop sets itself
IN_THE_FORMS = "Have each_step set a Constant or a Function without it, and write the Parameter into the form."


@dataclass(frozen=True, eq=False)
class Forbidden:
    """An array that `each_step` may neither read nor set, as a Parameter's or a state's.

    Attributes:
        trials: Three different values for it.
        remedy: What to do if it is read.
    """

    name: str
    array: Array
    trials: Sequence[Any]
    remedy: str


@dataclass(frozen=True, eq=False)
class Scheduled:
    """An array that `each_step` may read but not change, with its (steps, ...) `values`: as the time, or the mesh."""

    name: str
    array: Array
    values: Array
    remedy: str


@dataclass(frozen=True, eq=False)
class _Call:
    """The call for one step, with the values that the recorded arrays have `before` it."""

    step: int
    time: float
    before: Sequence[Array]


class EachStep:
    """A runner of the user's function. Its methods are collective.

    Args:
        recordings: One for each array that the function may set, with its name for messages.
    """

    def __init__(
        self,
        function: Callable[[float], Any],
        recordings: Sequence[tuple[str, Recording]],
        forbidden: Sequence[Forbidden],
        scheduled: Sequence[Scheduled],
        comm: Any,
    ) -> None:
        self._function, self._forbidden, self._scheduled, self._comm = function, forbidden, scheduled, comm
        self._names, self._recordings = [name for name, _ in recordings], [recording for _, recording in recordings]
        self._present, self._poison = [item.array.copy() for item in forbidden], [np.nan] * len(forbidden)

    def record(self, times: Array, uses: Sequence[Uses], after_each: Callable[[], object]) -> None:
        """Run through the steps, and leave all arrays as they were.

        `uses` are those of the Parameters. They show a value that is read but reaches no array.
        """
        arrays = [item.array for items in (self._recordings, self._forbidden, self._scheduled) for item in items]
        size = sum(self._comm.allgather(sum(array.size for array in arrays)))
        count = int(min(len(times), max(_FEWEST_TRIED, _TRIED_ENTRIES / (size + _CALL))))
        tried, kept = set(np.linspace(0, len(times) - 1, count).round().tolist()), []
        with contextlib.ExitStack() as stack:
            for array in arrays:
                stack.enter_context(overwritten(array, array))
            stack.enter_context(_watching(uses, self._comm))
            for step, time in enumerate(times.tolist()):
                call = _Call(step, time, [recording.latest for recording in self._recordings])
                self._record_step(call)
                after_each()
                kept += [(call, [recording.latest for recording in self._recordings])] * (step in tried)
            is_repeatable = all(self._repeats(call, after) for call, after in kept)
        if not is_repeatable:
            warn(
                "each_step gives other values when it is called again with the same time, as a counter or a random "
                "number does. Its first run is recorded. But that it does not depend on a state or a Parameter could "
                "not be fully tested. Make it a function of the time alone."
            )

    def _record_step(self, call: _Call) -> None:
        if not self._agrees(outcome := self._outcome(call, self._poison), outcome):
            self._require_no_fault_of_its_own(call)
            raise self._blame(call, lambda other: self._agrees(other, other))
        flags = [not np.array_equal(item.array, item.latest) for item in self._recordings]
        for recording, is_new in zip(self._recordings, np.any(self._comm.allgather(flags), axis=0), strict=True):
            recording.add(bool(is_new))

    def _repeats(self, call: _Call, after: list[Array]) -> bool:
        """Tell whether a step can be repeated. Raise if it then changes with the values in a forbidden array."""
        trials = ([item.trials[i] for item in self._forbidden] for i in range(3))
        if all(self._agrees(self._outcome(call, values), after) for values in trials):
            return True
        if not self._agrees(self._outcome(call, self._poison), after):
            return False
        self._require_no_fault_of_its_own(call)
        usual = [recording.array.copy() for recording in self._recordings]
        raise self._blame(call, lambda other: self._agrees(other, usual))

    def _run(self, call: _Call, values: Sequence[Any]) -> None:
        """Call the function for a step, with these values in the forbidden arrays."""
        for recording, before in zip(self._recordings, call.before, strict=True):
            recording.array[...] = before
        for item, value in zip(self._forbidden, values, strict=True):
            item.array[...] = value
        for own in self._scheduled:
            own.array[...] = own.values[call.step]
        with np.errstate(all="ignore"):
            self._function(call.time)

    def _outcome(self, call: _Call, values: Sequence[Any]) -> list[Array] | None:
        """Return the recorded arrays after a call; or None if it fails, or changes what it may not."""
        try:
            self._run(call, values)
        except Exception:
            return None
        return None if self._changed(call, values) else [recording.array for recording in self._recordings]

    def _changed(self, call: _Call, values: Sequence[Any]) -> str:
        """Word the error for an array that the last call has changed and may not, if there is one."""
        for item, value in zip(self._forbidden, values, strict=True):
            if not ((item.array == value) | (np.isnan(item.array) & np.isnan(value))).all():
                return f"each_step sets {item.name}. It may set data alone: states belong in updates."
        for own in self._scheduled:
            wanted = own.values[call.step]
            if not abs(own.array - wanted).max(initial=0) <= _SAME * abs(wanted).max(initial=0):
                return f"each_step changes {own.name}, at the time {call.time:g}. {own.remedy}"
        return ""

    def _agrees(self, first: list[Array] | None, second: list[Array] | None) -> bool:
        """Tell whether two outcomes are the same on all ranks. One that failed, or is not finite, agrees with none."""
        is_same = first is not None and second is not None and all(map(np.array_equal, first, second))
        return all(self._comm.allgather(is_same and all(np.isfinite(array).all() for array in first or ())))

    def _require_no_fault_of_its_own(self, call: _Call) -> None:
        """Make a call with the script's own values in all arrays, and raise whatever is wrong with it."""
        with together(self._comm):
            self._run(call, self._present)
            if changed := self._changed(call, self._present):
                raise FemRomError(changed)
            for name, recording in zip(self._names, self._recordings, strict=True):
                if not np.isfinite(recording.array).all():
                    raise FemRomError(f"each_step puts NaN or an infinity into {name}, at the time {call.time:g}.")

    def _blame(self, call: _Call, is_sound: Callable[[list[Array] | None], bool]) -> FemRomError:
        """Vary one forbidden array at a time, and make the error for the first that spoils the outcome."""
        for i, item in enumerate(self._forbidden):
            for value in (*item.trials, np.nan):
                values = [*self._present[:i], value, *self._present[i + 1 :]]
                if not is_sound(self._outcome(call, values)):
                    changed = max(self._comm.allgather(self._changed(call, values)))
                    return FemRomError(changed or _reading(item.name, item.remedy))
        return FemRomError(_reading(" or ".join(item.name for item in self._forbidden), ""))


def _reading(name: str, remedy: str) -> str:
    return f"each_step reads {name}, and a model cannot follow that there. {remedy}".strip()


@contextlib.contextmanager
def _watching(all_uses: Sequence[Uses], comm: Any) -> Iterator[None]:
    """Raise at the end of a context if the script has kept a Parameter's value that it read within it."""
    earlier = [uses.numbers for uses in all_uses]
    for uses in all_uses:
        uses.numbers = {}
    try:
        yield
        with together(comm):
            for uses in all_uses:
                if line := next((line for line in uses.numbers if line.keeps_the_number()), None):
                    raise FemRomError(_reading(f"the Parameter '{uses.name}' at {line}", IN_THE_FORMS))
    finally:
        for uses, numbers in zip(all_uses, earlier, strict=True):
            uses.numbers = numbers
