"""The warnings that a problem gives when it is stated. They stay in the report of each of its models.

Most are about Parameters that a model cannot follow. A value that was copied into an array, a Constant or another
function is plain data by the time that the problem is assembled. The direct solve has the same data, so neither
`model.error` nor `check` can see the fault.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl

from fem_rom.fem.assembly.discretization import Statement
from fem_rom.fem.compilation.quadrature import mixed_rules
from fem_rom.fem.compilation.regions import absent_tags
from fem_rom.fem.script.parameter import Parameter
from fem_rom.fem.script.uses import BoundaryValue, InterpolationUse, Uses, address, kind_of, uses_on
from fem_rom.fem.symbolic.materials import Tabulated
from fem_rom.fem.validation.data import DataItem, domains_of
from fem_rom.fem.validation.earlier import solutions_in
from fem_rom.runtime.warn import warn

_USE_AFTER = (
    "Make that solve a Problem, write its u itself into this one, and pass it as after=[first]. If the two feed each "
    "other, state them as one problem on a mixed space."
)


def notes_on(
    statement: Statement, uses: Sequence[tuple[str, Parameter]], data: Sequence[DataItem], further: Iterable[str]
) -> tuple[str, ...]:
    """Warn, on every rank, of what any rank sees: unused or frozen Parameters, absent tags, and the `further` notes.

    `uses` has each Parameter that stands in the problem, and `data` all else that it reads.
    """
    comm = statement.setting.blocks.comm
    used = {parameter.name for _, parameter in uses} | statement.names_outside_ufl()
    local_notes = [*_parameter_notes(statement, used, data), *further]
    if not statement.setting.parameters:  # it has no model that could fail to follow anything
        local_notes = []
    for what, form in statement.ufl_forms:
        local_notes += [*absent_tags(form, comm, what), *mixed_rules(form, what)]
    notes = tuple(dict.fromkeys(note for part in comm.allgather(local_notes) for note in part))
    for note in notes:
        warn(note)
    return notes


def _parameter_notes(stated: Statement, used: set[str], data: Sequence[DataItem]) -> Iterator[str]:
    """Yield a warning for each unused or frozen Parameter that this rank can see.

    `used` names the Parameters that the problem holds.

    Data may also come from a Parameter that the problem does not hold, so all those on its meshes are looked at.
    """
    data = [datum for datum in data if datum.array is not None and not isinstance(datum.item, Tabulated)]
    parameters, domains = stated.setting.parameters, domains_of(stated.setting.blocks.spaces, stated)
    for parameter in parameters:
        yield from _numbers_taken(parameter.uses)
        if parameter.name not in used:
            yield (
                f"The Parameter '{parameter.name}' is listed, but no form, boundary condition or output uses it: the "
                "model will not change with it. Write the Parameter itself into the forms, or leave it out of "
                "`parameters`."
            )
    listed = [parameter.uses for parameter in parameters]
    signatures = {entry.item.signature() for entry in (*stated.a, *stated.L) if entry.is_form}
    functions = [datum.function for datum in data if datum.function is not None and datum.function.x.array.any()]
    for uses in dict.fromkeys([*listed, *uses_on(domains)]):
        yield from _compiled_into(uses, functions, signatures)
        yield from _solved_with_boundary_value(uses, functions, is_listed=uses in listed)
    for datum in data:
        yield from _solved_by_a_problem(datum, domains)


def _numbers_taken(uses: Uses) -> Iterator[str]:
    name = uses.name
    for line in list(uses.numbers):
        if line.keeps_the_number():
            yield (
                f"The Parameter '{name}' was turned into a number at {line}. What was made from that number stays "
                f"fixed, and the model will not follow '{name}' there. Write the Parameter itself into the form: "
                f"{name} * marker for a material, with a DG0 function that is 1 on its cells; "
                f"ufl.as_vector([{name}, 0]) for a vector."
            )


def _compiled_into(uses: Uses, functions: Sequence[Any], signatures: set[str]) -> Iterator[str]:
    name = uses.name
    for use in list(uses.compiled):
        candidates = [f for f in functions if address(f) not in use.inputs]
        if isinstance(use, InterpolationUse):
            if any(_could_hold_values(f, use) for f in candidates):
                yield (
                    f"The Parameter '{name}' went into a fem.Expression at {use.line}, and the problem has a function "
                    f"that can hold its values. If it does, the model will not follow '{name}' there. Write the UFL "
                    "expression itself into the form; for boundary values, pass (expression, bc) pairs."
                )
        elif use.form in signatures:
            continue  # the problem's own form, compiled for a comparison with plain DOLFINx
        elif any(kind_of(f.function_space.element) in use.elements and _varies(f) for f in candidates):
            yield (
                f"The Parameter '{name}' went into an earlier solve at {use.line}, and the problem has a function "
                f"that can hold its solution. If it does, the model will not follow '{name}' there. {_USE_AFTER}"
            )


def _solved_with_boundary_value(uses: Uses, functions: Sequence[Any], is_listed: bool) -> Iterator[str]:
    """Yield a warning if a function may come from a solve with the Parameter as a boundary value.

    DOLFINx solves with a condition unseen, so the only sign is a function that has the value on its unknowns.
    """
    # Many functions are 0 or 1 on a boundary. Where the problem itself holds the Parameter, that shows no solve.
    values = [value for value in uses.values if not (is_listed and value in (0, 1))]
    for use in list(uses.conditions):
        if any(_has_boundary_value(f, use, value) for f in functions for value in values):
            yield (
                f"The Parameter '{uses.name}' is the value of the boundary condition at {use.line}, and the problem "
                "has a function with that value on that boundary. If an earlier solve gave that function, the model "
                f"will not follow '{uses.name}' there. {_USE_AFTER}"
            )


def _solved_by_a_problem(datum: DataItem, domains: Collection[ufl.Mesh]) -> Iterator[str]:
    array = np.ravel(datum.array)  # type: ignore[arg-type]
    if array.dtype.kind not in "fc" or (latest := next(solutions_in(array, domains), None)) is None:
        return
    for name in latest.names:
        yield (
            f"The Parameter '{name}' went into an earlier solve at {latest.line}, and {datum.where} holds its "
            f"solution as data. The model will not follow '{name}' there. {_USE_AFTER}"
        )


def _could_hold_values(function: Any, use: InterpolationUse) -> bool:
    element = function.function_space.element
    try:
        points = element.interpolation_points
        points = points() if callable(points) else points  # a method where the function is unwrapped
    except RuntimeError:  # a mixed element has none
        return False
    return np.prod(element.value_shape) == use.size and np.asarray(points, float).tobytes() == use.points


def _has_boundary_value(function: Any, use: BoundaryValue, value: complex) -> bool:
    array, dofs = function.x.array, list(use.dofs)
    is_close = max(dofs) < len(array) and np.allclose(array[dofs], value, rtol=1e-9, atol=0)
    return is_close and _varies(function)


def _varies(function: Any) -> bool:
    return bool((function.x.array != function.x.array[0]).any())
