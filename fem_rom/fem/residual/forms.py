"""The forms of a nonlinear problem, checked and in blocks: the residual, its Jacobians, and the outputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from fem_rom.errors import FemRomError
from fem_rom.fem.assembly import statement
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.compilation.lowering import check_linear, lowered
from fem_rom.fem.script.uses import flattened
from fem_rom.fem.spaces.blocks import BlockIds, Blocks, is_like
from fem_rom.fem.symbolic.functionals import NotPolynomialError, monomials
from fem_rom.fem.symbolic.solution import as_components, in_whole_functions


def blocks_of(u: Any) -> tuple[list[fem.Function], Blocks]:
    """Check the argument `u`, and return its functions with the blocks that they define. Collective."""
    functions = list(u) if isinstance(u, list | tuple) else [u]
    if not functions or not all(isinstance(f, fem.Function) and not f.function_space.component() for f in functions):
        raise FemRomError(
            "u must be the whole fem.Function in which F is written; for a block system, the list of them. Got "
            f"{u!r:.80}."
        )
    if len(set(functions)) < len(functions):
        raise FemRomError("u lists a function twice. Each block needs its own.")
    return functions, Blocks([f.function_space for f in functions], is_nested=isinstance(u, list | tuple))


def residual_blocks(F: Any, functions: Sequence[fem.Function], blocks: Blocks) -> list[ufl.Form]:
    """Check the argument `F`, and return one form for each block, in the whole functions. Collective."""
    if blocks.is_nested and isinstance(F, list | tuple) and len(F) != len(blocks):
        raise FemRomError(f"F lists {len(F)} form(s), and u {len(blocks)} function(s). Each block needs one of each.")
    for item in flattened(F):
        _check_residual(item, blocks)
    forms = _by_block(statement.linear(F, "F", blocks, is_summed=isinstance(F, ufl.Form)), "F", functions, blocks)
    for block in range(len(blocks)):
        if (block,) not in forms:
            raise FemRomError(f"{f'F[{block}]' if blocks.is_nested else 'F'} is empty: each unknown needs an equation.")
    return [forms[block,] for block in range(len(blocks))]


def _check_residual(item: Any, blocks: Blocks) -> None:
    """Raise if an item of `F` is what a script may well have passed in place of a residual."""
    if isinstance(item, ufl.equation.Equation):
        raise FemRomError("F is an equation. Pass the form alone, without `== 0`.")
    if not isinstance(item, ufl.Form | fem.Form | None):
        raise FemRomError(
            f"F holds a {type(item).__name__} where a UFL form belongs. Is a measure such as dx missing? Write "
            "coefficients into the form, and a point load as an integral over ufl.dP."
        )
    if statement.is_functional(item):
        raise FemRomError("F has no test function. For an energy E, pass ufl.derivative(E, u, v).")
    for argument in ufl.algorithms.extract_type(item, ufl.Argument) if isinstance(item, ufl.Form) else ():
        if argument.number():
            raise FemRomError("F holds a trial function. Write it in u, the fem.Function that is solved for.")
        if not any(is_like(argument.ufl_function_space(), V) for V in blocks.spaces):
            raise FemRomError("Mismatched spaces: F has a test function that is not on the function space of u.")


def matrix_blocks(given: Any, what: str, functions: Sequence[fem.Function], blocks: Blocks) -> list[Entry]:
    """Check the argument `J` or `P`, and return an entry for each block that is not zero. Collective."""
    if given is None:
        return []
    forms = _by_block(statement.bilinear(given, what, blocks)[0], what, functions, blocks)
    if not (entries := [Entry(1, form, block_ids) for block_ids, form in forms.items() if not _is_zero(lowered(form))]):
        raise FemRomError(f"{what} is zero. Pass a bilinear form, or leave it out.")
    return entries


def as_rows(entries: Sequence[Entry], blocks: Blocks) -> Any:
    """Arrange the result of `matrix_blocks` as DOLFINx takes it: as a form, as rows of them, or as None."""
    forms, numbers = {entry.block_ids: entry.item for entry in entries}, range(len(blocks))
    rows = [blocks.as_given([forms.get((i, j)) for j in numbers]) for i in numbers]
    return blocks.as_given(rows) if entries else None


def _by_block(
    entries: Sequence[Entry], what: str, functions: Sequence[fem.Function], blocks: Blocks
) -> dict[BlockIds, ufl.Form]:
    """Sum the forms of each block, written in the whole functions and in plain test and trial functions."""
    forms: dict[BlockIds, ufl.Form] = {}
    for entry in entries:
        if not (isinstance(entry.coefficient, int) and entry.coefficient == 1):
            raise FemRomError(f"{what} must be made of UFL forms alone. Write each coefficient into its form.")
        form, spaces = entry.item, [blocks.spaces[block] for block in entry.block_ids]
        check_linear(form, what)
        renamed = as_components(ufl.algorithms.extract_coefficients(form), functions, blocks)
        renamed |= {old: ufl.Argument(spaces[old.number()], old.number()) for old in form.arguments()}
        forms[entry.block_ids] = forms.get(entry.block_ids, 0) + ufl.replace(form, renamed)
    return forms


def derivative_blocks(forms: Sequence[ufl.Form], functions: Sequence[fem.Function]) -> list[list[ufl.Form | None]]:
    """Differentiate each block of the residual by each function. A zero block is None."""
    rows = [[derivative_of(form, u) for u in functions] for form in forms]
    for j, u in enumerate(functions):
        if all(row[j] is None for row in rows):
            raise FemRomError(
                f"F does not depend on the function {u.name!r}, which is passed as u: its derivative is zero. Write F "
                "in that very function, or in its parts from ufl.split, and not in a copy."
            )
    return rows


def derivative_of(form: ufl.Form, u: fem.Function) -> ufl.Form | None:
    """Differentiate a residual by one function. Return None if it does not depend on that."""
    try:
        result = lowered(ufl.derivative(form, u, ufl.TrialFunction(u.function_space)))
    except (NotImplementedError, ValueError) as error:
        raise FemRomError(f"UFL cannot differentiate F: {error}") from None
    if _is_zero(result):
        return None
    try:
        check_linear(result, "J")
    except FemRomError as error:  # F is valid, so only complex arithmetic can be at fault
        raise FemRomError(
            "On the complex build, F has no derivative that DOLFINx can assemble if u stands in ufl.real, ufl.conj, "
            "abs or the second factor of inner, other than in a condition. Write dot for inner there, and a "
            "conditional for abs, min_value and max_value; or use the real build."
        ) from error
    return result


def _is_zero(lowered_form: Any) -> bool:
    return not isinstance(lowered_form, ufl.Form) or lowered_form.empty()


def sorted_outputs(
    given: Mapping[str, Any], functions: Sequence[fem.Function], blocks: Blocks
) -> tuple[dict[str, Any], dict[str, list[Entry]]]:
    """Part the outputs into what `Problem` takes too, and the functionals that are more than quadratic. Collective."""
    polynomials: dict[str, Any] = dict(given)
    others: dict[str, list[Entry]] = {}
    for name, item in given.items():
        what, kept = f"The output {name!r}", []
        for coefficient, form in statement.weighted_items(item):
            try:
                list(monomials(form, functions, blocks, what) if statement.is_functional(form) else ())
                kept.append((coefficient, form))
            except NotPolynomialError:
                whole = in_whole_functions(form, functions, blocks, what)
                others.setdefault(name, []).append(Entry(coefficient, whole, ()))
        polynomials[name] = kept if name in others else item
    return polynomials, others
