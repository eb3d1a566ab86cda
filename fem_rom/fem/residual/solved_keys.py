"""Keys of a nonlinear loop that are more than combinations of the solution, as further unknowns of each step.

For the update key ← g(u, keys), a step also solves for w = g(u, keys) at the key's nodes, and the update is key ← w.
That equation is an integral whose quadrature points are the nodes. So such a key, be it a degree of cure or a lagged
conductivity, is reduced as any field is.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.discretization import Statement
from fem_rom.fem.assembly.preconditioning import layout_of
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.compilation.lowering import lowered
from fem_rom.fem.residual.discretization import NewtonStart
from fem_rom.fem.residual.forms import derivative_of
from fem_rom.fem.spaces.blocks import Blocks, owned_size
from fem_rom.fem.symbolic.quoting import shown
from fem_rom.fem.time.internal import InternalKey


def require_nodal(own: InternalKey) -> None:
    """Raise unless a key's values are those of its update at the nodes, and so a field that a basis can follow."""
    V, element, update = own.key.function_space, own.key.ufl_element(), lowered(own.update)
    what = f"A model cannot follow the update of {own.key.name!r}, {shown(own.update)}"
    if element.has_custom_quadrature:
        raise FemRomError(
            f"{what}: the key lies at quadrature points, as a plastic strain does. Each of those points keeps a "
            "history of its own, which the reduced state does not hold. If the key is a smooth field, put it in a DG "
            "space."
        )
    if element.is_mixed or not V.element.interpolation_ident or not element.pullback.is_identity:
        raise FemRomError(
            f"{what}: it must be interpolated, and the key is on {element}. Put the key in a "
            "Lagrange or DG space, with a key for each field."
        )
    functions = ufl.algorithms.extract_coefficients(update)
    has_jumps = ufl.algorithms.extract_type(update, (ufl.classes.Grad, ufl.classes.GeometricCellQuantity))
    has_jumps = any(not isinstance(node, ufl.SpatialCoordinate) for node in has_jumps)
    if _is_continuous(element) and (has_jumps or not all(_is_continuous(f.ufl_element()) for f in functions)):
        raise FemRomError(
            f"{what}: it may jump between cells, and so has no single value at the nodes of a continuous key. Put the "
            "key in a DG space."
        )


def _is_continuous(element: Any) -> bool:
    return all(map(_is_continuous, element.sub_elements)) if element.is_mixed else element.sobolev_space <= ufl.H1


def with_solved_keys(
    step: Statement, functions: Sequence[fem.Function], start: NewtonStart, keys: Sequence[InternalKey]
) -> tuple[Statement, list[fem.Function], NewtonStart]:
    """Give a step a further block for the next value of each key. Its `unknowns` are left to the caller. Collective."""
    old = step.setting.blocks
    further = [fem.Function(own.key.function_space.clone(), name=own.key.name, dtype=SCALAR) for own in keys]
    every = [*functions, *further]
    blocks = Blocks([f.function_space for f in every], is_nested=True)
    a, L = [], []
    for row, (own, w) in enumerate(zip(keys, further, strict=True), len(old)):
        L.append(Entry(1, form := _at_nodes(w, own.update), (row,)))
        derivatives = (derivative_of(form, f) for f in every)
        a += [Entry(1, item, (row, column)) for column, item in enumerate(derivatives) if item is not None]
    ties = step.setting.ties and step.setting.ties.widened(blocks.local_size)
    setting, added = replace(step.setting, blocks=blocks, ties=ties), blocks.local_size - old.local_size
    options = replace(step.options, layout=layout_of(setting, [], step.conditions, every))
    null = np.pad(step.null, ((0, 0), (0, added)))
    values = [own.key.x.array[: owned_size(own.key.function_space)] for own in keys]
    start = replace(
        start,
        first_guess=np.concatenate([start.first_guess, *values]),
        stand_in=start.stand_in and [*start.stand_in, *a],
        preconditioner=start.preconditioner and [*start.preconditioner, *a],
    )
    return replace(step, a=[*step.a, *a], L=[*step.L, *L], setting=setting, null=null, options=options), every, start


def _at_nodes(w: fem.Function, update: Any) -> ufl.Form:
    """Return the residual which says that a function equals an expression at its nodes."""
    V = w.function_space
    points = V.element.interpolation_points
    rule = {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": np.ones(len(points))}
    return ufl.inner(w - update, ufl.TestFunction(V)) * ufl.dx(domain=V.mesh, metadata=rule)
