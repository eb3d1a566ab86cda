"""Forms split into (coefficient, parameter-free form) pairs, assembled, and checked against the unsplit form."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.algebra.matrices import SCALAR, multiply, petsc_matrix, scalars
from fem_rom.errors import FemRomError
from fem_rom.fem.blocks import Blocks
from fem_rom.fem.compiler import Assembler, Compiler
from fem_rom.fem.lowering import lowered_integrals
from fem_rom.fem.parameter import holding, parameters_in
from fem_rom.fem.regions import untagged
from fem_rom.fem.separation import Sum, balanced_sum, grouped, ufl_of
from fem_rom.fem.splitter import Splitter
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE, Expr
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, together


@dataclass(frozen=True)
class Piece:
    """One term.

    Attributes:
        assembled: This rank's rows of a matrix, or its entries of a vector.
        origins: What it was assembled from, for printing.
    """

    coefficient: Expr
    assembled: Any
    origins: tuple[Any, ...] = ()


def merged(pieces: Iterable[Piece]) -> list[Piece]:
    """One piece for each coefficient."""
    found: dict[Expr, Piece] = {}
    for piece in pieces:
        if (same := found.get(piece.coefficient)) is not None:
            piece = Piece(piece.coefficient, same.assembled + piece.assembled, same.origins + piece.origins)
        found[piece.coefficient] = piece
    return list(found.values())


@dataclass(frozen=True)
class Setting:
    """What all forms of a problem share."""

    box: Box
    blocks: Blocks
    compiler: Compiler

    def assembler(self, form: ufl.Form, place: tuple[int, ...], what: str) -> Assembler:
        return Assembler(form, place, self.blocks, self.compiler, what)

    def assemble(self, form: ufl.Form, place: tuple[int, ...], what: str) -> Any:
        """With the values that its constants have now. Collective."""
        assembler = self.assembler(form, place, what)
        result = assembler()
        assembler.release()
        return result


def split(form: ufl.Form, place: tuple[int, ...], setting: Setting, what: str) -> list[Piece]:
    """Pieces whose sum is `form`, each with a different coefficient, and each with its quadrature. Collective."""
    if not parameters_in(form):
        return [Piece(ONE, setting.assemble(form, place, what), (form,))]
    splitter, integrals = Splitter(setting.box), lowered_integrals(form, SCALAR.kind == "c")
    pieces = merged(p for i in integrals for p in _pieces(i, splitter(i.integrand()), place, setting, what))
    points = [*setting.box.spread(1, np.random.default_rng(7)), *splitter.points_on_cuts]
    _verify(form, place, pieces, points, setting, what)
    return pieces


def _pieces(integral: ufl.Integral, terms: Sum, place: tuple[int, ...], setting: Setting, what: str) -> Iterator[Piece]:
    """One kernel serves all terms: each distinct spatial part has a constant that switches it on."""
    if not terms:
        return
    parts = {group[0].place: replace(group[0], scale=1.0).spatial() for group in grouped(terms, lambda t: t.place)}
    numbers = {key: i for i, key in enumerate(parts)}
    switches = fem.Constant(integral.ufl_domain(), np.zeros(len(parts), SCALAR))
    integrand = balanced_sum([switches[i] * part for i, part in enumerate(parts.values())])
    assembler = setting.assembler(untagged(integral, integrand), place, what)
    for group in grouped(terms, lambda term: term.atoms):
        switches.value[:] = 0
        for term in group:
            switches.value[numbers[term.place]] += scalars(np.array(term.scale), f"A number in {what}")
        yield Piece(group[0].monomial, assembler(), (integral.reconstruct(integrand=ufl_of(group)),))
    assembler.release()


def _verify(
    form: ufl.Form, place: tuple[int, ...], parts: Sequence[Piece], points: Sequence[Array], setting: Setting, what: str
) -> None:
    """Compare with the unsplit form; a bilinear one through its action on a random vector."""
    box, blocks, comm = setting.box, setting.blocks, setting.blocks.comm
    parameters, vectors = parameters_in(form), [part.assembled for part in parts]
    if len(place) == 2:
        w = fem.Function(blocks.spaces[place[1]], dtype=SCALAR)
        w.x.array[:] = np.random.default_rng(comm.rank).standard_normal(len(w.x.array))
        w.x.scatter_forward()
        vectors = [_product(rows, blocks.vector(place[1], w.x.array), comm) for rows in vectors]
        form = ufl.replace(form, {form.arguments()[1]: w})
    assembler = setting.assembler(form, place[:1], what)
    for point in points:
        with together(comm):
            weights = scalars(Coefficients([part.coefficient for part in parts], box)(point[None])[0], "A coefficient")
        with holding(parameters, box, point):
            expected = assembler()
        terms = weights[:, None] * np.reshape(vectors, (len(parts), len(expected)))
        difference, size = norms(comm, terms.sum(axis=0) - expected), norms(comm, terms).sum()
        if not np.isfinite(difference):
            raise FemRomError(f"Assembling {what} at {box.describe(point)} gives NaN or an infinity: it is not finite.")
        if difference > 1e-10 * size:
            hint = " If a root or a logarithm has a negative argument, add 1e-12j to choose its branch."
            raise FemRomError(
                f"The automatic split of {what} differs from the form itself at {box.describe(point)}, by "
                f"{difference / max(size, norms(comm, expected)):.1e}. Pass it as (coefficient, form) pairs with "
                f"no Parameter in the forms.{hint if len(points) > 1 else ''}"
            )


def _product(rows: Any, x: Array, comm: Any) -> Array:
    matrix = petsc_matrix(rows, comm)
    result = multiply(matrix, x[None])[0]
    matrix.destroy()
    return result
