"""The projected system of a steady problem: y(mu) solves Σ θ_q(mu) A_q y = Σ g_j(mu) b_j.

The A_q and b_j are the terms of an affine decomposition, projected offline, so that the online cost does not depend
on the size of the full-order model. See Hesthaven, Rozza and Stamm, Certified Reduced Basis Methods for Parametrized
Partial Differential Equations (Springer, 2016), chapter 3.
"""

import cmath
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.errors import SingularError
from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import IN_CACHE, Array, batches

_SMALL_RANK = 64  # up to this rank, the checks of np.linalg.solve are a large part of its time


def combine(theta: Array, terms: Array) -> Array:
    """Return Σ_q θ_q A_q for each row of `theta`: shapes (P, q) and (q, k, r) give (P, k, r)."""
    return (theta @ terms.reshape(len(terms), -1)).reshape(len(theta), *terms.shape[1:])


def solve_stack(matrices: Array, rhs: Array) -> Array:
    """Solve (P, k, r) systems for (P, k, l) right sides; by least squares if k > r. Singular ones give NaN."""
    r = matrices.shape[2]
    if matrices.shape[1] > r:
        triangle = np.linalg.qr(np.concatenate([matrices, rhs], axis=2), mode="r")
        matrices, rhs = triangle[:, :r, :r], triangle[:, :r, r:]
    try:
        return np.linalg.solve(matrices, rhs)
    except np.linalg.LinAlgError:
        if len(rhs) == 1:
            return np.full(rhs.shape, np.nan, np.result_type(matrices, rhs))
        return np.vstack([solve_stack(a[None], b[None]) for a, b in zip(matrices, rhs, strict=True)])


@functools.cache
def _gesv(*dtypes: Any) -> Any:
    """Return LAPACK's dense solver for a matrix and a right side of these types."""
    return scipy.linalg.get_lapack_funcs("gesv", dtype=np.result_type(*dtypes))


def solve_one(matrix: Array, rhs: Array) -> Array:
    """Solve one (k, r) system for a (k,) right side, as `solve_stack` does."""
    rows, rank = matrix.shape
    if 0 < rows == rank <= _SMALL_RANK:
        _, _, y, has_failed = _gesv(matrix.dtype, rhs.dtype)(matrix, rhs)
        if not has_failed:
            return y
    return solve_stack(matrix[None], rhs[None, :, None])[0, :, 0]


def is_one_matrix(theta: Array) -> bool:
    """Tell whether several points all have the same coefficients, as they do where only the load varies."""
    return len(theta) > 1 and bool((theta == theta[0]).all())


def solve_at(theta: Array, terms: Array, rhs: Array) -> Array:
    """Solve Σ_q θ_q A_q y = rhs at P points: (P, q), (q, k, r) and (P, k) give (P, r)."""
    terms = np.ascontiguousarray(terms)
    if is_one_matrix(theta):
        return solve_stack(combine(theta[:1], terms), rhs.T[None])[0].T
    parts = batches(len(rhs), max(8, IN_CACHE // max(1, terms[0].size)))
    return np.concatenate([solve_stack(combine(theta[rows], terms), rhs[rows, :, None])[..., 0] for rows in parts])


@dataclass(frozen=True)
class ProjectedSystem(ReducedSystem):
    """A small dense system that is assembled and solved at each point.

    With k = r it is a Galerkin projection. With k > r it is a least-squares Petrov-Galerkin projection, whose
    solution minimizes the residual.

    Attributes:
        theta, terms: The q coefficients θ_q, and the (q, k, r) matrices A_q.
        g, loads: The J coefficients g_j, and the (J, k) vectors b_j.
    """

    kind, piecewise_version = "projected", 2

    theta: Coefficients
    terms: Array
    g: Coefficients
    loads: Array

    @property
    def rank(self) -> int:
        return self.terms.shape[2]

    @functools.cached_property
    def responses(self) -> Array | None:
        """The (J, r) solutions for each load, if the matrix is fixed and there are several loads; otherwise None."""
        if len(self.loads) < 2 or any(theta.op != "number" for theta in self.theta.expressions):
            return None
        return solve_stack(combine(self.theta(self.theta.box.centre[None]), self.terms), self.loads.T[None])[0].T

    def __call__(self, points: Array) -> Array:
        if self.responses is not None:
            y = self.g(points) @ self.responses
        else:
            y = solve_at(self.theta(points), self.terms, self.g(points) @ self.loads)
        if not np.isfinite(y).all():
            point = points[np.argwhere(~np.isfinite(y))[0, 0]]
            raise SingularError(f"The model's matrix is singular at {self.theta.box.describe(point)}.")
        return y

    def at(self, point: Array) -> Array:
        if self.responses is not None:
            y = self.g.at(point).dot(self.responses)
        else:
            count, rows, rank = self.terms.shape
            matrix = self.theta.at(point).dot(self.terms.reshape(count, rows * rank)).reshape(rows, rank)
            y = solve_one(matrix, self.g.at(point).dot(self.loads))
        # The sum is finite only if all entries are. If it is not, the call for a batch says what is wrong.
        return y if cmath.isfinite(sum(y.tolist())) else super().at(point)

    def jacobian(self, point: Array) -> Array:
        if self.responses is not None:
            return self.g.jacobian(point) @ self.responses
        y = self(point[None])[0]
        matrix = combine(self.theta(point[None]), self.terms)
        slopes = self.theta.jacobian(point)
        rhs = (self.g.jacobian(point) @ self.loads - slopes @ (self.terms @ y)).T
        if matrix.shape[1] > matrix.shape[2]:
            # The normal equations, differentiated, also hold the residual: (A')ᴴ (b - A y).
            residual = (self.g(point[None]) @ self.loads)[0] - matrix[0] @ y
            extra = (slopes @ (residual.conj() @ self.terms)).conj().T
            q, r = np.linalg.qr(matrix[0])
            rhs = rhs + q @ np.linalg.solve(r.conj().T, extra)
        return solve_stack(matrix, rhs[None])[0].T

    def searched_coefficients(self) -> Sequence[Coefficients]:
        return self.theta, self.g

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        return replace(self, theta=convert(self.theta), g=convert(self.g))

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        return {self.kind: {"theta": encode(self.theta), "g": encode(self.g)}}

    def arrays(self, group: str) -> dict[str, Array]:
        return {f"{group}/terms": self.terms, f"{group}/loads": self.loads}

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        theta, g = (file.coefficients(file.header[cls.kind][name], file.box) for name in ("theta", "g"))
        for group, rank in ranks.items():
            terms = file.array(f"{group}/terms", len(theta), None, rank)
            expect(terms.shape[1] >= rank, "its projected system has too few rows")
            yield cls(theta, terms, g, file.array(f"{group}/loads", len(g), terms.shape[1]))
