"""The full-order model of an eigenproblem: its affine pencil, and SLEPc's solves at single points."""

import functools

import numpy as np

from fem_rom.algebra import inputs
from fem_rom.algebra.affine.matrices import without_fixed
from fem_rom.algebra.eigen.pencil import AffinePencil, Wanted, tested_points
from fem_rom.algebra.eigen.shifts import PencilAtPoint
from fem_rom.algebra.eigen.solving import solve
from fem_rom.algebra.singular import with_null_space
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.fem.assembly.discretization import Discretization, EimTerms, Statement, pairs_of
from fem_rom.model.systems.eigen.signs import by_largest_entries
from fem_rom.model.systems.eigen.spectrum import COINCIDENT, Spectrum, coinciding
from fem_rom.model.systems.timeline import ModeNumbers
from fem_rom.runtime.arrays import Array

_FINER = 0.1  # shapes with close eigenvalues magnify the error of interpolated coefficients


class PencilDiscretization(Discretization):
    """The assembled forms of a statement that has a mass. It is an `EigenFullOrderModel`. Collective.

    Modes are zero wherever a Dirichlet condition holds, whatever its value.
    """

    def __init__(self, statement: Statement, wanted: Wanted, point: Array | None = None) -> None:
        super().__init__(statement, point)
        self._values, self._wanted, self.timeline = [], wanted, ModeNumbers(wanted.count)
        self.is_affine = not self.remainders and not self.output_remainders
        self._latest: tuple[Array, Spectrum] | None = None
        if point is None:  # so that a pencil is refused when it is stated
            self._affine if self.is_affine else self.system_at(self.box.centre)

    @functools.cached_property
    def _affine(self) -> AffinePencil:
        return self.system({})  # type: ignore[return-value]

    @functools.cached_property
    def _solver(self) -> Solver:
        """The solver for an affine pencil, which is kept to reuse MUMPS's analysis."""
        return Solver(self._affine)

    def affine_system(self, accuracy: float) -> AffinePencil:
        return self._affine if self.is_affine else super().affine_system(_FINER * accuracy)  # type: ignore[return-value]

    def system_at(self, point: Array) -> AffinePencil:
        terms = {part: [(part.coefficient, part.at(point))] for part in self.remainders}
        return self._assembled(terms, {}, point[None])

    def _assembled(self, eim_terms: EimTerms, outputs: inputs.Polynomials, points: Array | None = None) -> AffinePencil:
        stiffness, ties = super()._assembled(eim_terms, outputs), self._setting.ties
        points = tested_points(stiffness) if points is None else points
        stiffness = with_null_space(stiffness, self._statement.null, points)
        mass = [(c, ties.matrix(rows) if ties else rows) for c, rows in pairs_of(self.sums["m"], eim_terms)]
        mass = [(c, without_fixed(rows, self.fixed, self._comm)) for c, rows in mass]
        pencil = AffinePencil.of(stiffness, mass, points, self._wanted, self.system_at)
        pencil.require_massless(self._statement.null, points)
        return pencil

    def _with_null_space(self, system: AffinePencil, points: Array | None) -> AffinePencil:  # type: ignore[override]
        """Return the pencil as it is, since its null space was attached to A alone."""
        return system

    def spectrum(self, point: Array) -> Spectrum:
        """Solve the problem itself at one point. The latest result is kept, for its eigenvalues or its shapes."""
        if self._latest is None or not np.array_equal(self._latest[0], point):
            if self.is_affine and self._point is None:
                pairs = self._solved(self._affine, self._solver, point)
            else:
                with Solver(pencil := self.system_at(point)) as solver:
                    pairs = self._solved(pencil, solver, point)
            self._latest = point.copy(), pairs
        return self._latest[1]

    def _solved(self, pencil: AffinePencil, solver: Solver, point: Array) -> Spectrum:
        at = PencilAtPoint(pencil, solver, point)
        pairs = solve(at, at.shift())
        for rows in coinciding(pairs.values, self._wanted.count, COINCIDENT):
            pairs.shapes[rows] = by_largest_entries(pairs.shapes[rows], self._comm) @ pairs.shapes[rows]
        return pairs

    def solution(self, point: Array) -> Array:
        return self.spectrum(point).shapes[: self._wanted.count].copy()
