"""What a model of an eigenproblem has beyond other models: eigenvalues, frequencies, and models of single modes."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.systems.eigen.one_mode import Likeness, OneMode
from fem_rom.model.systems.eigen.system import EIGENVALUE, EigenSystem
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import inner, norms, together


def has_modes(data: ModelData) -> bool:
    """Tell whether a model is that of an eigenproblem, with all its modes."""
    return isinstance(data.coordinates, EigenSystem)


def whole_system(data: ModelData) -> EigenSystem | None:
    """Return the reduced eigenproblem with all its modes, also from the model of one; or None if there is none."""
    system = data.coordinates.whole if isinstance(data.coordinates, OneMode) else data.coordinates
    return system if isinstance(system, EigenSystem) else None


def eigen_system(data: ModelData, user: str) -> EigenSystem | OneMode:
    """Return the reduced eigenproblem for the call that is named `user`, or raise if the model has none."""
    if not isinstance(data.coordinates, EigenSystem | OneMode):
        raise FemRomError(f"{user} is for the model of an EigenProblem, and this is another kind.")
    return data.coordinates


def in_hertz(eigenvalues: Array) -> Array:
    """Return the frequencies √λ / 2π. A negative eigenvalue gives a negative one, as a sign of instability."""
    return np.sign(eigenvalues) * np.sqrt(abs(eigenvalues)) / (2 * np.pi)


def mode_labels(data: ModelData, point: Array, steps: Array) -> list[dict[str, float]]:
    """Return the number and the eigenvalue of some frames at one point; or nothing for each, if they are no modes."""
    if (system := whole_system(data)) is None:
        return [{}] * len(steps)
    numbers = [data.coordinates.number(point)] if isinstance(data.coordinates, OneMode) else steps
    values = system.eigenvalues(point[None])[0]
    return [{"mode": number, EIGENVALUE: values[number]} for number in numbers]


def one_mode(data: ModelData, number: Any, like: Any) -> ModelData:
    """Return the model of the mode with a user's `number`, or that of the one `like` a shape, which is collective."""
    system = eigen_system(data, "mode")
    if isinstance(system, OneMode):
        raise FemRomError("This model is that of one mode already.")
    if (number is None) == (like is None):
        raise FemRomError("Choose the mode either by its number, as mode(0), or by a shape, as mode(like=shape).")
    if like is not None:
        return replace(data, coordinates=OneMode(system, _likeness(data, like)))
    if not isinstance(number, numbers.Integral):
        raise FemRomError(f"A mode's number is a whole number, not {number!r:.60}. Pass a shape as like=shape.")
    return replace(data, coordinates=OneMode(system, int(data.steps(number))))


def _likeness(data: ModelData, like: Any) -> Likeness:
    with together(data.comm):
        shape = numeric(like, "like")
        if shape.shape != data.basis.shape[1:] or not np.isfinite(shape).all():
            raise FemRomError(
                f"like must be one shape of {data.basis.shape[1]:,} finite numbers, such as model(mu)[2]; it has the "
                f"shape {shape.shape}."
            )
    if not (length := norms(data.comm, shape)):
        raise FemRomError("like is zero, and resembles no mode.")
    return Likeness(inner(data.comm, data.basis, shape[None] / length)[:, 0], inner(data.comm, data.basis, data.basis))
