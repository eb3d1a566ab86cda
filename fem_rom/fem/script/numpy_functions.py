"""NumPy's elementary functions of a Parameter, or of an expression that holds one, as UFL expressions.

For an object that is not a number, `np.sqrt(item)` calls `item.sqrt()`. An expression such as `k / 2` is an object of
UFL's own classes, so these methods are put on their base class. An expression without a Parameter does not have them.
"""

import math
import types
from collections.abc import Callable
from typing import Any

import ufl

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ufl, name) for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(ufl, f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "log": ufl.ln,
    "log2": lambda x: ufl.ln(x) / math.log(2),
    "log10": lambda x: ufl.ln(x) / math.log(10),
    "exp2": lambda x: 2**x,
    "hypot": lambda x, y: ufl.sqrt(x**2 + y**2),
    "fabs": abs,
    "conjugate": ufl.conj,
}


class _ConditionalMethod:
    """A method that an expression has only if `applies` is true of it."""

    def __init__(self, name: str, applies: Callable[[Any], Any]) -> None:
        self._name, self._applies = name, applies

    def __get__(self, expression: Any, owner: type) -> Any:
        if expression is None or not self._applies(expression):
            raise AttributeError(f"{owner.__name__!r} object has no attribute {self._name!r}")
        return types.MethodType(_FUNCTIONS[self._name], expression)


def add_numpy_functions(applies: Callable[[Any], Any]) -> None:
    """Let NumPy's functions take the UFL expressions of which `applies` is true. UFL's own attributes stay."""
    for name in _FUNCTIONS:
        if not hasattr(ufl.classes.Expr, name):
            setattr(ufl.classes.Expr, name, _ConditionalMethod(name, applies))
