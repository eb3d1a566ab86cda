"""Features of coefficients that no scan can be sure to hit, found from how the coefficients are written.

A load case `eq(k, 2)`, a window `abs(t - 0.6) < 1e-4` and a line `exp(-((k - 4) / 1e-6)**2)` all lie where a part of
the expression changes its sign. So those roots are solved for, and kept if a coefficient stands out there.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import Expr, in_order, is_reciprocal, number
from fem_rom.parameters.joint import joint_features
from fem_rom.runtime.arrays import Array

_MARKS, _WORK = (64, 8192), 2**19  # signs are compared at this many marks on a line: within these, for about this work
_LINES, _MOST_ROOTS = 8, 1000  # lines for a part that holds several parameters; roots on one axis
_REPEATS, _COMBINATIONS = 4, 1500  # trials of each root, and of roots on several axes at once
_WIDTH = 0.01  # the share of a range within which a feature counts as narrow
_KEPT, _MOST_KEPT, _WITH_FLANKS = 16, 200, 8  # features: at least, at most, and those whose flanks are followed
_FLANKS = np.array([0.7, 0.3, 0.05, 1e-3])  # the shares of a feature's height at which they are


def points_on_roots(coefficients: Coefficients, opaque: Collection[Expr] = (), times: Array | None = None) -> Array:
    """Find points (F, s) on the narrow features that lie at roots of the coefficients' parts. There may be none.

    The features that joint coefficients know of themselves are added.

    Args:
        opaque: Parts that are not looked into.
        times: If they are given, the last axis takes these values, and a feature must be narrow along another one.
    """
    rng, box, nodes = np.random.default_rng(0), coefficients.box, in_order(coefficients.expressions, opaque)
    in_python = any(node.op == "callable" for node in nodes)

    def drawn(count: int) -> Array:
        points = box.from_scale(rng.random((count, len(box))))
        if times is not None:
            points[:, -1] = rng.choice(times, count)
        return points

    parts, special, points, pinned = _signed_parts(nodes, opaque), [], [], []
    for axis, name in enumerate(box.names):
        alone = [part for part, names in parts.items() if names == {name}]
        roots = np.unique(_roots(alone, box, axis, box.centre[None])[:, axis])
        roots = np.concatenate([roots, (roots[1:] + roots[:-1]) / 2])  # a window lies between two
        special.append(np.union1d(roots, _round_numbers(box, axis) if in_python else []))
        mixed = [part for part, names in parts.items() if names > {name}]
        if mixed and (times is None or axis < len(box) - 1):
            points.append(_roots(mixed, box, axis, drawn(_LINES)))
            pinned.append(np.tile(np.arange(len(box)) == axis, (len(points[-1]), 1)))
    trials = _trials(special, drawn, 1 / _REPEATS if in_python else 1, rng)
    centres, is_pinned = np.vstack([trials[0], *points]), np.vstack([trials[1], *pinned])
    is_pinned[:, -1] &= times is None
    once = np.unique(centres, axis=0, return_index=True)[1]
    once = once[is_pinned[once].any(axis=1)]
    on_roots = _standing_out(coefficients, centres[once], is_pinned[once], rng) if len(once) else centres[:0]
    return np.vstack([on_roots, joint_features(coefficients.nodes, box, () if times is None else box.names[-1:])])


def _signed_parts(nodes: Sequence[Expr], opaque: Collection[Expr]) -> dict[Expr, frozenset[str]]:
    """Find the parts whose roots may matter, each with the parameters that it holds. Poles are left out."""
    names: dict[Expr, frozenset[str] | None] = {}  # None where a part cannot be evaluated from the parameters alone
    for node in nodes:
        if node in opaque or node.op in ("callable", "series", "entry", "datum"):
            names[node] = None
        elif node.op == "parameter":
            names[node] = frozenset([node.data])
        else:
            each = [names[argument] for argument in node.args]
            names[node] = None if None in each else frozenset().union(*filter(None, each))
    divisors = {node.args[0] for node in nodes if is_reciprocal(node)}
    for node in reversed(nodes):
        if node in divisors and node.op in ("multiply", "power", "abs", "complex", "real"):
            divisors.update(node.args)
    parts = {}
    for node, own in names.items():
        if own and node.op in ("less", "equal", "min", "max"):
            parts[node.args[0] + number(-1) * node.args[1]] = own
        elif own and node.op in ("parameter", "add", "sin", "cos", "ln") and node not in divisors:
            parts[node] = own
    return parts


def _roots(parts: Sequence[Expr], box: Box, axis: int, through: Array) -> Array:
    """Find the points at which a part changes its sign, on the lines along one axis through (L, s) points."""
    if not parts:
        return through[:0]
    coefficients, bounds = Coefficients(parts, box), (box.lower[axis], box.upper[axis])
    count = 1 + int(np.clip(_WORK // (len(through) * (len(coefficients.nodes) + len(box))), *_MARKS))
    marks = np.union1d(np.linspace(*bounds, count), np.geomspace(*bounds, _MARKS[0]) if box.is_wide[axis] else [])
    lines = np.repeat(through[:, None], len(marks), axis=1)
    lines[..., axis] = marks
    on_lines = coefficients.unchecked(lines.reshape(-1, len(box))).real.reshape(*lines.shape[:2], len(parts))
    signs = np.sign(on_lines)
    crossings = np.argwhere((signs[:, 1:] * signs[:, :-1] <= 0) & (signs[:, 1:] != signs[:, :-1]))
    line, mark, part = crossings[:: 1 + len(crossings) // _MOST_ROOTS].T
    points, rows = lines[line, mark], np.arange(len(line))
    ends, heights = marks[[mark, mark + 1]], np.array([on_lines[line, mark, part], on_lines[line, mark + 1, part]])
    # The secant finds the root of a straight line at once, and halving finds that of a jump. They go on to the last
    # bit, since `equal` holds at one number only.
    for step in range(130):
        inner = np.nextafter(ends, ends[::-1])
        if not (is_open := (inner[0] < ends[1]) & heights.all(axis=0)).any():
            break
        with np.errstate(all="ignore"):
            share = 0.5 if step % 8 > 4 else np.nan_to_num(heights[0] / (heights[0] - heights[1]), nan=0.5)
        points[:, axis] = np.clip(ends[0] + share * (ends[1] - ends[0]), *inner)
        height = coefficients.unchecked(points).real[rows, part]
        replaced = (1 * (np.sign(height) != np.sign(heights[0])))[is_open], rows[is_open]
        ends[replaced], heights[replaced] = points[is_open, axis], height[is_open]
    points[:, axis] = ends[abs(heights).argmin(axis=0), rows]
    return points


def _round_numbers(box: Box, axis: int) -> Array:
    """List the values that a Python function, which cannot be looked into, is likely to compare a parameter with."""
    digits = 1 if box.width[axis] <= 3 else 0
    first, last = np.ceil(box.lower[axis] * 10**digits), np.floor(box.upper[axis] * 10**digits)
    return (first + np.arange(int(min(last - first, 100)) + 1)) / 10**digits


def _trials(
    special: Sequence[Array], drawn: Callable[[int], Array], effort: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw random points with some axes pinned to their `special` values, and flag those axes."""
    axes = [axis for axis, own in enumerate(special) if len(own)]
    singles = [(axis, value) for axis in axes for value in special[axis]] * round(effort * _REPEATS)
    points = drawn(len(singles) + round(effort**2 * _COMBINATIONS) * (len(axes) > 1))
    is_pinned = np.zeros(points.shape, bool)
    for axis in axes:
        rows = len(singles) + np.flatnonzero(rng.random(len(points) - len(singles)) < 0.8)
        points[rows, axis], is_pinned[rows, axis] = rng.choice(special[axis], len(rows)), True
    for row, (axis, value) in enumerate(singles):
        points[row, axis], is_pinned[row, axis] = value, True
    return points, is_pinned


