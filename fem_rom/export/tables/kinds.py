"""The tables of each kind of reduced system. To export a new kind, add its C file and register it here.

Each function also counts the numbers that its C code keeps and works in. Those counts are upper bounds, and the tests
run the C code under AddressSanitizer to show that they are.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.export.tables.arithmetic import negative
from fem_rom.export.tables.complex_parts import Parts
from fem_rom.export.tables.cubatures import CubatureTables, cubature_tables
from fem_rom.export.tables.real_forms import RealForm
from fem_rom.export.tables.scopes import Scope
from fem_rom.export.tables.structs import Struct
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.eigen.one_mode import OneMode
from fem_rom.model.systems.eigen.system import EigenSystem
from fem_rom.model.systems.loop import LoopSystem
from fem_rom.model.systems.nonlinear.loop import NonlinearLoopSystem
from fem_rom.model.systems.nonlinear.system import NonlinearSystem
from fem_rom.model.systems.projected import ProjectedSystem
from fem_rom.model.systems.separated import SeparatedExpansion
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.parameters import chebyshev
from fem_rom.parameters.box import Box
from fem_rom.parameters.expressions import Expr

_NEWTON_VECTORS = 30  # that Newton's method and its callers hold at once


@dataclass(frozen=True)
class KindTables:
    """The `struct` of one reduced system, for the C functions start_`name` and, if it is a loop, step_`name`.

    Attributes:
        kept, work: The numbers that a run keeps, and those that it works in.
        scope_copies: The copies of the variables that it makes in the work area too.
    """

    name: str
    struct: Struct
    form: RealForm
    work: int
    kept: int = 0
    scope_copies: int = 0


def box_struct(box: Box) -> Struct:
    return Struct("Box", count=len(box), lower=box.lower, upper=box.upper, is_wide=box.is_wide)


@functools.singledispatch
def kind_tables(system: ReducedSystem, scope: Scope) -> KindTables:
    """Translate a reduced system that is not divided into pieces, and add its coefficients to a scope."""
    raise FemRomError(f"A reduced system of the kind {system.kind!r} cannot be exported.")


def _factors_size(rows: int, columns: int) -> int:
    """Return the room for a factorized matrix and one vector."""
    return rows * (columns + 3)


def _term_count(*sums: Struct) -> int:
    return max(own.fields["count"] for own in sums)


def _expansion(scope: Scope, weights: Sequence[Expr], vectors: Any) -> KindTables:
    form = RealForm.of([vectors], parts := scope.parts(weights))
    (modes,) = form.sums(scope, vectors, parts)
    return KindTables("expansion", modes, form, _term_count(modes))


@kind_tables.register
def _separated(system: SeparatedExpansion, scope: Scope) -> KindTables:
    factors = []
    for j, (name, ends) in enumerate(system.box.ranges.items()):
        if system.interpolation == "spline":
            nodes, coefficients = system.splines[j].x, system.splines[j].c.swapaxes(0, 1)
            factors.append(scope.piecewise_polynomials(name, nodes[1:-1], nodes[:-1], coefficients))
        else:
            factors.append(scope.chebyshev_series(Box({name: ends}), chebyshev.transform(system.factors[j])))
    weights = [functools.reduce(operator.mul, own) for own in zip(*factors, strict=True)]
    return _expansion(scope, weights, system.modes)


def _affine_part(system: ProjectedSystem, scope: Scope, is_real: bool = False) -> tuple[Struct, RealForm, int]:
    """Return a projected system's struct, its real form, and the room in which it is assembled and solved."""
    theta, g = scope.parts(system.theta.expressions), scope.parts(system.g.expressions)
    if is_real:
        theta, g = _real(theta), _real(g)
    form = RealForm(1) if is_real else RealForm.of([system.terms, system.loads], theta + g)
    (matrix,), (load,) = form.sums(scope, system.terms, theta), form.sums(scope, system.loads, g)
    rows, rank = (form.parts * size for size in system.terms.shape[1:])
    work = _factors_size(rows, rank) + _term_count(matrix, load)
    return Struct("Projected", rows=rows, matrix=matrix, load=load), form, work


def _real(coefficients: Sequence[Parts]) -> list[Parts]:
    return [Parts(own.real) for own in coefficients]


@kind_tables.register
def _projected(system: ProjectedSystem, scope: Scope) -> KindTables:
    if system.responses is not None:
        return _expansion(scope, system.g.expressions, system.responses)
    return KindTables("projected", *_affine_part(system, scope))


def _residual(affine: Struct, cubatures: Sequence[CubatureTables], floor: float) -> tuple[Struct, int]:
    """Return a residual's struct, and the room that Newton's method needs for it, other than for matrices."""
    structs = [own.struct for own in cubatures]
    struct = Struct("Residual", affine=affine, cubature_count=len(structs), cubatures=structs, least_norm=float(floor))
    of_cubatures = max((own.work for own in cubatures), default=0) + sum(own.recalled for own in cubatures)
    return struct, of_cubatures + _NEWTON_VECTORS * affine.fields["rows"]


