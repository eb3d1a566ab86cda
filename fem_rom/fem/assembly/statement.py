"""The user's forms and vectors, checked, and sorted into blocks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.algebra.affine.functionals import LINEAR
from fem_rom.algebra.inputs import is_pair
from fem_rom.errors import FemRomError
from fem_rom.fem.spaces.blocks import BlockIds, Blocks, is_like
from fem_rom.fem.spaces.loads import is_nodal
from fem_rom.fem.symbolic.functionals import monomials


@dataclass(frozen=True, eq=False)
class Entry:
    """A coefficient, as the user gave it, times a form or a nodal vector.

    Attributes:
        block_ids: The block of the test function, and of the trial function if there is one. It is empty where the
            user gave no list of blocks.
    """

    coefficient: Any
    item: Any
    block_ids: BlockIds

    @property
    def is_form(self) -> bool:
        return isinstance(self.item, ufl.Form)


type Outputs = Mapping[tuple[str, tuple[bool, ...]], Sequence[Entry]]
"""The parts of each output, by its name and by which of their 0 to 2 factors from the solution are conjugated."""


type Conditions = Sequence[tuple[Any, fem.DirichletBC]]
"""Dirichlet conditions as (coefficient, bc) pairs, with the coefficients as the user gave them."""


@dataclass(frozen=True, eq=False)
class Forms:
    """The bilinear form, the load, the outputs and the Dirichlet conditions of a problem, checked and in blocks.

    A nonlinear problem has its Jacobian as `a`, and its residual as `L`.

    Attributes:
        names: Those that messages give `a` and `L`.
        m: The mass of an eigenproblem.
        functionals: For each output of a nonlinear problem, the entries that are no polynomials of degree 2.
    """

    a: Sequence[Entry]
    L: Sequence[Entry]
    outputs: Outputs
    conditions: Conditions
    names: tuple[str, str] = field(default=("a", "L"), kw_only=True)
    m: Sequence[Entry] = field(default=(), kw_only=True)
    functionals: Mapping[str, Sequence[Entry]] = field(default_factory=dict, kw_only=True)

    @property
    def sums(self) -> dict[str, Sequence[Entry]]:
        """The entries of the matrix, the load and each part of each output, by the names that messages give them."""
        sums = {self.names[0]: self.a, self.names[1]: self.L} | ({"m": self.m} if self.m else {})
        sums |= {output_label(*key): entries for key, entries in self.outputs.items()}
        return sums | {f"output {name!r} (its nonlinear part)": own for name, own in self.functionals.items()}

    @property
    def ufl_forms(self) -> list[tuple[str, ufl.Form]]:
        """Every UFL form in the sums, after the name of its sum."""
        return [(what, entry.item) for what, entries in self.sums.items() for entry in entries if entry.is_form]


def bilinear(given: Any, what: str, blocks: Blocks | None = None) -> tuple[list[Entry], Blocks]:
    """Check `a`, and return its entries and the blocks that they define; or check another form on given `blocks`."""
    count = len(given) if _is_nested(given) else 0
    if count and any(len(row) != count for row in given):
        lengths = [len(row) for row in given]
        raise FemRomError(f"A block system must be square, and {what} has {count} row(s) of {lengths} blocks.")
    entries = [] if count else list(_entries(given, what, 2, ()))
    for i, j in np.ndindex(count, count):
        entries += _entries(given[i][j], f"{what}[{i}][{j}]", 2, (i, j))
    if blocks is None:
        blocks = _blocks(entries, count, what)
    return [_with_blocks(entry, blocks, what) for entry in entries], blocks


def linear(given: Any, what: str, blocks: Blocks, is_summed: bool = False) -> list[Entry]:
    """Check a load or an output, and return its entries.

    With `is_summed`, a form needs no list if its space shows its block.
    """
    if blocks.is_nested and isinstance(given, list | tuple) and not _has_parts(given):
        if len(given) == len(blocks):
            entries = [e for i, item in enumerate(given) for e in _entries(item, f"{what}[{i}]", 1, (i,))]
            return [_with_blocks(entry, blocks, what) for entry in entries]
        if not is_summed:
            raise FemRomError(f"{what} has {len(given)} entries, and a has {len(blocks)} rows of blocks.")
    return [_with_blocks(entry, blocks, what) for entry in _entries(given, what, 1, ())]


def outputs(given: Mapping[str, Any], blocks: Blocks, functions: Sequence[fem.Function] | None) -> Outputs:
    """Check the outputs, and sort each into its constant, linear and quadratic parts."""
    by_part: dict[tuple[str, tuple[bool, ...]], list[Entry]] = {}
    for name, item in given.items():
        what, pairs = f"output {name!r}", weighted_items(item)
        if not any(is_functional(form) for _, form in pairs):
            by_part[name, LINEAR] = linear(item, what, blocks, is_summed=True)
            continue
        by_part[name, LINEAR] = []
        for coefficient, form in pairs:
            if not is_functional(form):
                by_part[name, LINEAR] += linear((coefficient, form), what, blocks, is_summed=True)
                continue
            for key, monomial in monomials(form, functions, blocks, f"The {what}"):
                entry = Entry(coefficient, monomial, tuple(block for block, _ in key))
                by_part.setdefault((name, tuple(flag for _, flag in key)), []).append(entry)
    return by_part


def is_functional(item: Any) -> bool:
    return isinstance(item, ufl.Form) and not item.empty() and not ufl.algorithms.extract_type(item, ufl.Argument)


def output_label(name: str, conjugated: tuple[bool, ...]) -> str:
    """Name one part of an output for messages, by which of its factors from the solution are conjugated."""
    factors = " ".join("conj(u)" if flag else "u" for flag in conjugated)
    return f"output {name!r}" + ("" if conjugated == LINEAR else f" (its part in {factors or 'data alone'})")


def _is_nested(given: Any) -> bool:
    """Tell rows of blocks from (coefficient, form) pairs: a coefficient is never a form, a list or None."""
    if not isinstance(given, list | tuple) or not all(isinstance(row, list | tuple) and row for row in given):
        return False
    return any(row[0] is None or isinstance(row[0], ufl.BaseForm | fem.Form | list | tuple) for row in given)


def _has_parts(given: Sequence[Any]) -> bool:
    """Tell whether a list holds a form that spans several blocks of a MixedFunctionSpace, and so is a sum."""
    forms = [item[1] if is_pair(item) else item for item in given]
    return any(isinstance(form, ufl.Form) and len(form.arguments()) > 1 for form in forms) and all(
        argument.part() is not None for form in forms if isinstance(form, ufl.Form) for argument in form.arguments()
    )


def _is_nothing(item: Any) -> bool:
    if isinstance(item, ufl.Form):
        return item.empty()
    return item is None or isinstance(item, ufl.ZeroBaseForm) or (isinstance(item, int | float) and item == 0)


def _is_weighted(entry: Any) -> bool:
    """Tell a (coefficient, item) pair from two items: a coefficient is never a form, a vector or a list."""
    return is_pair(entry) and not (isinstance(entry[0], ufl.BaseForm | fem.Form | list | tuple) or is_nodal(entry[0]))


def weighted_items(given: Any) -> list[tuple[Any, Any]]:
    """Convert one item, one (coefficient, item) pair, or a list of either, to a list of such pairs."""
    is_single = not isinstance(given, list | tuple) or (isinstance(given, tuple) and _is_weighted(given))
    return [tuple(entry) if _is_weighted(entry) else (1, entry) for entry in ([given] if is_single else given)]


def _entries(given: Any, what: str, arity: int, block_ids: BlockIds) -> Iterator[Entry]:
    """Yield the entries of one item, one (coefficient, item) pair, or a list of either."""
    for coefficient, item in weighted_items(given):
        if _is_nothing(item):
            continue
        if isinstance(item, ufl.Form):
            yield from (Entry(coefficient, form, where) for form, where in _by_part(item, what, arity, block_ids))
        elif arity == 1 and is_nodal(item):
            yield Entry(coefficient, item, block_ids)
        elif isinstance(item, fem.Form):
            raise FemRomError(f"{what} is a compiled form. Pass the UFL form itself, without fem.form.")
        elif isinstance(item, ufl.equation.Equation):
            raise FemRomError(
                f"{what} is an equation. For a == L, pass the two forms apart. For F == 0, use "
                "fem_rom.NonlinearProblem(F, u)."
            )
        else:
            raise FemRomError(
                f"{what} holds a {type(item).__name__} where a UFL form{' or a nodal vector' if arity == 1 else ''} "
                "belongs. Is a measure such as dx missing?"
            )


def _by_part(form: ufl.Form, what: str, arity: int, block_ids: BlockIds) -> Iterator[tuple[ufl.Form, Any]]:
    """Yield a form with its block numbers; or, if it is on a MixedFunctionSpace, each of its blocks."""
    try:
        arguments = form.arguments()
    except ValueError:
        raise FemRomError(
            f"{what} sums forms on different spaces. Give each its own block, as in [[a00, a01], [a10, None]], or "
            "take the trial and test functions from one ufl.MixedFunctionSpace."
        ) from None
    if (count := len({argument.number() for argument in arguments})) != arity:
        kind = "bilinear, in a trial and a test function" if arity == 2 else "linear, in a test function"
        hint = " For a quadratic output, write it in the function that is passed as u." if "output" in what else ""
        if (what, count) == ("a", 1) and form.coefficients():
            hint = " If it is a residual F(u; v), use fem_rom.NonlinearProblem(F, u)."
        raise FemRomError(f"{what} must be {kind}, and has {count} argument(s).{hint}")
    if len({argument.part() is None for argument in arguments}) > 1:
        raise FemRomError(f"{what} mixes functions of a MixedFunctionSpace with those of a plain space.")
    if len(arguments) == arity:
        yield form, block_ids or tuple(a.part() for a in arguments if a.part() is not None)
        return
    if block_ids:
        raise FemRomError(f"{what} spans several blocks of a MixedFunctionSpace. Use ufl.extract_blocks on the sum.")
    extracted = ufl.extract_blocks(form)
    for block in extracted if arity == 1 else (block for row in extracted for block in row):
        if block is not None:
            yield block, tuple(argument.part() for argument in block.arguments())


def _blocks(entries: Sequence[Entry], count: int, what: str) -> Blocks:
    """Read the spaces of the blocks off the trial functions, and check that no block row or column is empty."""
    if not entries:
        raise FemRomError(f"{what} is empty: a problem needs a bilinear form.")
    all_ids = [entry.block_ids or (0, 0) for entry in entries]
    count = count or 1 + int(np.max(all_ids))
    for axis, line in enumerate(("row", "column")):
        if empty := sorted(set(range(count)) - {block_ids[axis] for block_ids in all_ids}):
            raise FemRomError(f"Block {line} {empty[0]} of {what} is empty, so the matrix is singular.")
    trial = {j: e.item.arguments()[1].ufl_function_space() for e, (_, j) in zip(entries, all_ids, strict=True)}
    return Blocks([trial[j] for j in range(count)], is_nested=any(entry.block_ids for entry in entries))


def _block_of(V: fem.FunctionSpace, blocks: Blocks, what: str) -> int:
    """Find the one block whose space is V, or else is like V."""
    same = [i for i, W in enumerate(blocks.spaces) if W is V]
    candidates = same or [i for i, W in enumerate(blocks.spaces) if is_like(V, W)]
    if not candidates:
        raise FemRomError(f"Mismatched spaces: {what} is not on the function space of a trial function.")
    if len(candidates) > 1:
        raise FemRomError(f"{what} fits the blocks {candidates}. Give a list with one entry for each block.")
    return candidates[0]


def _with_blocks(entry: Entry, blocks: Blocks, what: str) -> Entry:
    """Fill in an entry's block numbers, and check its spaces against those blocks."""
    if entry.is_form:
        spaces = [argument.ufl_function_space() for argument in entry.item.arguments()]
    else:
        spaces = [entry.item.function_space] if isinstance(entry.item, fem.Function) else []
    if not entry.block_ids and not spaces and blocks.is_nested:
        raise FemRomError(f"{what} holds a bare vector. Give a list with one entry for each block.")
    block_ids = entry.block_ids or tuple(_block_of(V, blocks, what) for V in spaces) or (0,)
    for block, V in zip(block_ids, spaces, strict=False):
        if block >= len(blocks) or not is_like(V, blocks.spaces[block]):
            raise FemRomError(
                f"Mismatched spaces: block {list(block_ids)} of {what} is not on the space of trial function {block}. "
                "The test functions must be on the trial functions' spaces, in the same order."
            )
    return Entry(entry.coefficient, entry.item, block_ids)
