"""The signals that users give for a model's inputs, checked and put in one table."""

import difflib
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.timeline import Schedule, TimeSteps
from fem_rom.parameters.box import Box
from fem_rom.parameters.checks import holds_ufl, numeric
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm

_ROUNDING = 1e-15  # arithmetic on the bounds may land this far beyond them


def by_name(inputs: Box, given: Any, what: str = "inputs", defaults: dict[str, Any] | None = None) -> list[Any]:
    """Return what a user's mapping has for each input, in order. One that it lacks must be among the `defaults`."""
    if not (given is None or hasattr(given, "keys")):
        raise FemRomError(f"{what} must map each input's name to its value, as a dict does; not {given!r:.60}.")
    # A data frame has keys, and an Input stands for its name.
    named = {getattr(key, "name", key): given[key] for key in (() if given is None else given.keys())}
    for name in (name for name in named if name not in inputs.names):
        if not inputs.names:
            raise FemRomError(f"Unknown input {name!r}: there is none. State it as a fem_rom.Input in the forms.")
        close = difflib.get_close_matches(str(name), inputs.names, 1)
        hint = f" Is {close[0]!r} meant?" if close else ""
        raise FemRomError(f"Unknown input {name!r} in {what}. The inputs are {', '.join(inputs.names)}.{hint}")
    named = (defaults or {}) | named
    if missing := [name for name in inputs.names if name not in named]:
        raise FemRomError(f"{what} is missing the input {', '.join(map(repr, missing))}: each input needs a value.")
    return [named[name] for name in inputs.names]


def checked_values(inputs: Box, given: Any, what: str = "inputs", defaults: dict[str, Any] | None = None) -> Array:
    """Check a mapping with one number for each input, and return the numbers in order."""
    values = np.empty(len(inputs))
    for i, (name, item) in enumerate(zip(inputs.names, by_name(inputs, given, what, defaults), strict=True)):
        value = numeric(item, f"The input {name!r}", real=True)
        if value.size != 1:
            raise FemRomError(f"In {what}, the input {name!r} must be one number here; it has shape {value.shape}.")
        values[i] = _within(name, inputs.ranges[name], value.reshape(1), lambda _: "")[0]
    return values


def run_with(schedule: Schedule, given: Any, first: int = 0) -> TimeSteps:
    """Check a signal for each input, and return the timeline of their run, from the step numbered `first`.

    A signal is an array, a number or a function of the time. Without an array, the run has the schedule's length.
    """
    inputs = schedule.inputs
    signals = {
        name: item if callable(item) and not holds_ufl(item) else numeric(item, f"The input {name!r}", real=True)
        for name, item in zip(inputs.names, by_name(inputs, given), strict=True)
    }
    count = _common_length(signals) or len(schedule.times)
    require_data_for(schedule, first + count)
    times, table = schedule.times_of(first, count), np.empty((count, len(inputs)))
    for column, (name, item) in zip(table.T, signals.items(), strict=True):
        values = _sampled(name, item, times) if callable(item) else np.broadcast_to(item, count)
        column[:] = _within(name, inputs.ranges[name], values, lambda k: f" in step {k}, at time {times[k]:g},")
    return TimeSteps(schedule, times, table)


def require_data_for(schedule: Schedule, steps: int) -> None:
    """Raise if a run ends after more steps than the loop has data for."""
    if schedule.has_tables and steps > len(schedule.times):
        raise FemRomError(
            f"This run would end after {steps:,} steps, and the loop has data for {len(schedule.times):,} only: what "
            "each_step sets, the sizes in dt, and Python coefficients in the time are known no further. State the "
            "problem with more steps, or make those data Inputs."
        )


def require_same_on_all_ranks(comm: Comm, timeline: TimeSteps) -> None:
    """Check the signals of a collective call."""
    signals = np.asarray(timeline.signals)
    if comm.size > 1 and not all(comm.allgather(np.array_equal(comm.bcast(signals), signals))):
        raise FemRomError("This call is collective, and the ranks passed different signals.")


def _common_length(signals: dict[str, Any]) -> int | None:
    """Return the length of those signals that are arrays, if there are any."""
    shapes = {name: item.shape for name, item in signals.items() if not callable(item) and item.ndim}
    for name, shape in shapes.items():
        if len(shape) > 1 or not shape[0]:
            fault = f"has shape {shape}" if len(shape) > 1 else "is empty"
            raise FemRomError(f"The signal of the input {name!r} needs one value for each step, and {fault}.")
    if len(set(shapes.values())) > 1:
        lengths = ", ".join(f"{name!r} has {shape[0]:,}" for name, shape in shapes.items())
        raise FemRomError(f"The signals must have the same length, with one value for each step: {lengths}.")
    return next((shape[0] for shape in shapes.values()), None)


def _sampled(name: str, function: Callable[[float], Any], times: Array) -> Array:
    """Call a signal's function with the time of each step."""
    values = numeric([function(time) for time in times.tolist()], f"The values of the input {name!r}", real=True)
    if values.size != len(times):
        raise FemRomError(f"The function for the input {name!r} must give one number for each time.")
    return values.ravel()


def outside(values: Array, bounds: tuple[float, float]) -> Array:
    """Flag the values that are beyond an input's range by more than rounding. NaN is not."""
    (lower, upper), slack = bounds, _ROUNDING * max(map(abs, bounds))
    return (values < lower - slack) | (values > upper + slack)


def _within(name: str, bounds: tuple[float, float], values: Array, where: Callable[[int], str]) -> Array:
    """Check that all values of an input are in its range. `where` gives the words for the place of one."""
    lower, upper = bounds
    if len(bad := np.flatnonzero(outside(values, bounds) | np.isnan(values))):
        value = values[bad[0]]
        if not np.isfinite(value):
            shown = "NaN" if np.isnan(value) else value
            raise FemRomError(f"The input {name!r} is {shown}{where(bad[0]) or ','} which is not finite.")
        raise FemRomError(
            f"The input {name!r} = {value}{where(bad[0])} is outside its range [{lower:g}, {upper:g}]. Clip the "
            "signal, or build the model for a wider range."
        )
    return np.clip(values, lower, upper)
