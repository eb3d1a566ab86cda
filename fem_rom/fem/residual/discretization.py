"""The full-order model of a nonlinear statement: Newton solves at single points, and the decomposition to reduce."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.nonlinear.jacobians import Jacobians
from fem_rom.algebra.nonlinear.residual import NonlinearDecomposition, NonlinearFunctional, PooledIntegral
from fem_rom.algebra.nonlinear.solving import NewtonSolver
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.discretization import Discretization, Statement
from fem_rom.fem.assembly.forms import AffineTerm, Part
from fem_rom.fem.assembly.preconditioning import preconditioner_at
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.residual.assembler import ResidualAssembler
from fem_rom.fem.residual.fluxes import FluxIntegral, functional_integrals, parted
from fem_rom.fem.residual.pools import pooled
from fem_rom.fem.residual.snes import options_for_builds
from fem_rom.fem.script.parameter import with_present_data
from fem_rom.fem.script.varying import Iterate, Recalled
from fem_rom.parameters.box import Point, agreed_points
from fem_rom.parameters.expressions import ONE
from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class NewtonStart:
    """What Newton's method is given besides the residual.

    Attributes:
        first_guess: This rank's entries of the value that `u` held.
        ramp: The axis of the parameter that loads the problem, if there is one.
        stand_in, preconditioner: The entries of the user's `J` and `P`, if those are given.
        require_equations: Raises if the script has since turned the problem into an inequality.
    """

    first_guess: Array
    ramp: int | None
    stand_in: Sequence[Entry]
    preconditioner: Sequence[Entry]
    require_equations: Callable[[], None]


class NonlinearSolves:
    """The full-order solves of a statement in the user's `functions`, with its data as they are now. Collective.

    The statement's `L` is the residual, and its `a` is the derivative. For the step of a time loop, those hold the
    `recalled` functions too.
    """

    def __init__(
        self, stated: Statement, functions: Sequence[fem.Function], start: NewtonStart, recalled: Recalled = ()
    ) -> None:
        self.box, self.unknowns, self._recalled = stated.setting.box, stated.unknowns, recalled
        self.require_equations = start.require_equations
        self._iterates = [Iterate(u.function_space, name=u.name, dtype=SCALAR) for u in functions]
        renamed: dict[Any, Any] = dict(zip(functions, self._iterates, strict=True))

        def copied(entries: Sequence[Entry]) -> list[Entry]:
            return [replace(entry, item=with_present_data(ufl.replace(entry.item, renamed))) for entry in entries]

        functionals = {name: copied(entries) for name, entries in stated.functionals.items()}
        options = options_for_builds(stated.options)
        if start.preconditioner:  # it is assembled just after the Jacobian, and so at the same iterate
            assemble = functools.partial(
                preconditioner_at, copied(start.preconditioner), stated.conditions, stated.setting
            )
            options = replace(options, layout=replace(options.layout, stand_in=assemble))
        self._stated = replace(stated, a=copied(stated.a), L=copied(stated.L), functionals=functionals, options=options)
        self.residual = ResidualAssembler(
            self._stated, self._iterates, copied(start.stand_in), start.first_guess, start.ramp, recalled
        )

    def __call__(self, mu: Point) -> Array:
        """Check that all ranks ask for the same parameters, and solve the full-order problem there."""
        return self.solution(self.box.point(agreed_points(self.unknowns.comm, self.box, mu)))

    def solution(self, point: Array) -> Array:
        self.require_equations()
        with Jacobians(self.residual) as jacobians:
            return NewtonSolver(self.residual, jacobians).solution(point).x.astype(SCALAR)

    def parts(self) -> tuple[list[Entry], list[Entry], list[FluxIntegral], dict[str, list[FluxIntegral]]]:
        """Return the residual's a, L and nonlinear integrals, and the outputs' integrals. Raise if one is refused."""
        stated, setting = self._stated, self._stated.setting
        outputs = {name: functional_integrals(entries, setting, name) for name, entries in stated.functionals.items()}
        return *parted(stated.L, self._iterates, self._recalled, setting), outputs

    def affine_statement(self, a: Sequence[Entry], L: Sequence[Entry]) -> Statement:
        """Return the statement of the residual's affine part, with the polynomial parts of the outputs."""
        return replace(self._stated, a=a, L=L, functionals={}, names=("a", "L"), null=self._stated.null[:0])

    def pooled(
        self, integrals: Sequence[FluxIntegral], outputs: Mapping[str, Sequence[FluxIntegral]]
    ) -> tuple[list[PooledIntegral], dict[str, NonlinearFunctional], dict[str, list[str]]]:
        """Give pools to the nonlinear integrals of the residual and of the outputs. Also quote them, for each sum."""
        iterates, setting = self._iterates, self._stated.setting
        pools, functionals = pooled(integrals, iterates, self._recalled, setting, "F"), {}
        for name, own in outputs.items():
            of_output = pooled(own, iterates, (), setting, f"The output {name!r}")
            functionals[name] = NonlinearFunctional(of_output, functools.partial(self.residual.output_share, name))
        by_sum = {"F": integrals} | {f"output {name!r}": own for name, own in outputs.items()}
        return pools, functionals, {what: list(map(str, own)) for what, own in by_sum.items()}

    def affine_system(self, accuracy: float) -> AffineSystem:
        raise FemRomError("This method needs a linear problem. For a NonlinearProblem, use reduce.")


class NonlinearDiscretization(NonlinearSolves):
    """The `NonlinearFullOrderModel` of a statement. Collective.

    Attributes:
        sums: The parts of the affine part's matrix and load, and of each output's polynomial part.
        cubatures: The integrals of the residual and of each output that are left to a cubature, in words.
    """

    def __init__(self, stated: Statement, functions: Sequence[fem.Function], start: NewtonStart) -> None:
        super().__init__(stated, functions, start)
        a, L, integrals, outputs = self.parts()
        self._affine = AffinePart(self.affine_statement(a, L))
        self._pools, self._functionals, self.cubatures = self.pooled(integrals, outputs)
        self.sums = self._affine.sums

    def nonlinear_decomposition(self, accuracy: float) -> NonlinearDecomposition:
        self.require_equations()
        system = replace(self._affine.affine_system(accuracy), null=self.residual.null)
        return NonlinearDecomposition(self.residual, system, self._pools, self._functionals)


class AffinePart(Discretization):
    """The affine part of a residual. Its matrix is never solved with, and may be zero."""

    def sum_of(self, entries: Sequence[Entry], what: str) -> list[Part]:
        return super().sum_of(entries, "F" if what in ("a", "L") else what)  # the name that the user knows

    def _matrix_parts(self) -> list[Part]:
        return self.sum_of(self._statement.a, "a") or [AffineTerm(ONE, self._zero, ("zero",))]

    @property
    def _zero(self) -> Any:
        blocks = self._setting.blocks
        return scipy.sparse.csr_array((blocks.local_size, blocks.size), dtype=np.dtype(SCALAR))

    @functools.cached_property
    def _penalty(self) -> Any:
        """The term for tied unknowns, which is zero: all states here are tied already."""
        return self._zero

    @functools.cached_property
    def _diagonal_entry(self) -> float:
        return 1.0
