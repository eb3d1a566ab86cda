"""The smallest model that the reference solution allows: separated if it is smooth enough, else projected."""

from collections.abc import Iterator

import numpy as np

from fem_rom.basis.reference import Reference
from fem_rom.basis.survey import solutions
from fem_rom.errors import SingularError
from fem_rom.model.hopgd import decompose, grid_layout
from fem_rom.model.projected import Projected
from fem_rom.model.separated import Separated
from fem_rom.parameters import chebyshev
from fem_rom.reduction.assembly import Candidate
from fem_rom.runtime.arrays import Array

_MOST_NODES = {1: 513, 2: 2500, 3: 5000}
_MOST_MODES = 200


def candidates(reference: Reference, tol: float) -> Iterator[Candidate]:
    """Models that may meet `tol`, the cheapest to evaluate first. The last is the reference itself."""
    space, system = reference.space, reference.system

    def projected(directions: Array) -> Projected:
        terms, loads = space.restricted(directions)
        return Projected(system.theta, np.ascontiguousarray(terms), system.load.coefficients, loads)

    # Beside a resonance every direction counts, and no polynomial follows the solution.
    if reference.gain_limit is None:
        points = reference.sample(200 + 2 * space.rank)
        theta, g = system.weights(points)
        y = solutions(space, theta, g)
        sizes = np.maximum(space.by_field(y), reference.floors)
        # A polynomial cannot keep a relative error where the solution passes through zero.
        may_vanish = (sizes.min(axis=0) < 0.2 * sizes.max(axis=0)).any() and (g != g[0]).any()
        if len(reference.box) in _MOST_NODES and not may_vanish:
            # The grid has many more nodes than there are points here, so a smaller system fills it.
            directions, fields = _dominant(y, space.fields, sizes, 0.003 * tol)
            yield from _separated(
                reference, Candidate(projected(directions), directions), fields, sizes.min(axis=0), tol
            )
        for share in (0.15, 0.03):
            directions, fields = _dominant(y, space.fields, sizes, share * tol)
            coordinates = projected(directions)
            starts = reference.box.sample(96, reference.rng)
            if not reference.spectrum(coordinates.terms, fields).peaks(starts, reference.rng).singular.any():
                yield Candidate(coordinates, directions)
    yield Candidate(projected(np.eye(space.rank)), np.eye(space.rank))


def _dominant(y: Array, fields: Array, sizes: Array, tol: float) -> tuple[Array, Array]:
    """The fewest orthonormal (r', r) directions that hold each field of each row of `y` to `tol`; their fields."""
    rows, labels = [], []
    for field in np.unique(fields):
        own = fields == field
        u, singular, vh = np.linalg.svd(y[:, own] / sizes[:, [field]], full_matrices=False)
        tails = np.sqrt(np.cumsum(abs(u * singular)[:, ::-1] ** 2, axis=1).max(axis=0))
        count = max(1, int((tails > tol).sum()))
        rows.append(vh[:count] @ np.eye(len(fields))[own])
        labels += [field] * count
    return np.vstack(rows), np.array(labels)


def _separated(
    reference: Reference, source: Candidate, fields: Array, smallest: Array, tol: float
) -> Iterator[Candidate]:
    """HOPGD on a Chebyshev grid that `source` fills, if a grid of affordable size resolves it."""
    box = reference.box

    def solve(t: Array) -> Array:
        return source.at(box.from_unit((t + 1) / 2), reference)

    try:
        series = chebyshev.fit(lambda t: solve(t) / smallest[fields], [9] * len(box), 0.02 * tol, _MOST_NODES[len(box)])
        if series is None:
            return
        unit = grid_layout([chebyshev.nodes(count + 1) for count in series.shape[:-1]])
        y = solve(unit.nodes)
    except SingularError:
        return
    sizes = np.maximum(reference.space.by_field(y, fields), reference.floors)
    directions, kept = _dominant(y, fields, sizes, 0.25 * tol)
    scales = smallest[kept]
    found = decompose(unit, y @ directions.conj().T / scales, sizes[:, kept] / scales, 0.15 * tol, _MOST_MODES)
    if found.error <= 0.15 * tol:
        axes = [box.lower[j] + box.width[j] * (axis + 1) / 2 for j, axis in enumerate(unit.axes)]
        separated = Separated(box, axes, found.factors, found.modes * scales, "chebyshev")
        yield Candidate(separated, directions @ source.directions)
