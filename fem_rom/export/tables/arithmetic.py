"""Arithmetic on expressions, and their derivatives as expressions.

Beyond the leaves of `Expr`, an export has two real ones. A "variable" is a number that a scope holds. An "input" is one
that a program's caller gives it, such as an operand at a quadrature point.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from fem_rom.parameters.expressions import ONE, ZERO, Expr, apply, in_order, number

HALF = number(0.5)


def program_input(key: Hashable) -> Expr:
    return Expr("input", data=key)


def negative(a: Expr) -> Expr:
    return number(-1) * a


def difference(a: Expr, b: Expr) -> Expr:
    return ZERO if a == b else a + negative(b)


def power(a: Expr, exponent: float) -> Expr:
    return apply("power", a, number(exponent))


def quotient(a: Expr, b: Expr) -> Expr:
    return a * power(b, -1)


def sum_of(terms: Iterable[Expr]) -> Expr:
    return functools.reduce(Expr.__add__, terms, ZERO)


def inner_product(left: Iterable[Expr], right: Iterable[Expr]) -> Expr:
    return sum_of(a * b for a, b in zip(left, right, strict=True))


def complex_of(real: Expr, imag: Expr) -> Expr:
    return real + number(1j) * imag


def _neighbours(op: str) -> Callable[[Expr, Expr, Expr], tuple[Expr, ...]]:
    """Return the derivatives of a Bessel function, which follow from those of the orders beside its own."""
    return lambda _, n, a: (ZERO, HALF * difference(apply(op, n + number(-1), a), apply(op, n + ONE, a)))


def _of_power(value: Expr, a: Expr, b: Expr) -> tuple[Expr, ...]:
    by_base = b * apply("power", a, b + number(-1)) if b != number(0) else ZERO
    return by_base, ZERO if b.op == "number" else _chained(value, apply("ln", a))


def _of_choice(is_first: Expr) -> tuple[Expr, ...]:
    return is_first, difference(ONE, is_first)


# The derivatives of each real operation by its arguments, from its value and those arguments.
_PARTIALS: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "add": lambda _, a, b: (ONE, ONE),
    "multiply": lambda _, a, b: (b, a),
    "power": _of_power,
    "exp": lambda value, a: (value,),
    "ln": lambda _, a: (power(a, -1),),
    "sin": lambda _, a: (apply("cos", a),),
    "cos": lambda _, a: (negative(apply("sin", a)),),
    "tan": lambda _, a: (power(apply("cos", a), -2),),
    "sinh": lambda _, a: (apply("cosh", a),),
    "cosh": lambda _, a: (apply("sinh", a),),
    "tanh": lambda _, a: (power(apply("cosh", a), -2),),
    "asin": lambda _, a: (power(difference(ONE, a * a), -0.5),),
    "acos": lambda _, a: (negative(power(difference(ONE, a * a), -0.5)),),
    "atan": lambda _, a: (power(ONE + a * a, -1),),
    "atan2": lambda _, a, b: (quotient(b, a * a + b * b), quotient(negative(a), a * a + b * b)),
    "erf": lambda _, a: (number(2 / np.sqrt(np.pi)) * apply("exp", negative(a * a)),),
    "abs": lambda _, a: (difference(apply("less", ZERO, a), apply("less", a, ZERO)),),
    "min": lambda _, a, b: _of_choice(apply("less", b, a))[::-1],
    "max": lambda _, a, b: _of_choice(apply("less", a, b))[::-1],
    "less": lambda _, a, b: (ZERO, ZERO),
    "equal": lambda _, a, b: (ZERO, ZERO),
    "where": lambda _, c, a, b: (ZERO, *_of_choice(apply("equal", c, ZERO))[::-1]),
    "jv": _neighbours("jv"),
    "yv": _neighbours("yv"),
}


def _chained(a: Expr, b: Expr) -> Expr:
    """Return a product that is zero where either factor is, even if the other is not finite there."""
    return a * b if "number" in (a.op, b.op) else Expr("chain", (a, b))


def derivatives(roots: Sequence[Expr], leaf: Expr) -> list[Expr]:
    """Differentiate real expressions by one of their leaves, in forward mode."""
    slopes = {leaf: ONE}
    for node in in_order(roots):
        if any(slopes.get(arg, ZERO) != ZERO for arg in node.args):
            pairs = zip(_PARTIALS[node.op](node, *node.args), node.args, strict=True)
            slopes[node] = sum_of(_chained(partial, slopes.get(arg, ZERO)) for partial, arg in pairs)
    return [slopes.get(root, ZERO) for root in roots]
