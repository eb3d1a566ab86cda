"""A small dense linear system with constant terms: x' = A x + B u + f, and outputs = C x + D u + d."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class AffineStateSpace:
    """A linear system with the constant terms `f` and `d`, and its first state `x0`.

    x' is the state after a step of size `dt`. If the system `is_continuous`, x' is the state's rate of change.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    f: Array
    d: Array
    x0: Array
    dt: float
    is_continuous: bool = False

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def has_constants(self) -> bool:
        return bool(self.f.any() or self.d.any())

    @property
    def loads(self) -> Array:
        """`B`, with `f` as a last column."""
        return np.column_stack([self.B, self.f])

    def rewritten(self, A: Array, loads: Array, C: Array, further: Array) -> "AffineStateSpace":
        """Return the system with other matrices. `further` is added to `D`, and its last column to `d`."""
        D, d = self.D + further[:, :-1], self.d + further[:, -1]
        return replace(self, A=A, B=loads[:, :-1], C=C, D=D, f=loads[:, -1], d=d)

    def settled(self, count: int) -> "AffineStateSpace":
        """Keep the first `count` states of a discrete system, and give the others their steady values for those."""
        kept, dropped, A, loads, C = slice(count), slice(count, None), self.A, self.loads, self.C
        matrix = np.eye(len(A[dropped])) - A[dropped, dropped]
        of_kept, of_loads = (np.linalg.solve(matrix, side) for side in (A[dropped, kept], loads[dropped]))
        A, loads = A[kept, kept] + A[kept, dropped] @ of_kept, loads[kept] + A[kept, dropped] @ of_loads
        shorter = replace(self, x0=self.x0[kept])
        return shorter.rewritten(A, loads, C[:, kept] + C[:, dropped] @ of_kept, C[:, dropped] @ of_loads)

    def projected(self, test: Array, trial: Array) -> "AffineStateSpace":
        """Return the system for the states `test @ x`, given that x is `trial` times those."""
        A, B, C = test @ self.A @ trial, test @ self.B, self.C @ trial
        return replace(self, A=A, B=B, C=C, f=test @ self.f, x0=test @ self.x0)

    def __add__(self, other: "AffineStateSpace") -> "AffineStateSpace":
        """Return the system with the states of both, whose outputs are the sum of theirs."""
        A, C = scipy.linalg.block_diag(self.A, other.A), np.hstack([self.C, other.C])
        B, f, x0 = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in ("B", "f", "x0"))
        return replace(self, A=A, B=B, C=C, D=self.D + other.D, f=f, d=self.d + other.d, x0=x0)

    def parted(self, is_first: Callable[[complex], Any]) -> tuple["AffineStateSpace", "AffineStateSpace"]:
        """Return two systems that add up to this one. The first has `D`, `d`, and the modes whose eigenvalues pass.

        An ordered Schur form sorts the modes, and Sylvester's equation takes away the coupling of the two sets.
        """
        if not self.order:
            return self, replace(self, D=0 * self.D, d=0 * self.d)
        A, (scales, _) = scipy.linalg.matrix_balance(self.A, permute=False, separate=True)
        T, Z, count = scipy.linalg.schur(A, sort=lambda real, imaginary=0: bool(is_first(real + 1j * imaginary)))
        first, second, coupling = slice(count), slice(count, None), T[:count, count:]
        if coupling.size:
            coupling = scipy.linalg.solve_sylvester(T[first, first], -T[second, second], -coupling)
        test, trial = Z.conj().T / scales, scales[:, None] * Z
        one = self.projected(test[first] - coupling @ test[second], trial[:, first])
        other = self.projected(test[second], trial[:, first] @ coupling + trial[:, second])
        return replace(one, A=T[first, first]), replace(other, A=T[second, second], D=0 * self.D, d=0 * self.d)

    def as_scipy(self) -> tuple[Any, Array]:
        """Return SciPy's system and its first state. Any constant terms become a last state, which stays 1."""
        from scipy.signal import StateSpace  # it is slow to import

        A, B, C, x0 = self.A, self.B, self.C, self.x0
        if self.has_constants or not self.order:
            A = np.block([[A, self.f[:, None]], [np.zeros(self.order), 0.0 if self.is_continuous else 1.0]])
            B, C, x0 = np.pad(B, ((0, 1), (0, 0))), np.column_stack([C, self.d]), np.append(x0, 1)
        return StateSpace(A, B, C, self.D, **({} if self.is_continuous else {"dt": self.dt})), x0.copy()

    def real_if_possible(self) -> "AffineStateSpace":
        """Return the system in real arrays if it has no imaginary part, as a real problem in the complex build."""
        arrays = self.A, self.B, self.C, self.D, self.f, self.d, self.x0
        is_real = not any(array.imag.any() for array in arrays)
        A, B, C, D, f, d, x0 = (array.real if is_real else array.astype(complex) for array in arrays)
        return replace(self, A=A, B=B, C=C, D=D, f=f, d=d, x0=x0)
