"""A model's outputs as affine functions of the states and the inputs, exactly or near one step."""

import numpy as np

from fem_rom.model.outputs import Output
from fem_rom.model.systems.loop import LinearStep, LoopSystem
from fem_rom.parameters.coefficients import is_affine_in, names_used
from fem_rom.runtime.arrays import Array


def linearized_output(
    step: LinearStep, output: Output, support: slice, rank: int, axes: Array
) -> tuple[complex, Array]:
    """Return an output and its (N + S,) derivatives. `support` places the step's coordinates among `rank`."""
    y, slopes = (embedded(part, support, rank)[:, None] for part in (step.y[None], step.y_slopes))
    count, at = len(step.states), step.frame[None]
    parts = output.along(y[0], slopes[:count], at), output.slopes(y[0], slopes[count:], at, axes)
    return output.at(y[0, 0], step.frame), np.concatenate(parts)[:, 0]


def embedded(y: Array, support: slice, rank: int) -> Array:
    """Give the coordinates of one piece of the box their place among those of all pieces."""
    if y.shape[-1] == rank:
        return y
    result = np.zeros((*y.shape[:-1], rank), y.dtype)
    result[..., support] = y
    return result


def holds(output: Output, names: set[str]) -> bool:
    """Tell whether an output's coefficients depend on some axes of the frames."""
    return any(names & names_used(own.expressions, own.box) for own in output.coefficients)


def is_affine(output: Output, inputs: set[str]) -> bool:
    """Tell whether an output is an affine function of the coordinates and of these inputs together."""
    for term in output.terms:
        coefficients = term.coefficients
        if not term.conjugated:
            if not is_affine_in(coefficients, inputs):
                return False
        elif term.conjugated != (False,) or inputs & names_used(coefficients.expressions, coefficients.box):
            return False
    return not output.cubatures


def is_one_map(system: LoopSystem) -> bool:
    """Tell whether all steps at one point are the same affine map of the states and the inputs."""
    scheme = system.scheme
    return scheme.is_linear and not scheme.is_timed and scheme.linear_inputs == system.timeline.inputs.names


def input_axes(system: LoopSystem) -> Array:
    """Flag the inputs among all axes of the frames but the time."""
    timeline = system.scheme.timeline
    return np.arange(len(timeline.box) + len(timeline.inputs)) >= len(timeline.box)
