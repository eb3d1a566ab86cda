"""A model's step and its outputs as affine functions of the states and the inputs, exactly or near one frame."""

from dataclasses import dataclass

import numpy as np

from fem_rom.model.outputs import Output
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.parameters.coefficients import is_affine_in, names_used
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class LinearStep:
    """A step from the (N,) `states`, at the `frame` point, with its first derivatives.

    Attributes:
        y, after: The step's (r,) solution, and the (N,) states after it.
        y_slopes, after_slopes: (N + S, r) and (N + S, N), their derivatives by the states, and then by each axis of
            the frame but the time.
    """

    frame: Array
    states: Array
    y: Array
    after: Array
    y_slopes: Array
    after_slopes: Array

    @classmethod
    def of(cls, system: SteppedSystem, frame: Array, states: Array, axes: Array) -> "LinearStep":
        """Make a step. Only the derivatives along the frame's flagged `axes` are wanted, and the others are zero."""
        step = system.transition(frame)
        g, of_y, of_after = step.weights.g[0, 0], np.zeros((len(axes), system.rank)), np.zeros((len(axes), len(states)))
        if axes.any():
            of_y, of_after = step.slopes(system.scheme.slopes_at_frames(frame[None], len(axes), axes), states)
        y, after = states @ step.gains + g @ step.responses, states @ step.advance + g @ step.pushes
        return cls(frame, states, y, after, np.vstack([step.gains, of_y]), np.vstack([step.advance, of_after]))

    def moved(self, frame: Array, states: Array) -> "LinearStep":
        """Return the step from other states and at another frame, for a loop that is affine in all that differs."""
        change = np.concatenate([states - self.states, (frame - self.frame)[:-1]])
        y, after = self.y + change @ self.y_slopes, self.after + change @ self.after_slopes
        return LinearStep(frame, states, y, after, self.y_slopes, self.after_slopes)

    def output(self, output: Output, support: slice, rank: int, axes: Array) -> tuple[complex, Array]:
        """Return an output and its (N + S,) derivatives. `support` places the step's coordinates among `rank`."""
        y, slopes = (embedded(part, support, rank)[:, None] for part in (self.y[None], self.y_slopes))
        count, at = len(self.states), self.frame[None]
        parts = output.along(y[0], slopes[:count], at), output.slopes(y[0], slopes[count:], at, axes)
        return output.at(y[0, 0], self.frame), np.concatenate(parts)[:, 0]


def embedded(y: Array, support: slice, rank: int) -> Array:
    """Give the coordinates of one piece of the box their place among those of all pieces."""
    if y.shape[-1] == rank:
        return y
    result = np.zeros((*y.shape[:-1], rank), y.dtype)
    result[..., support] = y
    return result


def holds(output: Output, names: set[str]) -> bool:
    """Tell whether an output's coefficients depend on some axes of the frames."""
    return any(names & names_used(term.coefficients.expressions, term.coefficients.box) for term in output.terms)


def is_affine(output: Output, inputs: set[str]) -> bool:
    """Tell whether an output is an affine function of the coordinates and of these inputs together."""
    for term in output.terms:
        coefficients = term.coefficients
        if not term.conjugated:
            if not is_affine_in(coefficients, inputs):
                return False
        elif term.conjugated != (False,) or inputs & names_used(coefficients.expressions, coefficients.box):
            return False
    return True


def is_one_map(system: SteppedSystem) -> bool:
    """Tell whether all steps at one point are the same affine map of the states and the inputs."""
    return not system.scheme.is_timed and system.scheme.linear_inputs == system.timeline.inputs.names


def input_axes(system: SteppedSystem) -> Array:
    """Flag the inputs among all axes of the frames but the time."""
    timeline = system.scheme.timeline
    return np.arange(len(timeline.box) + len(timeline.inputs)) >= len(timeline.box)
