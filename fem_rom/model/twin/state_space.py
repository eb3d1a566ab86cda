"""A model at one point of its box as a linear system: x' = A x + B u + f, and outputs = C x + D u + d."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError, SingularError
from fem_rom.model.data import ModelData
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.model.twin.linearization import LinearStep, holds, input_axes, is_affine
from fem_rom.model.twin.runs import first_state, loop_at
from fem_rom.model.twin.signals import checked_values
from fem_rom.runtime.arrays import Array

_ROUNDED = 1e-13  # a constant that is this small beside the terms of which it is the difference is zero


@dataclass(frozen=True, eq=False)
class AffineStateSpace:
    """A discrete linear system with constant terms `f` and `d`, its first state `x0`, and its step `dt`."""

    A: Array
    B: Array
    C: Array
    D: Array
    f: Array
    d: Array
    x0: Array
    dt: float

    @property
    def has_constants(self) -> bool:
        return bool(self.f.any() or self.d.any())


def state_space_of(data: ModelData, point: Array, outputs: Any, inputs: Any, start: Any) -> AffineStateSpace:
    """Check the arguments of `Model.state_space`, and return the system."""
    system, names = loop_at(data, point, "state_space"), _checked_names(data, outputs)
    schedule, axes, count = system.scheme.timeline.schedule, input_axes(system), system.scheme.states * system.rank
    timed = [f"the output {name!r} holds" for name in names if holds(data.outputs[name], {schedule.box.names[-1]})]
    if system.scheme.is_timed or timed or schedule.step_size is None:
        raise FemRomError(
            f"A state space is the same in every step, and {timed[0] if timed else 'this loop holds'} the time, or "
            "data or step sizes that change with it. Make what changes a fem_rom.Input, or use model.simulator."
        )
    about, is_exact = _operating_point(data, system, names, inputs)
    frame = np.concatenate([point, about, schedule.times[:1]])
    states = np.zeros(count) if is_exact else system.steady_states(frame).ravel()
    step, support = LinearStep.of(system, frame, states, axes), data.coordinates.support(point)
    if not np.isfinite(step.after_slopes).all():
        raise SingularError(f"The model's matrix is singular at {data.box.describe(point)}.")
    pairs = [step.output(data.outputs[name], support, len(data.basis), axes) for name in names]
    values, slopes = (np.array(part) for part in zip(*pairs, strict=True))
    (A, B), (C, D) = ((part[:, :count], part[:, count:][:, axes]) for part in (step.after_slopes.T, slopes))
    f, d = _constant(step.after, A, states, B, about), _constant(values, C, states, D, about)
    return AffineStateSpace(A, B, C, D, f, d, first_state(system, point, start).states.ravel(), schedule.step_size)


def _constant(value: Array, on_states: Array, states: Array, on_inputs: Array, inputs: Array) -> Array:
    """Return the constant term of an affine function, from its value for some states and inputs."""
    rest = value - on_states @ states - on_inputs @ inputs
    sizes = abs(value) + abs(on_states) @ abs(states) + abs(on_inputs) @ abs(inputs)
    return rest * (np.linalg.norm(rest) > _ROUNDED * np.linalg.norm(sizes))


def _checked_names(data: ModelData, outputs: Any) -> list[str]:
    if not isinstance(outputs, str | list | tuple | None):
        raise FemRomError(f"outputs must be a list of the names of outputs, not {outputs!r:.60}.")
    names = list(data.outputs if outputs is None else [outputs] if isinstance(outputs, str) else outputs)
    if not names:
        raise FemRomError("A state space needs an output. State the problem with some, as outputs={name: form}.")
    for name in names:
        data.output(name)
    return names


def _operating_point(data: ModelData, system: SteppedSystem, names: list[str], given: Any) -> tuple[Array, bool]:
    """Return the inputs about whose steady state to linearize, and whether the result is the same for any."""
    inputs, linear = data.inputs, system.scheme.linear_inputs
    causes = [
        f"the input {name!r} stands in a matrix, or enters nonlinearly" for name in inputs.names if name not in linear
    ]
    causes += [f"the output {name!r} is not linear" for name in names if not is_affine(data.outputs[name], set(linear))]
    if causes and given is None:
        raise FemRomError(
            f"This model has no single state space, since {causes[0]}. To linearize it about the steady state of some "
            "inputs, give their values as inputs={name: value}; or use model.simulator."
        )
    middles = {name: value for name, value in zip(inputs.names, inputs.centre, strict=True) if name in linear}
    return checked_values(inputs, given, defaults=middles), not causes


def as_scipy(system: AffineStateSpace, is_continuous: bool = False) -> tuple[Any, Array]:
    """Return SciPy's system and its first state. Any constant terms become a last state, which is 1 and stays so."""
    import scipy.signal  # it is slow to import

    A, B, C, x0 = system.A, system.B, system.C, system.x0
    if system.has_constants or not len(x0):
        A = np.block([[A, system.f[:, None]], [np.zeros(len(x0)), 0.0 if is_continuous else 1.0]])
        B, C, x0 = np.pad(B, ((0, 1), (0, 0))), np.column_stack([C, system.d]), np.append(x0, 1)
    *matrices, x0 = (part if np.iscomplex(part).any() else part.real.copy() for part in (A, B, C, system.D, x0))
    return scipy.signal.StateSpace(*matrices, **({} if is_continuous else {"dt": system.dt})), x0
