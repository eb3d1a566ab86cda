"""From a function in the reference basis to a model, with its measured error."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.basis.reference import Reference
from fem_rom.basis.survey import Survey, search
from fem_rom.model.data import ModelData
from fem_rom.model.projected import Projected
from fem_rom.model.report import Report
from fem_rom.model.separated import Separated
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together, total


class Stopwatch:
    """Seconds per stage of a build."""

    def __init__(self) -> None:
        self._start = self._last = time.perf_counter()
        self._stages: dict[str, float] = {}

    def lap(self, stage: str) -> None:
        now = time.perf_counter()
        self._stages[stage] = self._stages.get(stage, 0) + now - self._last
        self._last = now

    def times(self) -> dict[str, float]:
        return {**self._stages, "total": self._last - self._start}


@dataclass(frozen=True)
class Candidate:
    """x(mu) = coordinates(mu) @ directions @ Q, with Q the reference basis and `directions` of shape (r', r)."""

    coordinates: Separated | Projected
    directions: Array

    def at(self, points: Array, reference: Reference) -> Array:
        """The coordinates at (P, s) points. Collective, since a user's coefficient may fail on one rank only."""
        with together(reference.system.comm):
            y = self.coordinates(points)
        return y

    def distances(self, found: Survey, reference: Reference) -> Array:
        """The relative distance from the reference at each surveyed point, in the worst field."""
        difference = -found.y
        difference[:, : self.directions.shape[1]] += self.at(found.points, reference) @ self.directions
        return (reference.space.by_field(difference) / found.sizes).max(axis=1)

    def measure(self, reference: Reference, enough: float = np.inf) -> tuple[float, Array]:
        """The largest error, and where it is: the distance to the reference, plus twice the reference's own."""
        if isinstance(self.coordinates, Projected) and len(self.directions) == reference.space.rank:
            return reference.measure()

        def errors(points: Array) -> Array:
            found = reference.survey(points)
            return self.distances(found, reference) + 2 * found.error

        points, values = search(errors, reference.test_points(), reference.box, reference.rng, enough)
        return float(values[0]) + reference.rounding, points[0]

    def data(
        self, reference: Reference, worst: Array, watch: Stopwatch, nodes: Array | None, **report: Any
    ) -> ModelData:
        system = reference.system
        basis = self.directions @ reference.space.basis[: self.directions.shape[1]]
        outputs = {
            name: (vectors.coefficients, total(system.comm, vectors.rows @ basis.T))
            for name, vectors in system.outputs.items()
        }
        watch.lap("compression")
        described = Report(
            size=system.size,
            rank=len(basis),
            modes=len(self.coordinates.modes) if isinstance(self.coordinates, Separated) else 0,
            worst=dict(zip(system.box.names, worst.tolist(), strict=True)),
            times=system.comm.bcast(watch.times()),
            notes=(*system.notes, *report.pop("notes")),
            **report,
        )
        return ModelData(
            system.box, system.unknowns, basis, self.coordinates, described, outputs, reference.floors, nodes
        )
