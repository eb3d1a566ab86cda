"""The numbers that are read from a piece's coordinates, and of which its outputs are formulas."""

from collections.abc import Sequence

import numpy as np

from fem_rom.export.tables.arithmetic import complex_of, inner_product, program_input, sum_of
from fem_rom.export.tables.cubatures import CubatureTables, cubature_tables
from fem_rom.export.tables.pieces import PieceTables
from fem_rom.export.tables.programs import register_count
from fem_rom.export.tables.structs import Struct
from fem_rom.model.outputs import Output, OutputTerm
from fem_rom.parameters.expressions import ZERO, Expr, number
from fem_rom.runtime.arrays import Array

MODES_EIGENVALUE = program_input("eigenvalue")


class PieceReadings:
    """Collects linear forms, quadratic forms and integrals, and gives an expression for the value of each."""

    def __init__(self, piece: PieceTables) -> None:
        self._piece = piece
        self._forms: dict[str, list[Array]] = {"linear": [], "quadratic": []}
        self._cubatures: list[CubatureTables] = []

    def linear(self, rows: Array) -> list[Expr]:
        """Return the values of (k, r) rows that act on the model's coordinates."""
        return [self._form("linear", row) for row in self._piece.functionals(rows)]

    def output(self, output: Output) -> Expr:
        value = sum_of(inner_product(term.coefficients.expressions, self._summands(term)) for term in output.terms)
        for cubature in output.cubatures:
            value += program_input(("integral", len(self._cubatures)))
            self._cubatures.append(cubature_tables(self._piece.scope, cubature, with_slopes=False))
        return value

    def finish(self, reals: Sequence[Expr]) -> None:
        """Give the piece these real expressions as its outputs."""
        piece, structs = self._piece, [own.struct for own in self._cubatures]
        counts = {kind: len(forms) for kind, forms in self._forms.items()} | {"integral": len(structs)}
        inputs = [program_input((kind, i)) for kind, count in counts.items() for i in range(count)]
        program = piece.scope.program(reals, [MODES_EIGENVALUE, *inputs])
        piece.outputs = Struct(
            "Outputs",
            linear_count=counts["linear"],
            quadratic_count=counts["quadratic"],
            cubature_count=len(structs),
            **{kind: np.array(forms, float) for kind, forms in self._forms.items()},
            cubatures=structs,
            program=program,
        )
        work = register_count(program) + max([piece.rank, *(own.work for own in self._cubatures)])
        piece.further_work = max(piece.further_work, work)

    def _summands(self, term: OutputTerm) -> list[Expr]:
        """Return the value of each of a term's tensors."""
        if not term.conjugated:
            return list(map(number, term.tensors))
        tensors = term.tensors
        for is_conjugated in term.conjugated[::-1]:  # each argument's axis is converted, and moved to the front
            converted = (
                self._piece.functionals(tensors.conj()).conj() if is_conjugated else self._piece.functionals(tensors)
            )
            tensors = np.moveaxis(converted, -1, 1)
        return [self._form("linear" if own.ndim == 1 else "quadratic", own) for own in tensors]

    def _form(self, kind: str, array: Array) -> Expr:
        parts, forms = [], self._forms[kind]
        for part in (array.real, array.imag):
            parts.append(program_input((kind, len(forms))) if part.any() else ZERO)
            forms += [part] if part.any() else []
        return complex_of(*parts)
