"""The form that a basis must have where A - s M is indefinite, so that its projection has no false eigenvalues.

Rayleigh-Ritz values are upper bounds only for the lowest eigenvalues. If a basis vector mixes a direction in which
A - s M is negative with a high mode, it may have any Rayleigh quotient. So the two kinds of direction are kept apart.

- With constraints, such as a pressure, each basis vector lies in one field. Each vector of a multiplier has a
  supremizer beside it: the motion that it does work on (Rozza and Veroy, Comput. Methods Appl. Mech. Eng. 196, 2007).
- Where A vanishes on a large space, as on the gradients in Maxwell's equations, each new vector is split into its part
  in that space and the rest.
- Any other modes under the wanted ones are kept in the basis as guards, so that the wanted ones are the next lowest.

A POD would mix the two kinds again, and so compresses each on its own.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from fem_rom.algebra.eigen.shifts import PencilAtPoint
from fem_rom.basis.pod import Pod, pod
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.eigen.system import stiffness_and_mass
from fem_rom.model.systems.projected import solve_stack
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array, in_rows
from fem_rom.runtime.orthogonalization import new_directions
from fem_rom.runtime.parallel import SERIAL, norms, total

_SOME_MASS = 1e-6  # the share of the largest mass that every direction is given, so that the mass is a metric


class DefiniteBasis:
    """The way in which a basis grows and is compressed, where any basis is stable. Its methods are collective.

    Attributes:
        parts: The number of basis vectors that one new vector becomes, as a rule.
    """

    parts = 1

    def __init__(self, basis: ReducedBasis) -> None:
        self.basis = basis

    def add(self, block: Array, drop: float = tuning.NEW) -> None:
        """Extend the basis to span a block, to within `drop` of each vector's length."""
        self.basis.add(block, drop)

    def pod(self, snapshots: Array, hold_out: bool = False) -> Callable[[float], Array]:
        """Return the POD of (P, w, r) snapshots. With `hold_out`, those of some points stand for unsampled ones."""
        return _pod(snapshots, hold_out)


class _PartedBasis(DefiniteBasis):
    """A basis that keeps two kinds of direction apart, in which A - `shift` M has opposite signs at σ."""

    def __init__(self, basis: ReducedBasis, at: PencilAtPoint, shift: float) -> None:
        super().__init__(basis)
        self._at, self._shift = at, shift

    def _add_part(self, block: Array, part: Array, drop: float) -> Array:
        """Add a part of each vector of a block, unless that is within `drop` of the whole vector's length."""
        scales = 1 if self.basis.entry_scales is None else self.basis.entry_scales
        wholes, own = (norms(self.basis.comm, vectors / scales) for vectors in (block, part))
        counts = own > drop * wholes
        return self.basis.add(part[counts], drop * wholes[counts] / own[counts]) if counts.any() else part[:0]

    def _shifted_and_mass(self) -> tuple[Array, Array]:
        terms = np.ascontiguousarray(self.basis.projected()[0])
        A, M = stiffness_and_mass(self._at.theta, terms, self._at.pencil.split)
        return A - self._shift * M, M


class KernelBasis(_PartedBasis):
    """A basis whose vectors lie in the kernel of A, or are M-orthogonal to it at σ.

    The solver of `at` holds A + ε M for a tiny ε, so that ε (A + ε M)⁻¹ M projects on the kernel.
    """

    parts = 2

    def __init__(self, basis: ReducedBasis, at: PencilAtPoint, shift: float, epsilon: float) -> None:
        super().__init__(basis, at, shift)
        self._epsilon = epsilon
        at.factorize(-epsilon)

    def _in_kernel(self, block: Array) -> Array:
        return self._epsilon * self._at.solver.solve(self._at.times_mass(block))

    def add(self, block: Array, drop: float = tuning.NEW) -> None:
        kernel = self._in_kernel(self._in_kernel(block))
        self._add_part(block, block - kernel, drop)
        self._add_part(block, kernel, max(drop, tuning.NEW))

    def pod(self, snapshots: Array, hold_out: bool = False) -> Callable[[float], Array]:
        K, M = self._shifted_and_mass()
        metric = M + _SOME_MASS * abs(M).max() * np.eye(len(M))
        values, vectors = scipy.linalg.eigh(K, metric)
        parts = [_pod_within(vectors[:, side], metric, snapshots, hold_out) for side in (values > 0, values <= 0)]
        return lambda tolerance: _orthonormal(_merged(parts)(tolerance))


