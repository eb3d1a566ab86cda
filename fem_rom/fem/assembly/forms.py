"""The affine decomposition of a form: split into terms and remainders, assembled, and checked against the form.

a(u, v; mu) = Σ_q θ_q(mu) a_q(u, v) + remainders. The θ_q and a_q come from `symbolic`, and the remainders go to `eim`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling

from fem_rom.algebra.affine.matrices import SCALAR, multiply, petsc_matrix, scalars
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.compilation.lowering import lowered_integrals
from fem_rom.fem.compilation.regions import untagged
from fem_rom.fem.eim.remainders import Remainder
from fem_rom.fem.eim.samples import quadrature_points
from fem_rom.fem.script.parameter import parameters_in, with_present_data
from fem_rom.fem.script.varying import VaryingFunction, varying_in
from fem_rom.fem.spaces.blocks import BlockIds
from fem_rom.fem.symbolic.quoting import mixing
from fem_rom.fem.symbolic.separation import Sum, balanced_sum, grouped, ufl_of
from fem_rom.fem.symbolic.splitter import Splitter
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE, Expr, substituted
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, together, total


@dataclass(frozen=True)
class AffineTerm:
    """One term θ_q(mu) A_q of an affine decomposition.

    Attributes:
        assembled: This rank's rows of a matrix, or its entries of a vector.
        origins: What it was assembled from, for printing.
    """

    coefficient: Expr
    assembled: Any
    origins: tuple[Any, ...] = ()

    def at(self, point: Array) -> Any:
        """Return the matrix or vector, which unlike that of a `Remainder` is the same at every parameter point."""
        return self.assembled


type Part = AffineTerm | Remainder


def merged(parts: Iterable[Part]) -> list[Part]:
    """Add up the affine terms that have the same coefficient."""
    by_key: dict[Expr | Remainder, Part] = {}
    for part in parts:
        key = part.coefficient if isinstance(part, AffineTerm) else part
        if isinstance(same := by_key.get(key), AffineTerm) and isinstance(part, AffineTerm):
            part = AffineTerm(part.coefficient, same.assembled + part.assembled, same.origins + part.origins)
        by_key[key] = part
    return list(by_key.values())


def split(form: ufl.Form, block_ids: BlockIds, setting: Setting, what: str) -> list[Part]:
    """Decompose a form into affine terms as far as it separates, and remainders. Collective.

    Each part keeps the quadrature rule of the integral that it comes from.
    """
    if not (parameters_in(form) or varying_in(form) or setting.motion):
        return [AffineTerm(ONE, setting.assemble(form, block_ids, what), (form,))]
    splitter = Splitter(setting.box)
    parts: list[Part] = []
    for integral in lowered_integrals(form):
        terms, rest = ([], [integral.integrand()]) if setting.motion else splitter(integral.integrand())
        # Each term is assembled for all parameters at once, and so also where its branch of a conditional is not taken.
        # If it has no value there, the integrand is interpolated instead, which looks only at the branches taken.
        has_branches = bool(ufl.algorithms.extract_type(integral.integrand(), ufl.classes.Conditional))
        is_undefined = has_branches and not all(np.isfinite(term.scale) for term in terms)
        affine = [] if is_undefined else list(_affine_terms(integral, terms, block_ids, setting, what))
        are_finite = (np.isfinite(term.assembled.sum()) for term in affine)
        if is_undefined or (has_branches and not all(setting.blocks.comm.allgather(all(are_finite)))):
            affine, rest = [], [integral.integrand()]
        parts += affine
        if rest:
            parts.append(_remainder(form, integral.reconstruct(integrand=balanced_sum(rest)), block_ids, setting, what))
    parts = merged(parts)
    test_points = [*setting.box.spread(1, np.random.default_rng(7)), *splitter.points_on_cuts]
    _verify(form, block_ids, parts, test_points, setting, what)
    return parts


def _remainder(form: ufl.Form, integral: ufl.Integral, block_ids: BlockIds, setting: Setting, what: str) -> Remainder:
    """Prepare a lowered integral of `form` that does not separate for empirical interpolation."""
    assembler = setting.assembler(untagged(integral, with_present_data(integral.integrand())), block_ids, what)
    quoted = mixing((i.integrand() for i in form.integrals_by_type(integral.integral_type())), what)
    integrand = (apply_integral_scaling(integral) if setting.motion else integral).integrand()
    return setting.remainder(assembler, integrand, quadrature_points(integral), quoted, is_matrix=len(block_ids) == 2)


def _affine_terms(
    integral: ufl.Integral, terms: Sum, block_ids: BlockIds, setting: Setting, what: str
) -> Iterator[AffineTerm]:
    """Assemble the separated terms of one integral, one matrix or vector for each coefficient.

    One kernel serves all terms: each distinct spatial part has a constant that switches it on.
    """
    if not terms:
        return
    distinct = [group[0] for group in grouped(terms, lambda term: term.spatial_key)]
    numbers = {term.spatial_key: i for i, term in enumerate(distinct)}
    switches = fem.Constant(integral.ufl_domain(), np.zeros(len(distinct), SCALAR))
    integrand = balanced_sum([switches[i] * replace(term, scale=1.0).spatial() for i, term in enumerate(distinct)])
    assembler = setting.assembler(untagged(integral, integrand), block_ids, what)
    for group in grouped(terms, lambda term: term.atoms):
        switches.value[:] = 0
        for term in group:
            switches.value[numbers[term.spatial_key]] += scalars(np.array(term.scale), f"A number in {what}")
        origin = integral.reconstruct(integrand=ufl_of(group))
        for coefficient in in_each_mode(group[0].monomial, varying_in(origin.integrand())):
            assembled = assembler()
            # Conditions that cannot hold together give empty terms, whose coefficients may be undefined.
            if total(setting.blocks.comm, np.count_nonzero(assembled.data if len(block_ids) == 2 else assembled)):
                yield AffineTerm(coefficient, assembled, (origin,))
    assembler.release()


def in_each_mode(coefficient: Expr, varying: list[VaryingFunction]) -> Iterator[Expr]:
    """Yield a term's coefficient. If it is linear in a varying function, do so for each mode, with that put in."""
    if not varying:
        yield coefficient
        return
    (function,) = varying
    (own,) = substituted([coefficient], lambda leaf: ONE if leaf == function.marker else leaf)
    for theta, mode in zip(function.data.coefficients, function.data.modes, strict=True):
        function.x.array[:] = mode
        yield own * theta


def _verify(
    form: ufl.Form, block_ids: BlockIds, parts: list[Part], points: list[Array], setting: Setting, what: str
) -> None:
    """Raise unless the parts sum to the form at the points. A bilinear form is applied to a random vector."""
    box, blocks, comm = setting.box, setting.blocks, setting.blocks.comm
    if len(block_ids) == 2:
        w = fem.Function(blocks.spaces[block_ids[1]], dtype=SCALAR)
        w.x.array[:] = np.random.default_rng(comm.rank).standard_normal(len(w.x.array))
        w.x.scatter_forward()
        form = ufl.replace(form, {form.arguments()[1]: w})
    assembler = setting.assembler(form, block_ids[:1], what)
    for point in points:
        with together(comm):
            weights = scalars(Coefficients([part.coefficient for part in parts], box)(point[None])[0], "A coefficient")
        with setting.at(point):
            expected = assembler()
        vectors = [part.at(point) for part in parts]
        if len(block_ids) == 2:
            vectors = [_product(rows, blocks.vector(block_ids[1], w.x.array), comm) for rows in vectors]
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
