"""From a function in the reference basis to a model's data."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.algebra.assembled import Assembled
from fem_rom.basis.reference import Reference, Survey
from fem_rom.model.data import Coordinates, ModelData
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
        if isinstance(self.coordinates, Projected):
            y = reference.solutions(found.theta, found.g, small=(self.coordinates.terms, self.coordinates.loads))[0]
        else:
            y = self.at(found.points, reference)
        difference = -found.y
        difference[:, : self.directions.shape[1]] += y @ self.directions
        return reference.relative(difference, found.sizes)


def model_data(
    system: Assembled,
    basis: Array,
    coordinates: Coordinates,
    floors: Array,
    worst: Array,
    watch: Stopwatch,
    notes: list[str],
    nodes: Array | None = None,
    **report: Any,
) -> ModelData:
    """Collective. `report` holds the report's other attributes."""
    outputs = {
        name: (vectors.coefficients, total(system.comm, vectors.rows @ basis.T))
        for name, vectors in system.outputs.items()
    }
    watch.lap("compression")
    described = Report(
        size=system.size,
        rank=len(basis),
        modes=len(coordinates.modes) if isinstance(coordinates, Separated) else 0,
        worst=dict(zip(system.box.names, np.asarray(worst).tolist(), strict=True)),
        times=system.comm.bcast(watch.times()),
        notes=(*system.notes, *notes),
        **report,
    )
    return ModelData(system.box, system.unknowns, basis, coordinates, described, outputs, floors, nodes)
