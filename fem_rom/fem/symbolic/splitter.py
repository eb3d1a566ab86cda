"""Separation of a UFL expression, one scalar component at a time.

The expression must be lowered. Parts without a Parameter are kept whole, unless a nonlinear function needs to see into
them. A term that is linear in a `VaryingFunction` keeps that among its factors, and has its marker in the coefficient.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fem_rom.errors import FemRomError
from fem_rom.fem.compilation.lowering import lowered
from fem_rom.fem.script.parameter import Parameter, as_coefficient, holding, parameters_in
from fem_rom.fem.script.varying import VaryingFunction, varying_in
from fem_rom.fem.symbolic.branches import applied_on_cut, has_cut, is_on_cut
from fem_rom.fem.symbolic.functions import comparison, function
from fem_rom.fem.symbolic.indices import OPERATION_NAMES, Contents, Context, Holds, map_condition, selects, summands
from fem_rom.fem.symbolic.quoting import shown
from fem_rom.fem.symbolic.separation import (
    NotSeparableError,
    Sum,
    coefficient_of,
    compact,
    constant,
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


class Splitter:
    """The affine decomposition of lowered scalars. A call is collective if it looks into a cellwise constant function.

    Attributes:
        points_on_cuts: Points at which a root or a logarithm was found on its branch cut.
    """

    def __init__(self, box: Box | None) -> None:
        self._box = box
        self._contents = Contents()
        self._done: dict[Any, Sum | None] = {}
        self.points_on_cuts: list[Array] = []

    def __call__(self, expression: Any) -> tuple[Sum, list[Any]]:
        """Return the terms of the summands that separate, and the other summands."""
        try:
            return compact(self._terms(expression, (), Context())), []
        except NotSeparableError:
            if not isinstance(expression, classes.Sum):
                return [], [expression]
        (left, rest), (right, more) = map(self, expression.ufl_operands)
        try:
            return compact(left + right), rest + more
        except NotSeparableError:  # they are too many
            return [], [expression]

    def _terms(self, node: Any, component: tuple[int, ...], at: Context) -> Sum:
        if (key := at.key(node, component)) not in self._done:
            try:
                self._done[key] = self._separate(node, component, at)
            except NotSeparableError:
                self._done[key] = None if self._depends(node) & Holds.PARAMETER else self._whole(node, component, at)
        if (terms := self._done[key]) is None:
            raise NotSeparableError
        return terms

    def _depends(self, node: Any) -> int:
        return self._contents(node) & (Holds.PARAMETER | Holds.SPACE)

    def _separate(self, node: Any, component: tuple[int, ...], at: Context) -> Sum:
        operands = node.ufl_operands
        if isinstance(node, VaryingFunction | classes.Grad) and (varying := varying_in(node)):
            return product(constant(varying[0].marker), self._whole(node, component, at))
        if isinstance(node, classes.Terminal):
            return self._terminal(node, component, at)
        if self._depends(node) == Holds.SPACE and not at.deep and not selects(node):
            return self._whole(node, component, at)
        if (parts := summands(node, component, at)) is not None:
            terms = [term for part in parts for term in self._terms(*part)]
            return compact(terms) if isinstance(node, classes.IndexSum) else terms
        match node:
            case classes.Product() if not all(self._contents(operand) & Holds.VARYING for operand in operands):
                return product(*(self._terms(operand, (), at) for operand in operands))
            case classes.Division():
                inverse = self._function("power", [operands[1], ufl.as_ufl(-1)], (), at)
                return product(self._terms(operands[0], component, at), inverse)
            case classes.Conditional():
                return self._conditional(node, component, at)
            case classes.Sqrt():
                return self._function("power", [operands[0], ufl.as_ufl(0.5)], (), at)
        if type(node) in OPERATION_NAMES:
            return self._function(OPERATION_NAMES[type(node)], operands, component, at)
        raise NotSeparableError

    def _terminal(self, node: Any, component: tuple[int, ...], at: Context) -> Sum:
        if isinstance(node, Parameter):
            return constant(as_coefficient(node))
        if isinstance(node, fem.Constant):
            return constant(number(node.value[component]))
        if isinstance(node, classes.Zero):
            return []
        if isinstance(node, classes.Identity):
            return constant(number(component[0] == component[1]))
        if at.deep and isinstance(node, fem.Function) and node.ufl_element().embedded_superdegree == 0:
            return self._steps(node, component, at)
        return self._whole(node, component, at)

    def _whole(self, node: Any, component: tuple[int, ...], at: Context) -> Sum:
        scalar = at.scalar(node, component)
        return spatial(scalar(at.side) if at.side and self._depends(node) & Holds.SPACE else scalar)

    def _steps(self, f: fem.Function, component: tuple[int, ...], at: Context) -> Sum:
        """Write a cellwise constant function of a few values, such as a material marker, as nested conditionals."""
        whole = self._whole(f, component, at)
        values = np.unique(np.concatenate(f.function_space.mesh.comm.allgather(np.unique(f.x.array)[:33])))
        if len(values) > 32 or np.iscomplex(values).any():
            return whole
        result = constant(number(values[0]))
        for below, value in zip(values.real, values.real[1:], strict=False):
            condition = ufl.gt(ufl.real(ufl_of(whole)), float(below + value) / 2)
            result = within(constant(number(value)), condition, True) + within(result, condition, False)
        return result

    def _function(self, name: str, operands: Any, component: tuple[int, ...], at: Context) -> Sum:
        if any(self._contents(operand) & Holds.VARYING for operand in operands):
            raise NotSeparableError
        try:
            sums = [self._terms(operand, component, at) for operand in operands]
            return self._on_cut(name, sums, operands[0], component, at) or function(name, self._box, *sums)
        except NotSeparableError:
            if at.deep:
                raise
            return self._function(name, operands, component, replace(at, deep=True))

    def _on_cut(self, name: str, sums: list[Sum], operand: Any, component: tuple[int, ...], at: Context) -> Sum:
        """Apply an operation if it turns a real coefficient complex somewhere in the box; else return no terms."""
        if self._box is None or not all(map(is_uniform, sums)):
            return []
        arguments = [coefficient_of(terms) for terms in sums]
        if not arguments[0].is_real or not has_cut(name, arguments[-1]):
            return []
        points = self._box.sample(256, np.random.default_rng(0))
        points = points[is_on_cut(name, Coefficients(arguments[:1], self._box).unchecked(points)[:, 0])]
        if not len(points):
            return []
        self.points_on_cuts += [points[0], *points[-2:]]
        with holding(parameters_in(operand), self._box, points[-1]):
            scalar = ufl_of(self._whole(operand, component, at))
            return constant(applied_on_cut(name, arguments, scalar))

    def _conditional(self, node: Any, component: tuple[int, ...], at: Context) -> Sum:
        condition, *branches = node.ufl_operands
        if not self._depends(condition):  # constants decide it, and the other branch may have no value
            return self._terms(branches[self._indicator(condition, at) == ZERO], component, at)
        yes, no = (self._terms(branch, component, at) for branch in branches)
        return self._choice(condition, yes, no, at)

    def _choice(self, condition: Any, yes: Sum, no: Sum, at: Context) -> Sum:
        """Separate the sum that is `yes` where a condition holds, and `no` elsewhere."""
        operands, depends = condition.ufl_operands, self._depends(condition)
        if depends == Holds.SPACE:
            fixed = map_condition(condition, lambda scalar: ufl_of(self._whole(scalar, (), at)))
            return within(yes, fixed, True) + within(no, fixed, False)
        if not depends & Holds.SPACE:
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
        raise NotSeparableError

    def _indicator(self, node: Any, at: Context) -> Expr:
        """Convert a condition on the parameters to a coefficient that is 1 where it holds, and 0 where not."""
        if not isinstance(node, classes.Condition):
            return coefficient_of(self._terms(node, (), at))
        values = [self._indicator(operand, at) for operand in node.ufl_operands]
        return comparison(type(node).__name__, values[0], values[-1])


@as_expression.register(classes.Expr)
def _from_ufl(coefficient: Any) -> Expr:
    plain = lowered(coefficient)
    is_scalar = not (coefficient.ufl_shape or coefficient.ufl_free_indices or Contents()(plain) & Holds.SPACE)
    terms, rest = Splitter(None)(plain) if is_scalar else ([], [plain])
    if rest:
        raise FemRomError(
            f"The coefficient {shown(coefficient)} is not a scalar expression in Parameters alone. Whatever "
            "depends on position belongs in the form."
        )
    return coefficient_of(terms)
