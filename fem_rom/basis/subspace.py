"""A growing reduced basis, with every term of the system projected on it.

With P = A(σ) factorized and Q the basis, three sets of test vectors are kept:

- Q itself, for Galerkin projection.
- In place of that, P⁻ᴴ Q and a few P⁻ᴴ Ω with Ω random, for a minimal preconditioned residual. The extra rows
  keep this system regular wherever the full one is, which Galerkin's is not for a saddle point.
- An independent P⁻ᴴ Ω, the sketch. It gives ‖P⁻¹ r(mu)‖ at any point without touching a vector of length n
  (Smetana, Zahm and Patera, SIAM J. Sci. Comput. 41, 2019).

Each basis vector lies in one field, so that fields of any relative size are resolved and measured apart.
"""

import itertools

import numpy as np

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.factorization import Factorization
from fem_rom.algebra.matrices import SCALAR
from fem_rom.model.orthonormal import new_directions
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import inner, together

_EXTRA_ROWS = 8


class _Rows:
    """Vectors of length n, each with the number of its field."""

    def __init__(self, length: int) -> None:
        self._buffer = np.empty((64, length), SCALAR)  # pages that are never written cost nothing
        self.fields = np.zeros(0, int)

    @property
    def rows(self) -> Array:
        return self._buffer[: len(self.fields)]

    def append(self, rows: Array, fields: Array) -> None:
        start, stop = len(self.fields), len(self.fields) + len(rows)
        if stop > len(self._buffer):
            held, self._buffer = self.rows, np.empty((2 * stop, rows.shape[1]), SCALAR)
            self._buffer[:start] = held
        self._buffer[start:stop] = rows
        self.fields = np.concatenate([self.fields, fields])


class _Tests:
    """Test vectors t_i, with terms[q, i, j] = t_iᴴ A_q q_j and loads[l, i] = t_iᴴ b_l."""

    def __init__(self, system: Assembled, vectors: _Rows | None = None) -> None:
        self.vectors = vectors or _Rows(system.matrices.local_size)
        self.terms = np.zeros((len(system.matrices), 0, 0), SCALAR)
        self.loads = np.zeros((len(system.load.rows), 0), SCALAR)


