"""Scalar functions of the parameters as expression trees: plain data, which a model file can hold."""

import hashlib
import importlib
import math
import operator
import pickle
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np


def _erf(a: Any) -> Any:
    # A complex array is refused, whereas a complex number of NumPy's would lose its imaginary part.
    return np.vectorize(math.erf, otypes=[float])(np.asarray(a))


def _bessel(name: str) -> tuple[Callable[..., Any], Callable[..., tuple[Any, ...]]]:
    def special(suffix: str) -> Any:
        return getattr(importlib.import_module("scipy.special"), name + suffix)  # slow to import

    return lambda n, a: special("")(n, a), lambda n, a: (np.nan, special("p")(n, a))  # UFL's order is a number


# Each operation's function, and its derivative by each argument. They take arrays and NumPy's numbers alike; on
# numbers, Python's operators are ten times quicker than NumPy's functions.
OPERATIONS: dict[str, tuple[Callable[..., Any], Callable[..., tuple[Any, ...]]]] = {
    "add": (operator.add, lambda a, b: (1, 1)),
    "multiply": (operator.mul, lambda a, b: (b, a)),
    "power": (np.power, lambda a, b: (b * a ** (b - 1), np.where(a == 0, 0, a**b * np.log(a)))),
    "exp": (np.exp, lambda a: (np.exp(a),)),
    "ln": (np.log, lambda a: (1 / a,)),
    "sin": (np.sin, lambda a: (np.cos(a),)),
    "cos": (np.cos, lambda a: (-np.sin(a),)),
    "tan": (np.tan, lambda a: (np.cos(a) ** -2,)),
    "sinh": (np.sinh, lambda a: (np.cosh(a),)),
    "cosh": (np.cosh, lambda a: (np.sinh(a),)),
    "tanh": (np.tanh, lambda a: (np.cosh(a) ** -2,)),
    "asin": (np.arcsin, lambda a: ((1 - a * a) ** -0.5,)),
    "acos": (np.arccos, lambda a: (-((1 - a * a) ** -0.5),)),
    "atan": (np.arctan, lambda a: (1 / (1 + a * a),)),
    "atan2": (np.arctan2, lambda a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    "erf": (_erf, lambda a: (2 / np.sqrt(np.pi) * np.exp(-a * a),)),
    "abs": (np.abs, lambda a: (np.where(a == 0, 0, np.conj(a) / np.abs(a)),)),
    "complex": (lambda a: np.add(a, 0j), lambda a: (1,)),
    "conj": (np.conj, lambda a: (1,)),
    "real": (np.real, lambda a: (1,)),
    "imag": (np.imag, lambda a: (1,)),
    "min": (np.minimum, lambda a, b: (a <= b, a > b)),
    "max": (np.maximum, lambda a, b: (a >= b, a < b)),
    "less": (lambda a, b: 1.0 * (np.real(a) < np.real(b)), lambda a, b: (0, 0)),
    "equal": (lambda a, b: 1.0 * (a == b), lambda a, b: (0, 0)),
    "where": (np.where, lambda c, a, b: (0, c != 0, c == 0)),
    **{name: _bessel(name) for name in ("jv", "yv", "iv", "kv")},
}
# These are not holomorphic: the chain rule ends by applying this function to the derivative.
_AFTER_CHAIN_RULE: dict[str, Callable[..., Any]] = {"abs": np.real, "conj": np.conj, "real": np.real, "imag": np.imag}
_INFIX = {"add": (" + ", 1), "multiply": ("*", 2), "power": ("**", 3), "less": (" < ", 0), "equal": (" == ", 0)}


def chain_rule(op: str, values: Iterable[Any], slopes: Iterable[Any]) -> Any:
    """Compute the derivatives of an operation, from the values and the derivatives of its arguments."""
    partials = OPERATIONS[op][1](*map(np.asarray, values))
    # A partial may be undefined where nothing varies, as for the exponent of (-2)**3.
    slope = sum(np.where((s == 0) | (p == 0), 0, p * s) for p, s in zip(partials, slopes, strict=True))
    return _AFTER_CHAIN_RULE.get(op, np.asarray)(slope)


class Expr:
    """A node of an expression tree: an operation on `args`, or a leaf that holds `data`.

    The leaves are "number", "parameter" (a name), "callable" (a Python function of the parameter mapping),
    "series" (parameter names and a Chebyshev series in them), "entry" (see joint.py) and "datum" (the number of a
    quantity that varies with position, which only `Factors` and derived fields have). Equal structure means equal
    nodes.
    """

    first_values: tuple[tuple[dict[str, float], complex | None], ...] = ()
    """For a "callable", some points with the values that it first gave there."""

    def __init__(self, op: str, args: tuple["Expr", ...] = (), data: Any = None) -> None:
        self.op, self.args, self.data = op, args, data
        leaf = id(data) if op in ("callable", "series") else (data[0].key, data[1]) if op == "entry" else data
        text = repr((op, leaf, [arg.digest for arg in args]))
        self.digest: bytes = hashlib.blake2b(text.encode(), digest_size=16).digest()
        self.is_real: bool = op in ("abs", "real", "imag", "less", "equal") or (
            op not in ("callable", "series", "datum", "complex")
            and (data[0].is_real if op == "entry" else not isinstance(data, complex))
            and all(arg.is_real for arg in args)
        )

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self.op != "callable":
            return super().__reduce_ex__(protocol)
        import cloudpickle  # unlike pickle, it takes lambdas

        return _callable, (cloudpickle.dumps(self.data),)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expr) and self.digest == other.digest

    def __add__(self, other: "Expr") -> "Expr":
        return apply("add", self, other)

    def __mul__(self, other: "Expr") -> "Expr":
        return apply("multiply", self, other)

    def __str__(self) -> str:
        return _text(self, 0, [200])


