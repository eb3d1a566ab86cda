"""The terms of a time loop: those of one step, joined with those that take the states into its load."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from fem_rom.algebra.affine.matrices import SCALAR, Matrices, rows_times, scalars, without_fixed
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.algebra.singular import require_null
from fem_rom.model.systems.scheme import Scheme
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ZERO, Expr, number
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import total

type Pairs = Sequence[tuple[Expr, Any]]


def evolution_of(
    step: AffineSystem,
    times: Array,
    memory: Sequence[Pairs],
    updates: Sequence[Expr],
    initial: Sequence[Pairs],
    fixed: Array,
    has_values: bool,
) -> AffineEvolution:
    """Build a time loop's affine decomposition from one step with its Dirichlet conditions built in. Collective.

    Args:
        memory, initial: For each state, the matrices that take it into the load, with no condition applied; and the
            vectors of its first value.
        has_values: Whether a Dirichlet value may be other than zero.
    """
    comm, box = step.comm, step.box
    vectors = [vector for pairs in initial for _, vector in pairs]
    starts = scalars(np.reshape(vectors, (len(vectors), len(fixed))), "An initial state")
    has_values = has_values or bool(total(comm, np.count_nonzero(starts[:, fixed])))
    terms, edges = _Terms(step.matrices, 1 + len(memory)), _Terms(step.matrices, 1 + len(memory))
    for coefficient, rows in zip(step.theta.expressions, step.matrices.rows, strict=True):
        free = rows_times(~fixed, rows)
        terms.add(0, coefficient, free)
        terms.add(0, coefficient, rows - free)
    for state, pairs in enumerate(memory, 1):
        for coefficient, rows in pairs:
            inner = without_fixed(rows, fixed, comm)
            terms.add(state, coefficient, inner)
            if has_values:
                edges.add(state, coefficient, rows_times(~fixed, rows) - inner)
    theta, *beta = (own + more for own, more in zip(terms.coefficients, edges.coefficients, strict=True))
    inner = replace(step, theta=Coefficients(terms.coefficients[0], box), matrices=Matrices(terms.rows, comm))
    system = inner
    if edges.rows:
        system = replace(step, theta=Coefficients(theta, box), matrices=Matrices(terms.rows + edges.rows, comm))
    first = [c if i == j else ZERO for i in range(len(initial)) for j, pairs in enumerate(initial) for c, _ in pairs]
    each = (Coefficients(own, box) for own in ([c for row in beta for c in row], updates, first))
    scheme = Scheme(times, len(memory), system.theta, step.load.coefficients, *each)
    for own in beta if step.null else ():
        require_null(replace(inner, theta=Coefficients(own[: len(terms.rows)], box)), "the terms of L in a state")
    return AffineEvolution(scheme, system, inner, starts.astype(SCALAR), fixed)


class _Terms:
    """Matrices, none a multiple of another, and their `coefficients` in several sums. Most schemes repeat the mass."""

    def __init__(self, like: Matrices, sums: int) -> None:
        self._like = like
        self._images: list[Array] = []
        self.rows: list[scipy.sparse.csr_array] = []
        self.coefficients: list[list[Expr]] = [[] for _ in range(sums)]

    def add(self, which: int, coefficient: Expr, rows: scipy.sparse.csr_array) -> None:
        """Add a term to the sum numbered `which`, merging it with an earlier matrix of which it is a multiple."""
        comm, rows = self._like.comm, rows.astype(SCALAR)
        rows.eliminate_zeros()
        if not total(comm, rows.nnz):
            return
        image, slack = self._like.fingerprint(rows)
        for q, other in enumerate(self._images):
            overlap, size = total(comm, [np.vdot(other, image), np.vdot(other, other)])
            ratio = overlap / size
            ratio += total(comm, np.vdot(other, image - ratio * other)) / size
            if not total(comm, np.count_nonzero(abs(image - ratio * other) > slack)):
                self.coefficients[which][q] += coefficient * number(ratio)
                return
        self._images.append(image)
        self.rows.append(rows)
        for i, own in enumerate(self.coefficients):
            own.append(coefficient if i == which else ZERO)
