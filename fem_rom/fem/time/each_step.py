"""The user's `each_step`, which is run once through the loop while all that it sets is recorded.

A record is right only if the function depends on the time alone. So the Parameters and the states hold NaN meanwhile,
which shows wherever they enter arithmetic. For comparisons, some steps are repeated with other values in them.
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
        self._present = [item.array.copy() for item in forbidden]
        self._step, self._time = 0, 0.0

    def record(self, times: Array, uses: Sequence[Uses], after_each: Callable[[], object]) -> None:
        """Run through the steps, and leave all arrays as they were.

        `uses` are those of the Parameters. They show a value that is read but reaches no array.
        """
        arrays = [item.array for items in (self._recordings, self._forbidden, self._scheduled) for item in items]
        size = sum(self._comm.allgather(sum(array.size for array in arrays)))
        count = int(min(len(times), max(_FEWEST_TRIED, _TRIED_ENTRIES / (size + _CALL))))
        tried = set(np.linspace(0, len(times) - 1, count).round().tolist())
        with contextlib.ExitStack() as stack:
            for array in arrays:
                stack.enter_context(overwritten(array, array))
            stack.enter_context(_watching(uses, self._comm))
            for self._step, self._time in enumerate(times.tolist()):
                self._take_step(self._step in tried)
                after_each()

    def _take_step(self, is_tried: bool) -> None:
        trials = [self._outcome([item.trials[i] for item in self._forbidden]) for i in range(3 * is_tried)]
        outcome = self._outcome([np.nan] * len(self._forbidden), restore=is_tried)
        if self._differ(outcome, outcome) or any(self._differ(outcome, other) for other in trials):
            raise self._fault()
        assert outcome is not None
        flags = [not np.array_equal(item.array, item.latest) for item in self._recordings]
        for recording, is_new in zip(self._recordings, np.any(self._comm.allgather(flags), axis=0), strict=True):
            recording.add(bool(is_new))

    def _call(self, values: Sequence[Any], restore: bool = True) -> None:
        """Call the function for the present step, with these values in the forbidden arrays."""
        for recording in self._recordings if restore else ():
            recording.array[...] = recording.latest
        for item, value in zip(self._forbidden, values, strict=True):
            item.array[...] = value
        for own in self._scheduled:
            own.array[...] = own.values[self._step]
        with np.errstate(all="ignore"):
            self._function(self._time)

    def _outcome(self, values: Sequence[Any], restore: bool = True) -> list[Array] | None:
        """Return what a call leaves in the recorded arrays; or None if it fails, or changes what it may not."""
        try:
            self._call(values, restore)
        except Exception:
            return None
        return None if self._changed(values) else [recording.array.copy() for recording in self._recordings]

    def _changed(self, values: Sequence[Any]) -> str:
        """Word the error for an array that the last call has changed and may not, if there is one."""
        for item, value in zip(self._forbidden, values, strict=True):
            if not ((item.array == value) | (np.isnan(item.array) & np.isnan(value))).all():
                return f"each_step sets {item.name}. It may set data alone: states belong in updates."
        for own in self._scheduled:
            wanted = own.values[self._step]
            if not abs(own.array - wanted).max(initial=0) <= _SAME * abs(wanted).max(initial=0):
                return f"each_step changes {own.name}, at the time {self._time:g}. {own.remedy}"
        return ""

    def _differ(self, first: list[Array] | None, second: list[Array] | None) -> bool:
        """Tell whether two outcomes differ on any rank. One that failed, or is not finite, differs even from itself."""
        is_same = first is not None and second is not None and all(map(np.array_equal, first, second))
        return not all(self._comm.allgather(is_same and all(np.isfinite(array).all() for array in first or ())))

    def _fault(self) -> FemRomError:
        """Find out why the present step depends on more than its time. An error of the function's own is raised."""
        with together(self._comm):
            self._call(self._present)
            if changed := self._changed(self._present):
                raise FemRomError(changed)
            for name, recording in zip(self._names, self._recordings, strict=True):
                if not np.isfinite(recording.array).all():
                    raise FemRomError(f"each_step puts NaN or an infinity into {name}, at the time {self._time:g}.")
        usual = [recording.array.copy() for recording in self._recordings]
        if self._differ(usual, self._outcome(self._present)):
            return FemRomError(
                f"each_step gives other values when it is called again with the time {self._time:g}. It must be a "
                "function of the time: look a table up by that, and draw random numbers beforehand."
            )
        for i, item in enumerate(self._forbidden):
            for value in (*item.trials, np.nan):
                values = [*self._present[:i], value, *self._present[i + 1 :]]
                if self._differ(usual, self._outcome(values)):
                    changed = max(self._comm.allgather(self._changed(values)))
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