class Subspace:
    """The basis and its projections. Every method that changes it is collective."""

    def __init__(self, system: Assembled, factors: Factorization, rng: np.random.Generator) -> None:
        self.system, self.factors, self.comm, self._rng = system, factors, system.comm, rng
        self.field_count = system.unknowns.field_count
        self._basis = _Rows(system.matrices.local_size)
        self.sketch = _Tests(system)
        self._main = _Tests(system, self._basis)
        self._extra: _Tests | None = None
        self.scales = np.ones(self.field_count)
        diagonal = abs(system.matrices.diagonal(factors.weights))
        least, most = np.transpose(self.comm.allgather((diagonal.min(initial=np.inf), diagonal.max(initial=0))))
        self.balance = float(least.min() / (most.max() or 1))  # the least diagonal entry of P over the largest
        # A term may vanish on the whole basis, as the diagonal of homogeneous Dirichlet rows does.
        self._acts = np.zeros(len(system.matrices), bool)

    @property
    def basis(self) -> Array:
        return self._basis.rows

    @property
    def fields(self) -> Array:
        """The field of each basis vector."""
        return self._basis.fields

    @property
    def rank(self) -> int:
        return len(self.fields)

    @property
    def is_galerkin(self) -> bool:
        return self._extra is None

    def start(self, loads: Array, width: int) -> Array:
        """Draw a sketch of `width` vectors a field. Returns P⁻¹ `loads`, which can share the sketch's solve."""
        probes, fields = self._random(width)
        if self.factors.symmetric:
            solved, tests = np.split(self.factors.solve(np.vstack([loads, probes])), [len(loads)])
        else:
            solved = self.factors.solve(loads)
            tests = self.factors.solve(probes, transpose=True)
        self._add_tests(self.sketch, tests.conj(), fields)
        # Galerkin's system is singular for a saddle point, and loses its digits to rows as large as a penalty's.
        if self.field_count > 1 or self.balance < 1e-8:
            self.use_least_squares()
        return solved

    def use_least_squares(self) -> None:
        self._main, self._extra = _Tests(self.system), _Tests(self.system)
        self._add_preconditioned(self._main, self.basis, self.fields)
        self._add_preconditioned(self._extra, *self._random(_EXTRA_ROWS))

    def widen_sketch(self, width: int) -> None:
        """Bring the sketch to `width` vectors a field. A round of enrichment can find that many directions."""
        if (missing := width - len(self.sketch.vectors.fields) // self.field_count) > 0:
            self._add_preconditioned(self.sketch, *self._random(missing))

    def _random(self, count: int) -> tuple[Array, Array]:
        """`count` vectors a field, with entries ±1."""
        fields = np.repeat(np.arange(self.field_count), count)
        rng = np.random.default_rng([int(self._rng.integers(2**31)), self.comm.rank])
        signs = 2 * rng.integers(0, 2, (len(fields), self.system.unknowns.local_size), np.int8) - 1
        return (signs * (self.system.unknowns.fields == fields[:, None])).astype(SCALAR), fields

    def _add_preconditioned(self, tests: _Tests, vectors: Array, fields: Array) -> None:
        solved = self.factors.solve(vectors.conj(), transpose=True).conj()
        self._add_tests(tests, solved, fields)

    def _add_tests(self, tests: _Tests, vectors: Array, fields: Array) -> None:
        matrices = self.system.matrices
        terms = np.zeros((len(matrices), len(vectors), self.rank), SCALAR)
        for q in range(len(matrices) if self.rank else 0):
            terms[q] = inner(self.comm, matrices.apply(q, vectors.conj(), transpose=True).conj(), self.basis)
        tests.terms = np.concatenate([tests.terms, terms], axis=1) if len(tests.vectors.fields) else terms
        tests.loads = np.hstack([tests.loads, inner(self.comm, vectors, self.system.load.rows).T])
        tests.vectors.append(vectors, fields)

    def add(self, block: Array, drop: float = 1e-10) -> Array:
        """Extend the basis to span `block`, to within `drop` of its lengths. Returns the new basis vectors."""
        old = self.rank
        copies = 1 if self.is_galerkin else 2
        # The new vectors, and their work arrays.
        size = (copies + 3) * self.field_count * block.nbytes
        with together(self.comm):
            memory.require(size, f"Adding {len(block)} vectors to a basis of {old}", "Loosen tol, or narrow the box.")
        for field in range(self.field_count):
            part = block if self.field_count == 1 else block * (self.system.unknowns.fields == field)
            found = new_directions(self.basis, part, self.comm, drop)
            self._basis.append(found, np.full(len(found), field))
        if self.rank > old:
            self._project(old)
        return self.basis[old:]

    def _project(self, old: int) -> None:
        matrices, fresh = self.system.matrices, self.basis[old:]
        every = [self._main, self.sketch] + ([] if self._extra is None else [self._extra])
        for tests in every:
            rows = len(tests.vectors.fields) - tests.terms.shape[1]
            tests.terms = np.pad(tests.terms, ((0, 0), (0, rows), (0, len(fresh))))
        products = np.empty_like(fresh)
        for q in range(len(matrices)):
            matrices.apply(q, fresh, out=products)
            self._acts[q] = self._acts[q] or any(self.comm.allgather(bool(products.any())))
            if not self._acts[q]:
                continue
            for tests in every:
                tests.terms[q, :, old:] = inner(self.comm, tests.vectors.rows, products)
            if not self.is_galerkin:
                continue
            if matrices.symmetric[q] and matrices.real[q]:
                self._main.terms[q, old:, :old] = self._main.terms[q, :old, old:].conj().T
            else:
                matrices.apply(q, fresh.conj(), transpose=True, out=products)
                self._main.terms[q, old:, :old] = inner(self.comm, products.conj(), self.basis[:old])
        if self.is_galerkin:
            self._main.loads = np.hstack([self._main.loads, inner(self.comm, fresh, self.system.load.rows).T])
        else:
            self._add_preconditioned(self._main, fresh, self.fields[old:])

    def projected(self, rank: int | None = None) -> tuple[Array, Array]:
        """The small system on the first `rank` basis vectors: terms (q, k, rank) and loads (J, k)."""
        terms, loads = self._main.terms[:, :rank, :rank], self._main.loads[:, :rank]
        if self._extra is None:
            return terms, loads
        extra = self.scales[self._extra.vectors.fields] * np.sqrt(_EXTRA_ROWS)
        weights = 1 / np.concatenate([self.scales[self.fields[:rank]], extra])
        terms = np.concatenate([terms, self._extra.terms[:, :, :rank]], axis=1)
        return terms * weights[:, None], np.hstack([loads, self._extra.loads]) * weights

    def restricted(self, directions: Array) -> tuple[Array, Array]:
        """The small system on the basis `directions` @ Q, for orthonormal (r', r) directions."""
        terms, loads = self.projected()
        tests = directions.conj()
        tested = np.concatenate([tests @ terms[:, : self.rank], terms[:, self.rank :]], axis=1)
        return tested @ directions.T, np.hstack([loads[:, : self.rank] @ tests.T, loads[:, self.rank :]])

    def sketched(self, theta: Array, g: Array, y: Array) -> Array:
        """The sketch of P⁻¹ (b - A Q y) at P points, (P, k). Its norm over a field estimates that of the field."""
        terms = self.sketch.terms[:, :, : y.shape[1]]
        result = g @ self.sketch.loads - np.einsum("pq,qpk->pk", theta, y @ terms.transpose(0, 2, 1))
        return result * np.sqrt(self.field_count / result.shape[1])

    def residuals(self, weights: Array, theta: Array, g: Array, y: Array) -> Array:
        """Σ_p weights[d, p] (b - A Q y)(mu_p), for each row d of `weights`: a (d, n) block."""
        result = (weights @ g) @ self.system.load.rows
        products, terms = np.empty_like(result), np.flatnonzero(self._acts).tolist()
        # Several terms at a time, since each product reads the whole basis.
        for group in itertools.batched(terms, max(1, 32 // max(1, len(weights)))):
            vectors = np.vstack([(weights * theta[:, q]) @ y for q in group]) @ self.basis
            for q, block in zip(group, np.split(vectors, len(group)), strict=True):
                result -= self.system.matrices.apply(q, block, out=products)
        return result

    def by_field(self, y: Array, fields: Array | None = None) -> Array:
        """The norm of each field's entries in the rows of `y`, with shape (P, fields)."""
        labels = self.fields[: y.shape[1]] if fields is None else fields
        return np.sqrt(abs(y) ** 2 @ (labels[:, None] == np.arange(self.field_count)))
