"""Separation of a UFL expression, one scalar component at a time.

The expression must have been through UFL's algebra lowering and derivative expansion, which leave index notation
on terminals. Subexpressions without a Parameter are kept whole, unless a nonlinear function needs to see into them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special
import ufl
from dolfinx import fem
from ufl import classes

from fem_rom.errors import FemRomError
from fem_rom.fem.branches import applied_on_cut, has_cut, is_on_cut
from fem_rom.fem.functions import comparison, function
from fem_rom.fem.lowering import lowered
from fem_rom.fem.parameter import Parameter, holding, parameters_in
from fem_rom.fem.separation import (
    NotSeparableError,
    Sum,
    coefficient_of,
    compact,
    constant,
    is_fixed,
    is_uniform,
    product,
    spatial,
    ufl_of,
    within,
)
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients, as_expression
from fem_rom.parameters.expressions import ZERO, Expr, apply, number
from fem_rom.runtime.arrays import Array

_NAMES = {"Power": "power", "Abs": "abs", "MinValue": "min", "MaxValue": "max", "Atan2": "atan2"}
_BESSEL = {"BesselJ": "jv", "BesselY": "yv", "BesselI": "iv", "BesselK": "kv"}
_PARAMETER, _SPACE = 1, 2


@dataclass(frozen=True)
class _Context:
    """The values of free indices; the side of a facet; and whether to look into parameter-free parts."""

    indices: Mapping[int, int]
    side: str | None = None
    deep: bool = False

    def bound(self, indices: Any, values: Any) -> "_Context":
        return replace(self, indices={**self.indices, **{i.count(): v for i, v in zip(indices, values, strict=True)}})


class Splitter:
    """Call it with a scalar expression for its terms. Collective if a cellwise constant function is looked into.

    Attributes:
        points_on_cuts: Points at which a root or a logarithm was found on its branch cut.
    """

    def __init__(self, box: Box | None) -> None:
        self._box = box
        self._dependence: dict[Any, int] = {}
        self._done: dict[Any, Sum] = {}
        self.points_on_cuts: list[Array] = []

    def __call__(self, expression: Any) -> Sum:
        try:
            return compact(self._terms(expression, (), _Context({})))
        except NotSeparableError as error:
            *_, node = error.args or (expression,)
            node = node if isinstance(node, classes.Expr) else expression
            cause = next((arg for arg in error.args if isinstance(arg, str)), "it mixes a Parameter with position")
            raise FemRomError(
                f"Cannot separate {node!s:.600} into a sum of (function of the parameters) × (function of position): "
                f"{cause}. Write it, or approximate it, as such a sum."
            ) from None

    def depends(self, node: Any) -> int:
        if node not in self._dependence:
            flags = _PARAMETER * isinstance(node, Parameter)
            flags |= _SPACE * isinstance(node, classes.FormArgument | classes.GeometricQuantity)
            for operand in node.ufl_operands:
                flags |= self.depends(operand)
            self._dependence[node] = flags
        return self._dependence[node]

    def _terms(self, node: Any, component: tuple[int, ...], at: _Context) -> Sum:
        key = (node, component, tuple(at.indices[i] for i in node.ufl_free_indices), at.side, at.deep)
        if key not in self._done:
            try:
                self._done[key] = self._separate(node, component, at)
            except NotSeparableError as error:
                if not self.depends(node) & _PARAMETER:
                    return self._whole(node, component, at)
                if not any(isinstance(arg, classes.Expr) for arg in error.args):
                    error.args = (*error.args, node)
                raise
        return self._done[key]

    def _separate(self, node: Any, component: tuple[int, ...], at: _Context) -> Sum:
        operands = node.ufl_operands
        if isinstance(node, classes.Terminal):
            return self._terminal(node, component, at)
        # A mere selection of components is followed, since what it selects may be a plain number.
        selects = isinstance(node, classes.Indexed | classes.ListTensor | classes.ComponentTensor)
        if self.depends(node) == _SPACE and not at.deep and not selects:
            return self._whole(node, component, at)
        match node:
            case classes.Sum():
                return [term for operand in operands for term in self._terms(operand, component, at)]
            case classes.Product():
                return product(*(self._terms(operand, (), at) for operand in operands))
            case classes.Division():
                inverse = self._function("power", [operands[1], ufl.as_ufl(-1)], (), at)
                return product(self._terms(operands[0], component, at), inverse)
            case classes.Indexed():
                fixed = (int(i) if isinstance(i, classes.FixedIndex) else at.indices[i.count()] for i in operands[1])
                return self._terms(operands[0], tuple(fixed), at)
            case classes.ComponentTensor():
                return self._terms(operands[0], (), at.bound(operands[1], component))
            case classes.IndexSum():
                each = (at.bound(operands[1], [i]) for i in range(node.dimension()))
                return compact([term for bound in each for term in self._terms(operands[0], component, bound)])
            case classes.ListTensor():
                return self._terms(operands[component[0]], component[1:], at)
            case classes.Variable():
                return self._terms(operands[0], component, at)
            case classes.Restricted():
                return self._terms(operands[0], component, replace(at, side=node.side()))
            case classes.Conditional():
                return self._conditional(node, component, at)
            case classes.Sqrt():
                return self._function("power", [operands[0], ufl.as_ufl(0.5)], (), at)
            case classes.BesselFunction():
                return self._bessel(node, at)
            case classes.MathFunction() | classes.Conj() | classes.Real() | classes.Imag():
                return self._function(type(node).__name__.lower(), operands, component, at)
        if type(node).__name__ in _NAMES:
            return self._function(_NAMES[type(node).__name__], operands, component, at)
        raise NotSeparableError(f"Parameters inside {type(node).__name__} are not supported")

    def _terminal(self, node: Any, component: tuple[int, ...], at: _Context) -> Sum:
        if isinstance(node, Parameter):
            return constant(Expr("parameter", data=node.name))
        if isinstance(node, fem.Constant):
            return constant(number(node.value[component]))
        if isinstance(node, classes.Zero):
            return []
        if isinstance(node, classes.Identity):
            return constant(number(component[0] == component[1]))
        if at.deep and isinstance(node, fem.Function) and node.ufl_element().embedded_superdegree == 0:
            return self._steps(node, component, at)
        return self._whole(node, component, at)

    def _whole(self, node: Any, component: tuple[int, ...], at: _Context) -> Sum:
        scalar = node[component] if component else node
        if free := scalar.ufl_free_indices:
            values = tuple(classes.FixedIndex(at.indices[i]) for i in free)
            tensor = classes.ComponentTensor(scalar, classes.MultiIndex(tuple(classes.Index(i) for i in free)))
            scalar = classes.Indexed(tensor, classes.MultiIndex(values))
        return spatial(scalar(at.side) if at.side and self.depends(node) & _SPACE else scalar)

    def _steps(self, f: fem.Function, component: tuple[int, ...], at: _Context) -> Sum:
        """A cellwise constant function of a few values, such as a material marker, as nested conditionals."""
        whole = self._whole(f, component, at)
        values = np.unique(np.concatenate(f.function_space.mesh.comm.allgather(np.unique(f.x.array)[:33])))
        if len(values) > 32 or np.iscomplex(values).any():
            return whole
        result = constant(number(values[0]))
        for below, value in zip(values.real, values.real[1:], strict=False):
            condition = ufl.gt(ufl.real(ufl_of(whole)), float(below + value) / 2)
            result = within(constant(number(value)), condition, True) + within(result, condition, False)
        return result

    def _function(self, name: str, operands: Any, component: tuple[int, ...], at: _Context) -> Sum:
        try:
            sums = [self._terms(operand, component, at) for operand in operands]
            return self._on_cut(name, sums, operands[0], component, at) or function(name, self._box, *sums)
        except NotSeparableError:
            if at.deep:
                raise
            return self._function(name, operands, component, replace(at, deep=True))

    def _on_cut(self, name: str, sums: list[Sum], operand: Any, component: tuple[int, ...], at: _Context) -> Sum:
        """The operation, if it takes a real coefficient to complex values somewhere in the box."""
        if self._box is None or not all(map(is_uniform, sums)):
            return []
        arguments = [coefficient_of(terms) for terms in sums]
        if not has_cut(name, arguments):
            return []
        points = self._box.sample(256, np.random.default_rng(0))
        points = points[is_on_cut(name, Coefficients(arguments[:1], self._box)(points)[:, 0])]
        if not len(points):
            return []
        self.points_on_cuts += [points[0], *points[-2:]]
        with holding(parameters_in(operand), self._box, points[-1]):
            scalar = ufl_of(self._whole(operand, component, at))
            return constant(applied_on_cut(name, arguments, scalar))

    def _conditional(self, node: Any, component: tuple[int, ...], at: _Context) -> Sum:
        yes, no = (self._terms(operand, component, at) for operand in node.ufl_operands[1:])
        return self._choice(node.ufl_operands[0], yes, no, at)

    def _choice(self, condition: Any, yes: Sum, no: Sum, at: _Context) -> Sum:
        operands, depends = condition.ufl_operands, self.depends(condition)
        if depends == _SPACE:
            fixed = self._spatial_condition(condition, replace(at, deep=False))
            return within(yes, fixed, True) + within(no, fixed, False)
        if not depends & _SPACE:
            holds = self._indicator(condition, at)
            if holds.op == "number":
                return no if holds == ZERO else yes
            if is_uniform(yes + no):
                return constant(apply("where", holds, coefficient_of(yes), coefficient_of(no)))
            guarded = [(apply("where", holds, term.coefficient, ZERO), term) for term in yes]
            guarded += [(apply("where", holds, ZERO, term.coefficient), term) for term in no]
            return [t for c, term in guarded for t in product(constant(c), [replace(term, scale=1.0, atoms=())])]
        match condition:
            case classes.AndCondition():
                return self._choice(operands[0], self._choice(operands[1], yes, no, at), no, at)
            case classes.OrCondition():
                return self._choice(operands[0], yes, self._choice(operands[1], yes, no, at), at)
            case classes.NotCondition():
                return self._choice(operands[0], no, yes, at)
        raise NotSeparableError("the condition moves with a Parameter", condition)

    def _spatial_condition(self, condition: Any, at: _Context) -> Any:
        return type(condition)(
            *(
                self._spatial_condition(operand, at)
                if isinstance(operand, classes.Condition)
                else ufl_of(self._whole(operand, (), at))
                for operand in condition.ufl_operands
            )
        )

    def _indicator(self, condition: Any, at: _Context) -> Expr:
        values = [
            self._indicator(operand, at)
            if isinstance(operand, classes.Condition)
            else coefficient_of(self._terms(operand, (), at))
            for operand in condition.ufl_operands
        ]
        return comparison(type(condition).__name__, values[0], values[-1])

    def _bessel(self, node: Any, at: _Context) -> Sum:
        terms = self._terms(node.ufl_operands[1], (), at)
        if not is_uniform(terms):
            raise NotSeparableError
        order, argument = float(node.ufl_operands[0]), coefficient_of(terms)
        f = getattr(scipy.special, _BESSEL[type(node).__name__])
        if is_fixed(terms):
            return constant(number(f(order, argument.data)))

        def bessel(mu: Mapping[str, float]) -> complex:
            names = Box(dict.fromkeys(mu, (0, 1)))
            return f(order, Coefficients([argument], names)(np.array([list(mu.values())]))[0, 0])

        return constant(as_expression(bessel))


@as_expression.register(classes.Expr)
def _from_ufl(coefficient: Any) -> Expr:
    splitter = Splitter(None)
    plain = lowered(coefficient)
    if coefficient.ufl_shape or coefficient.ufl_free_indices or splitter.depends(plain) & _SPACE:
        raise FemRomError(
            f"The coefficient {coefficient!s:.200} is not a scalar expression in Parameters alone. Whatever "
            "depends on position belongs in the form."
        )
    return coefficient_of(splitter(plain))
