"""The residuals that a bound needs, as combinations of the fixed vectors W.

A reduced solution meets Dirichlet values and ties only to its tolerance. So it is first mended: m further vectors, with
the coordinates d, make up for what it lacks there. The mended solution has R = r + m coordinates.

W begins with the J loads. Then comes a block of R + m vectors for each term A_q, and for each adjoint A_qᴴ that differs
from its term: the matrix times the R vectors without their boundary values, and times the m with them. The vectors of
the outputs come last.
"""

import functools
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from fem_rom.model.systems.base import ModelFile, expect
from fem_rom.model.systems.projected import combine, solve_one
from fem_rom.runtime.arrays import Array


class Weights(NamedTuple):
    """The coefficients of the terms and of the loads at a point, and the R mended coordinates; or their magnitudes."""

    theta: Array
    g: Array
    y: Array


@dataclass(frozen=True, eq=False)
class ResidualTerms:
    """The layout of W, and the small matrices that go with it.

    Attributes:
        blocks: (2, q), where in W the block of each term begins, and that of its adjoint.
        mending: (K + r, m). With the coefficients h of the K boundary values, d = [h, y] @ mending.
        unmended: (K + r,), the length of what the m vectors leave of each of those. It is rounding.
        energies, energy_slack: (q, m, m), the terms on the m vectors; and (q, m), the root of their rounding.
        duals: (r', R), the vectors in which dual problems are solved, as combinations of the R.
        tested: (r', M), the inner products of those vectors with W.
    """

    blocks: Array
    mending: Array
    unmended: Array
    energies: Array
    energy_slack: Array
    duals: Array
    tested: Array

    @property
    def count(self) -> int:
        """The number M of vectors in W."""
        return self.tested.shape[1]

    @property
    def rank(self) -> int:
        """The number r of the model's own coordinates."""
        return self.duals.shape[1] - self.mending.shape[1]

    def _images(self, theta: Array, x: Array, adjoint: bool = False, offset: int = 0) -> Array:
        """Return the combination that gives A x or Aᴴ x, where x holds the coordinates from `offset` on."""
        c = np.zeros(self.count, np.result_type(theta, x, self.tested))
        weights = theta.conj() if adjoint else theta
        c[self.blocks[int(adjoint), :, None] + offset + np.arange(len(x))] = np.outer(weights, x)
        return c

    def primal(self, at: Weights) -> Array:
        """Return the combination that gives b - A x, for the mended solution x."""
        c = self._images(at.theta, -at.y).astype(np.result_type(*at, self.tested), copy=False)
        c[: len(at.g)] = at.g
        return c

    def of_mending(self, at: Weights) -> Array:
        """Return the combination that gives (A + Aᴴ) w, for the vector w by which the solution was mended."""
        d, offset = at.y[self.rank :], len(at.y)
        return self._images(at.theta, d, False, offset) + self._images(at.theta, d, True, offset)

    def hermitian_images(self, theta: Array) -> Array:
        """Return the (r', M) combinations that give (A + Aᴴ) / 2 times each of the `duals`."""
        images = [self._images(theta, x) + self._images(theta, x, adjoint=True) for x in self.duals]
        return np.reshape(images, self.tested.shape) / 2

    def energy_of_mending(self, at: Weights, sizes: Weights) -> float:
        """Return an upper bound on Re a(w, w)."""
        d = at.y[self.rank :]
        energy = np.vdot(d, combine(at.theta[None], self.energies)[0] @ d).real
        return float(abs(energy) + sizes.theta @ (self.energy_slack @ abs(d)) ** 2)

    @functools.cached_property
    def _dual_terms(self) -> Array:
        """The (q, r', r') Galerkin projections of the adjoint terms."""
        return np.array([self.tested[:, i : i + self.duals.shape[1]] @ self.duals.T for i in self.blocks[1]])

    def dual_solution(self, theta: Array, functional: Array) -> Array:
        """Solve Aᴴ p = W c by Galerkin's method, for the combination c of a `functional`. A failure gives p = 0."""
        if not len(self.duals):
            return np.zeros(0)
        p = solve_one(combine(theta.conj()[None], self._dual_terms)[0], self.tested @ functional)
        return p if np.isfinite(p).all() else np.zeros(len(p))

    def dual(self, at: Weights, sizes: Weights, p: Array) -> tuple[Array, Array]:
        """Return the combination that gives Aᴴ p, and its magnitudes."""
        magnitudes = self._images(sizes.theta, abs(p) @ abs(self.duals), adjoint=True)
        return self._images(at.theta, p @ self.duals, adjoint=True), abs(magnitudes)

    def arrays(self, group: str) -> dict[str, Array]:
        return {f"{group}/{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def read(cls, file: ModelFile, group: str, rank: int, counts: tuple[int, int, int]) -> Self:
        """Read the terms for `rank` coordinates. `counts` are those of the terms, the loads and the boundary values."""
        term_count, load_count, value_count = counts
        blocks = file.array(f"{group}/blocks", 2, term_count, kinds="i")
        mending = file.array(f"{group}/mending", value_count + rank, None)
        unmended, m = file.array(f"{group}/unmended", len(mending), kinds="f"), mending.shape[1]
        energies = file.array(f"{group}/energies", term_count, m, m)
        energy_slack = file.array(f"{group}/energy_slack", term_count, m, kinds="f")
        duals = file.array(f"{group}/duals", None, rank + m)
        tested = file.array(f"{group}/tested", len(duals), None)
        expect(load_count <= blocks.min() and blocks.max() + rank + 2 * m <= tested.shape[1], "its residuals overlap")
        return cls(blocks, mending, unmended, energies, energy_slack, duals, tested)
