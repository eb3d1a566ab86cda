"""Internal keys, such as a viscous strain: those that are interpolated from their updates, in a space of their own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.errors import FemRomError
from fem_rom.fem.compilation.lowering import lowered
from fem_rom.fem.spaces.blocks import is_like
from fem_rom.fem.symbolic.functionals import Expansion
from fem_rom.fem.symbolic.materials import Tabulated
from fem_rom.fem.symbolic.quoting import shown

_REMEDY = "For a nonlinear loop, use NonlinearTransientProblem."


@dataclass(frozen=True, eq=False)
class InternalKey:
    """A key of `updates` whose `update` is more than a plain combination of functions on a space of the solution.

    Attributes:
        parts: The summands of the update, lowered, by the key or the function of the solution that each is linear in.
            A trial function stands in its place. The part that holds none of them is listed under None. A nonlinear
            update is listed whole, under each that it holds.
        solution: The functions that a step solves into.
        added: The fixed functions that the update adds, just as it might add a state.
    """

    key: fem.Function
    update: Any
    parts: Mapping[fem.Function | None, Any]
    solution: Sequence[fem.Function]
    added: Sequence[fem.Function]


def internal_key(
    key: fem.Function, updates: Mapping[Any, Any], solution: Sequence[fem.Function], may_be_nonlinear: bool
) -> InternalKey:
    """Check the update of a key, and take it apart by the solution and the keys."""
    given, changing = updates[key], list(dict.fromkeys([*solution, *updates]))
    what, used = f"The update of {key.name!r}, {shown(given)},", ufl.algorithms.extract_coefficients(given)
    if not all(isinstance(f, fem.Function) for f in used):
        raise FemRomError(f"{what} holds a UFL coefficient that is no fem.Function.")
    if ufl.algorithms.extract_type(given, (ufl.classes.Restricted, ufl.classes.GeometricFacetQuantity)):
        raise FemRomError(f"{what} holds a quantity of facets, and is interpolated in cells. Write that part into L.")
    expression = lowered(given) if SCALAR.kind == "c" else remove_complex_nodes(lowered(given))
    if may_be_nonlinear and not _is_linear(expression, changing):
        parts = {f: expression for f in used if f in set(changing)}
    else:
        parts = _InUpdate(changing, what).parts(expression)
    for f in parts:
        if f is not None and f.function_space.mesh is not key.function_space.mesh:
            raise FemRomError(f"{what} takes {f.name!r} from another mesh. Put the key on the mesh of that function.")
    data = [f for f in used if f not in set(changing) and not isinstance(f, Tabulated)]
    return InternalKey(key, given, parts, solution, [f for f in data if _is_linear(expression, [*changing, f])])


def _is_linear(expression: Any, functions: Sequence[fem.Function]) -> bool:
    try:
        _InUpdate(functions, "").parts(expression)
    except FemRomError:
        return False
    return True


class _InUpdate(Expansion):
    """The expansion of an update, which must be of the first degree in the functions."""

    def __init__(self, functions: Sequence[fem.Function], what: str) -> None:
        super().__init__(functions, [f.function_space for f in functions], what)
        self._functions = functions

    def parts(self, expression: Any) -> dict[fem.Function | None, Any]:
        parts = {factors: p for factors, p in self(expression, False, 1).items() if not isinstance(p, ufl.classes.Zero)}
        if any(len(factors) > 1 for factors in parts):
            raise self._error("it multiplies them, and so is nonlinear")
        if any(is_conjugated for factors in parts for _, is_conjugated in factors):
            raise self._error("it conjugates them, as inner does with its second argument")
        return {self._functions[factors[0][0]] if factors else None: part for factors, part in parts.items()}

    def refusal(self, node: Any) -> FemRomError:
        return self._error(f"{shown(node)} is nonlinear in them")

    def _error(self, cause: str) -> FemRomError:
        return FemRomError(
            f"{self._what} is not a linear combination of u and the keys of updates: {cause}. " + _REMEDY
        )


def upstream(keys: Sequence[InternalKey], wanted: Sequence[InternalKey]) -> list[InternalKey]:
    """List the `wanted` keys and all those among `keys` that feed them, in the order of `keys`."""
    reached = {own.key for own in wanted}
    for _ in keys:
        reached |= {source for own in keys if own.key in reached for source in own.parts}
    return [own for own in keys if own.key in reached]


def added_data_notes(keys: Sequence[InternalKey]) -> Iterator[str]:
    """Yield a warning for each fixed function in an update that may be meant as a state. Raise if it surely is.

    A loop often computes a new value in a function of its own, and copies that to the key. Collective.
    """
    internal = {own.key for own in keys}
    for own in keys:
        sources = {source for other in upstream(keys, [own]) for source in other.parts}
        for f in own.added:
            fault = f"The update of {own.key.name!r} adds the function {f.name!r}, which is neither u nor a key"
            remedy = "If your loop fills it, write the UFL expression that it is filled from in its place."
            if not any(f.function_space.mesh.comm.allgather(bool(f.x.array.any()))):
                raise FemRomError(f"{fault}, and is zero. A model would keep it so. {remedy} If not, leave it out.")
            if sources <= {None, *internal}:
                raise FemRomError(f"{fault}, and the solution does not reach that update at all. {remedy}")
            if is_like(f.function_space, own.key.function_space):
                yield f"{fault}. It counts as fixed data, with the values that it has now. {remedy}"
