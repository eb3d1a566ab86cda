"""The states of a time loop, and its updates as linear combinations of them and the solution."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fem_rom.errors import FemRomError
from fem_rom.fem.compilation.lowering import lowered
from fem_rom.fem.spaces.blocks import Blocks, is_like
from fem_rom.fem.symbolic.indices import Context, Holds
from fem_rom.fem.symbolic.pointwise import Linear, Pointwise
from fem_rom.fem.symbolic.solution import as_components
from fem_rom.fem.time.internal import InternalKey, internal_key
from fem_rom.parameters.expressions import ONE, ZERO, Expr


@dataclass(frozen=True)
class Slot:
    """A block of the unknowns, or the subspace of it at the end of a `path`."""

    block: int
    path: tuple[int, ...]

    def space(self, blocks: Blocks) -> fem.FunctionSpace:
        return functools.reduce(fem.FunctionSpace.sub, self.path, blocks.spaces[self.block])


@dataclass(frozen=True, eq=False)
class State:
    """The part of a key of `updates` that follows one slot. A key has several only if its update mixes fields.

    Attributes:
        row: The coefficient of each earlier state in its update, and then that of the solution.
        is_first: Whether it holds the key's initial value.
    """

    key: fem.Function
    slot: Slot
    row: tuple[Expr, ...]
    is_first: bool


type AnyState = State | InternalKey


def states_of(
    updates: Mapping[Any, Any], functions: Sequence[fem.Function], blocks: Blocks, may_be_nonlinear: bool = False
) -> list[AnyState]:
    """Derive the states from `TransientProblem`'s `updates`, for a solution in `functions`. Collective.

    A key is internal unless it lies on a space of the solution, and is a plain combination of that and of such keys.
    """
    slots = {slot: offset for block, V in enumerate(blocks.spaces) for slot, offset in _slots(V, Slot(block, ()), 0)}
    expressions = {key: _checked(key, given, [*functions, *updates], blocks) for key, given in updates.items()}
    sums = {}
    for key in updates:
        with contextlib.suppress(_NotPlainError):
            sums[key] = _combination(key, expressions, functions, blocks, slots)
    for key in _downstream(updates.keys() - sums.keys(), sums):
        del sums[key]
    internal = [internal_key(key, expressions, functions, may_be_nonlinear) for key in updates if key not in sums]
    return [*_plain_states(sums, list(slots), blocks), *internal]


def _checked(key: fem.Function, given: Any, functions: Sequence[fem.Function], blocks: Blocks) -> Any:
    """Check the update of a key, and write any `f.sub(i)` in it as a component of one of the functions. Collective."""
    if isinstance(given, int | float) and given == 0:
        return ufl.zero(*key.ufl_shape)
    is_valid = isinstance(given, classes.Expr) and given.ufl_shape == key.ufl_shape and not given.ufl_free_indices
    if not is_valid or ufl.algorithms.extract_type(given, classes.Argument):
        raise FemRomError(
            f"The update of {key.name!r} must be a UFL expression of shape {key.ufl_shape}, such as u, with no trial "
            f"or test function; not {given!r:.60}."
        )
    return ufl.replace(given, as_components(ufl.algorithms.extract_coefficients(given), functions, blocks))


def _plain_states(sums: Mapping[Any, Mapping[Any, Expr]], slots: Sequence[Slot], blocks: Blocks) -> list[State]:
    """Make a state for each key and each slot that feeds it, from the coefficients in each key's update."""
    followers = {slot: keys for slot in slots if (keys := _downstream({slot}, sums))}
    for key in sums:
        if not any(key in keys for keys in followers.values()):  # nothing feeds it
            slot = next(slot for slot in slots if is_like(key.function_space, slot.space(blocks)))
            followers[slot] = list(dict.fromkeys([*followers.get(slot, ()), key, *_downstream({key}, sums)]))
    pairs = [(key, slot) for slot, keys in followers.items() for key in keys]
    first_slots, states = dict(pairs[::-1]), []
    for key, slot in pairs:
        of_states = [sums[key].get(other, ZERO) if other_slot == slot else ZERO for other, other_slot in pairs]
        states.append(State(key, slot, (*of_states, sums[key].get(slot, ZERO)), first_slots[key] == slot))
    return states


