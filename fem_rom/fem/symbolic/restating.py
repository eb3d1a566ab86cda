"""Coefficients, restated as UFL expressions in the Parameters."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import ufl

from fem_rom.fem.script.parameter import Parameter
from fem_rom.fem.symbolic.indices import OPERATION_NAMES
from fem_rom.parameters.expressions import Expr, in_order

# On the complex build, UFL compares only what it knows to be real.
_AS_UFL: dict[str, Callable[..., Any]] = {name: kind for kind, name in OPERATION_NAMES.items()} | {
    "add": operator.add,
    "multiply": operator.mul,
    "power": operator.pow,
    "complex": operator.pos,
    "conj": ufl.conj,
    "real": ufl.real,
    "imag": ufl.imag,
    "min": lambda a, b: ufl.min_value(ufl.real(a), ufl.real(b)),
    "max": lambda a, b: ufl.max_value(ufl.real(a), ufl.real(b)),
    "less": lambda a, b: ufl.conditional(ufl.lt(ufl.real(a), ufl.real(b)), 1.0, 0.0),
    "equal": lambda a, b: ufl.conditional(ufl.eq(a, b), 1.0, 0.0),
    "where": lambda flag, a, b: ufl.conditional(ufl.ne(flag, 0), a, b),
}


def in_ufl(coefficients: Sequence[Expr], parameters: Sequence[Parameter]) -> list[Any]:
    """Restate coefficients that came from UFL, and so have only numbers and parameters as their leaves."""
    by_name, done = {parameter.name: parameter for parameter in parameters}, dict[Expr, Any]()
    for node in in_order(coefficients):
        if node.args:
            done[node] = _AS_UFL[node.op](*(done[arg] for arg in node.args))
        else:
            done[node] = by_name[node.data] if node.op == "parameter" else ufl.as_ufl(node.data)
    return [done[coefficient] for coefficient in coefficients]
