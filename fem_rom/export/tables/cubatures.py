"""A cubature's tables in blocks of points, and the programs for its fluxes and their slopes."""

from typing import NamedTuple

import numpy as np

from fem_rom.export.tables.arithmetic import derivatives, program_input
from fem_rom.export.tables.programs import LANES, register_count
from fem_rom.export.tables.scopes import Scope
from fem_rom.export.tables.structs import Struct, integers
from fem_rom.model.systems.nonlinear.cubature import Cubature
from fem_rom.parameters.expressions import substituted
from fem_rom.runtime.arrays import Array


class CubatureTables(NamedTuple):
    """The `struct` of a cubature, the `work` area that it needs, and the room for its operands of the states."""

    struct: Struct
    work: int
    recalled: int


def cubature_tables(scope: Scope, cubature: Cubature, with_slopes: bool) -> CubatureTables:
    integrand, count = cubature.integrand, cubature.integrand.operand_count
    inputs = [program_input(i) for i in range(count + len(cubature.data))]
    coefficients = [own.real for own in scope.parts(integrand.coefficients.expressions)]
    leaves = [*inputs[:count], *coefficients, *inputs[count:]]
    fluxes = substituted(integrand.fluxes.expressions, lambda leaf: leaves[leaf.data] if leaf.op == "datum" else leaf)
    fluxes = [own.real for own in scope.parts(fluxes)]
    by_operand = [derivatives(fluxes, leaf) for leaf in inputs[: integrand.own_count * with_slopes]]
    programs = {
        "fluxes": scope.program(fluxes, inputs),
        "slopes": scope.program([slope for own in zip(*by_operand, strict=True) for slope in own], inputs),
    }
    columns = np.arange(cubature.operands.shape[2])[cubature.tables.columns]
    rows = np.arange(cubature.tests.shape[2])[cubature.tables.rows]
    # The last block is filled up with copies of the last point, which have no weight.
    operands = _in_blocks(cubature.operands[..., columns], "edge").transpose(0, 2, 3, 1)
    struct = Struct(
        "Cubature",
        blocks=len(operands),
        operand_count=count,
        own_count=integrand.own_count,
        column_count=len(columns),
        row_count=len(rows),
        recalled=integers(integrand.recalled),
        columns=columns,
        rows=rows,
        operands=operands,
        data=_in_blocks(cubature.data.T, "edge").swapaxes(1, 2),
        tests=_in_blocks(cubature.tests[..., rows], "constant").swapaxes(1, 2),
        **programs,
    )
    work = (len(columns) + 1) * (len(rows) + LANES + 1) + LANES * max(map(register_count, programs.values()))
    return CubatureTables(struct, work, len(operands) * len(integrand.recalled) * LANES)


def _in_blocks(array: Array, filling: str) -> Array:
    """Divide the first axis, which is that of the points, into (blocks, LANES)."""
    blocks = -(-len(array) // LANES)
    last = array[-1:] if filling == "edge" else np.zeros_like(array[-1:])
    filled = np.concatenate([array, last.repeat(blocks * LANES - len(array), axis=0)])
    return filled.reshape(blocks, LANES, *array.shape[1:]).astype(float)
