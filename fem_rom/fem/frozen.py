"""Warnings of Parameters that a model cannot follow.

A value that was copied into an array, a Constant or another function is plain data by the time that the problem is
assembled. The direct solve has the same data, so neither `model.error` nor `check` can see the fault.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.fem.materials import Tabulated
from fem_rom.fem.parameter import Parameter
from fem_rom.fem.uses import Interpolation, Solve, address, kind_of


def frozen_notes(
    parameters: Sequence[Parameter], used: set[str], forms: Sequence[ufl.Form], bcs: Iterable[fem.DirichletBC]
) -> Iterator[str]:
    """One message for each fault that this rank can see. `used` names the Parameters that the problem holds."""
    functions = [f for form in forms for f in form.coefficients()] + [bc.g for bc in bcs]
    data = [f for f in functions if address(f) and not isinstance(f, Tabulated) and f.x.array.any()]
    for parameter in parameters:
        name, faults = parameter.name, list(_faults(parameter, data, forms))
        yield from (f"The Parameter '{name}' {fault}" for fault in faults)
        if name not in used:
            yield (
                f"The Parameter '{name}' is listed, but no form, boundary condition or output uses it: the model will "
                "not change with it. Write the Parameter itself into the forms, or leave it out of `parameters`."
            )


def _faults(parameter: Parameter, data: Sequence[Any], forms: Sequence[ufl.Form]) -> Iterator[str]:
    name = parameter.name
    for place in list(parameter.uses.numbers):
        if place.keeps_the_number():
            yield (
                f"was turned into a number at {place}. What was made from that number stays fixed, and the model will "
                f"not follow '{name}' there. Write the Parameter itself into the form: {name} * marker for a "
                f"material, with a DG0 function that is 1 on its cells; ufl.as_vector([{name}, 0]) for a vector."
            )
    for use in list(parameter.uses.compiled):
        candidates = [f for f in data if address(f) not in use.inputs]
        if isinstance(use, Interpolation):
            if any(_could_hold_values(f, use) for f in candidates):
                yield (
                    f"went into a fem.Expression at {use.place}, and the problem has a function that can hold its "
                    f"values. If it does, the model will not follow '{name}' there. Write the UFL expression itself "
                    "into the form; for boundary values, pass (expression, bc) pairs."
                )
        elif use.form in [form.signature() for form in forms]:
            continue  # the problem's own form, compiled for a comparison with plain DOLFINx
        elif any(_could_hold_solution(f, use) for f in candidates):
            yield (
                f"went into an earlier solve at {use.place}, and the problem has a function that can hold its "
                f"solution. If it does, the model will not follow '{name}' there. State both equations as one "
                "problem on a mixed space."
            )


def _could_hold_values(function: Any, use: Interpolation) -> bool:
    element = function.function_space.element
    try:
        points = element.interpolation_points
        points = points() if callable(points) else points  # a method where the function is unwrapped
    except RuntimeError:  # a mixed element has none
        return False
    return np.prod(element.value_shape) == use.size and np.asarray(points, float).tobytes() == use.points


def _could_hold_solution(function: Any, use: Solve) -> bool:
    values = function.x.array
    return kind_of(function.function_space.element) in use.elements and bool((values != values[0]).any())
