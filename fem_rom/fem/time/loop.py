"""The full-order model of a time loop: simulated with the forms themselves, and reduced in its affine decomposition."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.algebra.evolution_terms import evolution_of
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.discretization import Discretization, EimTerms, Statement, pairs_of
from fem_rom.fem.assembly.forms import Part
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.eim.remainders import Remainder
from fem_rom.fem.script.uses import flattened
from fem_rom.fem.time.elimination import StandIn, eliminated
from fem_rom.fem.time.states import initial_parts, twins_of
from fem_rom.fem.time.updates import AnyState, State
from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.parameters.box import Point, agreed_points
from fem_rom.parameters.callables import note_present_values
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together


class Loop:
    """The `TransientFullOrderModel` of a `TransientProblem`. Collective.

    Args:
        step: One step without its states, on the box with time.
        state_forms: For each state, the forms that take it into the load.
        kind: The class that assembles the step.

    Attributes:
        sums: The parts of the matrix, the load, each output and each state's forms.
    """

    def __init__(
        self,
        step: Statement,
        timeline: TimeSteps,
        state_forms: Mapping[AnyState, Sequence[Entry]],
        initial: Mapping,
        kind: type[Discretization] = Discretization,
    ) -> None:
        self.box, self.unknowns, self.timeline = timeline.box, step.unknowns, timeline
        self._step = discrete = kind(step)
        plain, stand_ins = eliminated(state_forms, initial, step.setting)
        states: list[State | StandIn] = [*plain, *stand_ins]
        self._updates = [coefficient for state in states for coefficient in state.row]
        self._state_terms = [discrete.sum_of(entries, "L") for entries in plain.values()]
        self._initial = [list(initial_parts(state, initial, step.setting)) for state in plain]
        self._state_terms += [state.terms for state in stand_ins]
        self._initial += [state.first for state in stand_ins]
        self._twins, self._ties = twins_of(step.setting.blocks), step.setting.ties
        of_states = flattened([self._state_terms, self._initial])
        note_present_values((part.coefficient for part in of_states), step.setting.box)
        self._remainders = [part for part in of_states if isinstance(part, Remainder)]
        self.sums: dict[str, list[Part]] = dict(discrete.sums)
        for i, (state, terms) in enumerate(zip(states, self._state_terms, strict=True)):
            self.sums[f"L (its part in state {i}, {state.key.name!r})"] = terms
        self._exact = self._evolution(discrete.system({}), {}) if discrete.is_affine and not self._remainders else None

    def _evolution(self, system: AffineSystem, eim_terms: EimTerms) -> AffineEvolution:
        state_terms = [pairs_of(parts, eim_terms) for parts in self._state_terms]
        initial, step = [pairs_of(parts, eim_terms) for parts in self._initial], self._step
        if self._ties:
            state_terms, initial = self._ties.states(state_terms, initial)
        evolution = evolution_of(
            system, self.timeline, state_terms, self._updates, initial, step.fixed, step.has_values
        )
        return replace(evolution, twins=self._twins)

    def evolution(self, accuracy: float) -> AffineEvolution:
        """Return the affine decomposition of the loop, with any remainders interpolated to a relative accuracy."""
        if self._exact:
            return self._exact
        system, eim_terms = self._step.interpolated(accuracy, self._remainders)
        return replace(self._evolution(system, eim_terms), true_history=self.history if system.eim else None)

    def history(self, point: Array, timeline: TimeSteps | None = None) -> Iterator[Array]:
        """Yield the full-order solution at a parameter point, one step at a time and without interpolation."""
        timeline = timeline or self.timeline
        if self._changes_in_form:
            yield from self._assembled_in_each_step(point, timeline)
            return
        first = timeline.clocked(point[None], slice(1))[0, 0]
        evolution = (self._exact or self._evolution_at(first)).during(timeline)
        with evolution.solver() as solver:
            yield from evolution.simulated(solver, point, None if self._exact else self._step.exact_load())

    def _evolution_at(self, at: Array) -> AffineEvolution:
        """Return the loop with all remainders as they are at the point of one frame."""
        frozen = {part: [(part.coefficient, part.at(at))] for part in self._remainders}
        return self._evolution(self._step.system_at(at), frozen)

    @functools.cached_property
    def _changes_in_form(self) -> bool:
        """Whether a matrix has a remainder that depends on the time or on an input."""
        remainders = [part for part in (*self._step.remainders, *self._remainders) if part.is_matrix]
        return any(part.depends_on(name) for part in remainders for name in self._step.box.names[len(self.box) :])

    def _assembled_in_each_step(self, point: Array, timeline: TimeSteps) -> Iterator[Array]:
        states = None
        for frame in timeline.clocked(point[None])[0]:
            evolution = self._evolution_at(frame).during(timeline.through(frame[None]))
            weights = evolution.weights(point[None])
            states = weights.initial[0] @ evolution.starts if states is None else states
            with evolution.solver() as solver:
                evolution.factorize(solver, point)
                x, states = evolution.step(solver, weights, states, weights.g[0, 0] @ evolution.system.load.rows)
            yield x

    def __call__(self, mu: Point, timeline: TimeSteps | None = None) -> Array:
        comm, shape = self.unknowns.comm, (len((timeline or self.timeline).times), self.unknowns.local_size)
        point = self.box.point(agreed_points(comm, self.box, mu))
        with together(comm):
            remedy = "model.check and model.write_xdmf(..., compare=problem) hold one step at a time."
            memory.require(np.prod(shape, dtype=float) * SCALAR.itemsize, f"A history of {shape[0]:,} steps", remedy)
        result = np.empty(shape, SCALAR)
        for row, x in zip(result, self.history(point, timeline), strict=True):
            row[:] = x
        return result

    def affine_system(self, accuracy: float) -> NoReturn:
        raise FemRomError(
            "Cross, Grid, chebyshev_bicg and estimate_successively are for steady problems. For a time loop, "
            "use reduce without sampling, and estimate."
        )
