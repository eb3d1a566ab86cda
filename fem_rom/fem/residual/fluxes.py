"""A residual's integrals as Σ_f s_f B_f v, and their parting into an affine part and a nonlinear one.

Each B_f v is one component of the test function or of a derivative of it, and s_f is its flux. A flux that is affine in
the solution, with coefficients that separate, is projected exactly. Any other goes to the cubature whole. Its summands
often nearly cancel, as in the stress μ (F - F⁻ᵀ), and a cubature of one of them alone would have to be far finer.

In a time loop, though, the factors of the test function's own values give up their affine summands. So the mass matrix
is exact, on which a scheme's stability rests.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling

from fem_rom.errors import FemRomError
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.compilation.lowering import lowered_integrals, on_reference_cell
from fem_rom.fem.compilation.regions import EVERYWHERE
from fem_rom.fem.script.varying import Iterate, Recalled
from fem_rom.fem.symbolic.functionals import Expansion, NotPolynomialError
from fem_rom.fem.symbolic.indices import Contents, Context, Holds, map_condition, sum_by_key, summands
from fem_rom.fem.symbolic.pointwise import DERIVATIVES, Datum
from fem_rom.fem.symbolic.quoting import shown
from fem_rom.fem.symbolic.separation import balanced_sum
from fem_rom.fem.symbolic.splitter import Splitter
from fem_rom.parameters.coefficients import as_expression
from fem_rom.parameters.expressions import ONE, Expr


@dataclass(frozen=True, eq=False)
class FluxIntegral:
    """The fluxes of a lowered `integral` that need a cubature, and the B_f v of one `block` that they multiply.

    A functional has one flux, no `tests`, and the user's coefficient as `factor`. With a moving mesh, all is on the
    reference cell.
    """

    integral: ufl.Integral
    fluxes: Sequence[Any]
    tests: Sequence[Datum] = ()
    block: int = 0
    factor: Expr = ONE

    def __str__(self) -> str:
        """Name the measure, and quote the integrand."""
        measure = ufl.measure.integral_type_to_measure_name[self.integral.integral_type()]
        tags = ", ".join(str(tag) for tag in self.integral.subdomain_id() if tag != EVERYWHERE)
        tests = [_on_side(test.scalar, test.side) for test in self.tests] or [1]
        integrand = " + ".join(shown(flux * test) for flux, test in zip(self.fluxes, tests, strict=True))
        region, factor = f"{measure}({tags})" if tags else measure, "" if self.factor == ONE else f"{self.factor}  ×  "
        return f"{region}: {factor}{integrand}"


def parted(
    residual: Sequence[Entry], iterates: Sequence[Iterate], recalled: Recalled, setting: Setting
) -> tuple[list[Entry], list[Entry], list[FluxIntegral]]:
    """Write a residual as a(u, v) - L(v) + Σ ∫ s_f B_f v, and return the entries of a and L, and those integrals.

    The states of a time loop count as further blocks of trial functions in a.
    """
    functions = [*iterates, *(iterate for _, iterate in recalled)]
    expansion, splitter = Expansion(functions, [f.function_space for f in functions], "F"), Splitter(setting.box)

    def is_affine(flux: Any) -> bool:
        try:
            parts = expansion(flux, False, 1)
        except NotPolynomialError:
            return False
        is_linear = all(len(key) < 2 and not any(is_conjugated for _, is_conjugated in key) for key in parts)
        return is_linear and not any(splitter(part)[1] for part in parts.values())

    a, L, nonlinear = [], [], []
    for entry in residual:
        affine = []
        for integral in lowered_integrals(entry.item):
            fluxes = _FluxFinder()(_integrand(integral, setting), (), Context())
            exact: dict[Datum, list[Any]] = {}
            others: dict[Datum, list[Any]] = {}
            for test, flux in fluxes.items():
                is_mass = recalled and not setting.motion and not ufl.algorithms.extract_type(test.scalar, classes.Grad)
                for part in _summands(flux, (), Context(), is_affine) if is_mass else [flux]:
                    (others if setting.motion or not is_affine(part) else exact).setdefault(test, []).append(part)
            products = [balanced_sum(own) * ufl.conj(_on_side(test.scalar, test.side)) for test, own in exact.items()]
            affine += [integral.reconstruct(integrand=balanced_sum(products))] if products else []
            if others:
                _require_cubature(integral, "F")
                sums = list(map(balanced_sum, others.values()))
                nonlinear.append(FluxIntegral(integral, sums, list(others), entry.block_ids[0]))
        for key, form in expansion.forms(affine, 1):
            a += [Entry(1, form, (*entry.block_ids, key[0][0]))] if key else []
            L += [] if key else [Entry(1, -form, entry.block_ids)]
    return a, L, nonlinear


def _summands(node: Any, component: tuple[int, ...], at: Context, is_affine: Callable[[Any], bool]) -> list[Any]:
    """Take a scalar apart into summands, as far as it is not affine. Factors that hold no state are multiplied in."""

    def plain(operand: Any, index: tuple[int, ...] = ()) -> Any:
        return _on_side(at.scalar(operand, index), at.side)

    if is_affine(whole := plain(node, component)):
        return [whole]
    if (parts := summands(node, component, at)) is not None:
        return [summand for part in parts for summand in _summands(*part, is_affine)]
    fixed = [own for own in node.ufl_operands if not ufl.algorithms.extract_type(own, Iterate)]
    if isinstance(node, classes.Product) and len(fixed) == 1:
        (other,) = (own for own in node.ufl_operands if own is not fixed[0])
        return [plain(fixed[0]) * summand for summand in _summands(other, (), at, is_affine)]
    if isinstance(node, classes.Division) and fixed and fixed[-1] is node.ufl_operands[1]:
        return [summand / plain(fixed[-1]) for summand in _summands(node.ufl_operands[0], component, at, is_affine)]
    return [whole]


def functional_integrals(entries: Sequence[Entry], setting: Setting, name: str) -> list[FluxIntegral]:
    """List the integrals of the output with that name, each with its integrand as the one flux."""
    integrals = []
    for entry in entries:
        for integral in lowered_integrals(entry.item):
            _require_cubature(integral, f"The output {name!r}")
            factor = as_expression(entry.coefficient)
            integrals.append(FluxIntegral(integral, [_integrand(integral, setting)], factor=factor))
    return integrals


def _require_cubature(integral: ufl.Integral, what: str) -> None:
    """Raise if a cubature cannot weigh the points of an integral: DOLFINx evaluates no expression on a ridge."""
    if integral.integral_type() == "ridge":
        raise FemRomError(f"{what} has a nonlinear integral over ridges (dr), which is not supported.")


def _integrand(integral: ufl.Integral, setting: Setting) -> Any:
    return on_reference_cell(apply_integral_scaling(integral).integrand()) if setting.motion else integral.integrand()


def _on_side(scalar: Any, side: str | None) -> Any:
    return scalar if side is None else scalar(side)


class _FluxFinder:
    """A walk through a lowered integrand that is linear in the test function, down to the B_f v in it."""

    def __init__(self) -> None:
        self._contents = Contents()
        self._done: dict[Any, dict[Datum, Any]] = {}

    def __call__(self, node: Any, component: tuple[int, ...], at: Context) -> dict[Datum, Any]:
        """Map each B_f v in one component of a node to its flux."""
        if not self._contents(node) & Holds.ARGUMENT:  # a zero beside the test function, in a list or a conditional
            return {}
        if (key := at.key(node, component)) not in self._done:
            self._done[key] = self._found(node, component, at)
        return self._done[key]

    def _found(self, node: Any, component: tuple[int, ...], at: Context) -> dict[Datum, Any]:
        def plain(operand: Any) -> Any:
            return _on_side(at.scalar(operand, ()), at.side)

        if isinstance(node, (classes.Terminal, *DERIVATIVES)):
            return {Datum(at.scalar(node, component), at.side): ufl.as_ufl(1)}
        if (parts := summands(node, component, at)) is not None:
            return sum_by_key(self(*part) for part in parts)
        operands = node.ufl_operands
        match node:
            case classes.Product():
                factor, tested = sorted(operands, key=lambda operand: self._contents(operand) & Holds.ARGUMENT)
                return {test: plain(factor) * flux for test, flux in self(tested, (), at).items()}
            case classes.Division():
                return {test: flux / plain(operands[1]) for test, flux in self(operands[0], component, at).items()}
            case classes.Conj():  # the basis functions are real
                return {test: ufl.conj(flux) for test, flux in self(operands[0], component, at).items()}
            case classes.Conditional():
                condition = map_condition(operands[0], plain)
                yes, no = (self(operand, component, at) for operand in operands[1:])
                return {test: ufl.conditional(condition, yes.get(test, 0), no.get(test, 0)) for test in yes | no}
        raise FemRomError(f"F holds the test function inside UFL's {type(node).__name__}, which is not supported.")
