"""The full-order model of a nonlinear time loop: a nonlinear statement that reads the states of a linear loop."""

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.algebra.nonlinear.jacobians import Jacobians
from fem_rom.algebra.nonlinear.loop import NewtonLoop, NonlinearEvolution
from fem_rom.algebra.nonlinear.solving import CONVERGED
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.discretization import Statement, evaluator
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.compilation.lowering import lowered, lowered_integrals
from fem_rom.fem.residual.discretization import AffinePart, NewtonStart, NonlinearSolves
from fem_rom.fem.script.varying import Iterate
from fem_rom.fem.symbolic.solution import as_components, component_of
from fem_rom.fem.time.loop import Loop
from fem_rom.fem.time.updates import AnyState, State
from fem_rom.model.systems.nonlinear.loop import with_fluxes
from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms


class NonlinearLoop(Loop):
    """The `NonlinearLoopModel` of a `NonlinearTransientProblem`. As a `Loop` it is the affine part. Collective.

    Args:
        step: One step on the box of the frames, with the residual as `L` and its derivative as `a`.
        functions: Those in which the step's solution is written.
        shown: The user's unknowns, which the step may go on from.
        is_reduced: Whether a model may be built. If not, the loop is only simulated, and needs no cubature.

    Attributes:
        cubatures: The integrals of the residual and of each output that are left to a cubature, in words.
    """

    def __init__(
        self,
        step: Statement,
        functions: Sequence[fem.Function],
        start: NewtonStart,
        timeline: TimeSteps,
        states: Sequence[State],
        initial: Mapping[fem.Function, Any],
        shown: Unknowns,
        is_reduced: bool,
    ) -> None:
        blocks = step.setting.blocks
        recalled = [(state.slot.block, _iterate_for(state, step)) for state in states]
        in_states = functools.partial(_in_states, step, states, [iterate for _, iterate in recalled])
        start = replace(start, stand_in=in_states(start.stand_in), preconditioner=in_states(start.preconditioner))
        step = replace(step, a=in_states(step.a), L=in_states(step.L))
        self._solves = solves = NonlinearSolves(step, functions, start, recalled)
        a, L, integrals, outputs = solves.parts()
        # A state's term moves to the load. Its trial function counts as a block after those of the solution.
        state_forms: dict[AnyState, list[Entry]] = {
            state: [
                Entry(1, -entry.item, (entry.block_ids[0], state.slot.block))
                for entry in a
                if entry.block_ids[1] == number
            ]
            for number, state in enumerate(states, len(blocks))
        }
        affine = solves.affine_statement([entry for entry in a if entry.block_ids[1] < len(blocks)], L)
        super().__init__(affine, timeline, state_forms, initial, _AffineStep)
        self._first = [evaluator(parts, step.setting.box, blocks.comm) for parts in self._initial]
        self._loop = NewtonLoop(solves.residual, Coefficients(self._updates, step.setting.box), self._first_states)
        self._first_states(step.setting.box.centre)  # to refuse complex values now
        self._pools, self._functionals, self.cubatures = (
            solves.pooled(integrals, outputs) if is_reduced else ([], {}, {})
        )
        self.unknowns = shown

    def _first_states(self, frame: Array) -> Array:
        unknowns = self._solves.unknowns
        states = np.array([first(frame) + np.zeros(unknowns.local_size) for first in self._first])
        states = states.reshape(len(self._first), unknowns.local_size)
        if np.iscomplexobj(states) and norms(unknowns.comm, states.imag).any():
            raise FemRomError("The initial state has complex values, and a NonlinearTransientProblem must be real.")
        return states.real

    def history(self, point: Array, timeline: TimeSteps | None = None) -> Iterator[Array]:
        self._solves.require_equations()
        frames = (timeline or self.timeline).clocked(point[None])[0]
        with Jacobians(self._solves.residual) as jacobians:
            for step in self._loop.simulated(jacobians, frames, CONVERGED):
                yield step.x[: self.unknowns.local_size].astype(SCALAR)

    def nonlinear_evolution(self, accuracy: float) -> NonlinearEvolution:
        self._solves.require_equations()
        affine = self.evolution(accuracy)
        scheme = with_fluxes(affine.scheme, [own.integrand for own in self._pools])
        system = replace(affine.system, null=self._solves.residual.null)
        affine = replace(affine, scheme=scheme, system=system, true_history=None)
        return NonlinearEvolution(self._loop, affine, self._pools, self._functionals, self.unknowns)


class _AffineStep(AffinePart):
    @functools.cached_property
    def _penalty(self) -> Any:
        """The term that holds tied unknowns together. The basis has the initial state, which may break the ties."""
        ties = self._setting.ties
        assert ties
        return ties.penalty([ties.P + ties.C])


def _iterate_for(state: State, step: Statement) -> Iterate:
    return Iterate(step.setting.blocks.spaces[state.slot.block], name=state.key.name, dtype=SCALAR)


def _in_states(
    step: Statement, states: Sequence[State], iterates: Sequence[Iterate], entries: Sequence[Entry]
) -> list[Entry]:
    """Write each key in some forms as the sum of its states, which are functions on the blocks of the solution.

    The integrals get their quadrature rules first, since a part of a mixed function counts as of its highest degree.
    """
    parts: dict[Any, list[Any]] = {}
    for state, iterate in zip(states, iterates, strict=True):
        parts.setdefault(state.key, []).append(component_of(iterate, state.slot.path))
    sums = {key: functools.reduce(operator.add, own) for key, own in parts.items()}

    def rewritten(form: ufl.Form) -> ufl.Form:
        form = ufl.replace(form, as_components(form.coefficients(), list(sums), step.setting.blocks))
        if all(isinstance(own, Iterate) for own in sums.values()):
            return ufl.replace(form, sums)
        integrals = ((integral, tag) for integral in lowered_integrals(form) for tag in integral.subdomain_id())
        return ufl.Form(
            [own.reconstruct(lowered(ufl.replace(own.integrand(), sums)), subdomain_id=tag) for own, tag in integrals]
        )

    return [replace(entry, item=rewritten(entry.item)) for entry in entries]
