"""Goals: the outputs and derived fields, which must meet the tolerance as the fields do.

The reference solution knows the size of its error, and a vector like that error. A goal's error is what that vector,
at that size, changes in it. A derivative magnifies it, and so does a value where the solution is small.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.factorization import Factorization
from fem_rom.algebra.functionals import Functional
from fem_rom.basis import tuning
from fem_rom.basis.derived import OwnCells
from fem_rom.basis.reference import Reference, Survey
from fem_rom.basis.verdict import Claim
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import norms, together

_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class _Goal:
    """Its functions are collective.

    Attributes:
        reduced: Takes (P, r) coordinates and their points to rows, whose norms over the ranks are its sizes.
        full: Takes a point and (k, n) vectors to the size for the first, and to the changes that the others make in it.
    """

    name: str
    is_output: bool
    reduced: Callable[[Array, Array], Array]
    full: Callable[[Array, Array], Array]
    inexactness: float = 0.0


class Goals:
    """Those of a reference solution as it is now, scaled by the surveyed points. Collective.

    An output's error is relative to its largest size over the box, and a derived field's to its size at the point.

    Args:
        least: By name, a size to which a goal's error may be relative whatever the survey shows.
    """

    def __init__(self, reference: Reference, found: Survey, least: dict[str, float]) -> None:
        self._reference, self._comm, self._least = reference, reference.system.comm, least
        self._goals = [_output(reference, *item) for item in reference.system.outputs.items()]
        self._goals += _derived(reference, found)
        self._worst = max(float(found.error.max()), tuning.TINY)
        self.names = [goal.name for goal in self._goals]
        self.is_output = np.array([goal.is_output for goal in self._goals], bool)
        # Points on a resonance have been given no error, and are not held to tol.
        found = found[found.error > 0] if reference.resonances.gain_limit and found.error.any() else found
        sizes = self._sizes(self._values(found.y, found.points), len(found.y))
        self._largest, self._peaks = sizes.max(axis=0), found[sizes.argmax(axis=0)]
        small = [np.quantile(size[size > 0], tuning.FLOOR_QUANTILE) if size.any() else 0 for size in sizes.T]
        self._own_floors = np.where(self.is_output, self._largest, tuning.FLOOR * np.array(small))
        self._gross = np.array([self._gross_size(goal, self._peaks[[i]]) for i, goal in enumerate(self._goals)])

    def __len__(self) -> int:
        return len(self._goals)

    @property
    def floors(self) -> Array:
        return np.maximum(self._own_floors, [self._least.get(key, tuning.TINY) for key in self._keys])

    @property
    def _keys(self) -> list[str]:
        """They differ even where an output and a derived field share a name."""
        return [f"the {'output' if goal.is_output else 'derived field'} {goal.name!r}" for goal in self._goals]

    def described(self, goal: int) -> str:
        return self._keys[goal]

    def _values(self, y: Array, points: Array, outputs_only: bool = False) -> list[Array]:
        return [goal.reduced(y, points) if goal.is_output or not outputs_only else y[:, :0] for goal in self._goals]

    def _sizes(self, values: list[Array], count: int) -> Array:
        return np.reshape([norms(self._comm, part) for part in values], (len(self), count)).T

    def _scales(self, sizes: Array) -> Array:
        return np.maximum(sizes, self.floors)

    def _gross_size(self, goal: _Goal, at: Survey) -> float:
        """That of the terms which cancel in it: its response to a random relative change of every unknown."""
        space = self._reference.space
        x = space.vectors(at.y)
        changes = goal.full(at.points[0], np.vstack([x, tuning.NUDGE * x * space.random(1 + 2 * goal.is_output)]))[1:]
        return float(changes.max()) / tuning.NUDGE

    def errors(self, found: Survey, change: Array, outputs_only: bool = False) -> Array:
        """The (P, G) relative errors that a (P, r) change of the coordinates makes."""
        before, after = (self._values(y, found.points, outputs_only) for y in (found.y, found.y + change))
        differences = self._sizes(list(map(np.subtract, after, before)), len(change))
        return differences / self._scales(self._sizes(before, len(change)))

    def of_vectors(self, point: Array, x: Array, change: Array) -> float:
        """The largest relative error that a change of one whole solution makes."""
        sizes, changes = np.array([goal.full(point, np.array([x, change])) for goal in self._goals]).T
        return float((changes / self._scales(sizes)).max())

    def estimated(self, found: Survey, claim: Claim) -> Array:
        """The (P, G) errors of the reference solution that more vectors would lower."""
        shortfall = max(1.0, claim.least / self._worst)  # where direct solves have shown more than the estimate
        level = tuning.SAFETY * np.minimum(shortfall * found.error, claim.most)[:, None]
        step = np.clip(level, tuning.NUDGE, 1)
        errors = self.errors(found, step * found.change)
        for other in self._like_the_error(found) if self.is_output.any() else ():
            errors = np.maximum(errors, self.errors(found, step * other, outputs_only=True))
        return tuning.GOAL_SAFETY * errors * level / step

    def _like_the_error(self, found: Survey) -> list[Array]:
        """Further vectors, for an output that lies on a node of the first: it with random signs, and late ones."""
        rng, rank = np.random.default_rng(0), found.change.shape[1]
        late = rng.standard_normal(found.change.shape) * (np.arange(rank) >= int(tuning.LEADING * rank))
        pairs = (1, found.change * rng.choice([-1, 1], late.shape)), (tuning.LATE_SHARE, late)
        return [c * v / np.maximum(self._reference.relative(v, found.sizes), tuning.TINY)[:, None] for c, v in pairs]

    def inherent(self, claim: Claim) -> Array:
        """The (G,) errors that they would not: of rounding, and of interpolation."""
        scales = self._scales(self._largest)
        cancelling, own = self._gross / scales, np.array([goal.inexactness for goal in self._goals])
        rounding = (claim.rounding or tuning.SAFETY * claim.least) + tuning.GOAL_SAFETY * own
        rounding = rounding * np.maximum(self._largest / scales, cancelling * self.is_output)
        return rounding + tuning.OWN_ROUNDING * np.maximum(cancelling, 1) + claim.inexactness

    def note_sizes(self, found: Survey) -> None:
        """Have the parts of a box measure their outputs against what these reach for certain in the whole."""
        sizes = self._sizes(self._values(found.y, found.points), len(found.y))
        certain = (sizes - self.estimated(found, Claim(0.0)) * self.floors)[found.error < tuning.PLATEAU]
        for i in np.flatnonzero(self.is_output):
            self._least[self._keys[i]] = max(self._least.get(self._keys[i], tuning.TINY), certain[:, i].max(initial=0))

    def find_vanishing(self, found: Survey, factorized: Callable[[Array], Factorization]) -> Iterator[str]:
        """Test each goal that has no correct digit by a direct solve, and give a note for each that is zero.

        From then on it is measured against the terms that cancel in it.
        """
        claim = Claim(self._reference.rounding)
        for i in np.flatnonzero(self.estimated(found, claim).max(axis=0) + self.inherent(claim) > tuning.NO_DIGIT):
            point, system = self._peaks.points[i], self._reference.system
            factors = factorized(point)
            x = factors.solution(point, may_keep=True)[None]
            for _ in range(tuning.TRUE_STEPS if system.truth else 0):
                assert system.truth
                x += factors.solve(system.truth.residual(point, x))
            noise = factors.solve(factors.rounding(x[0]) * self._reference.space.random(1))
            size, change = self._goals[i].full(point, np.vstack([x, noise]))
            if size < tuning.VANISHING * (change + _EPSILON * self._gross[i]):
                self._least[self._keys[i]] = max(self._gross[i], tuning.TINY)
                yield f"But for rounding, {self._keys[i]} is zero. Its error is relative to the terms that cancel."


def _output(reference: Reference, name: str, functional: Functional) -> _Goal:
    space = reference.space
    projected = functional.projected(space.basis, space.units)

    def reduced(y: Array, points: Array) -> Array:
        with together(space.comm):
            values = projected(y, points)
        return values[:, None] * (space.comm.rank == 0)

    def full(point: Array, vectors: Array) -> Array:
        y = np.eye(len(vectors))
        y[:, 0] = 1
        values = functional.projected(vectors)(y, np.tile(point, (len(y), 1)))
        return abs(np.append(values[0], values[1:] - values[0]))

    return _Goal(name, True, reduced, full, functional.inexactness)


def _derived(reference: Reference, found: Survey) -> list[_Goal]:
    space, unknowns = reference.space, reference.system.unknowns
    if not unknowns.derived:
        return []
    assert unknowns.own_cells
    examples = found[np.linspace(0, len(found.y) - 1, tuning.EXAMPLES).astype(int)]
    solutions, changes = space.vectors(examples.y), tuning.NUDGE * space.vectors(examples.change)

    def goal(own: OwnCells, name: str) -> _Goal:
        def parts(point: Array, vectors: Array) -> list[Array]:
            first = own(vectors[0], point)
            return [first, *(own(vectors[0] + change, point) - first for change in vectors[1:])]

        seen = [
            part
            for p, *pair in zip(examples.points, solutions, changes, strict=True)
            for part in parts(p, np.array(pair))
        ]
        sample = own.sampled(seen, space.basis, space.units)
        return _Goal(name, False, sample, lambda point, vectors: np.array(list(map(own.size, parts(point, vectors)))))

    meshes = unknowns.own_cells().meshes
    return [goal(OwnCells(part, formula, unknowns), formula.name) for part in meshes for formula in part.derived]
