"""The reduced system of a time loop: the user's own scheme, stepped on the Galerkin projection of its terms."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_rom.errors import SingularError
from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.model.systems.inverses import StepInverses
from fem_rom.model.systems.marching import Trajectory, applied, marched, run_of, step_residuals
from fem_rom.model.systems.scheme import Scheme, SchemeWeights
from fem_rom.model.systems.timeline import Timeline
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import IN_CACHE, Array, batches

_HISTORY_ENTRIES = 2**21  # of all the points that are stepped together


@dataclass(frozen=True, eq=False)
class SteppedSystem(ReducedSystem):
    """A linear time loop in reduced coordinates, with the equations of scheme.py.

    Attributes:
        terms, loads: The (q, r, r) matrices T_q and the (J, r) vectors b_j.
        starts: (vectors, r), the vectors of which the states' first values are combined.
    """

    kind = "stepped"

    scheme: Scheme
    terms: Array
    loads: Array
    starts: Array

    @property
    def rank(self) -> int:
        return self.terms.shape[2]

    @property
    def format_version(self) -> int:  # type: ignore[override]
        """A reader of the earlier versions would take the matrices of the first step for those of all."""
        return 7 if self.scheme.changing else 5

    @property
    def matrix_count(self) -> int:  # type: ignore[override]
        return self.scheme(self.scheme.box.centre[None]).count if self.scheme.changing else 1

    @property
    def timeline(self) -> Timeline:  # type: ignore[override]
        return self.scheme.timeline

    @property
    def batch(self) -> int:
        """The number of points that are best stepped together."""
        return max(1, min(IN_CACHE // self.rank**2, _HISTORY_ENTRIES // self.width))

    @property
    def width(self) -> int:
        """The approximate count of numbers that one point's run holds in memory."""
        scheme = self.scheme
        weights = len(scheme.theta) + len(scheme.beta) + len(scheme.updates) if scheme.changing else 0
        return len(scheme.times) * ((2 * scheme.states + 3) * self.rank + len(scheme.g) + 4 * weights)

    def on(self, directions: Array) -> "SteppedSystem":
        """Return the system's Galerkin projection on orthonormal (r', r) directions."""
        left, right = directions.conj(), directions.T
        projected = SteppedSystem(self.scheme, left @ self.terms @ right, self.loads @ left.T, self.starts @ left.T)
        return projected.symmetrized(self._hermitian)

    @functools.cached_property
    def _hermitian(self) -> Array:
        """Flags the terms that are exactly Hermitian. That only helps a loop with many matrices."""
        return np.array([bool(self.scheme.changing) and np.array_equal(term, term.conj().T) for term in self.terms])

    def symmetrized(self, flags: Array) -> "SteppedSystem":
        """Return the system with the flagged terms exactly Hermitian, where that helps. They must be so to rounding."""
        if not self.scheme.changing:
            return self
        terms = [(term + term.conj().T) / 2 if flag else term for term, flag in zip(self.terms, flags, strict=True)]
        return replace(self, terms=np.array(terms))

    def leading(self, rank: int) -> "SteppedSystem":
        """Return the system's Galerkin projection on its first `rank` basis vectors."""
        terms = np.ascontiguousarray(self.terms[:, :rank, :rank])
        return SteppedSystem(self.scheme, terms, self.loads[:, :rank], self.starts[:, :rank])

    def run(self, weights: SchemeWeights) -> Trajectory:
        """Step the loop with the weights of P points. Where it is singular or blows up, the result is not finite."""
        inverses = StepInverses(self.terms, self.loads, weights, self._hermitian)
        return run_of(inverses, weights, weights.initial @ self.starts)

    def __call__(self, points: Array) -> Array:
        shape = len(points), len(self.scheme.times), self.rank
        size = (np.prod(shape, dtype=float) + self.width) * self.terms.itemsize
        memory.require(size, f"{shape[0]:,} reduced histories of {shape[1]:,} steps", "Take fewer points at once.")
        y = np.empty(shape, self.terms.dtype)
        for rows in batches(len(points), self.batch):
            y[rows] = self.run(self.scheme(points[rows])).y
        if not (is_finite := np.isfinite(y if self.scheme.changing else y[:, -1])).all():
            where = self.scheme.box.describe(points[np.argwhere(~is_finite)[0, 0]])
            raise SingularError(f"The model's matrix is singular at {where}, or its scheme is unstable there.")
        return y

    def jacobian(self, point: Array) -> Array:
        """Return the (s, steps, r) derivatives at one point, which obey the same scheme under other loads."""
        weights, slopes = self.scheme(point[None]), self.scheme.slopes(point)
        inverses, own = StepInverses(self.terms, np.eye(self.rank), weights, self._hermitian), slopes.of_steps()
        run = marched(inverses, weights, weights.initial @ self.starts, weights.g @ self.loads)
        loads = step_residuals(slopes, run, self.terms, self.loads)
        recall, mixed = weights.of_steps().recall, own.mix @ run.states
        for i in range(recall.shape[2]):
            loads = loads + applied(recall[:, :, i], self.terms, mixed[:, :, i])
        pushes = own.updates @ np.concatenate([run.states, run.y[:, :, None]], axis=2)
        return marched(inverses, weights, slopes.initial @ self.starts, loads, pushes).y

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        converted = map(convert, self.scheme.coefficients.values())
        return replace(self, scheme=Scheme(self.scheme.times, self.scheme.states, *converted))

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        *_, (time, bounds) = self.scheme.theta.box.ranges.items()
        entry = {name: encode(coefficients) for name, coefficients in self.scheme.coefficients.items()}
        return {self.kind: entry | {"time": [time, *bounds], "states": self.scheme.states}}

    def arrays(self, group: str) -> dict[str, Array]:
        arrays = {f"{group}/terms": self.terms, f"{group}/loads": self.loads, f"{group}/starts": self.starts}
        return arrays | {"stepped/times": self.scheme.times}  # which pieces share

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        entry = file.header[cls.kind]
        (time, *bounds), states = entry["time"], int(entry["states"])
        expect(time not in file.box.names, "its time has the name of a parameter")
        box, times = Box({**file.box.ranges, time: bounds}), file.array("stepped/times", None, kinds="f")
        scheme = Scheme(times, states, *(file.coefficients(entry[name], box) for name in Scheme.COEFFICIENTS))
        counts = [len(scheme.beta), len(scheme.updates), len(scheme.initial)]
        for group, rank in ranks.items():
            terms = file.array(f"{group}/terms", len(scheme.theta), rank, rank)
            loads, starts = file.array(f"{group}/loads", len(scheme.g), rank), file.array(f"{group}/starts", None, rank)
            is_whole = counts == [states * width for width in (len(terms), states + 1, len(starts))]
            expect(is_whole and len(times) and (np.diff(times) > 0).all(), "its time loop is invalid")
            yield cls(scheme, terms, loads, starts)