def _callable(pickled: bytes) -> Expr:
    return Expr("callable", data=pickle.loads(pickled))


def _text(node: Expr, outer: int, budget: list[int]) -> str:
    # Shared subtrees can make the written form exponentially long.
    budget[0] -= 1
    if node.op == "number":
        return f"{node.data:.6g}" if node.is_real else f"({node.data:.6g})"
    if node.op == "parameter":
        return node.data
    if node.op == "complex":
        return _text(node.args[0], outer, budget)
    if node.op == "entry":
        return f"<entry {node.data[1]} for {', '.join(node.data[0].names)}>"
    if not node.args:
        return f"<{getattr(node.data, '__name__', node.op).strip('<>')}>"
    if budget[0] < 0:
        return "..."
    if node.op not in _INFIX:
        return f"{node.op}({', '.join(_text(arg, 0, budget) for arg in node.args)})"
    symbol, rank = _INFIX[node.op]
    text = symbol.join(_text(arg, rank + (node.op == "power"), budget) for arg in node.args)
    text = text.replace("+ -", "- ")
    return f"({text})" if rank < outer else text


def number(value: complex) -> Expr:
    value = complex(value)
    return Expr("number", data=value if value.imag else value.real + 0.0)


ZERO, ONE = number(0), number(1)


def apply(op: str, *args: Expr) -> Expr:
    """Make the node `op(*args)`, with constants folded and commuting arguments in a fixed order."""
    if op != "complex" and all(arg.op == "number" for arg in args):  # a number cannot hold an imaginary zero
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op][0](*(arg.data for arg in args)))
    if op in ("add", "multiply"):
        a, b = sorted(args, key=lambda arg: (arg.op != "number", arg.digest))
        if a == (ZERO if op == "add" else ONE):
            return b
        return ZERO if a == ZERO else Expr(op, (a, b))
    if op == "where" and args[0].op == "number":
        return args[2] if args[0] == ZERO else args[1]
    if op == "power" and args[1] == ONE:
        return args[0]
    if op in ("conj", "real", "imag") and args[0].is_real:
        return ZERO if op == "imag" else args[0]
    return Expr(op, args)


def is_reciprocal(node: Expr) -> bool:
    """Tell whether a node is a power with a negative exponent, which is how a division is written."""
    return node.op == "power" and node.args[1].op == "number" and node.args[1].data.real < 0


def holders(nodes: Iterable[Expr], is_sought: Callable[[Expr], bool]) -> set[Expr]:
    """Find the nodes that are sought or have a sought one among their parts. `nodes` must come from `in_order`."""
    holding: set[Expr] = set()
    for node in nodes:
        if is_sought(node) or not holding.isdisjoint(node.args):
            holding.add(node)
    return holding


def substituted(roots: Iterable[Expr], new_leaf: Callable[[Expr], Expr]) -> list[Expr]:
    """Rebuild expressions with `new_leaf` applied to each of their leaves."""
    roots, done = list(roots), dict[Expr, Expr]()
    for node in in_order(roots):
        done[node] = apply(node.op, *(done[arg] for arg in node.args)) if node.args else new_leaf(node)
    return [done[root] for root in roots]


def in_order(roots: Iterable[Expr], opaque: Collection[Expr] = ()) -> list[Expr]:
    """List each distinct node once, after its arguments. The arguments of an `opaque` node are not visited."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        if waiting := [arg for arg in stack[-1].args if arg not in done and stack[-1] not in opaque]:
            stack.extend(waiting)
        else:
            done[stack.pop()] = None
    return list(done)
