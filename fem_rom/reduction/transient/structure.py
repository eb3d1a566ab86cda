"""A basis on which Galerkin projection keeps a stable scheme stable.

Galerkin projection keeps any energy estimate whose test functions the basis can form. So:

- Each vector lies in one field. Then no equation needs the right sign or scale against the others.
- Dirichlet values have vectors of their own, and are exact. What is left is a problem with zero values.
- Unknowns that a penalty holds count as a field of their own. In a vector that spanned both kinds, the penalty's
  rounding would swamp the equations of the others.
- Of two fields on like spaces, such as a displacement and its rate, each holds the other's vectors.
- For each vector of a constraint, such as a pressure, the other fields hold one that it acts on (a supremizer:
  Rozza and Veroy, Comput. Methods Appl. Mech. Eng. 196, 2007).
- With inputs a run may be of any length. So the same holds for a field that is a constraint only in a steady state, as
  the temperature is in a mixed form of the heat equation. Otherwise some of its modes would never decay.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np

from fem_rom.algebra.evolution import AffineEvolution, Twins
from fem_rom.basis.pod import pod
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array, in_rows, positive
from fem_rom.runtime.orthogonalization import new_directions
from fem_rom.runtime.parallel import SERIAL, norms, total


class StructuredBasis:
    """A reduced basis with that structure. Its methods are collective.

    It begins with the Dirichlet values and the initial states. Its other vectors each lie in one group of unknowns. A
    group may be linked to others, in which each of its vectors calls for a companion.

    Attributes:
        boundary, pinned: The numbers of leading vectors that hold the Dirichlet values, and those and the initial
            states. Compression keeps them all.
        stages: The ranks at which the basis had all that its vectors call for.
    """

    def __init__(self, evolution: AffineEvolution, basis: ReducedBasis) -> None:
        self.evolution, self.basis, self._comm = evolution, basis, basis.comm
        fields, fixed, count = _joined_fields(evolution), evolution.fixed, evolution.system.unknowns.field_count
        self._masks = [mask for field in range(count) for mask in self._by_size((fields == field) & ~fixed)]
        self._constraints = np.zeros(0, int)  # the numbers of the groups that are constraints
        self._links = self._linked()
        self._groups = np.zeros(0, int)  # of each basis vector; -1 on the boundary
        # For each of a group's links, the coordinates of what each basis vector calls for.
        self._calls = [np.zeros((0, 0), basis.rows.dtype)] * max(map(len, self._links), default=0)
        self.stages: list[int] = []
        null, loads = evolution.system.null, evolution.system.load.rows
        starts = null.removed(evolution.starts) if null else evolution.starts
        for mask in (mask for field in range(count) if self._any(mask := (fields == field) & fixed)):
            values = [row * mask for row in (*loads, *starts) if self._any(row[mask] != 0)]
            if values:
                basis.add(np.array(values), tuning.ROUNDED)
        self._groups, self.boundary = np.full(basis.rank, -1), basis.rank
        self.add(starts, tuning.ROUNDED)
        self.pinned = basis.rank
        self._starts = basis.coordinates(starts) if basis.rank else np.zeros((len(starts), 0))

    def _any(self, flags: Array) -> bool:
        return bool(total(self._comm, np.count_nonzero(flags)))

    def _by_size(self, flags: Array) -> list[Array]:
        """Return the flagged unknowns in groups, parted wherever their diagonal entries leave a wide gap in size."""
        sizes = abs(self._diagonal)
        exponents = np.frexp(sizes)[1]
        present = np.unique(np.concatenate(self._comm.allgather(np.unique(exponents[flags & (sizes > 0)]))))
        edges = present[1:][np.diff(present) > np.log2(tuning.FAR_APART)]
        groups = np.searchsorted(edges, exponents, side="right") * (sizes > 0)
        return [mask for group in range(len(edges) + 1) if self._any(mask := flags & (groups == group))]

    @functools.cached_property
    def _diagonal(self) -> Array:
        """The diagonal of a step's matrix."""
        solver = self.basis.solver
        return solver.matrices.diagonal(solver.system.weights(solver.point[None])[0][0])

    def _linked(self) -> list[list[Callable[[Array], Array]]]:
        """Return, for each group, the maps from its vectors to those that other groups must hold."""
        if len(self._masks) < 2:
            return [[] for _ in self._masks]
        solver, tied = self.basis.solver, self.evolution.system.tied
        # Ties give diagonal entries even to a constraint.
        masks = np.array(self._masks) & (True if tied is None else ~tied)
        loads = self.basis.random(1) * masks
        responses = solver.solve(loads)
        borne = responses * self._diagonal * masks
        is_constraint = norms(self._comm, borne) < tuning.CONSTRAINT * norms(self._comm, loads)
        self._constraints = np.flatnonzero(is_constraint)
        constrained = np.any(np.array(self._masks)[is_constraint], axis=0)
        links: list[list[Callable[[Array], Array]]] = [
            [lambda block: solver.solve(block) * ~constrained] if flag else [] for flag in is_constraint
        ]
        for twins in self.evolution.twins:
            for own, mask, flag in zip(links, self._masks, is_constraint, strict=True):
                free = mask[twins.source]
                fits = ~self.evolution.fixed[twins.target] & (constrained[twins.target] == flag)
                if self._any(free) and not self._any(free & ~fits):
                    own.append(functools.partial(_copied, twins))
        is_endless = self.evolution.scheme.timeline.inputs.names and self.evolution.scheme.is_linear
        for own, mask, response in zip(links, masks, responses, strict=True):
            if not own and is_endless and self._is_steady_constraint(mask, response):
                own.append(lambda block, others=~mask: solver.solve(block) * others)  # type: ignore[misc]
        return links

    def _is_steady_constraint(self, mask: Array, response: Array) -> bool:
        """Tell whether some unknowns have no diagonal in a steady state, and their load's `response` is in others."""
        solver, sizes = self.basis.solver, abs(self._diagonal)
        weights = self.evolution.weights_at(solver.point[None, None]).of_step(0).transformed(1 - tuning.HALF_DIGITS)
        steady = abs(solver.matrices.diagonal(weights[0, : len(solver.matrices)]))
        own, others = norms(self._comm, response * np.sqrt(sizes) * np.array([mask, ~mask]))
        is_held = self._any(mask & (steady > tuning.NEAR_ROUNDING * tuning.HALF_DIGITS * sizes))
        return not is_held and others > tuning.HALF_DIGITS * own

    def add(self, block: Array, drop: float = tuning.NEW) -> bool:
        """Extend the basis to span each field's part of the block. Returns whether it grew."""
        before = self.basis.rank
        self._add(block, drop)
        self.stages.append(self.basis.rank)
        return self.basis.rank > before

    def _add(self, block: Array, drop: float) -> None:
        basis, called = self.basis, []
        scaled = block if basis.entry_scales is None else block / basis.entry_scales
        lengths = norms(self._comm, scaled)
        for group, mask in enumerate(self._masks):
            parts = norms(self._comm, scaled * mask) if len(self._masks) > 1 else lengths
            shares = parts / np.maximum(lengths, tuning.TINY)
            if not (rows := shares > drop).any():
                continue
            first, fresh = basis.rank, basis.add(block[rows] * mask, drop / shares[rows])
            self._groups = np.append(self._groups, [group] * len(fresh)).astype(int)
            called += [(i, first, link(fresh)) for i, link in enumerate(self._links[group]) if len(fresh)]
        for _, _, images in called:
            self._add(images, max(drop, tuning.NEW))
        self._calls = [np.pad(calls, (0, basis.rank - len(calls))) for calls in self._calls]
        for i, first, images in called:
            self._calls[i][first : first + len(images)] = basis.coordinates(images)

    def latest(self, directions: Array, share: float) -> Array:
        """Flag the last of each group's modes, among the (r', r) result of a `pod`: this share, and at least one."""
        flags, groups = np.zeros(len(directions), bool), self._groups[abs(directions).argmax(axis=1)]
        for group in range(len(self._masks)):
            own = np.flatnonzero(groups == group)
            flags[own[int((1 - share) * len(own)) :]] = True
        return flags

    @contextlib.contextmanager
    def on_trial(self) -> Iterator[None]:
        """Take back, at the end of a `with` block, all vectors that were added within it."""
        rank, earlier = self.basis.rank, (self._groups, self._calls, self.stages.copy())
        try:
            yield
        finally:
            self.basis.shorten(rank)
            self._groups, self._calls, self.stages = earlier

    def system(self) -> SteppedSystem:
        """Return the scheme on the whole basis."""
        terms, loads = self.basis.projected()
        starts = np.pad(self._starts, ((0, 0), (0, self.basis.rank - self._starts.shape[1])))
        system = SteppedSystem(self.evolution.scheme, np.ascontiguousarray(terms), loads, starts)
        matrices = self.basis.system.matrices
        return system.symmetrized(np.logical_and(matrices.symmetric, matrices.real))

    def with_twins(self, snapshots: Array) -> Array:
        """Add to (k, r) snapshots their copies in twin fields. Both then have the same modes, which call for none."""
        is_twin = ~np.isin(self._groups, self._constraints)[:, None]
        copies = (calls * is_twin / positive(np.linalg.norm(calls, axis=1, keepdims=True)) for calls in self._calls)
        return np.vstack([snapshots, *(snapshots @ own.real for own in copies if own.any())])

    def pod(self, snapshots: Array) -> Callable[[float], Array]:
        """Return a function from a tolerance to orthonormal (r', r) modes with this structure, the strongest first.

        Each group has a POD of its own, which leaves at most that tolerance of each of the (..., r) snapshots.
        """
        identity = np.eye(self.basis.rank, dtype=snapshots.dtype)
        modes, errors = [identity[:0]], [np.zeros(0)]
        for group in range(len(self._masks)):
            if (own := (self._groups == group) & (np.arange(len(identity)) >= self.pinned)).any():
                part = pod(in_rows(snapshots)[:, own])
                modes.append(part.modes @ identity[own])
                errors.append(part.errors)
        order = np.argsort(-(error := np.concatenate(errors)), kind="stable")
        ordered, pinned = np.vstack(modes)[order], identity[: self.pinned]
        return lambda tolerance: self._with_companions(pinned, ordered[error[order] > tolerance])

    def _with_companions(self, modes: Array, fresh: Array) -> Array:
        """Return both sets of directions, with all that the fresh ones call for."""
        groups = [self._groups == group for group in range(len(self._masks))]
        while len(fresh):
            modes, images = np.vstack([modes, fresh]), np.vstack([fresh[:0], *(fresh @ calls for calls in self._calls)])
            images /= np.maximum(np.linalg.norm(images, axis=1, keepdims=True), tuning.TINY)
            fresh = np.vstack([_outside(modes, images * own) for own in groups])
        return modes


def _outside(modes: Array, rows: Array) -> Array:
    """Return orthonormal directions for what the rows, of length at most 1, have outside the modes."""
    lengths, least = np.linalg.norm(rows, axis=1), tuning.FAR_APART * tuning.NEW
    is_used = lengths > least
    return new_directions(modes, rows[is_used], SERIAL, least / lengths[is_used]) if is_used.any() else rows[:0]


def _copied(twins: Twins, block: Array) -> Array:
    result = np.zeros_like(block)
    result[:, twins.target] = block[:, twins.source]
    return result


def _joined_fields(evolution: AffineEvolution) -> Array:
    """Return each unknown's field. Those that one null vector spans count as one, or their parts could add up to it."""
    unknowns, null = evolution.system.unknowns, evolution.system.null
    fields = unknowns.fields.copy()
    for sizes in unknowns.field_norms(null.vectors) if null else ():
        own = np.flatnonzero(sizes > tuning.NEW)
        labels = np.unique(np.concatenate(unknowns.comm.allgather(np.unique(fields[np.isin(unknowns.fields, own)]))))
        fields[np.isin(fields, labels)] = labels[0]
    return fields