class ConstrainedBasis(_PartedBasis):
    """A basis whose vectors each lie in one field, with supremizers for those in the `multipliers`' fields."""

    def __init__(self, basis: ReducedBasis, at: PencilAtPoint, shift: float, multipliers: Array) -> None:
        super().__init__(basis, at, shift)
        self._fields, self._multipliers = at.pencil.unknowns.fields, multipliers
        self.parts = len(multipliers) + int(multipliers.sum() * (~multipliers).sum())

    def add(self, block: Array, drop: float = tuning.NEW) -> None:
        for field in np.argsort(~self._multipliers, kind="stable"):
            fresh = self._add_part(block, block * (self._fields == field), drop)
            if len(fresh) and self._multipliers[field]:
                motions = self.basis.solver.solve(fresh) * ~self._multipliers[self._fields]
                for other in np.flatnonzero(~self._multipliers):
                    self._add_part(motions, motions * (self._fields == other), tuning.HALF_DIGITS)

    def pod(self, snapshots: Array, hold_out: bool = False) -> Callable[[float], Array]:
        K, fields = self._shifted_and_mass()[0], (self.basis.vector_norms() / self.basis.scales).argmax(axis=1)
        identity, masks = np.eye(len(K)), [fields == field for field in range(len(self._multipliers))]
        parts = [_pod_within(identity[:, mask], identity, snapshots, hold_out) for mask in masks]
        for field in np.flatnonzero(self._multipliers):
            motions = np.nan_to_num(solve_stack(K[None], parts[field].modes.T[None])[0].T)
            parts += [Pod(motions * masks[other], parts[field].errors) for other in np.flatnonzero(~self._multipliers)]
        return lambda tolerance: _orthonormal(_merged(parts)(tolerance))


def multiplier_fields(at: PencilAtPoint) -> Array:
    """Flag the fields in which most of A's diagonal is not positive; or is zero, if that would flag all. Collective."""
    pencil, unknowns = at.pencil, at.pencil.unknowns
    diagonal = pencil.matrices.diagonal(pencil.of_stiffness(at.theta)).real

    def mostly(flags: Array) -> Array:
        return total(at.comm, np.bincount(unknowns.fields, np.where(flags, 1, -1), unknowns.field_count)) > 0

    return mostly(diagonal == 0) if (negative := mostly(diagonal <= 0)).all() else negative


def _pod(snapshots: Array, hold_out: bool) -> Pod:
    """Order the snapshots so that every fourth, which a POD may hold out, belongs to every fourth point."""
    padded = np.pad(snapshots, ((0, -len(snapshots) % 4), (0, 0), (0, 0)))
    return pod(in_rows(padded.swapaxes(0, 1)), hold_out)


def _pod_within(vectors: Array, metric: Array, snapshots: Array, hold_out: bool) -> Pod:
    """Return the POD of the snapshots' parts in the span of some columns, which are orthonormal in the `metric`."""
    if not vectors.shape[1]:
        return Pod(vectors.T, np.zeros(0))
    axes, triangle = np.linalg.qr(vectors)
    own = _pod(snapshots @ (triangle @ vectors.conj().T @ metric).T, hold_out)
    return Pod(own.modes @ axes.T, own.errors)


def _merged(parts: list[Pod]) -> Pod:
    errors = np.concatenate([part.errors for part in parts])
    order = np.argsort(-errors, kind="stable")
    return Pod(np.vstack([part.modes for part in parts])[order], errors[order])


def _orthonormal(rows: Array) -> Array:
    """Orthonormalize rows one by one, so that the leading ones stay in front, and those of one field stay in it."""
    result = rows[:0]
    for row in rows:
        result = np.vstack([result, new_directions(result, row[None], SERIAL, tuning.NEW)])
    return result
