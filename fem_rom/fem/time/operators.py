"""The affine decomposition of an internal key's update and first value, in matrices on cell values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR, scalars
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.forms import in_each_mode
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.compilation.lowering import lowered
from fem_rom.fem.script.varying import varying_in
from fem_rom.fem.symbolic.quoting import shown
from fem_rom.fem.symbolic.separation import Sum, balanced_sum, grouped, ufl_of
from fem_rom.fem.symbolic.splitter import Splitter
from fem_rom.fem.time.internal import InternalKey
from fem_rom.fem.time.interpolation import Interpolator, cell_values, is_single_valued, random_function
from fem_rom.fem.time.states import initial_pairs
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import Expr
from fem_rom.runtime.parallel import norms, together, total


@dataclass(frozen=True, eq=False)
class Transfer:
    """A term of an update: a coefficient times a matrix from the cell values of `source` to those of `target`.

    A term that holds no state has no source, and one column.
    """

    target: fem.Function
    source: fem.Function | None
    coefficient: Expr
    matrix: scipy.sparse.csr_array


def update_terms(own: InternalKey, setting: Setting) -> list[Transfer]:
    """Decompose the update of an internal key. Collective."""
    return _decomposed(own.key, own.update, own.parts, setting, f"The update of {own.key.name!r}")


def initial_terms(key: fem.Function, initial: Mapping[Any, Any], setting: Setting) -> Iterator[Transfer]:
    """Decompose what `initial` gives for an internal key, or else the key's values now. Collective."""
    what = f"The initial value of {key.name!r}"
    for coefficient, item in initial_pairs(key, initial):
        if isinstance(item, fem.Function):
            with together(setting.blocks.comm):
                values = scalars(cell_values(item), what)
            yield Transfer(key, None, coefficient, scipy.sparse.csr_array(values[:, None]))
            continue
        if key.ufl_shape and not item.ufl_shape and key.function_space.element.interpolation_ident:
            item = ufl.as_tensor(np.ones(key.ufl_shape).tolist()) * item
        if item.ufl_shape != key.ufl_shape or ufl.algorithms.extract_type(item, ufl.Argument):
            raise FemRomError(f"{what} must have shape {key.ufl_shape}, and hold no trial or test function.")
        for term in _decomposed(key, item, {None: lowered(item)}, setting, what):
            yield replace(term, coefficient=coefficient * term.coefficient)


def _decomposed(key: fem.Function, whole: Any, parts: Mapping[Any, Any], setting: Setting, what: str) -> list[Transfer]:
    """Decompose the interpolant of an expression, given its lowered parts by their sources, and check the result."""
    splitter, comm, V = Splitter(setting.box), setting.blocks.comm, key.function_space
    probes = {source: random_function(source.function_space) for source in parts if source is not None}
    inputs = {None: np.ones(1)} | {source: cell_values(probe) for source, probe in probes.items()}
    terms: list[Transfer] = []
    for source, part in parts.items():
        splits = [splitter(part[c] if c else part) for c in np.ndindex(key.ufl_shape)]
        if any(rest for _, rest in splits):
            raise FemRomError(
                f"{what}, {shown(whole)}, mixes Parameters with position, and does not split into products of the two. "
                "Make what varies with position constant in each of a few regions, as with piecewise; or solve for the "
                "key as a field of a mixed space."
            )
        terms += (Transfer(key, source, *pair) for pair in _matrices([own for own, _ in splits], V, setting, what))
    images = np.array([term.matrix @ inputs[term.source] for term in terms])
    sizes = np.array([abs(term.matrix) @ abs(inputs[term.source]) for term in terms])
    if not all(is_single_valued(image, size, V) for image, size in zip(images, sizes, strict=True)):
        raise FemRomError(
            f"{what}, {shown(whole)}, jumps between cells, and the key's space is continuous there. So its "
            "interpolant would depend on the order of the cells. Put the key on a DG or quadrature element."
        )
    if not terms:
        return []
    # DOLFINx's own interpolation of the whole expression is the test.
    expected, points = fem.Function(V, dtype=SCALAR), V.element.interpolation_points
    one = fem.Constant(V.mesh, SCALAR.type(1))  # which gives a mesh to an expression of plain numbers
    compiled = setting.compiler.expression(one * ufl.replace(whole, probes), points, comm, what)
    for point in [*setting.box.spread(1, np.random.default_rng(7)), *splitter.points_on_cuts]:
        with together(comm):
            weights = scalars(Coefficients([t.coefficient for t in terms], setting.box)(point[None])[0], what)
        with setting.at(point):
            expected.interpolate(compiled)
        if not norms(comm, weights @ images - cell_values(expected)) <= 1e-10 * norms(comm, abs(weights) @ sizes):
            raise FemRomError(
                f"{what}, {shown(whole)}, differs from its automatic split at {setting.box.describe(point)}. Write it "
                "as a sum of expressions in Parameters times expressions without them."
            )
    return terms


def _matrices(sums: list[Sum], V: fem.FunctionSpace, setting: Setting, what: str) -> Iterator[tuple[Expr, Any]]:
    """Interpolate the separated terms of all components, and yield one matrix for each coefficient.

    One kernel serves all terms: each has a constant that switches it on.
    """
    if not (terms := [term for own in sums for term in own]):
        return
    switches, numbers = fem.Constant(V.mesh, np.zeros(len(terms), SCALAR)), iter(range(len(terms)))
    switched = [[switches[next(numbers)] * replace(term, scale=1.0).spatial() for term in own] for own in sums]
    components = np.empty(len(sums), object)
    for i, own in enumerate(switched):
        components[i] = balanced_sum(own or [ufl.zero()])
    nested = components.reshape(V.value_shape).tolist()
    expression = ufl.as_tensor(nested) if isinstance(nested, list) else nested
    if setting.motion and _follows_the_mesh(expression, V):
        raise FemRomError(
            f"{what} holds a derivative, position or a mapped element, and so changes with the displacement of the "
            "mesh. That is not supported for a key. Solve for it as a field of a mixed space."
        )
    interpolator = Interpolator(expression, V, setting.compiler, what)
    for group in grouped(terms, lambda term: term.atoms):
        switches.value[:] = scalars(np.array([t.scale if t.atoms == group[0].atoms else 0 for t in terms]), what)
        for coefficient in in_each_mode(group[0].monomial, varying_in(ufl_of(group))):
            matrix = interpolator()
            with together(setting.blocks.comm):
                scalars(matrix.data, what)
            # Conditions that cannot hold together give empty terms, whose coefficients may be undefined.
            if total(setting.blocks.comm, matrix.nnz):
                yield coefficient, matrix


def _follows_the_mesh(expression: Any, V: fem.FunctionSpace) -> bool:
    """Tell whether the interpolant of a lowered expression changes when the mesh's nodes move."""
    held = ufl.algorithms.extract_type(expression, (ufl.classes.Grad, ufl.classes.GeometricQuantity))
    elements = [V.ufl_element(), *ufl.algorithms.extract_elements(expression)]
    return bool(held) or any("Piola" in repr(element.pullback) for element in elements)
