"""A parameterized linear PDE, stated in UFL."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem

from fem_rom.algebra import inputs
from fem_rom.algebra.direct import DirectSolver
from fem_rom.algebra.matrices import SCALAR, scalars
from fem_rom.algebra.options import SolverOptions
from fem_rom.algebra.system import system_for
from fem_rom.errors import FemRomError
from fem_rom.fem import fields as field_data
from fem_rom.fem import forms
from fem_rom.fem.dirichlet import Pairs, constrained
from fem_rom.fem.frozen import frozen_notes
from fem_rom.fem.parameter import Parameter, parameter_of
from fem_rom.front.full_order import FullOrder, assembled
from fem_rom.parameters.box import Box
from fem_rom.parameters.checks import checked_mapping, numeric
from fem_rom.parameters.coefficients import names_used
from fem_rom.parameters.expressions import ONE, Expr
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, together
from fem_rom.runtime.warn import warn


class Problem(FullOrder):
    """Find u such that a(u, v; mu) = L(v; mu) for all v, in the manner of DOLFINx's `LinearProblem`.

    Args:
        a, L: Each is one form, which is split automatically, or a list of (coefficient, form) pairs. L may be 0.
        bcs: DirichletBCs, whose value may be a Parameter, or (coefficient, bc) pairs.
        parameters: The Parameters, in the order in which a point lists them.
        outputs: Maps names to linear forms l. The output is l(u).
        fields: Names for the fields in exported files, one for each subspace of a mixed space.
        petsc_options, petsc_options_prefix: As for `System`.

    Everything is assembled here, once: later changes to constants and functions are not seen.
    Construction and the methods are collective. `print(problem)` shows the split.

    Attributes:
        system: The assembled `System`.
        V: The function space.
        a, L, bcs: As they were given.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[Any] | None = (),
        parameters: Sequence[Parameter],
        outputs: Mapping[str, Any] | None = None,
        fields: Sequence[str] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "fem_rom_",
    ) -> None:
        self.a, self.L, outputs = a, L, checked_mapping("outputs", outputs)
        self.bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
        self.parameters = _checked_parameters(parameters)
        box = Box({p.name: (p.lower, p.upper) for p in self.parameters})
        bilinear = self._forms(a, "a", 2, None)
        if not bilinear:
            raise FemRomError("a is empty: a problem needs a bilinear form.")
        self.V = V = bilinear[0][1].arguments()[1].ufl_function_space()
        names = field_data.field_names(V, fields)
        given = {"a": self._forms(a, "a", 2, V), "L": self._forms(L, "L", 1, V)}
        given |= {f"output {name!r}": self._forms(form, f"output {name!r}", 1, V) for name, form in outputs.items()}
        conditions = self._conditions()

        pieces = {what: forms.pieces(pairs, box, what) for what, pairs in given.items()}
        self._split = {what: [(p.coefficient, p.form) for p in parts] for what, parts in pieces.items()}
        terms, loads, *functionals = ([(p.coefficient, p.assembled) for p in parts] for parts in pieces.values())
        if not terms:
            raise FemRomError("a is zero, so the matrix is singular.")
        comm = inputs.lasting_communicator(V.mesh.comm)
        notes = self._warnings(given, conditions, box, comm)
        terms, loads = constrained(terms, loads, conditions, V, box)
        try:
            unknowns = field_data.unknowns_of(V, names, comm)
            options = SolverOptions.checked(petsc_options, petsc_options_prefix)
            named = dict(zip(outputs, functionals, strict=True))
            solver = DirectSolver(inputs.assemble(terms, loads, named, box, options, comm, unknowns, notes))
        finally:
            for _, matrix in terms:
                matrix.destroy()
        super().__init__(solver)
        self.system = system_for(solver)
        self._name = names[0] if len(names) == 1 else "u"

    def _warnings(self, given: Mapping[str, Pairs], conditions: Pairs, box: Box, comm: Comm) -> tuple[str, ...]:
        """Warn, on every rank, of Parameters that any rank sees to be unused or frozen."""
        pairs, bcs = [pair for part in given.values() for pair in part], [bc for _, bc in conditions]
        used = names_used([coefficient for coefficient, _ in pairs + conditions], box)
        used |= {p.name for _, form in pairs for p in forms.parameters_in(form)}
        used |= {p.name for p in map(parameter_of, bcs) if p is not None}
        seen = list(frozen_notes(self.parameters, used, [form for _, form in given["a"] + given["L"]], bcs))
        notes = tuple(dict.fromkeys(note for part in comm.allgather(seen) for note in part))
        for note in notes:
            warn(note)
        return notes

    def _require_listed(self, used: Sequence[Parameter], what: str) -> None:
        for parameter in used:
            if not any(parameter is listed for listed in self.parameters):
                twin = any(parameter.name == listed.name for listed in self.parameters)
                raise FemRomError(
                    f"{what} uses the Parameter '{parameter.name}', which `parameters` omits"
                    + (": it lists another one of the same name." if twin else ". List it, or make it a fem.Constant.")
                )

    def _pairs(self, entries: Sequence[Any], what: str, kind: str) -> list[tuple[Expr, Any]]:
        pairs = inputs.pairs(entries, what, kind)
        for coefficient, _ in entries:
            if isinstance(coefficient, ufl.classes.Expr):
                self._require_listed(forms.parameters_in(coefficient), f"A coefficient of {what}")
        return pairs

    def _forms(self, given: Any, what: str, arity: int, V: Any) -> list[tuple[Expr, ufl.Form]]:
        """The checked (coefficient, form) pairs, without those that UFL has simplified to nothing."""
        if isinstance(given, ufl.BaseForm) or given is None or (isinstance(given, int | float) and given == 0):
            given = [(1, given)]
        if isinstance(given, fem.Form):
            raise FemRomError(f"{what} is a compiled form. Pass the UFL form itself, without fem.form.")
        if not isinstance(given, list | tuple):
            raise FemRomError(
                f"{what} must be a UFL form or a list of (coefficient, form) pairs, not {type(given).__name__}."
            )
        result = []
        for coefficient, form in self._pairs(given, what, "form"):
            if isinstance(form, ufl.Form) and not form.empty():
                _check_form(form, what, arity, V)
                self._require_listed(forms.parameters_in(form), what)
                result.append((coefficient, form))
            elif not (
                form is None
                or isinstance(form, ufl.Form | ufl.ZeroBaseForm)
                or (isinstance(form, int | float) and form == 0)
            ):
                raise FemRomError(
                    f"{what} holds a {type(form).__name__} where a UFL form belongs. Is a measure such as dx missing?"
                )
        return result

    def _conditions(self) -> list[tuple[Expr, fem.DirichletBC]]:
        entries = [entry if inputs.is_pair(entry) else (ONE, entry) for entry in self.bcs]
        for i, (_, bc) in enumerate(entries):
            if not isinstance(bc, fem.DirichletBC):
                raise FemRomError(
                    f"Entry {i} of bcs must be a DirichletBC or a (coefficient, bc) pair, not {type(bc).__name__}."
                )
            if (parameter := parameter_of(bc)) is not None:
                self._require_listed([parameter], f"Boundary condition {i}")
        return self._pairs(entries, "bcs", "bc")

    def function(self, x: Array) -> fem.Function:
        """A new `fem.Function` with the solution `x`, its ghosts updated."""
        size = assembled(self).unknowns.local_size
        with together(self.system.comm):
            values = numeric(x, "A solution")
            if values.shape != (size,):
                raise FemRomError(
                    f"Mismatched sizes: a solution has shape ({size},) here, not {values.shape}. For a saved "
                    "model, use load(path, problem)."
                )
            values = scalars(values, "The solution")
        u = fem.Function(self.V, name=self._name, dtype=SCALAR)
        u.x.array[:size] = values
        u.x.scatter_forward()
        return u

    def __str__(self) -> str:
        ranges = ", ".join(f"{p.name} in [{p.lower:g}, {p.upper:g}]" for p in self.parameters)
        lines = [f"{type(self).__name__}: {self.system.size:,} unknowns; {ranges}"]
        for what, pairs in self._split.items():
            lines.append(f"{what}, in {len(pairs)} term(s):")
            for coefficient, form in pairs:
                text = " ".join(str(form).split())
                lines.append(f"  {coefficient}  ×  {text if len(text) <= 160 else text[:157] + '...'}")
        return "\n".join(lines)


def _checked_parameters(parameters: Any) -> tuple[Parameter, ...]:
    listed = tuple(parameters) if isinstance(parameters, list | tuple) else (parameters,)
    if not listed or not all(isinstance(p, Parameter) for p in listed):
        raise FemRomError(f"parameters must be a list of one or more fem_rom.Parameter, not {parameters!r:.80}.")
    names = [p.name for p in listed]
    if twice := [name for name in names if names.count(name) > 1]:
        raise FemRomError(f"Duplicate parameter name '{twice[0]}': each Parameter needs its own.")
    return listed


def _check_form(form: ufl.Form, what: str, arity: int, V: Any) -> None:
    arguments = form.arguments()
    if len(arguments) != arity:
        kind = "bilinear, in a trial and a test function" if arity == 2 else "linear, in a test function"
        raise FemRomError(f"{what} must be {kind}, and has {len(arguments)} argument(s).")
    for argument in arguments if V is not None else ():
        space = argument.ufl_function_space()
        if space.mesh is not V.mesh or space.ufl_element() != V.ufl_element():
            raise FemRomError(f"Mismatched spaces: {what} is not on the function space of the trial function.")
