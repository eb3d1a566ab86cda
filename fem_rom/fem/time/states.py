"""Where a time loop's states stand: in the load, and in their initial values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.algebra.evolution import Twins
from fem_rom.algebra.inputs import is_pair
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.forms import AffineTerm, Part
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.compilation.lowering import lowered, lowered_integrals
from fem_rom.fem.eim.profiles import Profile
from fem_rom.fem.spaces.blocks import Blocks, cell_entries, is_like, owned_size, size_with_ghosts, subspaces
from fem_rom.fem.symbolic.functionals import Expansion
from fem_rom.fem.symbolic.quoting import shown
from fem_rom.fem.symbolic.solution import as_components, component_of
from fem_rom.fem.time.clock import holds
from fem_rom.fem.time.updates import AnyState, Slot, State
from fem_rom.parameters.coefficients import as_expression
from fem_rom.parameters.expressions import Expr
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import total


def split_load(
    L: Sequence[Entry], states: Sequence[AnyState], blocks: Blocks
) -> tuple[list[Entry], dict[AnyState, list[Entry]]]:
    """Split a load into its part without states, and for each state the bilinear forms that take it into the load.

    The space of an internal key counts as one more block, after those of the solution.
    """
    keys = list(dict.fromkeys(state.key for state in states))
    load: list[Entry] = []
    state_forms: dict[AnyState, list[Entry]] = {state: [] for state in states}
    for entry in L:
        form = entry.item
        if entry.is_form:
            form = ufl.replace(form, as_components(form.coefficients(), keys, blocks))
        if not holds(form, *keys):
            load.append(entry)
            continue
        expansion, test = _InStates(keys, [key.function_space for key in keys], "L"), form.arguments()[0]
        for factors, part in expansion.forms(lowered_integrals(form), 1):
            if not factors:
                load.append(replace(entry, item=part))
                continue
            (number, is_conjugated), *others = factors
            if others or is_conjugated:
                raise expansion.refusal(form.integrals()[0].integrand())
            for state, forms in state_forms.items():
                if state.key is keys[number]:
                    slot = state.slot if isinstance(state, State) else Slot(len(blocks), ())
                    bilinear = _on_slot(part, slot, [*blocks.spaces, state.key.function_space], test)
                    forms.append(Entry(entry.coefficient, bilinear, (*entry.block_ids, slot.block)))
    return load, state_forms


class _InStates(Expansion):
    def refusal(self, node: Any) -> FemRomError:
        return FemRomError(
            f"L must be linear in the states of the time loop, and {shown(node)} is not. For a nonlinear loop, use "
            "NonlinearTransientProblem."
        )


def _on_slot(form: ufl.Form, slot: Slot, spaces: Sequence[fem.FunctionSpace], test: ufl.Argument) -> ufl.Form:
    """Restate a bilinear form with the trial function of the slot's block. Each integral has its quadrature already."""
    V, (trial,) = spaces[slot.block], (a for a in ufl.algorithms.extract_type(form, ufl.Argument) if a.number())
    plain = {trial: component_of(ufl.TrialFunction(V), slot.path), test: ufl.TestFunction(test.ufl_function_space())}
    return ufl.Form([i.reconstruct(integrand=lowered(ufl.replace(i.integrand(), plain))) for i in form.integrals()])


def initial_parts(state: State, initial: Mapping[Any, Any], setting: Setting) -> Iterator[Part]:
    """Decompose a state's first value: what `initial` gives for its key, or else the key's values now. Collective."""
    blocks, slot, what = setting.blocks, state.slot, f"The initial value of {state.key.name!r}"
    for coefficient, item in initial_pairs(state.key, initial) if state.is_first else ():
        if not isinstance(item, fem.Function):
            yield replace(_interpolated(item, slot, setting, what), coefficient=coefficient)
        elif total(blocks.comm, np.count_nonzero(vector := in_slot(item, slot, blocks))):
            yield AffineTerm(coefficient, vector)


def initial_pairs(key: fem.Function, initial: Mapping[Any, Any]) -> Iterator[tuple[Expr, Any]]:
    """Check a key's first value, and yield it as coefficients with functions on its space or with UFL expressions."""
    given = initial.get(key, key)
    is_one = not isinstance(given, list | tuple) or (isinstance(given, tuple) and is_pair(given))
    for entry in [given] if is_one else given:
        coefficient, item = entry if is_pair(entry) else (1, entry)
        is_elsewhere = isinstance(item, fem.Function) and not is_like(item.function_space, key.function_space)
        if is_elsewhere or not isinstance(item, ufl.classes.Expr):
            raise FemRomError(
                f"The initial value of {key.name!r} must be (coefficient, function) pairs with functions on its own "
                f"space, or a UFL expression; it has {item!r:.60}."
            )
        yield as_expression(coefficient), item


def in_slot(function: fem.Function, slot: Slot, blocks: Blocks) -> Array:
    """Make this rank's entries of the vector of all unknowns that holds a function in a slot, and is zero elsewhere."""
    values = np.zeros(size_with_ghosts(blocks.spaces[slot.block]), SCALAR)
    values[cell_entries(slot.space(blocks)).ravel()] = function.x.array[cell_entries(function.function_space).ravel()]
    return blocks.vector(slot.block, values)


def out_of_slot(x: Array, slot: Slot, V: fem.FunctionSpace, blocks: Blocks) -> Array:
    """Extract the array of the function on V that a vector of all unknowns holds in a slot. Collective."""
    whole, values = blocks.filled(slot.block, x), np.zeros(size_with_ghosts(V), SCALAR)
    values[cell_entries(V).ravel()] = whole.x.array[cell_entries(slot.space(blocks)).ravel()]
    return values


def _interpolated(expression: Any, slot: Slot, setting: Setting, what: str) -> Part:
    blocks = setting.blocks
    V = blocks.spaces[slot.block]
    profile = Profile(expression, V, slot.path, np.ones(size_with_ghosts(V), bool), setting.compiler, what)
    quoted = f"{shown(expression)} in initial"
    return setting.remainder(lambda: blocks.vector(slot.block, profile()), profile.expression, profile.sample, quoted)


def twins_of(blocks: Blocks) -> tuple[Twins, ...]:
    """List each ordered pair of fields that have the same mesh and element. Collective."""
    fields, twins = [(block, W) for block, V in enumerate(blocks.spaces) for W in subspaces(V)], []
    for (i, V), (j, W) in ((a, b) for a in fields for b in fields if a is not b and is_like(a[1], b[1])):
        source, once = np.unique(cell_entries(V), return_index=True)
        target, is_owned = cell_entries(W).ravel()[once], source < owned_size(blocks.spaces[i])
        if not total(blocks.comm, np.count_nonzero(is_owned != (target < owned_size(blocks.spaces[j])))):
            twins.append(Twins(source[is_owned] + blocks.owned(i).start, target[is_owned] + blocks.owned(j).start))
    return tuple(twins)
