"""Lagrange basis functions on a reference cell.

A cell has the (m, tdim) nodes `reference` and their whole-number positions `lattice`. Those numbers are also the
exponents of the monomials that its functions span.
"""

import numpy as np

from fem_rom.model.fields.formulas import CellTable
from fem_rom.model.fields.nodal_mesh import NodalMesh
from fem_rom.runtime.arrays import Array

type Cell = NodalMesh | CellTable

CENTRE = 0.4
"""The monomials are powers of the distance from this reference coordinate, which keeps them well conditioned."""


def _monomials(x: Array, exponents: Array) -> Array:
    return ((x[..., None, :] - CENTRE) ** np.maximum(exponents, 0)).prod(axis=-1)


def in_monomials(cell: Cell) -> Array:
    """Return the (m, m) coefficients of the monomials, with a column for each basis function."""
    return np.linalg.inv(_monomials(cell.reference, cell.lattice))


def tabulated(cell: Cell, points: Array, axes: tuple[int, ...] = ()) -> Array:
    """Return the basis functions at (..., tdim) reference points, differentiated along `axes`: shape (..., m)."""
    powers, factors = cell.lattice.copy(), np.ones(len(cell.lattice))
    for axis in axes:
        factors *= powers[:, axis]
        powers[:, axis] -= 1
    return factors * _monomials(points, powers) @ in_monomials(cell)


def gradients(cell: Cell, points: Array) -> Array:
    """Return the gradients of the basis functions at (..., tdim) reference points: shape (tdim, ..., m)."""
    return np.array([tabulated(cell, points, (axis,)) for axis in range(cell.lattice.shape[1])])
