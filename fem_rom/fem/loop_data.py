"""The data that a time loop sets in each step, by `each_step` or as the step's size, as tables in the time."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.script.parameter import array_of, overwritten, parameters_on
from fem_rom.fem.script.varying import ModalData, shares_memory
from fem_rom.fem.spaces.blocks import size_with_ghosts
from fem_rom.fem.time.clock import Clock
from fem_rom.fem.time.each_step import IN_THE_FORMS, EachStep, Forbidden, Scheduled
from fem_rom.fem.time.recording import Recording
from fem_rom.fem.time.steps import StepSizes
from fem_rom.fem.validation.data import UNLIKELY_STATES, DataItem
from fem_rom.parameters.callables import is_python_function, named_points, outcome
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together
from fem_rom.runtime.warn import warn


def step_size_data(steps: StepSizes, data: Sequence[DataItem], clock: Clock) -> list[ModalData]:
    """Have the clock follow the user's constant for the step's size, if its sizes are listed."""
    if steps.constant is None or not steps.is_listed:
        return []
    if not any(datum.item is steps.constant or is_python_function(datum.item) for datum in data):
        warn("No form or update holds the constant in dt, so the sizes change the times alone. Write it for the step.")
    clock.follow(steps.constant, table := clock.table(steps.sizes[:, None]))
    return [ModalData(steps.constant.value, table.entries(), np.ones(1))]


def recorded_data(
    each_step: Callable[[float], Any],
    data: Sequence[DataItem],
    unreadable: Mapping[fem.Function, str],
    steps: StepSizes,
    clock: Clock,
    setting: Setting,
) -> list[ModalData]:
    """Run `each_step`, and return the data that it sets. The clock follows the constants among them. Collective.

    Args:
        unreadable: The functions that depend on the parameters, each with its name for messages.
    """
    comm, scheduled = setting.blocks.comm, list(_scheduled(steps, clock, setting))
    parameters = parameters_on([V.ufl_domain() for V in setting.blocks.spaces], comm)
    parameters = list({p.count(): p for p in (*setting.parameters, *parameters) if p is not clock.parameter}.values())
    forbidden = [
        Forbidden(f"the Parameter '{p.name}'", array_of(p), (p.lower, p.upper, (p.lower + p.upper) / 2), IN_THE_FORMS)
        for p in parameters
    ]
    for i, (function, name) in enumerate(unreadable.items()):  # unlike each other, so that a copy shows
        trials = [size * np.linspace(1 + i, 2 + i, len(function.x.array)) for size in UNLIKELY_STATES[:3]]
        forbidden.append(
            Forbidden(name, function.x.array, trials, "Write that dependence into the forms, or into updates.")
        )
    groups = _by_array(data, [item.array for items in (scheduled, forbidden) for item in items], comm)
    recordings = [_recording(group, setting) for group in groups]
    named = [(group[0].where_and_what, recording) for group, recording in zip(groups, recordings, strict=True)]
    check = _python_coefficients_check(data, recordings, scheduled, clock, comm)
    EachStep(each_step, named, forbidden, scheduled, comm).record(clock.times, [p.uses for p in parameters], check)
    changed = [(group, item) for group, item in zip(groups, recordings, strict=True) if item.has_changed]
    if not changed:
        warn(
            "each_step changes nothing that the problem reads. It must set the value of a Constant, or fill a "
            "Function, that stands in the forms or in bcs. A new object under an old name is not seen."
        )
    return [_modal(group, recording, clock, comm) for group, recording in changed]


def _scheduled(steps: StepSizes, clock: Clock, setting: Setting) -> Iterator[Scheduled]:
    if clock.time is not None:
        yield Scheduled("time", clock.time.value, clock.times, "The loop sets that itself, before it calls each_step.")
    if steps.constant is not None:
        yield Scheduled("dt", steps.constant.value, steps.sizes, "Pass the sizes as dt=(constant, sizes).")
    for msh, nodes in setting.nodes:
        still = np.broadcast_to(nodes, (len(clock.times), *nodes.shape))
        yield Scheduled("the mesh", msh.geometry.x, still, "A mesh may move only with Parameters, by displacement.")


def _by_array(data: Sequence[DataItem], others: Sequence[Array], comm: Any) -> list[list[DataItem]]:
    """Group the data that are views of one array, the longest first, and leave out views of the `others`."""
    holding = [datum for datum in data if not is_python_function(datum.item)]
    lengths = np.sum(comm.allgather([datum.values.size for datum in holding]), axis=0)
    groups: list[list[DataItem]] = []
    for datum in (holding[i] for i in np.argsort(-lengths, kind="stable")):
        if any(shares_memory(datum.values, other, comm) for other in others):
            continue
        if (group := next((g for g in groups if shares_memory(datum.values, g[0].values, comm)), None)) is None:
            groups.append(group := [])
        group.append(datum)
    return groups


def _recording(group: Sequence[DataItem], setting: Setting) -> Recording:
    """Start the record of an array. Of a function that only conditions read, it takes their entries alone."""
    array, entries, blocks = group[0].values, None, setting.blocks
    if group[0].array is not None and all(isinstance(datum.item, fem.DirichletBC) for datum in group):
        numbers = np.zeros((len(group), max(map(size_with_ghosts, blocks.spaces))), SCALAR)
        with overwritten(array, 1 + np.arange(len(array))):
            for row, datum in zip(numbers, group, strict=True):
                datum.item.set(row)
        entries = np.unique(numbers[numbers != 0].real).astype(int) - 1
    return Recording(array, entries, group[0].array is None, blocks.comm)


def _python_coefficients_check(
    data: Sequence[DataItem], recordings: Sequence[Recording], scheduled: Sequence[Scheduled], clock: Clock, comm: Any
) -> Callable[[], None]:
    """Return a function that raises if a Python coefficient has changed by anything but the constants, which it may."""
    functions, points = [datum for datum in data if is_python_function(datum.item)], named_points(clock.box, 2)
    arrays = [item.array for item in recordings if item.is_shared] + [s.array for s in scheduled if not s.array.ndim]
    first = [array.copy() for array in arrays]
    usual = [[outcome(datum.item, point) for point in points] for datum in functions]

    def check() -> None:
        with together(comm), contextlib.ExitStack() as stack:
            for array, values in zip(arrays, first, strict=True):
                stack.enter_context(overwritten(array, values))
            for datum, own in zip(functions, usual, strict=True):
                if [outcome(datum.item, point) for point in points] != own:
                    raise FemRomError(
                        f"A Python coefficient of {datum.where} reads something that each_step changes, and that is "
                        "no Constant of the forms. Have each_step set a fem.Constant, and make that the coefficient."
                    )

    return check if functions else lambda: None


def _modal(group: Sequence[DataItem], recording: Recording, clock: Clock, comm: Any) -> ModalData:
    values, modes = recording.factors()
    if recording.is_shared and not all(np.array_equal(values, other) for other in comm.allgather(values)):
        raise FemRomError(f"each_step gives {group[0].where_and_what} different values on different ranks.")
    table = clock.table(values)
    for constant in {id(datum.item): datum.item for datum in group if isinstance(datum.item, fem.Constant)}.values():
        clock.follow(constant, table)
    return ModalData(recording.array, table.entries(), modes)
