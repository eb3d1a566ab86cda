"""Scalars of the form Σ coefficient(mu) × factor(x), and their arithmetic.

A term's factor is a number, times a product of parameter-free UFL scalars, times the indicator of a region in
which given conditions hold or fail. Keeping the products and regions as data lets terms merge, so that a product
of many sums stays small, and lets a function of a piecewise quantity be taken piece by piece.
"""

import functools
import operator
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import ufl

from fem_rom.parameters.expressions import ONE, ZERO, Expr, apply, number

MOST_TERMS = 400


class NotSeparableError(Exception):
    """An operation has no separated result, or one of too many terms."""


@dataclass(frozen=True)
class Term:
    """One separated term: scale × Π atom^power × Π factors × [region].

    `atoms` is sorted, so that equal coefficients compare equal. `factors` and `region` keep the order in which
    they were met, which is the same on every rank.
    """

    scale: complex = 1.0
    atoms: tuple[tuple[Expr, float], ...] = ()
    factors: tuple[Any, ...] = ()
    region: tuple[tuple[Any, bool], ...] = ()

    @property
    def monomial(self) -> Expr:
        return functools.reduce(operator.mul, (apply("power", a, number(p)) for a, p in self.atoms), ONE)

    @property
    def coefficient(self) -> Expr:
        return number(self.scale) * self.monomial

    @property
    def spatial_key(self) -> Any:
        """A key that is equal for terms that differ only in their coefficient."""
        return frozenset(Counter(self.factors).items()), frozenset(self.region)

    def spatial(self) -> Any:
        """Write all of the term but its monomial as UFL."""
        scale = ufl.as_ufl(self.scale if self.scale.imag else self.scale.real)
        result = functools.reduce(operator.mul, self.factors, scale)
        if self.region:
            # A select, not a product with 0 or 1: the factors may be undefined outside their region.
            conditions = [condition if holds else ufl.Not(condition) for condition, holds in self.region]
            result = ufl.conditional(functools.reduce(ufl.And, conditions), result, 0)
        return result


type Sum = list[Term]


def constant(value: Expr) -> Sum:
    """Convert a coefficient to a sum that does not depend on position."""
    if value.op == "number":
        return [] if value == ZERO else [Term(value.data)]
    if value.op == "multiply" and value.args[0].op == "number":
        return [Term(value.args[0].data, ((value.args[1], 1),))]
    return [Term(atoms=((value, 1),))]


def spatial(expression: Any) -> Sum:
    """Convert a parameter-free UFL scalar to a sum."""
    if isinstance(expression, ufl.classes.Zero):
        return []
    if isinstance(expression, ufl.classes.ScalarValue):
        return constant(number(expression.value()))
    return [Term(factors=(expression,))]


def is_uniform(terms: Sum) -> bool:
    """Tell whether a sum is the same everywhere in space."""
    return not any(term.factors or term.region for term in terms)


def is_fixed(terms: Sum) -> bool:
    """Tell whether a sum is free of parameters."""
    return not any(term.atoms for term in terms)


def coefficient_of(terms: Iterable[Term]) -> Expr:
    """Add the terms' coefficients, in an order that does not depend on theirs."""
    return functools.reduce(operator.add, sorted((t.coefficient for t in terms), key=lambda c: c.digest), ZERO)


def ufl_of(terms: Iterable[Term]) -> Any:
    """Add the terms' spatial parts."""
    return balanced_sum([term.spatial() for term in terms] or [ufl.zero()])


def balanced_sum(parts: list[Any]) -> Any:
    """Add expressions as a shallow tree, since UFL recurses, and coefficients are evaluated level by level."""
    while len(parts) > 1:
        parts = [sum(parts[i + 1 : i + 2], parts[i]) for i in range(0, len(parts), 2)]
    return parts[0]


def grouped(terms: Sum, key: Callable[[Term], Any]) -> list[Sum]:
    groups: dict[Any, Sum] = {}
    for term in terms:
        groups.setdefault(key(term), []).append(term)
    return list(groups.values())


