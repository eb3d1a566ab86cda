"""The data of a problem: all that it reads besides its Parameters, and takes as it is when the problem is made."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_rom.fem.assembly.dirichlet import values_of
from fem_rom.fem.assembly.statement import Forms
from fem_rom.fem.script.parameter import Parameter, overwritten, parameter_of
from fem_rom.fem.script.uses import flattened
from fem_rom.fem.spaces.loads import entries_of, is_nodal
from fem_rom.fem.symbolic.materials import Tabulated
from fem_rom.parameters.box import Box
from fem_rom.parameters.callables import is_python_function, named_points, outcome
from fem_rom.runtime.arrays import Array

UNLIKELY_STATES = 1e9, -1e9, 0.5, np.nan  # a thermostat may react to only one of them


@dataclass(frozen=True, eq=False)
class DataItem:
    """A function, a constant, a nodal vector, a Python coefficient or a DirichletBC, and `where` it is used."""

    where: str
    item: Any

    @property
    def function(self) -> Any:
        """The finite element function that the item is or wraps, if any. DOLFINx unwraps that of a condition."""
        item = self.item.g if isinstance(self.item, fem.DirichletBC) else self.item
        return item if hasattr(item, "function_space") else None

    @property
    def array(self) -> Array | None:
        """This rank's values of a function or a nodal vector. They are not copied."""
        if self.function is not None:
            return self.function.x.array
        return entries_of(self.item) if is_nodal(self.item) else None

    @property
    def values(self) -> Array:
        """The array in which the item keeps its values, whatever its kind. A Python coefficient has an empty one."""
        if isinstance(self.item, fem.DirichletBC):
            return values_of(self.item)
        if isinstance(self.item, PETSc.Vec):
            return self.item.array
        return (
            self.item.value
            if isinstance(self.item, fem.Constant)
            else np.zeros(0)
            if self.array is None
            else self.array
        )

    @property
    def where_and_what(self) -> str:
        """Words for the item in a message."""
        kind = (
            "a Python coefficient"
            if is_python_function(self.item)
            else "a constant"
            if self.array is None
            else "a vector"
        )
        return f"{kind if self.function is None else f'the function {self.function.name!r}'} in {self.where}"

    def reads(self, functions: Sequence[fem.Function], box: Box) -> fem.Function | None:
        """Find the first of the functions on whose values the item depends. Collective.

        A Python coefficient is called at one parameter point while each function holds other values.
        """
        for function in functions:
            values = function.x.array
            if is_python_function(self.item):
                point = named_points(box, 1)[0]
                usual, does_read = outcome(self.item, point), False
                for size in UNLIKELY_STATES:
                    with overwritten(values, size * np.linspace(1, 2, len(values))):
                        does_read |= outcome(self.item, point) != usual
            else:
                does_read = self.array is not None and np.may_share_memory(self.array, values)
            if any(function.function_space.mesh.comm.allgather(bool(does_read))):
                return function
        return None


def data_of(forms: Forms) -> list[DataItem]:
    """List the data in a problem's sums and Dirichlet conditions."""
    holders = {what: [[entry.coefficient, entry.item] for entry in entries] for what, entries in forms.sums.items()}
    for number, (coefficient, bc) in enumerate(forms.conditions):
        holders[condition_name(number)] = [[coefficient, None if parameter_of(bc) is not None else bc]]
    return [datum for where, holder in holders.items() for datum in data_in(where, holder)]


def data_in(where: str, holder: Any) -> list[DataItem]:
    """List, each once, the data in a form, an expression or nested lists of such. `where` names it in messages."""
    distinct = {id(item): item for part in flattened(holder) for item in _items_in(part)}
    return [DataItem(where, item) for item in distinct.values()]


def condition_name(number: int) -> str:
    return f"boundary condition {number}"


def _items_in(given: Any) -> Iterator[Any]:
    if isinstance(given, ufl.Form | ufl.classes.Expr):
        yield from (f for f in ufl.algorithms.extract_coefficients(given) if isinstance(f, fem.Function))
        constants = ufl.algorithms.analysis.extract_constants(given)
        yield from (c for c in constants if isinstance(c, fem.Constant) and not isinstance(c, Parameter))
    elif is_nodal(given) or is_python_function(given) or isinstance(given, fem.DirichletBC):
        yield given


def domains_of(spaces: Iterable[fem.FunctionSpace], forms: Forms) -> set[ufl.Mesh]:
    """Collect the meshes of a problem's spaces, and all that its forms integrate over or read."""
    return {V.ufl_domain() for V in spaces}.union(*(ufl.domain.extract_domains(form) for _, form in forms.ufl_forms))


def described(data: Sequence[DataItem], comm: Any) -> list[str]:
    """Describe each item in one line, with its present values and where it is used. Collective."""
    by_item: dict[int, list[DataItem]] = {}
    for datum in data:
        by_item.setdefault(id(datum.item), []).append(datum)
    return [f"{_text(uses[0], comm)}, in {', '.join(datum.where for datum in uses)}" for uses in by_item.values()]


def _text(datum: DataItem, comm: Any) -> str:
    item = datum.item
    if is_python_function(item):
        return f"all that the Python function <{getattr(item, '__name__', 'callable').strip('<>')}> reads"
    if datum.array is None:
        constant, name = (item.g, "the value") if isinstance(item, fem.DirichletBC) else (item, f"the constant {item}")
        return f"{name} = {', '.join(f'{value:.6g}' for value in np.real_if_close(constant.value).ravel())}"
    values = np.real_if_close(datum.array)
    kind, values = ("magnitudes", abs(values)) if any(comm.allgather(np.iscomplexobj(values))) else ("values", values)
    ends = comm.allgather((values.min(), values.max()) if values.size else ())
    lowest, highest = (pick(end for pair in ends for end in pair) for pick in (min, max))
    name = "a nodal vector" if datum.function is None else f"the function {datum.function.name!r}"
    name = "a table of piecewise" if isinstance(item, Tabulated) else name
    return f"{name} ({kind} from {lowest:.6g} to {highest:.6g})"
