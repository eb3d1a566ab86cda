"""The terms W of the load in an internal key, and their products with the matrices that give that key."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from fem_rom.algebra.affine.matrices import local_rows, multiply, petsc_matrix, temporary, transposed_rows
from fem_rom.fem.assembly.forms import AffineTerm, Part, merged, split
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.assembly.statement import Entry
from fem_rom.fem.spaces.blocks import Blocks, cell_entries, owned_size
from fem_rom.parameters.coefficients import as_expression
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import total

_ROUNDED = 1e-13  # a product is zero, or symmetric, if it is so to this share of the magnitudes in each row

type Sparse = scipy.sparse.csr_array


class Coupling:
    """The affine decomposition of the bilinear `forms` that take a key into the load. All methods are collective."""

    def __init__(self, key: fem.Function, forms: Sequence[Entry], setting: Setting) -> None:
        self._blocks, self._comm, V = setting.blocks, setting.blocks.comm, key.function_space
        self._wider = Blocks([*self._blocks.spaces, V], True)
        wider = replace(setting, blocks=self._wider)
        self._parts = merged(
            replace(part, coefficient=as_expression(entry.coefficient) * part.coefficient)
            for entry in forms
            for part in split(entry.item, entry.block_ids, wider, "L")
        )
        # One cell value serves for each owned entry, since all agree.
        self._chosen = np.unique(cell_entries(V), return_index=True)[1][: owned_size(V)]
        self._unknowns = np.concatenate([_global_numbers(self._blocks, i) for i in range(len(self._blocks))])

    def matrices(self, G: Sparse) -> list[Part]:
        """Multiply each term by a matrix from the arrays of the solution's functions to the key's cell values."""
        rows, size = G[self._chosen], self._blocks.local_size
        arrays = rows.data, self._unknowns[rows.indices], np.pad(rows.indptr, (size, 0))
        G = scipy.sparse.csr_array(arrays, shape=(self._wider.local_size, self._blocks.size))
        terms = self._each(lambda W: self._product(W, G), lambda W: self._tidied(W, G), is_matrix=True)
        return [term for term in terms if not isinstance(term, AffineTerm) or total(self._comm, term.assembled.nnz)]

    def vectors(self, g: Sparse) -> list[Part]:
        """Multiply each term by the cell values in a matrix of one column."""
        vector = self._wider.vector(len(self._blocks), g.toarray()[self._chosen, 0])

        def image(W: Sparse, x: Array = vector) -> Array:
            with temporary(self._petsc(W)) as matrix:
                return multiply(matrix, x[None])[0]

        def tidied(W: Sparse) -> Array:
            values = image(W)
            return values * (abs(values) > _ROUNDED / 100 * abs(image(abs(W), abs(vector))))

        return self._each(image, tidied, is_matrix=False)

    def _each(self, plain: Callable[[Sparse], Any], tidied: Callable[[Sparse], Any], is_matrix: bool) -> list[Part]:
        """Apply one function to each remainder, whose pattern must stay the same, and the other to each affine term."""

        def assemble(part: Part, point: Array) -> Any:
            return plain(part.at(point))

        return [
            replace(part, assembled=tidied(part.assembled))
            if isinstance(part, AffineTerm)
            else replace(part, assemble=functools.partial(assemble, part), is_matrix=is_matrix)
            for part in self._parts
        ]

    def _petsc(self, W: Sparse) -> Any:
        return petsc_matrix(W[: self._blocks.local_size], self._comm, self._wider.local_size)

    def _product(self, W: Sparse, G: Sparse) -> Sparse:
        right = petsc_matrix(G.copy(), self._comm, self._blocks.local_size)
        with temporary(self._petsc(W)) as left, temporary(right), temporary(left.matMult(right)) as product:
            return local_rows(product)

    def _tidied(self, W: Sparse, G: Sparse) -> Sparse:
        """Compute W G, and make it zero or symmetric if it is so but for rounding, as the trace of a deviator is zero.

        Otherwise the rounding would cost the step its symmetric factorization.
        """
        product, slack = self._product(W, G), _ROUNDED * abs(self._product(abs(W), abs(G))).sum(axis=1)
        if not total(self._comm, np.count_nonzero(abs(product).sum(axis=1) > slack)):
            return scipy.sparse.csr_array(product.shape, dtype=product.dtype)
        transposed = transposed_rows(product.copy(), self._comm)
        is_symmetric = not total(self._comm, np.count_nonzero(abs(product - transposed).sum(axis=1) > slack))
        return (product + transposed) * 0.5 if is_symmetric else product


def _global_numbers(blocks: Blocks, block: int) -> Array:
    """Give each entry of a function on a block's space, ghosts included, its number among all unknowns."""
    index_map, size = blocks.spaces[block].dofmap.index_map, blocks.spaces[block].dofmap.index_map_bs
    nodes = np.append(np.arange(*index_map.local_range), index_map.ghosts)
    return blocks.renumbered(block, (size * nodes[:, None] + np.arange(size)).ravel())