def _standing_out(coefficients: Coefficients, centres: Array, is_pinned: Array, rng: np.random.Generator) -> Array:
    """Choose well-spread points at which a value is far from smooth along the pinned axes, and points on their flanks.

    The second difference of a smooth function grows 16-fold with a step that is 4 times as long. At a spike or a jump
    it does not grow.
    """
    box, values = coefficients.box, coefficients.unchecked
    room = np.minimum(centres - box.lower, box.upper - centres)
    steps = np.minimum(_WIDTH * box.width, room / 8) * is_pinned * rng.choice([-1, 1], centres.shape)
    around = centres + np.reshape([0, 1, -1, 4, -4], (5, 1, 1)) * steps
    with np.errstate(all="ignore"):
        seen = values(around.reshape(-1, len(box))).reshape(5, len(centres), -1)
        seen[:, ~np.isfinite(seen).all(axis=(0, 2))] = 0
        near, far = abs(seen[0] - (seen[1] + seen[2]) / 2), abs(seen[0] - (seen[3] + seen[4]) / 2)
    heights = near * (near > 0.6 * far) * (near > 1e-9 * abs(seen).max(axis=(0, 1)))
    if not len(rows := np.flatnonzero(heights.any(axis=1))):
        return centres[:0]
    columns = np.flatnonzero(heights.any(axis=0))
    shares = heights[:, columns] / heights[:, columns].max(axis=0)
    places = np.hstack([shares, box.to_scale(centres) / np.sqrt(4 * len(box))])[rows]
    rows = rows[_spread(places, shares[rows].max(axis=1).argmax(), np.clip(2 * len(columns), _KEPT, _MOST_KEPT))]
    flanks = []
    for row in rows[:_WITH_FLANKS]:
        line = centres[row] + np.geomspace(4, 1e-10, 60)[:, None] * steps[row]
        own = values(line)[:, (column := columns[shares[row].argmax()])]
        with np.errstate(all="ignore"):
            misses = abs(np.log(abs((own - own[0]) / (seen[0, row, column] - own[0]))[:, None] / _FLANKS))
        misses = np.where(misses < 2, misses, np.inf)
        flanks.append(line[misses.argmin(axis=0)[np.isfinite(misses.min(axis=0))]])
    return np.vstack([centres[rows], *flanks])


def _spread(places: Array, first: int, count: int) -> list[int]:
    """Choose up to `count` rows, each as far as can be from those before it."""
    chosen, distances = [first], np.full(len(places), np.inf)
    while len(chosen) < min(count, len(places)):
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    return chosen