def _slots(V: fem.FunctionSpace, slot: Slot, offset: int) -> Iterator[tuple[Slot, int]]:
    """Yield a slot and all slots within it, each with the number of its first component."""
    yield slot, offset
    for i in range(V.num_sub_spaces if V.ufl_element().is_mixed else 0):
        yield from _slots(V.sub(i), Slot(slot.block, (*slot.path, i)), offset)
        offset += int(np.prod(V.sub(i).value_shape))


def _downstream(sources: set[Any], sums: Mapping[fem.Function, Mapping[Any, Expr]]) -> list[fem.Function]:
    """List the keys that the sources reach through updates, in the order of the keys."""
    reached: list[fem.Function] = []
    while (wider := [key for key, terms in sums.items() if terms.keys() & {*sources, *reached}]) != reached:
        reached = wider
    return reached


def _combination(
    key: Any, updates: Mapping[Any, Any], functions: Sequence[fem.Function], blocks: Blocks, slots: Mapping[Slot, int]
) -> dict[Any, Expr]:
    """Read the coefficient of each key and each slot in the update of one key, if that is a plain combination."""
    V = key.function_space
    if not any(is_like(V, slot.space(blocks)) for slot in slots):
        raise _NotPlainError
    expression, parser = lowered(updates[key]), _UpdateParser([*updates, *functions])
    rows = [parser.row(expression, component, i) for i, component in enumerate(np.ndindex(key.ufl_shape))]
    if any(row != rows[0] for row in rows):
        raise _NotPlainError
    result: dict[Any, Expr] = {}
    for (f, shift), coefficient in rows[0].items():
        sources: list[Any] = [f] if is_like(V, f.function_space) and not shift else []
        if f in functions:
            matching = (s for s, offset in slots.items() if (s.block, offset) == (functions.index(f), shift))
            sources = [slot for slot in matching if is_like(V, slot.space(blocks))]
        if not sources:
            raise _NotPlainError
        result[sources[0]] = coefficient
    return result


class _NotPlainError(Exception):
    """An update is more than a sum of coefficients times functions on the key's space, and must be interpolated."""


class _UpdateParser(Pointwise):
    """A reader of an expression as a sum of coefficients times the components of some functions."""

    def __init__(self, functions: Sequence[fem.Function]) -> None:
        super().__init__()
        self._varies, self._functions = Holds.PARAMETER | Holds.SPACE, functions
        self._components: list[tuple[fem.Function, int]] = []

    def row(self, expression: Any, component: tuple[int, ...], number: int) -> dict[tuple[fem.Function, int], Expr]:
        """Read the coefficients in one component, by function and by how far its component is from that `number`."""
        terms = {key: value for key, value in self._linear(expression, component, Context()).items() if value != ZERO}
        if any(len(key) != 1 for key in terms):
            raise _NotPlainError
        return {(self._components[i][0], self._components[i][1] - number): value for (i,), value in terms.items()}

    def _value(self, node: Any, component: tuple[int, ...], at: Context) -> Expr:
        if self._contents(node) & Holds.SPACE:
            raise _NotPlainError
        return super()._value(node, component, at)

    def _converted(self, node: Any, component: tuple[int, ...], at: Context) -> Linear:
        if isinstance(node, classes.Conj) and self._contents(node) & Holds.SPACE:
            raise _NotPlainError
        return super()._converted(node, component, at)

    def _spatial_terminal(self, node: Any, component: tuple[int, ...], at: Context) -> Linear:
        if not any(node is f for f in self._functions):
            raise _NotPlainError
        if (item := (node, int(np.ravel_multi_index(component, node.ufl_shape)))) not in self._components:
            self._components.append(item)
        return {(self._components.index(item),): ONE}
