"""Triangles that show a solid mesh: those of its surface, and those in which a plane cuts it."""

import itertools
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.fields.nodal_mesh import NodalMesh
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array, positive

_SAME = 1e-9  # the share of the mesh's extent within which two positions are one
_CREASE = np.cos(np.radians(40))  # triangles that meet at a larger angle do not stand for a smooth surface
# In VTK's order of the corners. A hexahedron's six parts lie around its diagonal.
_SIMPLICES = {
    "quadrilateral": [(0, 1, 2), (0, 2, 3)],
    "hexahedron": [(0, a, b, 6) for a, b in itertools.pairwise([1, 2, 3, 7, 4, 5, 1])],
}
_FACES = {
    "tetrahedron": list(itertools.combinations(range(4), 3)),
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
# By the number of a tetrahedron's corners below a plane, which come first: the edges that its section's triangles span.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def simplices(cells: Array, kind: str) -> tuple[Array, Array]:
    """Divide first-order cells into simplices. Return the nodes of those, and the cell that each is a part of."""
    parts = np.array(_SIMPLICES.get(kind, [range(cells.shape[1])]))
    return cells[:, parts].reshape(-1, parts.shape[1]), np.arange(len(cells)).repeat(len(parts))


def surface(nodal_mesh: NodalMesh) -> tuple[Array, Array]:
    """Return the nodes of the triangles on a solid's surface, and the one of the `linear_cells` that each is on."""
    sides = np.array(_FACES[nodal_mesh.cell])
    faces = nodal_mesh.linear_cells[:, sides].reshape(-1, sides.shape[1])
    outer = np.flatnonzero(_occurs_once(np.sort(_by_position(nodal_mesh.points)[faces], axis=1)))
    triangles, owners = simplices(faces[outer], "quadrilateral" if sides.shape[1] == 4 else "triangle")
    return triangles, outer[owners] // len(sides)


def outline(points: Array, triangles: Array) -> Array:
    """Return the (E, 2) nodes of the edges at which a surface of triangles ends, or has a crease."""
    edges = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    which = _row_numbers(np.sort(_by_position(points)[edges], axis=1))
    corners = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= positive(np.linalg.norm(normals, axis=1, keepdims=True))
    counts, order = np.bincount(which), np.argsort(which, kind="stable")
    first, last = order[np.cumsum(counts) - counts], order[np.cumsum(counts) - 1]
    return edges[first[(counts != 2) | (abs((normals[first // 3] * normals[last // 3]).sum(axis=1)) < _CREASE)]]


def _by_position(points: Array) -> Array:
    """Number nodes so that those in one place have the same number, since cells need not share their nodes."""
    return _row_numbers(
        np.rint((points - points.min(axis=0)) / (_SAME * np.ptp(points, axis=0).max())).astype(np.int64)
    )


def _row_numbers(rows: Array) -> Array:
    """Number the rows of an array so that equal ones have the same number. This is quicker than np.unique."""
    order, result = np.lexsort(rows.T), np.empty(len(rows), int)
    result[order] = np.cumsum(np.diff(rows[order], axis=0, prepend=rows[order[:1]]).any(axis=1))
    return result


def _occurs_once(rows: Array) -> Array:
    """Flag the rows of an array that equal no other."""
    which = _row_numbers(rows)
    return np.bincount(which)[which] == 1


@dataclass(frozen=True, eq=False)
class Plane:
    """The plane through `origin` with the unit `normal`, and two unit `axes` in it, with names for a picture."""

    origin: Array
    normal: Array
    axes: Array
    name: str
    axis_names: tuple[str, str]

    @classmethod
    def checked(cls, given: Any, points: Array) -> "Plane":
        """Read a user's "z", ("z", value) or (point, normal). The first is the middle of the (N, 3) `points`."""
        pair = (given, None) if isinstance(given, str) else given
        usage = FemRomError(f"slice must be like 'z', ('z', 0.25) or (point, normal); not {given!r:.60}.")
        if isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(letter := pair[0], str):
            if letter not in ("x", "y", "z") or not isinstance(pair[1], numbers.Real | None):
                raise usage
            along = points[:, "xyz".index(letter)]
            value = (along.min() + along.max()) / 2 if pair[1] is None else pair[1]
            pair = np.full(3, value), np.eye(3)["xyz".index(letter)]
        vectors = numeric(pair, "slice", real=True)
        if vectors.shape != (2, 3) or not np.isfinite(vectors).all() or not vectors[1].any():
            raise usage
        origin, normal = vectors[0], vectors[1] / np.linalg.norm(vectors[1])
        if np.count_nonzero(normal) == 1:
            first, second = np.flatnonzero(normal == 0)
            name = f"{'xyz'[(axis := abs(normal).argmax())]} = {origin[axis]:.4g}"
            return cls(origin * abs(normal), normal, np.eye(3)[[first, second]], name, ("xyz"[first], "xyz"[second]))
        level = np.cross([0, 0, 1], normal) / np.linalg.norm(normal[:2])
        name = "through ({:.4g}, {:.4g}, {:.4g}), normal to ({:.4g}, {:.4g}, {:.4g})".format(*vectors.ravel())
        return cls(origin, normal, np.array([level, np.cross(normal, level)]), name, ("across", "up"))


def section(corners: Array, values: Array, plane: Plane) -> tuple[Array, Array]:
    """Cut (C, 4, 3) tetrahedra with (C, 4) values by a plane. Return (T, 3, 2) triangles in it, and their values."""
    heights = (corners - plane.origin) @ plane.normal
    lowest, highest = heights.min(), heights.max()
    heights[abs(heights) < _SAME * (highest - lowest)] = 0
    # A face in the plane belongs to the cell on one side. Where the body has none there, it takes the other.
    pieces, under = _cut(corners, values, heights), _with_outer_face_on_top(corners, heights)
    faces = _cut(corners[under], values[under], -heights[under])
    if not len(both := np.concatenate([pieces, faces])):
        raise FemRomError(
            f"The slice {plane.name} misses the body, which lies from {lowest:.4g} to {highest:.4g} along its normal."
        )
    return (both[..., :3] - plane.origin) @ plane.axes.T, both[..., 3]


def _with_outer_face_on_top(corners: Array, heights: Array) -> Array:
    """Return the tetrahedra under the plane that have a face in it, and no other one on that face."""
    touching = np.flatnonzero((heights == 0).sum(axis=1) == 3)
    if not len(touching):
        return touching
    centres = (corners[touching] * (heights[touching] == 0)[..., None]).sum(axis=1)
    is_outer = _occurs_once(np.rint(centres / (_SAME * np.ptp(corners, axis=(0, 1)).max())))
    return touching[is_outer & (heights[touching].sum(axis=1) < 0)]


def _cut(corners: Array, values: Array, heights: Array) -> Array:
    """Return the (T, 3, 4) triangles, with their values last, between the corners above height 0 and the others."""
    counts, result = (heights <= 0).sum(axis=1), []
    for count, triangles in _CUT_EDGES.items():
        chosen = np.flatnonzero((counts == count) & ((heights < 0).any(axis=1) | (count == 3)))
        rows, order = chosen[:, None], heights[chosen].argsort(axis=1)
        both, own = np.dstack([corners[rows, order], values[rows, order]]), heights[rows, order]
        below, above = np.moveaxis(np.array(triangles), 2, 0)
        share = (own[:, below] / (own[:, below] - own[:, above]))[..., None]
        result.append(((1 - share) * both[:, below] + share * both[:, above]).reshape(-1, 3, 4))
    return np.concatenate(result)
