"""Interpolation into a space as a sparse matrix, cell by cell.

The matrices act on *cell values*: the entries of a function in each of this rank's cells in turn, ghost cells included,
as `cell_entries` lists them. An entry that cells share is repeated. So products of such matrices need no communication.
"""

from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from fem_rom.algebra.affine.matrices import SCALAR
from fem_rom.errors import FemRomError
from fem_rom.fem.compilation.compiler import Compiler
from fem_rom.fem.spaces.blocks import cell_entries
from fem_rom.runtime.arrays import Array, batches

_AT_ONCE = 2**22  # values of an expression
_AGREED = 1e-10  # two cells give the same value to an entry if they differ by less than this share of the largest


def cell_values(function: fem.Function) -> Array:
    return function.x.array[cell_entries(function.function_space).ravel()]


def from_cell_values(values: Array, V: fem.FunctionSpace) -> fem.Function:
    """Make the function on V that has the value of one of its cells in each entry. Collective."""
    function = fem.Function(V, dtype=SCALAR)
    function.x.array[cell_entries(V).ravel()] = values
    function.x.scatter_forward()
    return function


def random_function(V: fem.FunctionSpace) -> fem.Function:
    """Make a function with random entries, which is the same in each run. Collective."""
    return from_cell_values(np.random.default_rng(V.mesh.comm.rank).uniform(1, 2, cell_entries(V).size), V)


def is_single_valued(values: Array, sizes: Array, V: fem.FunctionSpace) -> bool:
    """Tell whether cell values agree where cells share an entry, but for rounding in sums of `sizes`. Collective."""
    if V.ufl_element().sobolev_space == ufl.L2:
        return True
    differences = abs(cell_values(from_cell_values(values, V)) - values)
    difference, size = np.max(V.mesh.comm.allgather([differences.max(initial=0), sizes.max(initial=0)]), axis=0)
    return bool(difference <= _AGREED * size)


class Interpolator:
    """The interpolation into V of an expression, which may be linear in one trial function. Construction is collective.

    A call gives the matrix from the cell values of the trial function to those on V, for the values that the constants
    have now. Without a trial function it has one column.
    """

    def __init__(self, expression: Any, V: fem.FunctionSpace, compiler: Compiler, what: str) -> None:
        element, self._V = V.ufl_element(), V
        scalars = _on_reference_cell(expression, V, what)
        # The entries of a symmetric tensor are those of its lower triangle.
        components = [c for c in np.ndindex(scalars.ufl_shape) if not element.is_symmetric or c[0] >= c[1]]
        vector = ufl.as_vector([scalars[c] if c else scalars for c in components])
        self._compiled = compiler.expression(vector, V.element.interpolation_points, V.mesh.comm, what)
        self._moments = None if V.element.interpolation_ident else V.element.basix_element.interpolation_matrix
        if V.element.needs_dof_transformations:
            V.mesh.topology.create_entity_permutations()

    def __call__(self) -> scipy.sparse.csr_array:
        (count, nodes, components), source = cell_entries(self._V).shape, self._compiled.argument_space
        height, width = nodes * components, 1 if source is None else source.element.space_dimension
        columns = 1 if source is None else count * width
        parts = [scipy.sparse.csr_array((0, columns), dtype=SCALAR)]
        for batch in batches(count, max(1, _AT_ONCE // (height * width))) if count else ():
            cells = np.arange(count, dtype=np.int32)[batch]
            values = self._entries(cells, width).reshape(-1, width)
            rows, within = np.nonzero(values)
            places = rows, within if source is None else (cells[0] + rows // height) * width + within
            parts.append(scipy.sparse.csr_array((values[rows, within], places), shape=(len(values), columns)))
        return scipy.sparse.vstack(parts, format="csr")

    def _entries(self, cells: Array, width: int) -> Array:
        """Interpolate in some cells. The result runs over the cells, their entries on V, and the columns."""
        V, values = self._V, self._compiled.eval(self._V.mesh, cells)
        if self._moments is None:
            return values
        values = values.reshape(*values.shape[:2], -1, V.dofmap.bs * width).swapaxes(1, 2)
        values = np.ascontiguousarray(self._moments @ values.reshape(len(cells), -1, values.shape[3]))
        if V.element.needs_dof_transformations:
            V.element.Tt_inv_apply(values.reshape(-1), V.mesh.topology.get_cell_permutation_info()[cells], width)
        return values


def _on_reference_cell(expression: Any, V: fem.FunctionSpace, what: str) -> Any:
    """Pull an expression back by the map of V's element. Raise if that element cannot be interpolated into."""
    element, msh = V.ufl_element(), V.mesh
    if not element.is_mixed and not element.is_real:
        if isinstance(element.pullback, ufl.pullback.ContravariantPiola):
            return ufl.JacobianDeterminant(msh) * ufl.dot(ufl.JacobianInverse(msh), expression)
        if isinstance(element.pullback, ufl.pullback.CovariantPiola):
            return ufl.dot(expression, ufl.Jacobian(msh))
        if element.pullback.is_identity or isinstance(element.pullback, ufl.pullback.SymmetricPullback):
            return expression
    raise FemRomError(
        f"{what} is no plain combination of functions on the key's space, and cannot be interpolated into {element}. "
        "Give each field a key of its own, on a Lagrange, DG or quadrature element."
    )
