"""The conditions on a mesh's displacement at the nodes of facets that move, slide or stay.

Each group of facets holds some directions at each of its nodes, and prescribes the displacement along those. Where
groups meet, they must agree. A displacement is a sum of k modes, so agreement is judged at sampled parameter points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.fem.shapes.facets import FLAT, Facets
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.warn import warn

_AGREEMENT = 1e-3  # the share of the largest displacement by which groups may differ where they meet
_CREASE = 0.03  # in this ratio of eigenvalues, normals that are some 20° apart count as those of different faces
_ROUGHNESS = 0.3  # the most that a facet of a coarsely meshed cylinder leans towards the axis


@dataclass(frozen=True, eq=False)
class Condition:
    """The condition `held` @ (u - `moves`) = 0 at the m nodes of some facets.

    Attributes:
        held: (m, d, d), the orthogonal projectors on the directions that are held; or None if all are.
        moves: (k, m, d), the prescribed displacement in each mode.
    """

    facets: Facets
    held: Array | None
    moves: Array


@dataclass(frozen=True, eq=False)
class HeldNodes:
    """All conditions together, at B `nodes` in rising order: the (B, d, d) projectors, and the (k, B, d) modes."""

    nodes: Array
    held: Array
    moves: Array

    def misses(self, condition: Condition, weights: Array) -> Array:
        """Return by how much a condition fails at each of its nodes, for the worst of the modes' (P, k) weights."""
        difference = self.moves[:, np.searchsorted(self.nodes, condition.facets.nodes)] - condition.moves
        held = condition.held
        return _largest(difference if held is None else np.einsum("mij,kmj->kmi", held, difference), weights)


def held_nodes(
    moving: Sequence[tuple[Facets, Array]], sliding: Sequence[Facets], staying: Sequence[Facets], weights: Array
) -> HeldNodes:
    """Join the conditions of all facets, and raise or warn where they contradict each other.

    Args:
        moving: Facets, with the (k, m, d) modes of their vector.
        weights: (P, k), the coefficients of the modes at sampled points.
    """

    def at_rest(facets: Facets, held: Array | None) -> Condition:
        return Condition(facets, held, np.zeros((weights.shape[1], len(facets.nodes), facets.normals.shape[1])))

    slack = _AGREEMENT * max(_largest(moves, weights).max() for _, moves in moving)
    movers, stayers = [Condition(facets, None, moves) for facets, moves in moving], [at_rest(f, None) for f in staying]
    sliders = [at_rest(facets, _held_while_sliding(facets, movers, weights)) for facets in sliding]
    result = _joined(movers, sliders, stayers)
    disputed = np.concatenate([c.facets.nodes[result.misses(c, weights) > slack] for c in (*movers, *sliders)])
    if len(disputed):
        movers = [_as_plane(c, weights, slack) if np.isin(c.facets.nodes, disputed).any() else c for c in movers]
        result = _joined(movers, sliders, stayers)
    for condition in (*movers, *sliders, *stayers):
        if (misses := result.misses(condition, weights)).max() > slack:
            node = condition.facets.nodes[misses.argmax()]
            others = [c for c in (*movers, *sliders) if c is not condition and node in c.facets.nodes]
            meeting = f"{condition.facets.name} meets {others[0].facets.name} at {condition.facets.place(node)}"
            if condition not in stayers:
                raise _disagreement(meeting, misses.max(), any(c in sliders for c in (condition, others[0])))
            warn(
                f"Where {meeting}, a node moves by up to {misses.max():.3g}, and the nodes beside it stay. That "
                f"bends or stretches one row of facets. To avoid it, let {condition.facets.name} slide or move too."
            )
    return result


def _disagreement(meeting: str, distance: float, slides: bool) -> FemRomError:
    remedy = (
        "A node can slide only in a plane, or along the axis of a cylinder. Give the sliding tag a vector of its "
        "own, or let the other one's vector lie in that plane there."
        if slides
        else "Give them vectors that agree there, such as one expression in x for both."
    )
    return FemRomError(f"Where {meeting}, their motions differ by up to {distance:.3g}. {remedy}")


def _largest(modes: Array, weights: Array) -> Array:
    """Return the largest length, over the (P, k) weights, of the sum of (k, m, d) modes at each node."""
    return np.max([np.linalg.norm(np.tensordot(row, modes, 1), axis=1) for row in weights], axis=0)


