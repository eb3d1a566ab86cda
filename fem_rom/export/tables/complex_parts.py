"""A complex expression as two real ones, since the evaluator has only real arithmetic."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.export.tables.arithmetic import HALF, difference, negative, power, quotient
from fem_rom.parameters.expressions import ONE, ZERO, Expr, apply, number

_WHOLE_POWERS = 64  # up to this exponent, a power is a product


class Parts(NamedTuple):
    """The real and imaginary part of a value.

    Attributes:
        is_complex: Whether it has a complex type, so that its root exists even if it is negative.
        is_below: Whether it lies on the lower side of a branch cut, if it lies on one.
    """

    real: Expr
    imag: Expr = ZERO
    is_complex: bool = False
    is_below: bool = False


def pair(real: Expr, imag: Expr) -> Parts:
    return Parts(real, imag, True)


def applied(node: Expr, arguments: Sequence[Parts]) -> Parts:
    """Return the parts of an operation, from those of its arguments."""
    op, first = node.op, arguments[0]
    reals, is_real_valued = [own.real for own in arguments], all(own.imag == ZERO for own in arguments)
    is_complex = op == "complex" or any(own.is_complex for own in arguments)
    if op in _WITHOUT_ARITHMETIC:
        return _WITHOUT_ARITHMETIC[op](first)
    if op in ("iv", "kv") or (op in ("jv", "yv") and not (first.real.op == "number" and first.real.data % 1 == 0)):
        raise _refusal(node, "of the Bessel functions, only J and Y of a whole order can")
    if not is_complex or (is_real_valued and op not in ("power", "ln", "asin", "acos")):
        return Parts(apply(op, *reals), ZERO, is_complex)
    if op not in _RULES:
        raise _refusal(node, f"{op} can only for a real argument")
    return _RULES[op](*arguments)


def _refusal(node: Expr, cause: str) -> FemRomError:
    return FemRomError(f"The expression {node} cannot be exported: {cause}. Nothing was written.")


def _product(a: Parts, b: Parts) -> Parts:
    return pair(difference(a.real * b.real, a.imag * b.imag), a.real * b.imag + a.imag * b.real)


def _modulus(a: Parts) -> Expr:
    return apply("abs", a.real) if a.imag == ZERO else power(a.real * a.real + a.imag * a.imag, 0.5)


def _reciprocal(a: Parts) -> Parts:
    square = a.real * a.real + a.imag * a.imag
    return pair(quotient(a.real, square), quotient(negative(a.imag), square))


def _side(a: Parts) -> Expr:
    """Return 1 above the real axis, and -1 below it."""
    if a.is_below:
        return apply("where", apply("less", ZERO, a.imag), ONE, number(-1))
    return apply("where", apply("less", a.imag, ZERO), number(-1), ONE)


def _angle(a: Parts) -> Expr:
    return _side(a) * apply("atan2", apply("abs", a.imag), a.real)


def _polar(modulus: Expr, angle: Expr) -> Parts:
    return pair(modulus * apply("cos", angle), modulus * apply("sin", angle))


def _exp(a: Parts) -> Parts:
    return _polar(apply("exp", a.real), a.imag)


def _ln(a: Parts) -> Parts:
    return pair(apply("ln", _modulus(a)), _angle(a))


def _power(a: Parts, b: Parts) -> Parts:
    if b.imag != ZERO:
        return _where(Parts(_modulus(a)), _exp(_product(b, _ln(a))), Parts(ZERO))
    if b.real.op != "number" or b.real.data % 1 or abs(b.real.data) > _WHOLE_POWERS:
        return _polar(apply("power", _modulus(a), b.real), b.real * _angle(a))
    result = pair(ONE, ZERO)
    for _ in range(int(abs(b.real.data))):
        result = _product(result, a)
    return _reciprocal(result) if b.real.data < 0 else result


def _sin(a: Parts) -> Parts:
    return pair(apply("sin", a.real) * apply("cosh", a.imag), apply("cos", a.real) * apply("sinh", a.imag))


def _cos(a: Parts) -> Parts:
    return pair(apply("cos", a.real) * apply("cosh", a.imag), negative(apply("sin", a.real) * apply("sinh", a.imag)))


def _tan(a: Parts) -> Parts:
    real, imag = apply("tan", a.real), apply("tanh", a.imag)  # which, unlike the sine and cosine, never overflow
    return _product(pair(real, imag), _reciprocal(pair(ONE, negative(real * imag))))


def _turned(a: Parts, quarters: int) -> Parts:
    """Multiply by i, or by -i."""
    return _product(a, pair(ZERO, number(quarters)))


def _asin(a: Parts) -> Parts:
    """Use the roots of 1 - a and 1 + a, for the one of a and its conjugate that lies in the upper half plane."""
    height = apply("abs", a.imag)
    left, right = (_power(pair(ONE + x, height), Parts(HALF)) for x in (negative(a.real), a.real))
    real = apply("atan2", a.real, left.real * right.real + left.imag * right.imag)
    sinh = _product(left, right).imag
    return pair(real, _side(a) * apply("ln", sinh + power(ONE + sinh * sinh, 0.5)))


def _acos(a: Parts) -> Parts:
    real, imag, *_ = _asin(a)
    return pair(difference(number(np.pi / 2), real), negative(imag))


def _atan(a: Parts) -> Parts:
    first, second = (_ln(pair(ONE + own.real, own.imag)) for own in (_turned(a, -1), _turned(a, 1)))
    return pair(HALF * difference(second.imag, first.imag), HALF * difference(first.real, second.real))


def _where(condition: Parts, a: Parts, b: Parts) -> Parts:
    holds = _modulus(condition)
    return pair(apply("where", holds, a.real, b.real), apply("where", holds, a.imag, b.imag))


_WITHOUT_ARITHMETIC: dict[str, Callable[[Parts], Parts]] = {
    "complex": lambda a: pair(a.real, a.imag),
    "conj": lambda a: Parts(a.real, negative(a.imag), a.is_complex, a.is_complex and not a.is_below),
    "real": lambda a: Parts(a.real),
    "imag": lambda a: Parts(a.imag),
    "abs": lambda a: Parts(_modulus(a)),
}
_RULES: dict[str, Callable[..., Parts]] = {
    "add": lambda a, b: pair(a.real + b.real, a.imag + b.imag),
    "multiply": _product,
    "power": _power,
    "exp": _exp,
    "ln": _ln,
    "sin": _sin,
    "cos": _cos,
    "tan": _tan,
    "sinh": lambda a: _turned(_sin(_turned(a, 1)), -1),
    "cosh": lambda a: _cos(_turned(a, 1)),
    "tanh": lambda a: _turned(_tan(_turned(a, 1)), -1),
    "asin": _asin,
    "acos": _acos,
    "atan": _atan,
    "min": lambda a, b: _where(Parts(apply("less", b.real, a.real)), b, a),
    "max": lambda a, b: _where(Parts(apply("less", a.real, b.real)), b, a),
    "less": lambda a, b: Parts(apply("less", a.real, b.real)),
    "equal": lambda a, b: Parts(apply("equal", a.real, b.real) * apply("equal", a.imag, b.imag)),
    "where": _where,
}
