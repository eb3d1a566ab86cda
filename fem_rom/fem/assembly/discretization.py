"""The full-order model of a checked statement: its affine system, and direct solves at single points."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from fem_rom.algebra import inputs
from fem_rom.algebra.affine.conditions import EssentialConditions
from fem_rom.algebra.affine.eim import EimApproximation
from fem_rom.algebra.affine.matrices import SCALAR, Matrices, scalars
from fem_rom.algebra.affine.options import SolverOptions
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.singular import with_null_space
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.fem.assembly import dirichlet
from fem_rom.fem.assembly.dirichlet import Pairs
from fem_rom.fem.assembly.forms import AffineTerm, Part, merged, split
from fem_rom.fem.assembly.quadratics import QuadraticPart
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.assembly.statement import Entry, Forms, output_label
from fem_rom.fem.eim.remainders import Interpolated, Remainder
from fem_rom.fem.script.uses import flattened
from fem_rom.fem.spaces.loads import nodal_vector
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box, Point, agreed_points
from fem_rom.parameters.callables import note_present_values
from fem_rom.parameters.coefficients import Coefficients, as_expression, names_used
from fem_rom.parameters.expressions import ONE
from fem_rom.parameters.interpolation import FINEST
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, offset, together, total

type EimTerms = Mapping[Remainder, Pairs]
"""The (coefficient, term) pairs that stand in for each remainder."""

# Factors on the accuracy. A matrix's error is relative at each point and averages out, unlike that of a narrow load.
# An output may be far smaller than its factors.
_FOR_MATRICES, _FOR_OUTPUTS = 3.0, 1e-2


@dataclass(frozen=True, eq=False)
class Statement(Forms):
    """A whole problem before assembly: its forms, and all else that its system is made from.

    Attributes:
        null: (k, n), this rank's entries of the null vectors.
        notes: The warnings that go into the report of each of its models.
    """

    setting: Setting
    null: Array
    unknowns: Unknowns
    options: SolverOptions
    notes: tuple[str, ...] = ()

    def names_outside_ufl(self) -> set[str]:
        """Collect the parameters that are read by coefficients which are not UFL, such as Python functions."""
        coefficients = [entry.coefficient for entries in self.sums.values() for entry in entries]
        coefficients += [coefficient for coefficient, _ in self.conditions]
        plain = [as_expression(c) for c in coefficients if not isinstance(c, ufl.classes.Expr)]
        return set(names_used(plain, self.setting.box))


class Discretization:
    """The assembled forms of a statement, with the data as they are now. Collective.

    A problem that has remainders uses this as its `FullOrderModel`: it is solved by assembling its forms at the point,
    and reduced after their empirical interpolation.

    Args:
        point: If given, nothing is decomposed, and only `system_at` that point may be asked for.

    Attributes:
        sums: The parts of the matrix, the load and each output.
        fixed: Flags this rank's Dirichlet unknowns.
    """

    def __init__(self, statement: Statement, point: Array | None = None) -> None:
        self._statement, self._setting, self._point = statement, statement.setting, point
        self.box, self.unknowns, self._comm = statement.setting.box, statement.unknowns, statement.setting.blocks.comm
        self.sums = {"a": self._matrix_parts()}
        self.sums |= {what: self.sum_of(entries, what) for what, entries in statement.sums.items() if what != "a"}
        self.fixed, self._values = dirichlet.boundary_values(statement.conditions, self._setting, point)
        self._quadratic = {
            key: QuadraticPart(entries, key[1], self._setting, f"output {key[0]!r}")
            for key, entries in statement.outputs.items()
            if len(key[1]) == 2
        }
        all_parts = flattened([*self.sums.values(), self._values])
        note_present_values((part.coefficient for part in all_parts), self.box)
        self.is_affine = not self.remainders and not self.output_remainders

    def _matrix_parts(self) -> list[Part]:
        if not (parts := self.sum_of(self._statement.a, "a")):
            raise FemRomError("a is zero, so the matrix is singular.")
        return parts

    def sum_of(self, entries: Sequence[Entry], what: str) -> list[Part]:
        """Decompose a sum of entries into affine terms, one for each coefficient, and remainders."""
        parts: list[Part] = []
        for entry in entries:
            outer = as_expression(entry.coefficient)
            parts += [replace(part, coefficient=outer * part.coefficient) for part in self._parts(entry, what)]
        return merged(parts)

    def _parts(self, entry: Entry, what: str) -> list[Part]:
        """Decompose one entry, without the coefficient that the user gave it."""
        setting = self._setting
        if not entry.is_form:
            vector = nodal_vector(entry.item, entry.block_ids[0], setting.blocks, what)
            return [AffineTerm(ONE, vector, ("a nodal vector",))]
        if self._point is None:
            return split(entry.item, entry.block_ids, setting, what)
        with setting.at(self._point):
            return [AffineTerm(ONE, setting.assemble(entry.item, entry.block_ids, what))]

    @property
    def remainders(self) -> list[Remainder]:
        """The remainders that the solution depends on."""
        parts = *self.sums["a"], *self.sums["L"], *self.sums.get("m", ()), *self._values
        return [part for part in parts if isinstance(part, Remainder)]

    @property
    def output_remainders(self) -> dict[Remainder, str]:
        """The remainders in outputs, each with the name of its output."""
        outputs = [(key[0], part) for key in self._statement.outputs for part in self.sums[output_label(*key)]]
        return {part: name for name, part in outputs if isinstance(part, Remainder)}

    def system(self, eim_terms: EimTerms, eim: EimApproximation | None = None) -> AffineSystem:
        """Build the affine system for the whole box, with the given terms in place of each remainder."""
        outputs: dict[str, dict[tuple[bool, ...], Pairs]] = {}
        for name, conjugated in self._statement.outputs:
            outputs.setdefault(name, {})[conjugated] = pairs_of(self.sums[output_label(name, conjugated)], eim_terms)
        system, functionals = self._assembled(eim_terms, outputs), {}
        for name, functional in system.outputs.items():
            parts = [replace(part, direct=self._quadratic.get((name, part.conjugated))) for part in functional.parts]
            functionals[name] = replace(functional, parts=tuple(parts))
        return self._with_null_space(replace(system, outputs=functionals, eim=eim), None)

    def with_conditions(self, system: AffineSystem) -> AffineSystem:
        """Give a steady problem's system what proven bounds need of its conditions, unless it is interpolated."""
        return system if self.remainders else replace(system, conditions=self._conditions(system))

    def _conditions(self, system: AffineSystem) -> EssentialConditions:
        """Describe what the Dirichlet values and ties have changed in the system's terms."""
        built = dict(zip(system.theta.expressions, system.matrices.rows, strict=True))
        stated, values = dict(pairs_of(self.sums["a"], {})), pairs_of(self._values, {})
        differences = [(c, stated.get(c, 0) - built.get(c, 0)) for c in built | stated]
        values = [(h, u) for h, u in values if total(self._comm, np.count_nonzero(u))]
        if not (ties := self._setting.ties):
            return EssentialConditions(self.fixed, values, differences)
        is_bound = self.fixed | np.isin(np.arange(len(self.fixed)), ties.slaves)
        return EssentialConditions(is_bound, values, differences, ties.P, ties.PH)

    def affine_system(self, accuracy: float) -> AffineSystem:
        """Build the affine system for the whole box, with the remainders interpolated to a relative accuracy."""
        return self.with_conditions(self.interpolated(accuracy)[0])

    def interpolated(self, accuracy: float, further: Sequence[Remainder] = ()) -> tuple[AffineSystem, EimTerms]:
        """Interpolate every remainder, and return the affine system and the terms that replace each remainder.

        `further` lists remainders outside the statement that the solution depends on, such as those of a time loop.
        """
        remainders = [*self.remainders, *further]
        results = {r: r.interpolated(accuracy * (_FOR_MATRICES if r.is_matrix else 1)) for r in remainders}
        parts = list(results.values())
        for remainder in self.output_remainders:
            results[remainder] = remainder.interpolated(_FOR_OUTPUTS * accuracy)
            if results[remainder].error > max(accuracy, FINEST):
                raise ConvergenceError(results[remainder].shortfall())
        pairs = {remainder: part.pairs for remainder, part in results.items()}
        system = self.system(pairs, self._eim_approximation(parts, accuracy) if parts else None)
        outputs = dict(system.outputs)
        for remainder, name in self.output_remainders.items():
            outputs[name] = replace(outputs[name], inexactness=outputs[name].inexactness + results[remainder].error)
        return replace(system, outputs=outputs), pairs

    def _eim_approximation(self, parts: list[Interpolated], accuracy: float) -> EimApproximation:
        """Describe the error of the interpolation, so that a reduction can check its model against the exact forms."""
        worst = max(parts, key=lambda part: part.error / part.accuracy)
        ranks = np.concatenate([np.arange(len(part.features)) for part in parts])
        return EimApproximation(
            lambda point, x: self.system_at(point).residual(point, x),
            lambda points: np.max([part.errors(points) / part.accuracy for part in parts], axis=0),
            accuracy,
            is_finest=all(part.accuracy <= FINEST or part.error < FINEST / 10 for part in parts),
            shortfall=worst.shortfall() if worst.error > worst.accuracy else None,
            coefficients=frozenset(coefficient for part in parts for coefficient in part.coefficients),
            features=np.vstack([part.features for part in parts])[np.argsort(ranks, kind="stable")],
        )

    def system_at(self, point: Array) -> AffineSystem:
        """Build a system that is exact at one parameter point, holds there alone, and has no outputs."""
        system = self._assembled({part: [(part.coefficient, part.at(point))] for part in self.remainders}, {})
        return self._with_null_space(system, point[None])

    def _with_null_space(self, system: AffineSystem, points: Array | None) -> AffineSystem:
        result, ties = with_null_space(system, self._statement.null, points), self._setting.ties
        return ties.attached(result, system.load.rows) if ties else result

    def __call__(self, mu: Point) -> Array:
        """Check that all ranks ask for the same parameters, and solve the full-order problem there."""
        return self.solution(self.box.point(agreed_points(self.unknowns.comm, self.box, mu)))

    def solution(self, point: Array) -> Array:
        """Solve the full-order problem at one parameter point, without any interpolation."""
        with Solver(self.system_at(point)) as solver:
            return solver.solution(point)

    @property
    def has_values(self) -> bool:
        """Whether a Dirichlet value may be other than zero."""
        return any(isinstance(p, Remainder) or total(self._comm, np.count_nonzero(p.assembled)) for p in self._values)

    def exact_load(self) -> Callable[[Array], Array]:
        """Return a function for the exact load, lifting included, at points where the matrix's remainders are alike."""
        ties, theta = self._setting.ties, Coefficients([part.coefficient for part in self.sums["a"]], self.box)
        sums = self.sums["a"], self.sums["L"], self._values
        rows_at, load_at, values_at = (evaluator(parts, self.box, self._comm) for parts in sums)
        latest: dict[bytes, Matrices] = {}  # the matrix, by its coefficients

        def load(mu: Array) -> Array:
            if (key := theta.at(mu).tobytes()) not in latest:
                latest.clear()
                latest[key] = Matrices([ties.matrix(rows_at(mu)) + self._penalty if ties else rows_at(mu)], self._comm)
            lifting = values_at(mu) + np.zeros(len(self.fixed), SCALAR)
            b = ties.load(load_at(mu) + np.zeros_like(lifting)) if ties else load_at(mu)
            return np.where(self.fixed, self._diagonal_entry * lifting, b - latest[key].apply(0, lifting[None])[0])

        return load

    def _assembled(self, eim_terms: EimTerms, outputs: inputs.Polynomials) -> AffineSystem:
        stated, box, comm = self._statement, self.box, self._comm
        terms, loads, values = (pairs_of(parts, eim_terms) for parts in (self.sums["a"], self.sums["L"], self._values))
        if ties := self._setting.ties:
            terms = [*((coefficient, ties.matrix(rows)) for coefficient, rows in terms), (ONE, self._penalty)]
            loads = [(coefficient, ties.load(b)) for coefficient, b in loads]
        terms, loads = dirichlet.constrained(terms, loads, self.fixed, values, self._diagonal_entry, comm)
        try:
            return inputs.assemble(terms, loads, outputs, box, stated.options, comm, stated.unknowns, stated.notes)
        finally:
            for _, matrix in terms:
                matrix.destroy()

    @functools.cached_property
    def _penalty(self) -> Any:
        """The term that holds tied unknowns together. All systems share it, so that their residuals compare."""
        assert self._setting.ties
        points = self.box.spread(9, np.random.default_rng(0)) if self._point is None else self._point[None]
        return self._setting.ties.penalty(map(evaluator(self.sums["a"], self.box, self._comm), points))

    @functools.cached_property
    def _diagonal_entry(self) -> float:
        """The diagonal entry of the Dirichlet rows. All systems share it, so that their residuals compare."""
        box, parts, start = self.box, self.sums["a"], offset(self._comm, len(self.fixed))
        points = box.spread(9, np.random.default_rng(0)) if self._point is None else self._point[None]
        diagonals = np.array([part.at(points[0]).diagonal(start) for part in parts])
        with together(self._comm):
            theta = Coefficients([part.coefficient for part in parts], box)(points)
        return dirichlet.diagonal_entry(theta @ diagonals, self.fixed, self._comm)


def evaluator(parts: Sequence[Part], box: Box, comm: Comm) -> Callable[[Array], Any]:
    """Return a collective function that evaluates a sum of parts at a parameter point."""
    coefficients = Coefficients([part.coefficient for part in parts], box)

    def evaluate(mu: Array) -> Any:
        with together(comm):
            weights = scalars(coefficients(mu[None])[0], "A coefficient")
        return sum(weight * part.at(mu) for weight, part in zip(weights, parts, strict=True))

    return evaluate


def pairs_of(parts: Sequence[Part], eim_terms: EimTerms) -> Pairs:
    """List the (coefficient, term) pairs of a sum, with the interpolation's terms in place of each remainder."""
    by_part = ([(p.coefficient, p.assembled)] if isinstance(p, AffineTerm) else eim_terms[p] for p in parts)
    return [pair for pairs in by_part for pair in pairs]
