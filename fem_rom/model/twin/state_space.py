"""A model at one point of its box as a linear system: exactly, or linearized about a steady state."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError, SingularError
from fem_rom.model.data import ModelData
from fem_rom.model.sensors import Sensors
from fem_rom.model.systems.loop import LoopSystem
from fem_rom.model.twin.linear_system import AffineStateSpace
from fem_rom.model.twin.linearization import holds, input_axes, is_affine, linearized_output
from fem_rom.model.twin.runs import first_state, loop_at, warn_if_unsettled
from fem_rom.model.twin.signals import checked_values
from fem_rom.runtime.arrays import Array, in_rows

_ROUNDED = 1e-13  # a constant that is this small beside the terms of which it is the difference is zero


def state_space_of(
    data: ModelData, point: Array, outputs: Any, sensors: Sensors | None, inputs: Any, start: Any
) -> AffineStateSpace:
    """Check the arguments of `Model.state_space`, and return the system."""
    system, names = loop_at(data, point, "state_space"), _checked_names(data, outputs, sensors)
    schedule, axes, count = system.scheme.timeline.schedule, input_axes(system), system.scheme.states * system.rank
    timed = [f"the output {name!r} holds" for name in names if holds(data.outputs[name], {schedule.box.names[-1]})]
    if system.scheme.is_timed or timed or schedule.step_size is None:
        raise FemRomError(
            f"A state space is the same in every step, and {timed[0] if timed else 'this loop holds'} the time, or "
            "data or step sizes that change with it. Make what changes a fem_rom.Input, or use model.simulator."
        )
    about, is_exact = _operating_point(data, system, names, inputs)
    frame, support = np.concatenate([point, about, schedule.times[:1]]), data.coordinates.support(point)
    if not system.scheme.is_linear:
        warn_if_unsettled(schedule)
    states = np.zeros(count) if is_exact else system.steady_states(frame).ravel()
    step = system.linear_step(frame, states, axes)
    if not np.isfinite(step.after_slopes).all():
        raise SingularError(f"The model's matrix is singular at {data.box.describe(point)}.")
    pairs: list[tuple[Any, Array]] = [
        linearized_output(step, data.outputs[name], support, len(data.basis), axes) for name in names
    ]
    pairs += [(step.y @ row, step.y_slopes @ row) for row in _sensor_rows(sensors, support)]
    values, slopes = (np.array(part) for part in zip(*pairs, strict=True))
    (A, B), (C, D) = ((part[:, :count], part[:, count:][:, axes]) for part in (step.after_slopes.T, slopes))
    f, d = _constant(step.after, A, states, B, about), _constant(values, C, states, D, about)
    x0 = first_state(system, point, start).states.ravel()
    return AffineStateSpace(A, B, C, D, f, d, x0, schedule.step_size).real_if_possible()


def _sensor_rows(sensors: Sensors | None, support: slice) -> Iterable[Array]:
    """Return the factors on the step's coordinates that give each component of each sensor's reading."""
    if sensors is None:
        return ()
    if sensors.matrix is None:
        raise FemRomError(
            f"A state space reads at points only a field of the solution, which {sensors.names[0]!r} is not, or not on "
            "a fixed mesh. State what is wanted of it as an output."
        )
    return in_rows(sensors.matrix)[:, support]


def _constant(value: Array, on_states: Array, states: Array, on_inputs: Array, inputs: Array) -> Array:
    """Return the constant term of an affine function, from its value for some states and inputs."""
    rest = value - on_states @ states - on_inputs @ inputs
    sizes = abs(value) + abs(on_states) @ abs(states) + abs(on_inputs) @ abs(inputs)
    return rest * (np.linalg.norm(rest) > _ROUNDED * np.linalg.norm(sizes))


def _checked_names(data: ModelData, outputs: Any, sensors: Sensors | None) -> list[str]:
    if not isinstance(outputs, str | list | tuple | None):
        raise FemRomError(f"outputs must be a list of the names of outputs, not {outputs!r:.60}.")
    names = list(data.outputs if outputs is None else [outputs] if isinstance(outputs, str) else outputs)
    if not names and sensors is None:
        raise FemRomError(
            "A state space needs an output. Give the points at which to read the solution, or state the problem with "
            "outputs={name: form}."
        )
    for name in names:
        data.output(name)
    return names


def _operating_point(data: ModelData, system: LoopSystem, names: list[str], given: Any) -> tuple[Array, bool]:
    """Return the inputs about whose steady state to linearize, and whether the result is the same for any."""
    inputs, linear = data.inputs, system.scheme.linear_inputs
    causes = [] if system.scheme.is_linear else ["its time loop is nonlinear. Use model.simulator"]
    causes += [
        f"the input {name!r} stands in a matrix, or enters nonlinearly. Use model.simulator"
        for name in inputs.names
        if name not in linear
    ]
    causes += [
        f"the output {name!r} is not linear. Leave it out of outputs"
        for name in names
        if not is_affine(data.outputs[name], set(linear))
    ]
    if causes and given is None and (inputs.names or system.scheme.is_linear):
        raise FemRomError(
            f"This model has no single state space, since {causes[0]}; or linearize about the steady state of some "
            "inputs, by giving their values as inputs={name: value}."
        )
    middles = {name: value for name, value in zip(inputs.names, inputs.centre, strict=True) if name in linear}
    return checked_values(inputs, given, defaults=middles), not causes
