"""Where a script took a Parameter's value: as a number, or through a form or an expression that DOLFINx compiled.

Nothing here keeps a mesh or a function alive.
"""

import inspect
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_rom.fem.source import Place

_LIBRARIES = ("dolfinx", "ufl", "ffcx", "basix", "numpy", "scipy", "petsc4py")
_HOOKS = (__name__, "fem_rom.fem.parameter")


@dataclass(frozen=True)
class Solve:
    """A compiled form, whose solution may have become the data of a later problem.

    Attributes:
        elements: The `kind_of` the solution's element and of its parts.
        inputs: The `address` of each function that is known to go into it.
        form: The form's signature, if it was compiled alone and not by a solver that shows the other inputs.
    """

    place: Place
    elements: frozenset[tuple[str, int]]
    inputs: frozenset[int]
    form: str | None


@dataclass(frozen=True)
class Interpolation:
    """A compiled `fem.Expression`: the size of its value, and the bytes of its reference points."""

    place: Place
    size: int
    points: bytes
    inputs: frozenset[int]


class Uses:
    """Those of one Parameter, each once, in the order in which they happened."""

    def __init__(self) -> None:
        self.numbers: dict[Place, None] = {}
        self.compiled: dict[Solve | Interpolation, None] = {}

    def note_number(self) -> None:
        frames, place = _callers()
        # The form compiler looks at the value of an exponent, and keeps nothing of it.
        is_compiling = any(frame.f_globals["__name__"].startswith(("ufl.algorithms", "ffcx")) for frame in frames)
        if place is not None and not is_compiling:
            self.numbers[place] = None

    def note_compilation(self) -> None:
        frames, place = _callers()
        if place is None or not frames:
            return
        caller, held = frames[0].f_code.co_qualname, frames[0].f_locals
        if caller == "Expression.__init__":
            expression, points = held["e"], np.asarray(held["X"], float)
            inputs = frozenset(map(address, ufl.algorithms.extract_coefficients(expression)))
            self.compiled[Interpolation(place, int(np.prod(expression.ufl_shape)), points.tobytes(), inputs)] = None
        elif isinstance(form := held.get("form"), ufl.Form) and form.arguments():
            self.compiled[_solve(place, form, frames[-1])] = None


def address(function: Any) -> int:
    """Tells functions apart, whether or not DOLFINx has unwrapped them, as it does a condition's value."""
    return function.x.array.ctypes.data if hasattr(function, "x") else 0


def kind_of(element: Any) -> tuple[str, int]:
    """Its signature alone is the same for all degrees."""
    return element.signature, element.space_dimension


def _callers() -> tuple[list[FrameType], Place | None]:
    """The libraries' frames that led here, innermost first, and the script's place; None if fem_rom itself asked."""
    frames, frame = [], inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__") or ""
        if module.partition(".")[0] in _LIBRARIES:
            frames.append(frame)
        elif module not in _HOOKS:
            is_own = module.startswith("fem_rom.") and not module.startswith("fem_rom.problems")
            return frames, None if is_own else Place(frame.f_code, frame.f_lasti, by_attribute=not frames)
        frame = frame.f_back
    return frames, None


def _solve(place: Place, form: ufl.Form, outermost: FrameType) -> Solve:
    is_solver = outermost.f_code.co_qualname.endswith("Problem.__init__")
    given = outermost.f_locals if is_solver else {}
    inputs = {address(f) for item in _flat([form, *given.values()]) for f in _functions_in(item)}
    inputs -= {address(u) for u in _flat([given.get("u")])}
    elements = frozenset(_elements(form.arguments()[-1].ufl_function_space()))
    return Solve(place, elements, frozenset(inputs), None if is_solver else form.signature())


def _flat(items: Any) -> Iterator[Any]:
    for item in items:
        yield from _flat(item) if isinstance(item, list | tuple) else [item]


def _functions_in(item: Any) -> Any:
    if isinstance(item, ufl.Form):
        return item.coefficients()
    return [item.g] if isinstance(item, fem.DirichletBC) else []


def _elements(V: fem.FunctionSpace) -> Iterator[tuple[str, int]]:
    return itertools.chain([kind_of(V.element)], *(_elements(V.sub(i)) for i in range(V.num_sub_spaces)))
