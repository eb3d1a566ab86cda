"""Empirical interpolation of the remainders: the parts of a form that have no exact affine decomposition.

The method is that of Barrault, Maday, Nguyen and Patera (C. R. Math. 339, 2004). `parameters.interpolation` selects
points mu_m from the integrand's factors alone. The remainder is then assembled at those points, and linear combinations
of these snapshots are the terms A_m of A(mu) ≈ Σ_m θ_m(mu) A_m.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from fem_rom.algebra.affine.matrices import SCALAR, Matrices, scalars, transposed_rows
from fem_rom.errors import FemRomError
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients, names_used
from fem_rom.parameters.expressions import ONE, Expr
from fem_rom.parameters.factors import Factors
from fem_rom.parameters.interpolation import FINEST, Interpolation, interpolate
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, on_first_rank, together

MOST_MATRICES, MOST_VECTORS = 400, 1200
_MISMATCH = 1e3  # if the assembled form's error exceeds that of its factors by this ratio, they do not describe it


@dataclass(frozen=True, eq=False)
class Interpolated:
    """The (coefficient, term) `pairs` for a remainder, their scaled `error`, and the `accuracy` asked for.

    Attributes:
        coefficients: Those of the pairs, without the remainder's own.
        features: (F, s), points on the remainder's narrow features.
    """

    pairs: list[tuple[Expr, Any]]
    coefficients: list[Expr]
    features: Array
    error: float
    accuracy: float
    quoted: str
    comm: Comm
    eim: Interpolation | None  # on rank 0

    def errors(self, points: Array) -> Array:
        """Compute the scaled error of the interpolation at each of (P, s) points. Collective."""
        return on_first_rank(self.comm, lambda: self.eim.errors(points) if self.eim else np.zeros(len(points)))

    def shortfall(self) -> str:
        """Word the error message for an interpolation that missed its tolerance."""
        return (
            f"{self.quoted} cannot be interpolated to this tolerance: {len(self.pairs)} terms leave an error of "
            f"{self.error:.0e}. It has a kink or a narrow feature that moves, or too many parameters. Move the mesh "
            "with the feature by Problem(..., displacement=...), smooth it, narrow the box, or loosen tol."
        )


@dataclass(frozen=True, eq=False)
class Remainder:
    """A non-affine part coefficient(mu) × assemble(mu), where the second is linear in the `factors`, which rank 0 has.

    `assemble` gives this rank's entries of a vector, or its rows of a matrix on one pattern.
    """

    assemble: Callable[[Array], Any]
    factors: Factors | None
    quoted: str
    box: Box
    comm: Any
    is_matrix: bool = False
    coefficient: Expr = ONE

    def at(self, point: Array) -> Any:
        """Assemble the matrix or vector at a parameter point, without the coefficient. Collective."""
        assembled = self.assemble(point)
        with together(self.comm):
            scalars(_entries(assembled), f"{self.quoted}, assembled at {self.box.describe(point)},")
        return assembled

    def depends_on(self, name: str) -> bool:
        """Tell whether what is assembled depends on a parameter. Collective."""
        factors = self.factors
        return on_first_rank(self.comm, lambda: bool(factors and name in names_used(factors.expressions, self.box)))

    def interpolated(self, accuracy: float) -> Interpolated:
        """Approximate the remainder by affine terms, and check them against its assembly at a further point.

        Collective.
        """
        eim, accuracy = None, max(accuracy, FINEST)
        with together(self.comm):
            if self.factors is not None:
                most = MOST_MATRICES if self.is_matrix else MOST_VECTORS
                eim = interpolate(self.factors, accuracy, most, is_relative=self.is_matrix)
        shared = self.comm.bcast(eim and (eim.points, eim.coefficients(), eim.system(), eim.error))
        points, coefficients, system, error = shared or (np.zeros((0, len(self.box))), [], None, 0.0)
        features = on_first_rank(self.comm, lambda: self.factors.features if self.factors else points[:0])
        trial = self.box.spread(1, np.random.default_rng(7))
        exact = self.at(trial[0])
        with together(self.comm):
            what = f"The {len(points)} terms for {self.quoted}"
            memory.require(4 * len(points) * _entries(exact).nbytes, what, "Loosen tol, or narrow the box.")
            weights = scalars(Coefficients(coefficients, self.box)(trial)[0], self.quoted)
        terms = np.empty((len(points), len(_entries(exact))), SCALAR)
        for term, point in zip(terms, points, strict=True):
            term[:] = _entries(self.at(point))
        size = max(abs(terms).max(initial=0), abs(_entries(exact)).max(initial=0))
        if system and len(points):
            _solve_in_place(terms, *system)
        difference, size = np.max(self.comm.allgather([abs(weights @ terms - _entries(exact)).max(initial=0), size]), 0)
        if difference > _MISMATCH * max(error, accuracy) * size:
            raise FemRomError(
                f"The interpolation of {self.quoted} differs from the form itself at {self.box.describe(trial[0])}, by "
                f"{difference / size:.1e}. If a root or a logarithm has a negative argument, add 1e-12j to choose its "
                "branch. Otherwise, write it as (coefficient, form) pairs."
            )
        items = self._matrices(terms, exact) if self.is_matrix else list(terms)
        pairs = [(self.coefficient * theta, item) for theta, item in zip(coefficients, items, strict=True)]
        return Interpolated(pairs, coefficients, features, error, accuracy, self.quoted, self.comm, eim)

    def _matrices(self, terms: Array, sample: scipy.sparse.csr_array) -> list[scipy.sparse.csr_array]:
        """Put rows of entries on the pattern of `sample`.

        Solving for them magnifies rounding, so symmetry has to be put back.
        """
        matrices = [scipy.sparse.csr_array((data, sample.indices, sample.indptr), sample.shape) for data in terms]
        if not Matrices([sample.copy()], self.comm).symmetric[0]:
            return matrices
        return [(rows + transposed_rows(rows.copy(), self.comm)) * 0.5 for rows in matrices]


def _entries(assembled: Any) -> Array:
    return assembled if isinstance(assembled, np.ndarray) else assembled.data


def _solve_in_place(snapshots: Array, matrix: Array, amplitudes: Array, scales: Array) -> None:
    """Turn the snapshots into the affine terms by solving the interpolation system, a few columns at a time."""
    factors = scipy.linalg.lu_factor(matrix)
    for part in (snapshots[:, i : i + 4096] for i in range(0, snapshots.shape[1], 4096)):
        part[:] = scipy.linalg.lu_solve(factors, part / amplitudes, check_finite=False) / scales
