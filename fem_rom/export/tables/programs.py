"""Real expressions as the instructions that c/programs.h carries out."""

from collections.abc import Sequence

import numpy as np

from fem_rom.export.tables.structs import Rows, Struct, integers
from fem_rom.parameters.expressions import ONE, Expr, in_order

LANES = 32
"""The points that a program works on at once, as in c/model.h."""
_BY_PRODUCTS = 16  # up to this exponent, whole and half powers are made of products, which are many times quicker


def compiled(results: Sequence[Expr], inputs: Sequence[Expr] = ()) -> Struct:
    """Return the program for expressions in some inputs, in variables and in numbers.

    A register is used again as soon as its value has been read for the last time.
    """
    results = _without_simple_powers(results)
    nodes = in_order(results)
    reads, constants = ([node for node in nodes if node.op == op] for op in ("variable", "number"))
    registers = {leaf: i for i, leaf in enumerate([*inputs, *reads, *constants])}
    last_readers = {arg: node for node in nodes for arg in node.args} | dict.fromkeys(results)
    count, free, instructions = len(registers), list[int](), []
    for node in (node for node in nodes if node.args):
        registers[node], count = (free.pop(), count) if free else (count, count + 1)
        arguments = [registers[arg] for arg in node.args] + [0] * (3 - len(node.args))
        instructions.append([f"OP_{node.op.upper()}", registers[node], *arguments])
        free += [registers[arg] for arg in dict.fromkeys(node.args) if arg.args and last_readers[arg] is node]
    return Struct(
        "Program",
        input_count=len(inputs),
        read_count=len(reads),
        constant_count=len(constants),
        length=len(instructions),
        result_count=len(results),
        register_count=count,
        reads=integers(node.data for node in reads),
        constants=np.array([node.data for node in constants], float),
        instructions=Rows("Instruction", instructions),
        results=integers(registers[node] for node in results),
    )


def register_count(program: Struct) -> int:
    return program.fields["register_count"]


def _without_simple_powers(roots: Sequence[Expr]) -> list[Expr]:
    done: dict[Expr, Expr] = {}
    for node in in_order(roots):
        args = tuple(done[arg] for arg in node.args)
        if node.op == "power" and args[1].op == "number" and abs(args[1].data) <= _BY_PRODUCTS:
            done[node] = Expr("power", args) if args[1].data % 0.5 else _by_products(args[0], args[1].data)
        else:
            done[node] = node if args == node.args else Expr(node.op, args)
    return [done[root] for root in roots]


def _by_products(base: Expr, exponent: float) -> Expr:
    if exponent < 0:
        return Expr("reciprocal", (_by_products(base, -exponent),))
    if exponent <= 1:
        return base if exponent == 1 else Expr("sqrt", (base,)) if exponent else ONE
    if rest := exponent % 1 or exponent % 2:
        return Expr("multiply", (_by_products(base, exponent - rest), _by_products(base, rest)))
    return Expr("multiply", (_by_products(base, exponent / 2),) * 2)
