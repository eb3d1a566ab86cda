"""The terms of a time loop: those of one step, joined with those that take the states into its load."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from fem_rom.algebra.affine.matrices import SCALAR, Matrices, rows_times, scalars, without_fixed
from fem_rom.algebra.affine.system import AffineSystem, AffineVector
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.algebra.singular import require_null, with_null_space
from fem_rom.model.systems.scheme import Scheme
from fem_rom.model.systems.timeline import TimeSteps
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ZERO, Expr, number
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import total

type Pairs = Sequence[tuple[Expr, Any]]


def evolution_of(
    step: AffineSystem,
    timeline: TimeSteps,
    memory: Sequence[Pairs],
    updates: Sequence[Expr],
    initial: Sequence[Pairs],
    fixed: Array,
    has_values: bool,
) -> AffineEvolution:
    """Build a time loop's affine decomposition from one step with its Dirichlet conditions built in. Collective.

    Args:
        memory, initial: For each state, the matrices that take it into the load, with no condition applied; and the
            vectors of its first value. A state may also be one number, with vectors and numbers in their place.
        has_values: Whether a Dirichlet value may be other than zero.
    """
    comm, box = step.comm, step.box
    vectors = [vector for pairs in initial for _, vector in pairs if np.ndim(vector)]
    owners = [(i, c) for i, pairs in enumerate(initial) for c, vector in pairs if np.ndim(vector)]
    first = [[c if i == owner else ZERO for owner, c in owners] for i in range(len(initial))]
    numbers = [sum((c * number(item) for c, item in pairs if not np.ndim(item)), ZERO) for pairs in initial]
    carrier = _Carrier(step, fixed) if any(c != ZERO for c in numbers) else None
    if carrier:
        vectors, first = [*vectors, carrier.vector], [[*row, c] for row, c in zip(first, numbers, strict=True)]
    starts = scalars(np.reshape(vectors, (len(vectors), len(fixed))), "An initial state")
    has_values = has_values or bool(total(comm, np.count_nonzero(starts[:, fixed])))
    terms, edges = _Terms(step.matrices, 1 + len(memory)), _Terms(step.matrices, 1 + len(memory))
    for coefficient, rows in zip(step.theta.expressions, step.matrices.rows, strict=True):
        free = rows_times(~fixed, rows)
        terms.add(0, coefficient, free)
        terms.add(0, coefficient, rows - free)
    terms.keep_one()
    for state, pairs in enumerate(memory, 1):
        if any(item.ndim == 1 for _, item in pairs):
            for coefficient, rows in carrier.terms(pairs) if carrier else ():  # without one, all numbers stay zero
                edges.add(state, coefficient, rows)
            continue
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
    recall, advance, begin = (Coefficients([c for row in rows for c in row], box) for rows in (beta, [updates], first))
    scheme = Scheme(timeline, len(memory), system.theta, step.load.coefficients, recall, advance, begin)
    for own in beta if step.null else ():
        require_null(replace(inner, theta=Coefficients(own[: len(terms.rows)], box)), "the terms of L in a state")
    return AffineEvolution(scheme, system, inner, starts.astype(SCALAR), fixed)


class _Carrier:
    """A `vector` whose multiples stand for the states that are numbers, since a scheme's states are all vectors.

    It is 1 at one free and untied unknown, and outside any null space. As an initial state it lies in every reduced
    basis, so the numbers are exact there. No solution feeds them, and so their terms stay out of all that is
    factorized. Construction and the method are collective.
    """

    def __init__(self, step: AffineSystem, fixed: Array) -> None:
        comm, null, self._step, self._fixed = step.comm, step.null, step, fixed
        unfit = (fixed if step.tied is None else fixed | step.tied) + (
            np.linalg.norm(null.vectors, axis=0) if null else 0.0
        )
        owner = int(np.argmin(comm.allgather(unfit.min(initial=np.inf))))
        unit = np.zeros(len(fixed), SCALAR)
        if comm.rank == owner:
            unit[unfit.argmin()] = 1
        self._column = int(total(comm, (np.flatnonzero(unit) + step.matrices.start).sum()))
        vector = null.removed(unit[None])[0] if null else unit
        self.vector = vector / total(comm, unit @ vector)

    def terms(self, loads: Pairs) -> Iterator[tuple[Expr, scipy.sparse.csr_array]]:
        """Turn each load into the matrix with one column that takes the vector to it."""
        step, coefficients = self._step, [coefficient for coefficient, _ in loads]
        vectors = scalars(np.array([load for _, load in loads]), "A term of L in a state") * ~self._fixed
        if step.null:  # like any other load, they must be compatible with it
            loaded = replace(step, load=AffineVector(Coefficients(coefficients, step.box), vectors), null=None)
            vectors = with_null_space(loaded, step.null.vectors).load.rows
        for coefficient, load in zip(coefficients, vectors, strict=True):
            rows = np.flatnonzero(load)
            places = rows, np.full(len(rows), self._column)
            yield coefficient, scipy.sparse.csr_array((load[rows], places), shape=(len(load), step.size))


class _Terms:
    """Matrices, none a multiple of another, and their `coefficients` in several sums. Most schemes repeat the mass."""

    def __init__(self, like: Matrices, sums: int) -> None:
        self._like = like
        self._images: list[Array] = []
        self.rows: list[scipy.sparse.csr_array] = []
        self.coefficients: list[list[Expr]] = [[] for _ in range(sums)]

    def keep_one(self) -> None:
        """Add a term of zeros if there is none, as where all of a nonlinear step is left to a cubature."""
        if not self.rows:
            self.rows.append(scipy.sparse.csr_array((self._like.local_size, self._like.size), dtype=SCALAR))
            self._images.append(np.zeros(self._like.local_size))
            for own in self.coefficients:
                own.append(ZERO)

    def add(self, which: int, coefficient: Expr, rows: scipy.sparse.csr_array) -> None:
        """Add a term to the sum numbered `which`, merging it with an earlier matrix of which it is a multiple."""
        comm, rows = self._like.comm, rows.astype(SCALAR)
        rows.eliminate_zeros()
        if not total(comm, rows.nnz):
            return
        image, slack = self._like.fingerprint(rows)
        for q, other in enumerate(self._images):
            overlap, size = total(comm, [np.vdot(other, image), np.vdot(other, other)])
            if not size:
                continue
            ratio = overlap / size
            ratio += total(comm, np.vdot(other, image - ratio * other)) / size
            if not total(comm, np.count_nonzero(abs(image - ratio * other) > slack)):
                self.coefficients[which][q] += coefficient * number(ratio)
                return
        self._images.append(image)
        self.rows.append(rows)
        for i, own in enumerate(self.coefficients):
            own.append(coefficient if i == which else ZERO)
