"""A parameterized linear PDE that is stepped in time, by the user's own scheme."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dolfinx import fem

from fem_rom.api.full_order import FullOrderModel
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.discretization import Statement
from fem_rom.fem.assembly.forms import Part
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.problem import Problem
from fem_rom.fem.script.uses import flattened
from fem_rom.fem.symbolic.solution import as_components
from fem_rom.fem.time.clock import Clock, holds, step_times
from fem_rom.fem.time.internal import InternalKey, added_data_notes
from fem_rom.fem.time.loop import Loop
from fem_rom.fem.time.states import split_load
from fem_rom.fem.time.updates import AnyState, states_of
from fem_rom.fem.validation import feedback
from fem_rom.fem.validation.data import DataItem, data_in
from fem_rom.parameters.callables import is_python_function
from fem_rom.parameters.checks import checked_mapping
from fem_rom.parameters.coefficients import as_expression, names_used
from fem_rom.runtime.warn import warn


class TransientProblem(Problem):
    """A time loop. A step adds `dt` to `time`, solves a(u, v) = L(v) into `u`, and then makes all `updates` at once.

    Args:
        u: The function that a step solves into; for a block system, the list of them.
        updates: Maps each function that holds an earlier state to its next value: a linear combination of `u` and
            the keys, such as {u_old: uh, u_older: u_old}. The keys' values now are the initial state. A key may lie in
            a space of its own, as a viscous strain does. It is then interpolated from its update, which may hold
            derivatives, position and fixed data too.
        dt, steps: The step, a number or a fem.Constant; and the number of steps.
        time: The fem.Constant that stands for the time in L, in bcs, in outputs and in derived fields. Its value now
            is the start.
        initial: Maps keys to initial values that depend on parameters, in place of their own: (coefficient, function)
            pairs, or a UFL expression, which is interpolated.
        keywords: Those of `Problem`.

    `solve(mu)` gives the (steps, n) solved steps. `solve()` makes one solve with the values that everything has now.

    Attributes:
        times: Those of the solved steps.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        u: Any,
        updates: Mapping[fem.Function, Any],
        dt: Any,
        steps: int,
        time: fem.Constant | None = None,
        initial: Mapping[fem.Function, Any] | None = None,
        **keywords: Any,
    ) -> None:
        self._time, self._times = time, step_times(time, dt, steps)
        self.times = self._times[:-1].copy()
        self._updates, self._initial = dict(checked_mapping("updates", updates)), checked_mapping("initial", initial)
        if u is None:
            raise FemRomError("u must be the fem.Function that each step solves into.")
        for key in self._updates:
            if not isinstance(key, fem.Function) or key.function_space.component():
                raise FemRomError(f"The keys of updates must be whole fem.Functions, such as u_old; not {key!r:.60}.")
        solution = list(u) if isinstance(u, list | tuple) else [u]
        if any(f in self._updates and self._updates[f] is not f for f in solution):
            raise FemRomError("updates may not change u itself. Keep that value in another function.")
        keys = [key for key in self._updates if not any(key is f for f in solution)]
        if any(not any(key is f for f in (*keys, *solution)) for key in self._initial):
            raise FemRomError("Each key of initial must be a key of updates.")
        for kind in ("outputs", "derived"):
            for name, item in checked_mapping(kind, keywords.get(kind)).items():
                if holds(item, *keys):
                    raise FemRomError(
                        f"{name!r} in {kind} holds a key of updates. It may hold only u and the time. To get the keys, "
                        "make your loop's updates after problem.function(row) for each row of model(mu), within "
                        "problem.at(mu). Or solve for the key as a field of a mixed space."
                    )
        if holds([*self._updates.values(), *self._initial.values(), keywords.get("displacement")], time):
            raise FemRomError("updates, initial and displacement may not hold the time. Write it into L or bcs.")
        super().__init__(a, L, u=u, **keywords)

    def _expressions(self) -> list[tuple[str, Any]]:
        further = [("updates", list(self._updates.values())), ("initial", list(self._initial.values()))]
        return super()._expressions() + further

    @functools.cached_property
    def _clock(self) -> Clock:
        setting = self._statement.setting
        return Clock(self._time, self._times, setting.blocks.spaces[0].mesh, setting.box)

    @functools.cached_property
    def _states(self) -> list[AnyState]:
        """The states of the loop. The first use, during construction, is collective."""
        blocks = self._statement.setting.blocks
        in_load = [f for entry in self._statement.L if entry.is_form for f in entry.item.coefficients()]
        # A loop may solve into the function that holds the last step.
        reused = {u: u for u in self._solved if as_components(in_load, [u], blocks)}
        return states_of(reused | self._updates, self._solved, blocks)

    def _fixed_data(self, data: list[DataItem]) -> tuple[list[DataItem], list[str]]:
        """Leave out the time and the states, which a model follows, and add the initial state."""
        stated, clock, states = self._statement, self._clock, self._states
        data = feedback.without_states(data, stated, states, self._solved, self._initial, clock)
        data += feedback.initial_data(states, self._initial, clock)
        in_updates, changing = data_in("updates", list(self._updates.values())), [*self._updates, *self._solved]
        data += [datum for datum in in_updates if datum.reads(changing, clock.box) is None]
        notes = added_data_notes([state for state in states if isinstance(state, InternalKey)])
        return data, [*notes, *feedback.initial_notes(self._initial, stated.setting.blocks.comm)]

    def _discretized(self) -> tuple[FullOrderModel, Mapping[str, list[Part]]]:
        clock, setting, step = self._clock, self._statement.setting, self._with_time_as_parameter()
        load, state_forms = split_load(step.L, self._states, setting.blocks)
        for what, entries in {"a": step.a, "A term of L in a state": flattened([*state_forms.values()])}.items():
            if any(_changes(entry, clock) for entry in entries):
                raise FemRomError(
                    f"{what} holds the time, and a matrix that changes with time is not supported. Only loads and "
                    "Dirichlet values may change."
                )
        if self._time is not None and not _uses_time(step, clock, list(self._derived.values())):
            warn(
                "Nothing uses time, so loads and boundary values stay as they are now. A model cannot follow a "
                "function that a loop fills anew in each step: write it in UFL, or as (expression, bc) in bcs."
            )
        with clock.at_one():
            loop = Loop(replace(step, L=load), setting.box, clock.times, state_forms, self._initial)
        return loop, loop.sums

    def _with_time_as_parameter(self) -> Statement:
        """Restate one step with the time as a last parameter, in place of the user's constant."""
        stated, clock = self._statement, self._clock
        setting = replace(stated.setting, parameters=(*self.parameters, clock.parameter), box=clock.box)

        def restated(entries: Sequence[Entry]) -> list[Entry]:
            return [Entry(clock.within(e.coefficient), clock.within(e.item), e.block_ids) for e in entries]

        unknowns = self._new_unknowns(setting, {name: clock.within(item) for name, item in self._derived.items()})
        a, L = restated(stated.a), restated(stated.L)
        outputs = {key: restated(entries) for key, entries in stated.outputs.items()}
        conditions = [(_boundary_coefficient(coefficient, bc, clock), bc) for coefficient, bc in stated.conditions]
        return replace(stated, setting=setting, a=a, L=L, outputs=outputs, conditions=conditions, unknowns=unknowns)


def _boundary_coefficient(given: Any, bc: fem.DirichletBC, clock: Clock) -> Any:
    """Restate a condition's coefficient in the time Parameter, which is a factor too if it is the condition's value."""
    coefficient, time = clock.within(given), clock.parameter
    if not clock.is_value_of(bc):
        return coefficient
    return as_expression(coefficient) * as_expression(time) if is_python_function(coefficient) else coefficient * time


def _changes(entry: Entry, clock: Clock) -> bool:
    """Tell whether an entry of a step changes with the time."""
    in_ufl = holds([entry.item, entry.coefficient], clock.parameter)
    return in_ufl or clock.parameter.name in names_used([as_expression(entry.coefficient)], clock.box)


def _uses_time(step: Statement, clock: Clock, derived: list[Any]) -> bool:
    """Tell whether anything in a step, or any derived field, depends on the time."""
    in_sums = [[entry.coefficient, entry.item] for entries in step.sums.values() for entry in entries]
    in_ufl = holds([in_sums, step.conditions, derived], clock.parameter, clock.time)
    return in_ufl or clock.parameter.name in step.names_outside_ufl()
