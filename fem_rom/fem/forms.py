"""Forms split into (coefficient, parameter-free form) pairs, assembled, and checked against the unsplit form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from fem_rom.algebra.matrices import SCALAR, multiply, scalars
from fem_rom.errors import FemRomError
from fem_rom.fem.lowering import check_linear, lowered_integrals
from fem_rom.fem.parameter import Parameter
from fem_rom.fem.separation import grouped, ufl_of
from fem_rom.fem.splitter import Splitter
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE, Expr
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, together


@dataclass(frozen=True)
class Piece:
    """One term: `assembled` is a PETSc matrix, or this rank's entries of a vector."""

    coefficient: Expr
    form: ufl.Form
    assembled: Any


def parameters_in(item: Any) -> list[Parameter]:
    """Those of a form or of a UFL expression."""
    constants = item.constants() if isinstance(item, ufl.Form) else ufl.algorithms.analysis.extract_constants(item)
    return [constant for constant in constants if isinstance(constant, Parameter)]


def split(form: ufl.Form, box: Box) -> list[tuple[Expr, ufl.Form]]:
    """Pairs whose sum is `form`, each with a different coefficient, and each with the quadrature of `form`."""
    if not parameters_in(form):
        return [(ONE, form)]
    splitter = Splitter(box)
    integrals: dict[Expr, list[ufl.Integral]] = {}
    for integral in lowered_integrals(form, SCALAR.kind == "c"):
        for terms in grouped(splitter(integral.integrand()), lambda term: term.atoms):
            integrand = ufl_of(terms)
            parts = [integral.reconstruct(integrand=integrand, subdomain_id=i) for i in integral.subdomain_id()]
            integrals.setdefault(terms[0].monomial, []).extend(parts)
    return [(coefficient, ufl.Form(parts)) for coefficient, parts in integrals.items()]


def assemble(form: ufl.Form) -> Any:
    """A PETSc matrix, or this rank's entries of a vector. No boundary condition is applied."""
    compiled = fem.form(form, dtype=SCALAR)
    if compiled.rank == 2:
        matrix = petsc.assemble_matrix(compiled, kind="aij")
        matrix.assemble()
        return matrix
    vector = fem.assemble_vector(compiled)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def pieces(pairs: Sequence[tuple[Expr, ufl.Form]], box: Box, what: str) -> list[Piece]:
    """Split and assemble (coefficient, form) pairs. Collective."""
    result = []
    for outer, form in pairs:
        check_linear(form, SCALAR.kind == "c", what)
        own = [Piece(coefficient, part, assemble(part)) for coefficient, part in split(form, box)]
        if parameters_in(form):
            _verify(form, own, box, what)
        result += [Piece(outer * piece.coefficient, piece.form, piece.assembled) for piece in own]
    return result


def _verify(form: ufl.Form, parts: Sequence[Piece], box: Box, what: str) -> None:
    """Compare with the unsplit form at a random point; a bilinear one through its action on a random vector."""
    V = form.arguments()[0].ufl_function_space()
    comm = V.mesh.comm
    point = box.spread(1, np.random.default_rng(7))[0]
    with together(comm):
        weights = scalars(Coefficients([part.coefficient for part in parts], box)(point[None])[0], "A coefficient")
    stand_ins = {p: fem.Constant(p.ufl_domain(), SCALAR.type(point[box.index(p.name)])) for p in parameters_in(form)}
    vectors: list[Array] = [part.assembled for part in parts]
    if len(form.arguments()) == 2:
        w = fem.Function(V, dtype=SCALAR)
        w.x.array[:] = np.random.default_rng(comm.rank).standard_normal(len(w.x.array))
        w.x.scatter_forward()
        owned = w.x.array[None, : V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
        vectors = [multiply(matrix, owned)[0] for matrix in vectors]
        stand_ins[form.arguments()[1]] = w
    expected = assemble(ufl.replace(form, stand_ins))
    terms = weights[:, None] * np.reshape(vectors, (len(parts), len(expected)))
    difference, size = norms(comm, terms.sum(axis=0) - expected), norms(comm, terms).sum()
    if not np.isfinite(difference):
        raise FemRomError(f"Assembling {what} at {box.describe(point)} gives NaN or an infinity: it is not finite.")
    if difference > 1e-10 * size:
        raise FemRomError(
            f"The automatic split of {what} differs from the form itself at {box.describe(point)}, by "
            f"{difference / max(size, norms(comm, expected)):.1e}. Pass it as (coefficient, form) pairs with "
            "no Parameter in the forms."
        )