def by_spatial_part(terms: Sum) -> Sum:
    """Merge the terms into one for each distinct spatial part."""
    return [
        Term(term.scale, term.atoms, group[0].factors, group[0].region)
        for group in grouped(terms, lambda term: term.spatial_key)
        for term in (group if len(group) == 1 else constant(coefficient_of(group)))
    ]


def by_coefficient(terms: Sum) -> Sum:
    """Merge the terms into one for each distinct coefficient in each region."""
    return [
        Term(term.scale, group[0].atoms, term.factors, group[0].region)
        for group in grouped(terms, lambda term: (term.atoms, frozenset(term.region)))
        for term in (group if len(group) == 1 else spatial(ufl_of(Term(t.scale, (), t.factors) for t in group)))
    ]


def compact(terms: Sum) -> Sum:
    """Rewrite a sum with as few distinct coefficients as merging finds."""
    if len(terms) < 2:
        return terms
    terms = [
        Term(scale, group[0].atoms, group[0].factors, group[0].region)
        for group in grouped(terms, lambda term: (term.atoms, term.spatial_key))
        if (scale := sum(term.scale for term in group))
    ]
    merged = by_spatial_part(terms)
    if len({term.atoms for term in merged}) < len({term.atoms for term in terms}):
        terms = merged
    if len(terms) > 24:
        terms = by_coefficient(terms)
    if len(terms) > MOST_TERMS:
        raise NotSeparableError
    return terms


def _times(a: Term, b: Term) -> Sum:
    region = dict(a.region)
    if any(region.setdefault(condition, holds) != holds for condition, holds in b.region):
        return []
    powers = dict(a.atoms)
    for atom, power in b.atoms:
        powers[atom] = powers.get(atom, 0) + power
    atoms = sorted(((atom, power) for atom, power in powers.items() if power), key=lambda pair: pair[0].digest)
    return [Term(a.scale * b.scale, tuple(atoms), a.factors + b.factors, tuple(region.items()))]


def product(left: Sum, right: Sum) -> Sum:
    left, right = compact(left), compact(right)
    return compact([term for a in left for b in right for term in _times(a, b)])


def within(terms: Sum, condition: Any, holds: bool) -> Sum:
    """Restrict a sum to where a condition holds, or fails. The result is zero elsewhere."""
    return [result for term in terms for result in _times(term, Term(region=((condition, holds),)))]


def by_region(f: Callable[..., Sum], *operands: Sum, budget: list[int] | None = None) -> Sum:
    """Apply `f` in each region on which the operands have no more conditions."""
    counts = Counter(condition for terms in operands for term in terms for condition, _ in term.region)
    if not counts or all(map(is_fixed, operands)):
        return f(*operands)
    budget = budget or [MOST_TERMS]
    budget[0] -= 1
    if not budget[0]:
        raise NotSeparableError
    # The condition that most terms depend on is the outermost of nested ones.
    condition, result = max(counts, key=counts.__getitem__), []
    for holds in (True, False):
        inside = [_assuming(terms, condition, holds) for terms in operands]
        result += within(by_region(f, *inside, budget=budget), condition, holds)
    return result


def _assuming(terms: Sum, condition: Any, holds: bool) -> Sum:
    """Simplify a sum for the region where a condition is known to hold, or to fail."""
    possible = [term for term in terms if (condition, not holds) not in term.region]
    return [replace(t, region=tuple(pair for pair in t.region if pair != (condition, holds))) for t in possible]


def factored(terms: Sum) -> tuple[Sum, Sum]:
    """Write a sum as one uniform term times one parameter-free sum."""
    for merged in (terms, by_spatial_part(terms)):
        if len({term.atoms for term in merged}) == 1:
            return [Term(atoms=merged[0].atoms)], [Term(t.scale, (), t.factors, t.region) for t in merged]
    raise NotSeparableError


def split_sum(terms: Sum) -> tuple[Sum, Sum]:
    """Write a sum as one uniform sum plus one parameter-free sum."""
    if any(term.atoms and not is_uniform([term]) for term in terms):
        raise NotSeparableError
    return [term for term in terms if term.atoms], [term for term in terms if not term.atoms]
