"""Bounds on the part of a quadratic output's error that is quadratic in the solution's error e."""

import numpy as np

from fem_rom.algebra.affine.functionals import Monomials
from fem_rom.algebra.affine.matrices import SCALAR, Matrices, Rows
from fem_rom.algebra.eigen.definite import DefiniteFactors, Prover
from fem_rom.algebra.eigen.energy import EnergyForm
from fem_rom.runtime.arrays import Array


def curvatures_of(part: Monomials, form: EnergyForm, prover: Prover, factors: DefiniteFactors) -> Array:
    """Prove for each matrix T of an output a c with |T(e, e)| ≤ c eᴴ X e. It is 0 for a lower degree. Collective."""
    if not isinstance(part.items, Matrices):
        return np.zeros(len(part.items))

    def radius(hermitian: Rows) -> float:
        estimate = float(abs(factors.extremes(hermitian)[0]).max())
        return max(prover.multiple_above(sign * hermitian, factors.rows, estimate) for sign in (1, -1))

    def curvature(rows: Rows) -> float:
        if SCALAR.kind == "c" and len(set(part.conjugated)) == 1:  # eᵀ T e is no Hermitian form, but lies under one
            rows = prover.diagonal_matrix(form.sizes(rows))
        matrix = form.restricted(rows.conj() if part.conjugated[1] else rows)
        sizes = form.sizes(matrix)
        return sum(radius(own) for _, own in form.hermitian_parts(matrix) if not form.is_rounding(own, sizes))

    return np.minimum(list(map(curvature, part.items.rows)), 1e300)  # a file holds no infinity