@kind_tables.register
def _nonlinear(system: NonlinearSystem, scope: Scope) -> KindTables:
    affine, form, for_a_matrix = _affine_part(system.affine, scope, is_real=True)
    cubatures = [cubature_tables(scope, own, with_slopes=True) for own in system.cubatures]
    residual, work = _residual(affine, cubatures, system.floor)
    first = system.equations(system.points[0]).linearized(system.starts[0])
    struct = Struct(
        "Nonlinear",
        residual=residual,
        box=box_struct(system.box),
        start_count=len(system.starts),
        has_first_sign=first is not None,
        first_sign=float(first.sign if first else 0),
        points=system.points,
        places=system.box.to_scale(system.points),
        starts=system.starts,
        interpolant=system.interpolant,
    )
    # Continuation holds five sets of equations at once, each with a point's variables, and seven solutions.
    work += 12 * for_a_matrix + 2 * len(system.starts) + 12 * len(system.box)
    return KindTables("nonlinear", struct, form, work, scope_copies=5)


def _loop(system: LoopSystem, scope: Scope) -> KindTables:
    """Return a loop's tables as if it were linear, with the room that all loops need."""
    if system.settled_under is not None:
        raise FemRomError(
            "A run that starts in a steady state cannot be exported. Give with_inputs the start that model.final_state "
            "returns after a long run, or export the model with its inputs."
        )
    scheme, count = system.scheme, system.scheme.states
    coefficients = [scope.parts(own.expressions) for own in scheme.coefficients.values()]
    theta, g, beta, updates, initial = coefficients if scheme.is_linear else map(_real, coefficients)
    form = RealForm.of([system.terms, system.loads, system.starts], [*theta, *g, *beta, *updates, *initial])
    matrix, *recalls = form.sums(scope, system.terms, theta, *_rows(beta, count))
    (load,), starts = form.sums(scope, system.loads, g), form.sums(scope, system.starts, *_rows(initial, count))
    rank, weights = form.parts * system.rank, np.array([own.fields["weights"] for own in (matrix, *recalls)])
    struct = Struct(
        "Loop",
        residual=Struct("Residual", affine=Struct("Projected", rows=rank, matrix=matrix, load=load)),
        state_count=count,
        parts=form.parts,
        changes=scope.changes(weights.ravel()),
        recalls=weights[1:],
        updates=scope.variables(_by_parts(_rows(updates, count), form.parts)),
        initial=starts,
    )
    work = (count + 2) * rank + _term_count(matrix, load, *starts)
    return KindTables("linear_loop", struct, form, work, count * rank + weights.size)


def _rows(entries: list[Parts], count: int) -> list[list[Parts]]:
    length = len(entries) // max(count, 1)
    return [entries[i * length : (i + 1) * length] for i in range(count)]


def _by_parts(matrix: list[list[Parts]], parts: int) -> list[Expr]:
    """Return, row by row, the matrix that acts on the real and the imaginary part of each state in turn."""
    if parts == 1:
        return [entry.real for row in matrix for entry in row]
    rows = (([(e.real, negative(e.imag)) for e in row], [(e.imag, e.real) for e in row]) for row in matrix)
    return [part for row in itertools.chain.from_iterable(rows) for entry in row for part in entry]


@kind_tables.register
def _linear_loop(system: SteppedSystem, scope: Scope) -> KindTables:
    loop = _loop(system, scope)
    rank, loads = loop.form.parts * system.rank, loop.form.parts * len(system.loads)
    gains = rank * (system.scheme.states * rank + loads)
    return replace(loop, kept=loop.kept + 1 + _factors_size(rank, rank) + gains)


@kind_tables.register
def _nonlinear_loop(system: NonlinearLoopSystem, scope: Scope) -> KindTables:
    loop, cubatures = _loop(system, scope), [cubature_tables(scope, own, with_slopes=True) for own in system.cubatures]
    residual, work = _residual(loop.struct.fields["residual"].fields["affine"], cubatures, system.floor)
    fields = loop.struct.fields | {"residual": residual, "typical": system.typical, "accuracy": float(system.accuracy)}
    two_matrices = 2 * _factors_size(system.rank, system.rank)
    kept = loop.kept + two_matrices + 3 * system.rank + 3  # with the trend of the last solutions
    return KindTables("nonlinear_loop", Struct("Loop", **fields), loop.form, loop.work + work + two_matrices, kept)


@kind_tables.register
def _pencil(system: EigenSystem, scope: Scope, chosen: int = -1) -> KindTables:
    assert system.anchors
    theta, window, shapes = _real(scope.parts(system.theta.expressions)), system.window, system.anchors.shapes
    form, split = RealForm.of([system.terms, shapes], []), system.split
    (stiffness,) = form.sums(scope, system.terms[:split], theta[:split])
    (mass,) = form.sums(scope, system.terms[split:], theta[split:])
    struct = Struct(
        "Pencil",
        stiffness=stiffness,
        mass=mass,
        box=box_struct(system.theta.box),
        parts=form.parts,
        count=window.count,
        guards=window.guards,
        rigid=window.rigid,
        has_above=window.above > -np.inf,
        chosen=chosen,
        above=float(window.above),
        shift=float(window.shift),
        closeness=float(system.closeness),
        anchor_count=len(shapes),
        shape_count=shapes.shape[1],
        places=system.anchors.places,
        shapes=form.vectors(shapes),
    )
    rank, pairs = form.parts * system.rank, form.parts * (window.count + window.guards)
    work = 5 * _factors_size(rank, rank) + 3 * _factors_size(pairs, rank + pairs) + 2 * shapes.shape[1]
    return KindTables("pencil", struct, form, work + len(theta) + len(system.theta.box), window.count)


@kind_tables.register
def _one_mode(system: OneMode, scope: Scope) -> KindTables:
    if not isinstance(system.choice, int):
        raise FemRomError("A mode that is chosen by like= cannot be exported. Export all modes, or one by its number.")
    return _pencil(system.whole, scope, system.choice)
