"""From a checked statement to an assembled system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from fem_rom.algebra import inputs
from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.options import SolverOptions
from fem_rom.algebra.singular import with_null_space
from fem_rom.errors import FemRomError
from fem_rom.fem import dirichlet
from fem_rom.fem.forms import Piece, Setting, merged, split
from fem_rom.fem.loads import nodal_vector
from fem_rom.fem.parameter import parameter_of
from fem_rom.fem.statement import Entry, by_name
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.coefficients import Coefficients, as_expression
from fem_rom.parameters.expressions import ONE, Expr
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import offset, together


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem before assembly.

    Attributes:
        conditions: (coefficient, bc) pairs, with the coefficients as the user gave them.
        null: (k, n), the null vectors.
    """

    setting: Setting
    a: Sequence[Entry]
    L: Sequence[Entry]
    outputs: Mapping[str, Sequence[Entry]]
    conditions: Sequence[tuple[Any, fem.DirichletBC]]
    null: Array
    unknowns: Unknowns
    options: SolverOptions
    notes: tuple[str, ...] = ()

    @property
    def sums(self) -> dict[str, Sequence[Entry]]:
        return by_name(self.a, self.L, self.outputs)


class Discretization:
    """Everything in a statement, assembled with the data as they are now. Collective.

    Args:
        point: With it nothing is split, and the system holds at that point alone, which the Parameters must have.
    """

    def __init__(self, statement: Statement, point: Array | None = None) -> None:
        self._statement, self._setting, self._point = statement, statement.setting, point
        self._comm = statement.setting.blocks.comm
        self.pieces = {what: self._sum(entries, what) for what, entries in statement.sums.items()}
        if not self.pieces["a"]:
            raise FemRomError("a is zero, so the matrix is singular.")
        with together(self._comm):
            numbers = dirichlet.held_by([bc for _, bc in statement.conditions], self._setting.blocks)
        self._fixed = numbers >= 0
        self._values = merged(self._boundary_value(i, numbers == i) for i in range(len(statement.conditions)))

    def _sum(self, entries: Sequence[Entry], what: str) -> list[Piece]:
        return merged(
            replace(piece, coefficient=outer * piece.coefficient)
            for entry in entries
            for outer in [as_expression(entry.coefficient)]
            for piece in self._pieces(entry, what)
        )

    def _pieces(self, entry: Entry, what: str) -> list[Piece]:
        setting = self._setting
        if not entry.is_form:
            return [Piece(ONE, nodal_vector(entry.item, entry.place[0], setting.blocks, what), ("a nodal vector",))]
        if self._point is not None:
            return [Piece(ONE, setting.assemble(entry.item, entry.place, what))]
        return split(entry.item, entry.place, setting, what)

    def _boundary_value(self, number: int, own: Array) -> Piece:
        (given, bc), blocks = self._statement.conditions[number], self._setting.blocks
        coefficient = as_expression(given)
        if (parameter := parameter_of(bc)) is not None:
            return Piece(coefficient * Expr("parameter", data=parameter.name), 1.0 * own)
        values = dirichlet.values_of(bc, dirichlet.block_of_condition(bc, blocks, number), blocks)
        return Piece(coefficient, np.where(own, values, 0))

    def system(self) -> Assembled:
        statement, box, comm = self._statement, self._setting.box, self._comm
        terms, loads, *outputs = (_pairs(pieces) for pieces in self.pieces.values())
        points = box.spread(9, np.random.default_rng(0)) if self._point is None else self._point[None]
        scale = dirichlet.diagonal_entry(self._diagonals(terms, points), self._fixed, comm)
        terms, loads = dirichlet.constrained(terms, loads, self._fixed, _pairs(self._values), scale, comm)
        try:
            named = dict(zip(statement.outputs, outputs, strict=True))
            system = inputs.assemble(
                terms, loads, named, box, statement.options, comm, statement.unknowns, statement.notes
            )
        finally:
            for _, matrix in terms:
                matrix.destroy()
        return with_null_space(system, statement.null, None if self._point is None else points)

    def _diagonals(self, terms: dirichlet.Pairs, points: Array) -> Array:
        start = offset(self._comm, len(self._fixed))
        with together(self._comm):
            theta = Coefficients([coefficient for coefficient, _ in terms], self._setting.box)(points)
        return theta @ np.array([rows.diagonal(start) for _, rows in terms])


def _pairs(pieces: Sequence[Piece]) -> dirichlet.Pairs:
    return [(piece.coefficient, piece.assembled) for piece in pieces]