def _joined(movers: Sequence[Condition], sliders: Sequence[Condition], stayers: Sequence[Condition]) -> HeldNodes:
    """Meet the conditions on some directions by least squares. A node with a whole vector follows that instead."""
    conditions = (*movers, *sliders, *stayers)
    nodes = np.unique(np.concatenate([c.facets.nodes for c in conditions]))
    count, _, dim = movers[0].moves.shape
    matrices, sides = np.zeros((len(nodes), dim, dim)), np.zeros((count, len(nodes), dim))
    for condition in conditions:
        if condition.held is not None:
            matrices[at := np.searchsorted(nodes, condition.facets.nodes)] += condition.held
            sides[:, at] += np.einsum("mij,kmj->kmi", condition.held, condition.moves)
    held = _projectors(matrices)
    moves = np.einsum("mij,kmj->kmi", np.linalg.pinv(matrices, FLAT**2, hermitian=True), sides)
    for condition in (condition for condition in conditions if condition.held is None):
        held[at := np.searchsorted(nodes, condition.facets.nodes)] = np.eye(dim)
        if condition in movers:
            moves[:, at] = condition.moves
    return HeldNodes(nodes, held, moves)


def _projectors(matrices: Array) -> Array:
    """Return the orthogonal projectors on the ranges of (m, d, d) semidefinite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    kept = vectors * (values > FLAT**2 * values[:, -1:])[:, None]
    return kept @ kept.swapaxes(1, 2)


def _held_while_sliding(facets: Facets, movers: Sequence[Condition], weights: Array) -> Array:
    """Return the directions in which sliding nodes would leave their facets.

    That keeps the shape exactly: a node slides in a plane or along an edge, and stays at a corner or on a curve. But
    the triangles on a cylinder lean to and fro. There the axis is taken from the motion of the cylinder's rim.
    """
    shared = [np.isin(mover.facets.nodes, facets.nodes) for mover in movers]
    at_rim = np.hstack([mover.moves[:, flags] for mover, flags in zip(movers, shared, strict=True)])
    moves = np.tensordot(weights, at_rim, 1).reshape(-1, dim := facets.normals.shape[1])
    squares, directions = np.linalg.eigh(moves.T @ moves)
    if dim == 3 and squares[1] < FLAT**2 * squares[2]:
        rim = np.concatenate([mover.facets.nodes[flags] for mover, flags in zip(movers, shared, strict=True)])
        near_rim = np.isin(facets.facet_numbers, facets.facet_numbers[np.isin(facets.node_numbers, rim)])
        leaning = facets.normals @ (axis := directions[:, 2])
        if abs(leaning).max() < _ROUGHNESS and min(leaning[near_rim].max(), -leaning[near_rim].min()) > FLAT**2:
            return np.tile(np.eye(3) - np.outer(axis, axis), (len(facets.nodes), 1, 1))
    # The last node of a curve has one facet, and learns from its neighbour that this is a chord.
    values = np.linalg.eigvalsh(spans := facets.normal_spans)
    is_curved = ((values > FLAT**2 * values[:, -1:]) & (values < _CREASE * values[:, -1:])).any(axis=1)
    of_curves = (spans * is_curved[:, None, None])[np.searchsorted(facets.nodes, facets.node_numbers)]
    return _projectors(spans + facets.across_facets(of_curves))


def _as_plane(mover: Condition, weights: Array, slack: float) -> Condition:
    """Let the nodes slide within flat facets that are shifted as a whole. That leaves their plane where it goes."""
    facets, shift = mover.facets, mover.moves[:, :1]
    is_shifted = _largest(mover.moves - shift, weights).max() <= _AGREEMENT * slack
    if not (facets.is_flat and is_shifted and abs(weights @ shift[:, 0] @ facets.normals[0]).max() > slack):
        return mover
    return replace(mover, held=_projectors(facets.normal_spans))


def nodal_normals(facets: Facets, sliding: Sequence[Facets]) -> Array:
    """Return the (m, d) nodal vectors that move each facet by 1 along its normal, and keep sliding ones in place.

    At a corner such a vector is longer than 1, as the mitre of a picture frame is longer than the frame is wide.
    """
    if facets.is_interface:
        raise FemRomError(f"The facets of {facets.name} lie between cells, and have no outward normal. Write it in x.")
    matrices, sides = facets.at_nodes(facets.outer_products), facets.at_nodes(facets.normals)
    across = np.zeros_like(matrices)
    for other in () if facets.is_flat else sliding:  # a plane's nodes will slide by themselves
        _, here, there = np.intersect1d(facets.nodes, other.nodes, assume_unique=True, return_indices=True)
        across[here] += other.normal_spans[there]
    held = _projectors(across)
    weighted = held * np.trace(matrices, axis1=1, axis2=2)[:, None, None]
    normals = np.einsum("mij,mj->mi", np.linalg.pinv(matrices + weighted, _CREASE, hermitian=True), sides)
    leaving = np.einsum("mij,mj->mi", held, normals)
    return normals - leaving * (np.linalg.norm(leaving, axis=1, keepdims=True) < _ROUGHNESS)
