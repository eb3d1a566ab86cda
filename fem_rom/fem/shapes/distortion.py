"""How much a displacement distorts each cell of a mesh, at the worst of some parameter points."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from fem_rom.fem.shapes.facets import shape_gradients
from fem_rom.fem.spaces.blocks import owned_cells
from fem_rom.runtime.arrays import Array, batches

_AT_ONCE = 2**13  # points in cells, so that the intermediate results stay in the cache
_ROUNDING_OFF = 0.1  # the width over which the measure is carried on smoothly to inverted cells


class CellDistortion:
    """A measure of this rank's cells: about the largest factor by which a length in a cell is stretched or shrunk.

    With F = I + ∇u, that is max(‖F‖, ‖F⁻¹‖) in Frobenius norms that are shifted to be 1 for a rotation. It goes on
    rising as a cell turns inside out.

    Args:
        W: The space of the mesh's coordinates.
        weights: (P, k), the coefficients of the displacement's modes at each point.

    Attributes:
        sizes: The edge of a cube with about each cell's volume.
    """

    def __init__(self, W: fem.FunctionSpace, weights: Array) -> None:
        is_affine, self._dim = W.mesh.ufl_domain().is_piecewise_linear_simplex_domain(), W.mesh.geometry.dim
        self._gradients = shape_gradients(W, W.element.basix_element.points[: 1 if is_affine else None])
        self._nodes, self._weights = W.dofmap.list[owned_cells(W.mesh)], weights
        at_rest = self._jacobians(W.tabulate_dof_coordinates()[:, : self._dim], slice(None))
        self._inverses = np.linalg.inv(at_rest)
        self.sizes = abs(np.linalg.det(at_rest)).mean(axis=1) ** (1 / self._dim)

    def _jacobians(self, values: Array, cells: slice) -> Array:
        """Return the (C, p, d, d) derivatives of nodal vectors by the reference coordinates."""
        return np.einsum("tpm,cmg->cpgt", self._gradients, values[self._nodes[cells]], optimize=True)

    def __call__(self, modes: Sequence[fem.Function]) -> Array:
        """Return the largest distortion of each cell, over its points and those of the box."""
        dim, result = self._dim, np.ones(len(self._nodes))
        values = [mode.x.array.real.reshape(-1, dim) for mode in modes]
        for cells in batches(len(result), _AT_ONCE // self._gradients.shape[1]):
            slopes = np.array([(self._jacobians(own, cells) @ self._inverses[cells]).T for own in values])
            for row in self._weights:
                stretches = _stretches(np.eye(dim)[:, :, None, None] + np.tensordot(row, slopes, 1))
                result[cells] = np.maximum(result[cells], stretches.max(axis=0))
        return result


def _stretches(F: Array) -> Array:
    """Return the measure for (d, d, ...) deformation gradients."""
    dim, squares = len(F), (F**2).sum(axis=(0, 1))
    if dim == 3:
        cofactors = np.cross(F[[1, 2, 0]], F[[2, 0, 1]], axis=1)
        volumes, of_cofactors = (F[0] * cofactors[0]).sum(axis=0), (cofactors**2).sum(axis=(0, 1))
    else:
        volumes, of_cofactors = (F[0, 0], 1.0) if dim == 1 else (F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0], squares)
    thinnest = volumes / np.sqrt(np.maximum(of_cofactors, 1e-300))  # 1 / ‖F⁻¹‖, with the sign of the volume
    thinnest = (thinnest + np.hypot(thinnest, _ROUNDING_OFF)) / 2
    return np.sqrt(np.maximum(np.maximum(squares, thinnest**-2) - (dim - 1), 1))
