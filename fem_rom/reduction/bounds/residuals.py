"""The vectors W of which a piece's residuals are combinations. `model/bounds/residuals.py` gives their order."""

from collections.abc import Mapping

import numpy as np

from fem_rom.algebra.affine.functionals import Monomials
from fem_rom.algebra.affine.matrices import Matrices, Rows
from fem_rom.algebra.eigen.energy import EnergyForm
from fem_rom.model.bounds.output_terms import BoundedTerm
from fem_rom.model.bounds.residuals import ResidualTerms
from fem_rom.model.bounds.rounding import PRODUCT_ERROR, UncertainCoefficients
from fem_rom.reduction import tuning
from fem_rom.reduction.bounds.anchors import Anchor
from fem_rom.reduction.bounds.local_vectors import LocalVectors
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, inner, norms, together, total


class ResidualVectors:
    """The vectors for an (r, n) basis, with any vectors that mend it. Collective.

    Args:
        sample: Some typical (P, s) points, and the (P, r) coordinates there.
        anchor: Where boundary values are extended into the mesh.
        curvatures: For each output that gets a bound, those of each of its parts.

    Attributes:
        vectors: W.
        terms, outputs: What a model needs to combine them.
    """

    def __init__(
        self,
        form: EnergyForm,
        basis: Array,
        sample: tuple[Array, Array],
        anchor: Anchor,
        curvatures: Mapping[str, list[Array]],
    ) -> None:
        self._form, self._comm = form, form.comm
        self.vectors = LocalVectors(basis.shape[1], form.comm)
        self._sources: list[tuple[Rows | None, Array]] = []  # each block of W is a matrix times some vectors
        free = form.homogeneous(basis)
        lacking, mending, unmended = self._lacking(free - basis, *sample)
        extended = self._extended(lacking, anchor)
        self._mended = basis
        if len(extended):
            self._mended, free = np.vstack([basis, extended]), np.vstack([free, form.homogeneous(extended)])
        size = 2.0 * form.terms.coverage * free.nbytes  # for W, and the factors of its pieces
        with together(self._comm):
            memory.require(size, "The residuals of certify=True", "Loosen tol, or use more machines.")
        self._add(form.free_part(form.system.load.rows), None, form.system.load.rows)
        blocks = self._add_terms(np.vstack([free, extended]) if len(extended) else free)
        self.outputs = {
            name: tuple(map(self._add_output, form.system.outputs[name].parts, own)) for name, own in curvatures.items()
        }
        duals = _orthonormal_combinations(free, self._comm)
        tested = duals.conj() @ self.vectors.tested(free)
        self.terms = ResidualTerms(blocks, mending, unmended, *self._energies(extended), duals, tested)

    def _energies(self, vectors: Array) -> tuple[Array, Array]:
        """Return the (q, m, m) projections of the terms on some vectors, and the (q, m) roots of their rounding."""
        form, count = self._form, len(self._form.terms)
        if not len(vectors):
            return np.zeros((count, 0, 0)), np.zeros((count, 0))
        squares = total(self._comm, [abs(vectors) ** 2 @ form.sizes(rows) for rows in form.terms.rows])
        energies = np.array([inner(self._comm, vectors, form.apply(q, vectors)) for q in range(count)])
        return energies, np.sqrt(PRODUCT_ERROR * squares)

    def _lacking(self, changes: Array, points: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return (m, n) vectors that span what reduced solutions lack of the conditions; `mending`; and `unmended`.

        `changes` make the basis vectors homogeneous. What is only their rounding at all points is left out.
        """
        form, vectors = self._form, LocalVectors(changes.shape[1], self._comm)
        vectors.append(form.values.rows)
        vectors.append(changes)
        with together(self._comm):
            h = form.values.coefficients(points)
        # A value may be switched on at none of the points, so each vector also counts by itself.
        lengths = np.append(norms(self._comm, form.values.rows), np.ones(len(changes)))
        sizes = np.vstack([abs(np.hstack([h, y])), np.eye(len(lengths))])
        allowed = np.append(PRODUCT_ERROR / 4 * np.linalg.norm(y, axis=1), tuning.HALF_DIGITS * lengths)
        lacking, coordinates, left = vectors.shortened(np.ones(changes.shape[1])).factorized(sizes, allowed)
        return lacking, coordinates.T, left

    def _extended(self, lacking: Array, anchor: Anchor) -> Array:
        """Extend boundary values into the mesh with the least energy at the anchor, to add little to a bound."""
        form, theta, factors = self._form, anchor.theta, anchor.factors
        if not len(lacking):
            return lacking
        forces = form.terms.combined(theta, lacking) + form.terms.combined(theta, lacking.conj(), transpose=True).conj()
        extended = lacking - form.homogeneous(factors.solve(form.tested(forces / 2) * form.is_kept))
        return form.system.null.removed(extended) if form.system.null else extended

    def _add(self, block: Array, matrix: Rows | None, source: Array) -> int:
        self._sources.append((matrix, source))
        return self.vectors.append(block)

    def _add_terms(self, vectors: Array) -> Array:
        """Add the images of some vectors under each term and its adjoint, and return where those blocks begin."""
        form = self._form
        starts = np.zeros((2, len(form.terms)), int)
        for q, rows in enumerate(form.terms.rows):
            starts[:, q] = self._add(form.tested(form.apply(q, vectors)), rows, vectors)
            if not form.is_hermitian(q):
                starts[1, q] = self._add(form.tested(form.apply(q, vectors, adjoint=True)), rows, vectors)
        return starts

    def _add_output(self, part: Monomials, curvatures: Array) -> BoundedTerm:
        form, mended, start, null = self._form, self._mended, self.vectors.count, self._form.system.null

        def add(derivatives: Array, is_conjugated: bool, matrix: Rows | None, source: Array) -> None:
            functionals = derivatives.copy() if is_conjugated else np.conj(derivatives)
            self._add(form.tested(null.removed(functionals) if null else functionals), matrix, source)

        if isinstance(part.items, Matrices):
            for k, j in np.ndindex(2, len(part.items)):
                other = mended.conj() if part.conjugated[1 - k] else mended
                add(part.items.apply(j, other, transpose=bool(k)), part.conjugated[k], part.items.rows[j], mended)
            squares = np.array([abs(mended) ** 2 @ form.sizes(rows) for rows in part.items.rows])
            magnitudes = np.sqrt(total(self._comm, squares))
        elif part.conjugated:
            add(part.items, part.conjugated[0], None, part.items)
            magnitudes = total(self._comm, abs(part.items) @ abs(mended).T)
        else:
            magnitudes = np.zeros((len(part.items), len(mended)))
        tensors = part.projected(mended, 1.0, self._comm).tensors
        return BoundedTerm(
            UncertainCoefficients.exact(part.coefficients), part.conjugated, start, tensors, magnitudes, curvatures
        )

    def magnitudes(self, diagonal: Array) -> Array:
        """Return for each vector A u of W about the length of |A| |u| over the root of a positive diagonal."""
        squares, cache = [], dict[int, Array]()
        for matrix, source in self._sources:
            weights = 1 / diagonal
            if matrix is not None:  # by the Cauchy-Schwarz inequality in each row
                entries = abs(matrix)
                weights = self._form.column_sums(entries, self._form.free_part(entries.sum(axis=1)) / diagonal)
            if id(source) not in cache:
                cache[id(source)] = abs(source) ** 2
            squares.append(cache[id(source)] @ weights)
        return np.sqrt(total(self._comm, np.concatenate(squares)))


def _orthonormal_combinations(vectors: Array, comm: Comm) -> Array:
    """Return (k, R) combinations of R vectors that are orthonormal, and span them but for what nearly cancels."""
    values, directions = np.linalg.eigh(inner(comm, vectors, vectors))
    is_clear = values > tuning.CLEAR_DUAL
    return (directions[:, is_clear] / np.sqrt(values[is_clear])).T
