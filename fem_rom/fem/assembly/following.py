"""A statement in which some of the script's functions and vectors change with the point, as sums of modes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem

from fem_rom.fem.assembly.discretization import Statement
from fem_rom.fem.assembly.statement import Entry, weighted_items
from fem_rom.fem.script.parameter import copy_of
from fem_rom.fem.script.varying import ModalData, VaryingFunction, data_within, shares_memory
from fem_rom.fem.spaces.loads import entries_of
from fem_rom.parameters.coefficients import as_expression


class Following:
    """A rewriter of whatever holds the `followed` arrays. Its methods are collective."""

    def __init__(self, followed: Sequence[ModalData], comm: Any) -> None:
        self._followed, self._comm = followed, comm
        self._stand_ins: dict[fem.Function, VaryingFunction] = {}

    def within(self, item: Any, others: Sequence[fem.Function] = ()) -> Any:
        """Put varying functions in a form or an expression, but not for the `others`. Anything else stays as it is."""
        if not self._followed or not isinstance(item, ufl.Form | ufl.classes.Expr):
            return item
        replaced = {}
        for f in ufl.algorithms.extract_coefficients(item):
            data = data_within(f.x.array, self._followed, self._comm)
            if data and not any(shares_memory(f.x.array, other.x.array, self._comm) for other in others):
                if f not in self._stand_ins:
                    self._stand_ins[f] = VaryingFunction(f, data)
                replaced[f] = self._stand_ins[f]
        return ufl.replace(item, replaced) if replaced else item

    def pairs(self, coefficient: Any, vector: Any) -> list[tuple[Any, Any]]:
        """Expand a coefficient times a function or a nodal vector into a pair for each mode, if it is followed."""
        if (data := data_within(entries_of(vector), self._followed, self._comm)) is None:
            return [(coefficient, vector)]
        outer, is_function = as_expression(coefficient), isinstance(vector, fem.Function)
        return [(outer * c, copy_of(vector) if is_function else entries_of(vector).copy()) for c in data.in_each_mode()]

    def initial(self, given: Any) -> Any:
        """Rewrite the initial value of a time loop's state: functions, expressions, or pairs with coefficients."""
        if not self._followed:
            return given
        result = []
        for coefficient, item in weighted_items(given):
            result += (
                self.pairs(coefficient, item) if isinstance(item, fem.Function) else [(coefficient, self.within(item))]
            )
        return result

    def restated(self, stated: Statement, states: Sequence[fem.Function] = ()) -> Statement:
        """Rewrite a statement's sums and conditions, but not for the `states` of a time loop.

        Its setting then fills all varying functions that have been made so far.
        """
        if not self._followed:
            return stated

        def entries(given: Sequence[Entry]) -> Iterator[Entry]:
            for entry in given:
                if entry.is_form:
                    yield replace(entry, item=self.within(entry.item, states))
                else:
                    yield from (Entry(*pair, entry.block_ids) for pair in self.pairs(entry.coefficient, entry.item))

        a, L, m = (list(entries(given)) for given in (stated.a, stated.L, stated.m))
        outputs = {key: list(entries(given)) for key, given in stated.outputs.items()}
        functionals = {name: list(entries(given)) for name, given in stated.functionals.items()}
        conditions = [(self.within(coefficient), bc) for coefficient, bc in stated.conditions]
        followed, varying = (
            [*stated.setting.followed, *self._followed],
            [*stated.setting.varying, *self._stand_ins.values()],
        )
        setting = replace(stated.setting, followed=followed, varying=varying)
        sums = {"a": a, "L": L, "m": m, "outputs": outputs, "functionals": functionals}
        return replace(stated, **sums, conditions=conditions, setting=setting)  # type: ignore[arg-type]
