"""Unknowns that are tied to others, as by periodic conditions: each slave is a combination of masters.

Let P be the projector that fills the slaves from their masters, and C = I - P. The system

    (Pᴴ A P + Cᴴ S C) x = Pᴴ b,

with any regular diagonal S, has S C x = 0 as its rows of the slaves, and Galerkin's equations for the tied functions as
its other rows. So x has its full length with the slaves filled, the affine decomposition gains one term, and a
symmetric or definite matrix stays so.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from fem_rom.algebra.affine.matrices import (
    SCALAR,
    Rows,
    multiply_rows,
    rows_product,
    rows_times,
)
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.parameters.expressions import Expr
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, offset, total

type Terms = list[tuple[Expr, Any]]

_ROUNDED = 1e-13  # the share of a vector that rounding may leave where its entries cancel


@dataclass(frozen=True, eq=False)
class Ties:
    """This rank's rows of P, Pᴴ, C and Cᴴ, and its `slaves`. All methods are collective."""

    comm: Any
    slaves: Array
    P: Rows
    PH: Rows
    C: Rows
    CH: Rows

    @classmethod
    def of(cls, slaves: Array, weights: scipy.sparse.coo_array, local_size: int, comm: Any) -> Self:
        """Tie x[slaves] to (weights @ x)[slaves]. Each rank passes all ties, in which no master is a slave."""
        start, size = offset(comm, local_size), weights.shape[1]
        rows, columns = np.append(slaves, weights.row), np.append(slaves, weights.col)
        values = np.append(np.ones(len(slaves)), -weights.data).astype(SCALAR)

        def own(i: Array, j: Array, data: Array) -> Rows:
            here = (i >= start) & (i < start + local_size)
            return scipy.sparse.csr_array((data[here], (i[here] - start, j[here])), shape=(local_size, size))

        C, CH = own(rows, columns, values), own(columns, rows, values.conj())
        identity = scipy.sparse.eye_array(local_size, size, k=start, format="csr")
        return cls(comm, np.flatnonzero(C.diagonal(start)), identity - C, identity - CH, C, CH)

    def widened(self, local_size: int) -> Self:
        """Return the ties of a system in which further unknowns follow on each rank, up to `local_size`."""
        old, new = (np.cumsum([0, *self.comm.allgather(size)]) for size in (self.C.shape[0], local_size))

        def renumbered(rows: Rows) -> Rows:
            columns = rows.indices + (new - old)[np.searchsorted(old, rows.indices, side="right") - 1]
            indptr = np.pad(rows.indptr, (0, local_size - rows.shape[0]), mode="edge")
            return scipy.sparse.csr_array((rows.data, columns, indptr), shape=(local_size, new[-1]))

        C, CH = renumbered(self.C), renumbered(self.CH)
        identity = scipy.sparse.eye_array(local_size, new[-1], k=new[self.comm.rank], format="csr")
        return replace(self, P=identity - C, PH=identity - CH, C=C, CH=CH)

    def matrix(self, rows: Rows) -> Rows:
        """Compute this rank's rows of Pᴴ A P."""
        return self._product(self.PH, self._product(rows, self.P))

    def load(self, b: Array) -> Array:
        """Compute Pᴴ b. Where the two sides cancel but for rounding, as in a uniform cell, the result is zero."""
        tied = self.tested(b)
        return tied * (norms(self.comm, tied) > _ROUNDED * norms(self.comm, b))

    def tested(self, residual: Array) -> Array:
        """Compute Pᴴ r, the residual for tied test functions."""
        return self._applied(self.PH, residual)

    def filled(self, x: Array) -> Array:
        """Compute P x, in which the slaves have their values from the masters."""
        return self._applied(self.P, x)

    def penalty(self, samples: Iterable[Rows]) -> Rows:
        """Compute this rank's rows of Cᴴ S C, for a matrix A(mu) of which these are samples.

        Each entry of S has the sign of its row's pivot and the least size of that. A larger one would swamp the row of
        the master, to which it is added. As a power of two, it cancels exactly there.
        """
        pivots = np.array([self._pivots(rows)[self.slaves] for rows in samples])
        sizes = np.where(pivots != 0, abs(pivots), np.inf).min(axis=0)
        entries = np.zeros(self.C.shape[0])
        entries[self.slaves] = np.copysign(np.ldexp(1.0, np.frexp(sizes)[1]), pivots.real.sum(axis=0))
        return self._product(self.CH, rows_times(entries, self.C))

    def _pivots(self, rows: Rows) -> Array:
        """Return the diagonal; and where that is zero, as for a pressure, an estimate of the Schur complement's."""
        diagonal = rows.diagonal(offset(self.comm, rows.shape[0]))
        if not total(self.comm, np.count_nonzero(diagonal[self.slaves] == 0)):
            return diagonal
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
        schur = -self._applied(abs(rows).power(2), inverse)
        return np.where(diagonal != 0, diagonal, np.where(schur != 0, schur, abs(rows).sum(axis=1)))

    def states(self, memory: list[Terms], initial: list[Terms]) -> tuple[list[Terms], list[Terms]]:
        """Tie the matrices M that take each state of a time loop into its load, and split the states' first values.

        Pᴴ M P suits tied states. A first value w that breaks the ties needs Pᴴ M C as well. It is kept as P w and C w,
        so that a basis which holds it holds no vector with both a tied and an untied part. A state that is a number
        has a vector in place of M.
        """
        parts = [
            [(coefficient, self._split(w) if np.ndim(w) else [w]) for coefficient, w in pairs] for pairs in initial
        ]
        tied = [
            [(c, self.matrix(rows) if rows.ndim == 2 else self.load(rows)) for c, rows in pairs] for pairs in memory
        ]
        if any(len(vectors) > 1 for pairs in parts for _, vectors in pairs):
            for terms, pairs in zip(tied, memory, strict=True):
                terms += [
                    (c, self._product(self.PH, self._product(rows, self.C))) for c, rows in pairs if rows.ndim == 2
                ]
        return tied, [[(coefficient, w) for coefficient, vectors in pairs for w in vectors] for pairs in parts]

    def _split(self, w: Array) -> list[Array]:
        untied = self._applied(self.C, w)
        return [w - untied, untied] if norms(self.comm, untied) > _ROUNDED * norms(self.comm, w) else [w - untied]

    def attached(self, system: AffineSystem, loads: Array) -> AffineSystem:
        """Flag a system's tied unknowns, and move to the masters what its null space has taken out of the `loads`.

        On the slaves, that would open the ties.
        """
        system = replace(system, tied=np.diff(self.CH.indptr) > 0)
        if not system.null:
            return system
        changes = np.reshape([self._applied(self.PH, change) for change in system.load.rows - loads], loads.shape)
        return replace(system, load=replace(system.load, rows=loads + changes))

    def _applied(self, rows: Rows, x: Array) -> Array:
        return multiply_rows(rows, x[None], self.comm)[0]

    def _product(self, left: Rows, right: Rows) -> Rows:
        return rows_product(left, right, self.comm)
