"""The value of a logged signal in each of a model's steps.

Between its rows a signal is a straight line, or keeps the earlier value if it is held. A step takes the mean of that
curve, so that a short pulse keeps its integral. Where the rows of a line are a step or more apart, the step takes the
value at its end, as it does of a function in Python; so rows at the steps' own times are taken as they are.

`edges` are the time before the first step, and then the end of each step.
"""

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.systems.timeline import Schedule
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array

TYPED = 0.01
"""The share of a step by which a rounded time may miss the step's end."""

_FINER = 0.9  # rows are closer than a step below this share of it, and not by a clock's jitter


def edges_until(schedule: Schedule, end: float, path: str) -> Array:
    """Return the edges of all whole steps up to the time `end`, at which the log at `path` ends."""
    last, beyond = schedule.times_of(len(schedule.times) - 1, 2)
    count = len(schedule.times) + max(0.0, (end - last) // (beyond - last) + 1)
    what = f"The run of {path}, with {count:,.0f} steps of {beyond - last:g},"
    memory.require(8.0 * count * (8 + 3 * schedule.input_count), what, "Check the unit of its times, or split it.")
    edges = np.append(schedule.origin, schedule.times_of(0, int(count)))
    if not (whole := np.count_nonzero(edges[1:] - TYPED * np.diff(edges) <= end)):
        raise FemRomError(
            f"{path} covers a time of {end - edges[0]:g}, which is less than the model's first step of "
            f"{edges[1] - edges[0]:g}. Check the unit of its times."
        )
    return edges[: whole + 1]


def snapped(times: Array, edges: Array) -> Array:
    """Return rising times as the edges that they stand for, if all differ from those only by rounding."""
    positions = np.interp(times, edges, np.arange(len(edges)), np.nan, np.nan)
    positions[abs(times - edges[0]) <= TYPED * (edges[1] - edges[0])] = 0
    positions[abs(times - edges[-1]) <= TYPED * (edges[-1] - edges[-2])] = len(edges) - 1
    inside = ~np.isnan(positions)
    nearest, result = positions[inside].round().astype(int), times.copy()
    if (abs(positions[inside] - nearest) <= TYPED).all() and np.diff(nearest).all():
        result[inside] = edges[nearest]
    return result


def _last_values(times: Array, values: Array, at: Array) -> Array:
    """Return the value of the last row that is not after each of the times `at`, or else that of the first row."""
    return values[np.maximum(np.searchsorted(times, at, "right") - 1, 0)]


def signal(times: Array, values: Array, edges: Array, is_held: bool) -> tuple[Array, float, str]:
    """Return a column's value in each step, its value before the first, and how they were found. NaN is bridged."""
    are_steps = np.array_equal(times, edges[1:]) or (not is_held and np.array_equal(times, edges))
    known = times[~np.isnan(values)], values[~np.isnan(values)]
    at_edges = _last_values(*known, edges) if is_held else np.interp(edges, *known)
    if are_steps:
        return at_edges[1:], at_edges[0], "not resampled; a row is the value during the step that ends at its time"
    result, is_finer = _resampled(*known, edges, is_held)
    return result, at_edges[0], _in_words(is_finer, is_held)


def _resampled(times: Array, values: Array, edges: Array, is_held: bool) -> tuple[Array, Array]:
    """Return a signal's value in each step, and flags for the steps in which its rows are closer than a step."""
    cuts = np.union1d(edges, times[(times > edges[0]) & (times < edges[-1])])
    middles, widths, firsts = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts), np.searchsorted(cuts, edges[:-1])
    pieces = _last_values(times, values, middles) if is_held else np.interp(middles, times, values)
    sizes, counts = np.diff(edges), np.diff(firsts, append=len(middles))
    # Summing the departures from a step's first piece keeps a constant exact.
    departures = (pieces - pieces[firsts].repeat(counts)) * widths
    means = pieces[firsts] + np.add.reduceat(departures, firsts) / sizes
    spacings = np.diff(times, prepend=-np.inf, append=np.inf)[np.searchsorted(times, middles)]
    is_fine = spacings < _FINER * sizes.repeat(counts)
    is_finer = np.add.reduceat(is_fine * widths, firsts) > 1e-9 * sizes
    result = means if is_held else np.where(is_finer, means, np.interp(edges[1:], times, values))
    return np.clip(result, values.min(), values.max()), is_finer


def _in_words(is_finer: Array, is_held: bool) -> str:
    """Say how `_resampled` has treated a signal."""
    if is_held:
        return "each value is held until the next row, and a step takes the mean"
    if is_finer.all():
        return "the mean over each step of the line through the rows, which are closer than a step"
    rest = "interpolated linearly at each step's end (--between hold keeps a value until the next row)"
    count = np.count_nonzero(is_finer)
    return f"the mean over the step in {count:,} step(s) whose rows are closer; elsewhere {rest}" if count else rest
