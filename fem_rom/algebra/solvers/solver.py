"""Solves with A(mu) at one point at a time: by MUMPS, or by an iteration with MUMPS to fall back on."""

import logging
from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.sparse

from fem_rom.algebra.affine.matrices import multiply
from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.solvers.choice import Choice, chosen
from fem_rom.algebra.solvers.krylov import Krylov
from fem_rom.algebra.solvers.mumps import Mumps
from fem_rom.algebra.solvers.operator import EXACT, REGULAR, Counts, Operator
from fem_rom.algebra.solvers.settings import Settings
from fem_rom.errors import IterationError
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


class Solver:
    """The full-order solver, at one parameter point at a time. Collective.

    `factorize` moves it to another point: it computes MUMPS's factors there, or sets up the preconditioner.

    With a null space, the matrix has its `springs`, and solutions are projected.

    Attributes:
        point, weights: The point that was last factorized, and θ there.
        factorizations, solves: The number of MUMPS's factorizations, and of the vectors solved for to any accuracy.
    """

    def __init__(self, system: AffineSystem, choice: Choice | None = None) -> None:
        self.system, self.matrices, self.comm = system, system.matrices, system.comm
        self.symmetric = all(self.matrices.symmetric)
        self.factorizations = self.solves = 0
        self.point = self.weights = np.zeros(0)
        self.choice = choice = choice or chosen(system)
        settings = Settings(choice.options or system.options, system.comm)
        self._inverse = Krylov(system, settings, choice.patience) if choice.options else Mumps(system, settings)
        self._is_ready = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._inverse.destroy()

    def __str__(self) -> str:
        name = "direct: MUMPS" if self.is_direct else f"iterative: {self._inverse}"
        return f"{name}; {self.choice.reason}" if self.choice.reason else name

    @property
    def is_direct(self) -> bool:
        """Whether MUMPS is in use, so that a rough solve is as accurate and as costly as an exact one."""
        return isinstance(self._inverse, Mumps)

    @property
    def stage(self) -> str:
        """The name under which a report lists the time that `factorize` takes."""
        return "factorization" if self.is_direct else "preconditioner"

    @property
    def types(self) -> tuple[str, str]:
        """PETSc's names of the method and of the preconditioner in use."""
        if isinstance(self._inverse, Krylov):
            return self._inverse.runner.types
        return "preonly", "cholesky" if self.symmetric else "lu"

    @property
    def iterations(self) -> int:
        """The iterations of the Krylov method so far, or 0 with MUMPS."""
        return self._inverse.runner.iterations if isinstance(self._inverse, Krylov) else 0

    @property
    def inaccuracy(self) -> float:
        return self._inverse.inaccuracy

    @property
    def sign(self) -> float:
        """The sign of the determinant, or 0 if it is not known."""
        return self._inverse.sign if isinstance(self._inverse, Mumps) else 0.0

    @property
    def negative_pivots(self) -> int:
        assert isinstance(self._inverse, Mumps)
        return self._inverse.negative_pivots

    @property
    def operator(self) -> Operator:
        """The matrix that was last factorized."""
        return self._operator

    def counts(self) -> Counts:
        return self._inverse.counts()

    def factorize(self, point: Array, may_keep: bool = False, weights: Array | None = None) -> None:
        """Move to a point. With `may_keep`, factors of the same matrix stay. `weights` stand in for θ there."""
        earlier, weights = self.weights, self.system.weights(point[None])[0][0] if weights is None else weights
        self.weights, self.point = weights, point
        if may_keep and self._is_ready and self.inaccuracy < REGULAR and np.array_equal(weights, earlier):
            return
        self._is_ready = False
        self._move_to(Operator.at(self.system, point, weights))

    def factorize_rows(self, point: Array, rows: scipy.sparse.csr_array) -> None:
        """Move to a Jacobian that has the pattern of the system's one matrix. Only MUMPS may be moved twice so."""
        self.weights, self.point = np.ones(1), point
        self._move_to(Operator.at(self.system, point, self.weights, rows))

    def _move_to(self, operator: Operator) -> None:
        self._is_ready, self._operator = False, operator
        self._with_fallback(self._set_up)

    def _set_up(self) -> None:
        if not self._is_ready:
            self.factorizations += self.is_direct
            self._inverse.set_up(self._operator)
            self._is_ready = True

    def _with_fallback[T](self, work: Callable[[], T]) -> T:
        """Do some work, and repeat it with MUMPS if the iteration fails and the choice of solver allows that."""
        try:
            return work()
        except IterationError as error:
            self._is_ready = False
            if self.choice.patience is None:
                raise
            self.choice = Choice(None, f"fell back to it, since {error.cause}")
        logger.info("Using MUMPS: %s", self.choice.reason)
        self._inverse.destroy()
        self._inverse = Mumps(self.system, Settings(self.system.options, self.comm))
        self._set_up()
        return work()

    def solve(self, block: Array, accuracy: float = EXACT, *, transpose: bool = False) -> Array:
        """Apply A⁻¹, or its plain transpose, to each vector of a (k, n) block. An iteration stops at `accuracy`."""
        if not (null := self.system.null):
            return self.solve_regular(block, accuracy, transpose=transpose)
        if transpose or self.symmetric:
            block = null.removed(block.conj()).conj()
        x = self.solve_regular(block, accuracy, transpose=transpose)
        return x if transpose and not self.symmetric else null.removed(x)

    def solve_regular(self, block: Array, accuracy: float = EXACT, *, transpose: bool = False) -> Array:
        """Solve with the matrix as it is factorized: with any springs in it, and no projection off the null space."""
        self.solves += len(block)
        if not len(block):
            return block
        return self._with_fallback(lambda: self._inverse.solve(block, transpose and not self.symmetric, accuracy))

    def verify(self) -> None:
        """Finish the test for a singular matrix, where fewer than two solves have been made."""
        if isinstance(self._inverse, Mumps):  # an iteration has been tested when it was set up
            self._inverse.verify()

    def solution(self, point: Array, may_keep: bool = False) -> Array:
        """Move to a point, and solve for its load, with iterative refinement."""
        self.factorize(point, may_keep)
        b = self.system.weights(point[None])[1] @ self.system.load.rows
        x = self.solve(b)
        return (x + self.solve(self.residual(b, x)) if self.is_direct else x)[0]

    def residual(self, block: Array, x: Array) -> Array:
        """Compute b - A x for a block of loads and their solutions, without any springs in A."""
        residual, springs = block - multiply(self._inverse.matrix, x), self._operator.springs
        return residual if springs is None else residual + springs * x

    def rounding(self, x: Array) -> Array:
        """Return ε |A| |x| for one vector, as a block of one."""
        return self._operator.rounding(x)[None]
