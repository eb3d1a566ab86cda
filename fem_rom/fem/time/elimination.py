"""The exact elimination of internal keys, which leaves a loop whose states all lie in the solution's space.

With the keys s, the solution x and the plain states z_i, the updates are

    s ← Σ_p d_p(mu) D_p s + Σ_j c_j(mu) B_j (x or z_i) + Σ_k e_k(mu) f_k.

Let the matrices G_l span the B_j, and the vectors g_l the f_k and the first value, and let both spans be closed under
the D_p. Then s = Σ_l G_l z_l + Σ_l g_l a_l in every step, where the vectors z_l and the numbers a_l are updated with
scalar coefficients. A term W s of the load becomes the terms W G_l z_l and W g_l a_l. A Galerkin projection of that
loop is the user's scheme with the solution in a subspace and the keys whole, and so keeps its energy estimate.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.fem.assembly.forms import AffineTerm, Part
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.spaces.blocks import Blocks, cell_entries, size_with_ghosts, subspaces
from fem_rom.fem.time.closure import Closure
from fem_rom.fem.time.coupling import Coupling
from fem_rom.fem.time.internal import InternalKey, upstream
from fem_rom.fem.time.operators import Transfer, initial_terms, update_terms
from fem_rom.fem.time.updates import AnyState, Slot, State
from fem_rom.parameters.expressions import ONE, ZERO, Expr
from fem_rom.runtime.arrays import Array

_SOLUTION, _UNIT, _FIRST = "solution", "unit", "first"  # sources of a `Closure`, besides the states


@dataclass(frozen=True, eq=False)
class StandIn:
    """One of the states z_l and a_l that take the place of an internal `key`.

    Attributes:
        row: The coefficient of each earlier state in its update, and then that of the solution.
        terms, first: What takes it into the load, and its first value. For an a_l they are vectors and numbers.
    """

    key: fem.Function
    row: tuple[Expr, ...]
    terms: list[Part]
    first: list[Part]


def eliminated(
    state_forms: Mapping[AnyState, Sequence[Entry]], initial: Mapping[Any, Any], setting: Setting
) -> tuple[dict[State, Sequence[Entry]], list[StandIn]]:
    """Return the plain states with their forms, and the states that stand in for the internal keys. Collective.

    The rows of both run over all those states. A key that never reaches the load needs none.
    """
    plain = {state: forms for state, forms in state_forms.items() if isinstance(state, State)}
    internal = [state for state in state_forms if isinstance(state, InternalKey)]
    if not (internal := upstream(internal, [own for own in internal if state_forms[own]])):
        return plain, []
    fields, numbers = _closures(internal, list(plain), initial, setting)
    couplings = {own.key: Coupling(own.key, state_forms[own], setting) for own in internal}
    # The parts without a state ride on one more number, which stays 1.
    units = [key for key, row in zip(numbers.keys, numbers.rows, strict=True) if _UNIT in row][:1]
    z, a = range(len(fields.rows)), range(len(numbers.rows))
    # The source that each place in a row stands for. Vectors and numbers never feed each other.
    of_fields = [*plain, *z, *[None] * (len(a) + len(units)), _SOLUTION]
    of_numbers = [*[None] * (len(plain) + len(z)), *a, *[_UNIT] * len(units), None]

    def row_of(coefficients: Mapping[Any, Expr], sources: Sequence[Any]) -> tuple[Expr, ...]:
        return tuple(coefficients.get(source, ZERO) for source in sources)

    stand_ins = []
    for key, matrix, row in zip(fields.keys, fields.matrices, fields.rows, strict=True):
        stand_ins.append(StandIn(key, row_of(row, of_fields), couplings[key].matrices(matrix), []))
    for key, matrix, row in zip(numbers.keys, numbers.matrices, numbers.rows, strict=True):
        first: list[Part] = [AffineTerm(row.get(_FIRST, ZERO), 1.0)]
        stand_ins.append(StandIn(key, row_of(row, of_numbers), couplings[key].vectors(matrix), first))
    stand_ins += [StandIn(key, row_of({_UNIT: ONE}, of_numbers), [], [AffineTerm(ONE, 1.0)]) for key in units]
    zeros = (ZERO,) * len(stand_ins)
    return {replace(s, row=(*s.row[:-1], *zeros, s.row[-1])): forms for s, forms in plain.items()}, stand_ins


def _closures(
    internal: Sequence[InternalKey], plain: Sequence[State], initial: Mapping[Any, Any], setting: Setting
) -> tuple[Closure, Closure]:
    """Find the G_l and the g_l. The G_l's columns are the arrays of the solution's functions in turn, with ghosts."""
    blocks, solution, keys = setting.blocks, internal[0].solution, {own.key for own in internal}
    terms = [term for own in internal for term in update_terms(own, setting)]
    links = [term for term in terms if term.source in keys]
    fields, numbers = (Closure(links, labels, blocks.comm) for labels in (_field_numbers(blocks), np.zeros(1, int)))
    for (key, coefficient, source), matrix in _inflows(terms, solution, plain, blocks).items():
        fields.add(key, coefficient, matrix, source)
    for term in (term for term in terms if term.source is None):
        numbers.add(term.target, term.coefficient, term.matrix, _UNIT)
    for term in (term for own in internal for term in initial_terms(own.key, initial, setting)):
        numbers.add(term.target, term.coefficient, term.matrix, _FIRST)
    fields.close()
    numbers.close()
    return fields, numbers


def _inflows(
    terms: Sequence[Transfer], solution: Sequence[fem.Function], plain: Sequence[State], blocks: Blocks
) -> dict[tuple[fem.Function, Expr, Any], scipy.sparse.csr_array]:
    """Make the B_j, by their key, their coefficient, and the plain state or the solution that they read."""
    inflows: dict[tuple[fem.Function, Expr, Any], scipy.sparse.csr_array] = {}
    width = sum(map(size_with_ghosts, blocks.spaces))
    for term in terms:
        # In an update, a function of the solution has its new value even if L reads its old one.
        slots: list[tuple[Any, Slot]] = [(_SOLUTION, Slot(i, ())) for i, u in enumerate(solution) if u is term.source]
        for source, slot in slots or [(state, state.slot) for state in plain if state.key is term.source]:
            columns, name = _columns(slot.space(blocks), slot.block, blocks), (term.target, term.coefficient, source)
            arrays = np.ones(len(columns), SCALAR), columns, np.arange(len(columns) + 1)
            matrix = term.matrix @ scipy.sparse.csr_array(arrays, shape=(len(columns), width))
            inflows[name] = inflows[name] + matrix if name in inflows else matrix
    return inflows


def _columns(V: fem.FunctionSpace, block: int, blocks: Blocks) -> Array:
    """List the columns that hold the cell values of a block's space, or of a subspace of it."""
    return cell_entries(V).ravel() + sum(map(size_with_ghosts, blocks.spaces[:block]))


def _field_numbers(blocks: Blocks) -> Array:
    """Give each column the number of its field."""
    labels = np.zeros(sum(map(size_with_ghosts, blocks.spaces)), int)
    for label, (block, W) in enumerate((block, W) for block, V in enumerate(blocks.spaces) for W in subspaces(V)):
        labels[_columns(W, block, blocks)] = label
    return labels
