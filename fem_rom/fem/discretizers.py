"""From a checked statement to its full-order model. A chain takes this step anew for each solve and each build."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dolfinx import fem

from fem_rom.algebra.direct import DirectSolver
from fem_rom.algebra.eigen.pencil import Wanted
from fem_rom.fem.assembly.discretization import Discretization, Statement
from fem_rom.fem.assembly.following import Following
from fem_rom.fem.assembly.forms import Part
from fem_rom.fem.assembly.pencil import PencilDiscretization
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.fields.derived import recipes
from fem_rom.fem.fields.naming import unknowns_of
from fem_rom.fem.residual.discretization import NewtonStart, NonlinearDiscretization, NonlinearSolves
from fem_rom.fem.residual.loop import NonlinearLoop
from fem_rom.fem.residual.solved_keys import with_solved_keys
from fem_rom.fem.script.varying import ModalData
from fem_rom.fem.time.clock import Clock
from fem_rom.fem.time.internal import InternalKey
from fem_rom.fem.time.loop import Loop
from fem_rom.fem.time.states import split_load
from fem_rom.fem.time.updates import AnyState, State, states_of
from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.model.unknowns import Unknowns
from fem_rom.runtime.arrays import Array

type Discretized = tuple[Any, Mapping[str, list[Part]]]
"""A full-order model, and the affine decomposition of each of its sums."""


@dataclass(frozen=True, eq=False)
class Fields:
    """The `names` of the solution's fields, any `functions` of the user's for it, and the `derived` fields."""

    names: Sequence[str]
    functions: Sequence[fem.Function] | None
    derived: Mapping[str, Any]

    def unknowns(self, setting: Setting) -> Unknowns:
        """Describe the fields and the derived fields, so that a model can evaluate them. Collective."""
        return unknowns_of(setting, self.names, recipes(self.derived, self.functions, setting, self.names))

    def following(self, following: Following) -> "Fields":
        """Put varying functions into the derived fields. Collective."""
        derived = {name: following.within(item, self.functions or ()) for name, item in self.derived.items()}
        return replace(self, derived=derived)


@dataclass(frozen=True, eq=False)
class Discretizer:
    """The assembler of a steady problem, with its data as they are at each call. Its methods are collective."""

    statement: Statement
    fields: Fields

    def __call__(self, earlier: Sequence[ModalData] = (), point: Array | None = None) -> Discretized:
        """Assemble the problem.

        Args:
            earlier: The solutions of earlier problems, as sums of modes.
            point: The only one at which the problem will be solved, if that is known.
        """
        stated = self._with_earlier(Following(earlier, self.statement.setting.blocks.comm))
        if point is not None:
            return Discretization(replace(stated, outputs={}), point), {}
        discrete = Discretization(stated)
        if not discrete.is_affine:
            return discrete, discrete.sums
        return DirectSolver(discrete.with_conditions(discrete.system({}))), discrete.sums

    def _with_earlier(self, following: Following, states: Sequence[fem.Function] = ()) -> Statement:
        """Return the statement with the earlier problems' solutions in it: as sums of modes, or as they are now."""
        stated = following.restated(self.statement, states)
        if not stated.unknowns.follows_earlier:
            return stated
        return replace(stated, unknowns=self.fields.following(following).unknowns(stated.setting))


@dataclass(frozen=True, eq=False)
class EigenDiscretizer(Discretizer):
    """The assembler of an eigenproblem, whose `statement` has a mass and no load."""

    wanted: Wanted

    def __call__(self, earlier: Sequence[ModalData] = (), point: Array | None = None) -> Discretized:
        stated = self._with_earlier(Following(earlier, self.statement.setting.blocks.comm))
        if point is not None:
            return PencilDiscretization(replace(stated, outputs={}), self.wanted, point), {}
        discrete = PencilDiscretization(stated, self.wanted)
        return discrete, {what: parts for what, parts in discrete.sums.items() if what != "L"}


@dataclass(frozen=True, eq=False)
class NonlinearDiscretizer(Discretizer):
    """The assembler of a nonlinear problem, whose `statement` has the residual as `L`."""

    start: NewtonStart

    def __call__(self, earlier: Sequence[ModalData] = (), point: Array | None = None) -> Discretized:
        functions = self.fields.functions or ()
        stated = self._with_earlier(Following(earlier, self.statement.setting.blocks.comm), functions)
        if point is not None:
            return NonlinearSolves(stated, functions, self.start), {}
        discrete = NonlinearDiscretization(stated, functions, self.start)
        return discrete, discrete.sums


@dataclass(frozen=True, eq=False)
class LoopDiscretizer(Discretizer):
    """The assembler of a time loop, whose `statement` is one step on the box with the inputs and the time."""

    timeline: TimeSteps
    clock: Clock
    states: Sequence[AnyState]
    initial: Mapping[fem.Function, Any]

    def __call__(self, earlier: Sequence[ModalData] = (), point: Array | None = None) -> Discretized:
        step, initial, _ = self._step(earlier)
        load, state_forms = split_load(step.L, self.states, step.setting.blocks)
        with self.clock.at_one():
            loop = Loop(replace(step, L=load), self.timeline, state_forms, initial)
        return loop, loop.sums

    def _step(self, earlier: Sequence[ModalData]) -> tuple[Statement, dict[fem.Function, Any], Following]:
        """Return the step and each key's initial value with the earlier solutions in them, and what put those in."""
        keys = list(dict.fromkeys(state.key for state in self.states))
        following = Following(earlier, self.statement.setting.blocks.comm)
        initial = {key: following.initial(self.initial.get(key, key)) for key in keys}
        return self._with_earlier(following, [*keys, *(self.fields.functions or ())]), initial, following


@dataclass(frozen=True, eq=False)
class NonlinearLoopDiscretizer(LoopDiscretizer):
    """The assembler of a nonlinear time loop, whose `statement` has the residual of one step as `L`."""

    start: NewtonStart
    updates: Mapping[fem.Function, Any]

    def __call__(self, earlier: Sequence[ModalData] = (), point: Array | None = None) -> Discretized:
        step, initial, following = self._step(earlier)
        functions, start, states, shown = self.fields.functions or (), self.start, self.states, step.unknowns
        if keys := [state for state in states if isinstance(state, InternalKey)]:
            step, functions, start = with_solved_keys(step, functions, start, keys)
            names = [*self.fields.names, *(f"updates[{i}]" for i in range(len(keys)))]
            fields = replace(self.fields.following(following), names=names, functions=functions)
            step = replace(step, unknowns=fields.unknowns(step.setting))
            solved = {own.key: w for own, w in zip(keys, functions[-len(keys) :], strict=True)}
            states = states_of({**self.updates, **solved}, functions, step.setting.blocks)
        plain = [state for state in states if isinstance(state, State)]
        with self.clock.at_one():
            loop = NonlinearLoop(step, functions, start, self.timeline, plain, initial, shown, point is None)
        return loop, loop.sums
