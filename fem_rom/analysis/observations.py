"""Observed data, as a least-squares problem whose size does not depend on n."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fem_rom.errors import FemRomError
from fem_rom.model.data import Coordinates, ModelData
from fem_rom.model.sensors import Sensors
from fem_rom.model.values import WholeField, root_mean_square
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import SERIAL, Comm, together, total, triangular_factor

_STEP = 1e-5  # of central differences, on the box's scale


@dataclass(frozen=True)
class Readings:
    """What sensors read, as a function on the box. It serves in the place of a model's coordinates."""

    model: ModelData
    sensors: Sensors

    def times(self, points: Array, vectors: Any) -> Array:
        return self.sensors(self.model.coordinates(points), points).reshape(len(points), -1) @ vectors

    def jacobian(self, point: Array) -> Array:
        """(s, readings). If they are not linear, by central differences along the tangent of the coordinates."""
        box, coordinates = self.model.box, self.model.coordinates
        slopes = coordinates.jacobian(point)
        if self.sensors.matrix is not None:
            return slopes @ self.sensors.matrix.reshape(-1, slopes.shape[1]).T
        steps = np.diag(_STEP * box.stretch(point))
        ends = np.clip(np.vstack([point - steps, point + steps]), box.lower, box.upper)
        values = self.sensors(coordinates(point[None]) + (ends - point) @ slopes, ends).reshape(2, len(box), -1)
        return (values[1] - values[0]) / np.diag(ends[len(box) :] - ends[: len(box)])[:, None]


@dataclass(frozen=True)
class Observations:
    """With readings weighted by their noise, ‖model - data‖² = ‖matrix @ source(mu) - target‖² + ‖rests‖².

    Attributes:
        fields: For each row, the number of the field that it is made of.
        rests, counts: For each field, the part of its data that the model cannot reach, and its number of readings.
        reaches: For each field, the weighted norm of its readings if they were all 1.
        weights: For each field, the factor that it has been given beyond that of its noise.
    """

    source: Coordinates | Readings
    matrix: Any
    target: Array
    fields: Array
    rests: Array
    counts: Array
    reaches: Array
    weights: Array

    @property
    def rest(self) -> float:
        return float(np.linalg.norm(self.rests))

    def by_field(self, rows: Array) -> Array:
        """The norm of each field's part of one value for each row."""
        return np.sqrt(np.bincount(self.fields, abs(rows) ** 2, len(self.counts)))

    def weighted(self, weights: Array) -> "Observations":
        """With those weights in place of its own."""
        factors = weights / self.weights
        rows = factors[self.fields]
        matrix, target = scipy.sparse.diags_array(rows) @ self.matrix, rows * self.target
        rests, reaches = factors * self.rests, factors * self.reaches
        return Observations(self.source, matrix, target, self.fields, rests, self.counts, reaches, weights)

    def at(self, point: Array) -> Array:
        return self.source.times(point[None], self.matrix.T)[0]


@dataclass(frozen=True)
class Data:
    """Readings as they were given: all of them, or this rank's entries of a solution.

    Attributes:
        values, deviations, fields: For each reading: its value, NaN if it is missing; its noise; its field.
        columns: (readings, r), what each basis vector reads, if they are linear in those.
        sensors: Each reading's sensor, if there are sensors.
        typical: Gives each field's root mean square at a point. Collective.
    """

    model: ModelData
    comm: Comm
    values: Array
    deviations: Array
    fields: Array
    field_count: int
    columns: Array | None
    typical: Callable[[Array], Array]
    readings: Readings | None = None
    sensors: Array | None = None

    def count(self, flags: Array) -> int:
        return int(total(self.comm, np.count_nonzero(flags)))

    @property
    def is_evenly_noisy(self) -> bool:
        """Whether one value stands for all, or none was given."""
        return all(self.comm.allgather(self.deviations.strides == (0,) or not len(self.deviations)))

    def observations(self, is_weighted: bool = True, by_reading: bool = False) -> Observations:
        """Collective. With `by_reading`, or if they are not linear, there is a row for each that is not missing."""
        present = ~np.isnan(self.values)
        weights = 1 / self.deviations if is_weighted else np.ones(len(present))
        own = [present & (self.fields == field) for field in range(self.field_count)]
        counts, squares = total(self.comm, [[rows.sum() for rows in own], [(weights[rows] ** 2).sum() for rows in own]])
        sizes = counts.astype(int), np.sqrt(squares), np.ones(len(own))
        if by_reading or self.columns is None:
            assert self.readings
            matrix = scipy.sparse.diags_array(weights).tocsr()[np.flatnonzero(present)]
            target = (weights * self.values)[present]
            return Observations(self.readings, matrix, target, self.fields[present], np.zeros(len(own)), *sizes)
        table = np.column_stack([self.columns, self.values])
        table *= weights[:, None]
        triangles = np.array([triangular_factor(self.comm, table if rows.all() else table[rows]) for rows in own])
        rows = triangles[:, :-1].reshape(-1, table.shape[1])
        fields, rests = np.repeat(np.arange(len(own)), table.shape[1] - 1), abs(triangles[:, -1, -1])
        return Observations(self.model.coordinates, rows[:, :-1], rows[:, -1], fields, rests, *sizes)


def observe(model: ModelData, observed: Any, points: Any, noise: Any, field: str | None) -> Data:
    """Collective. A solution vector is distributed like the model; sensor readings are the same on all ranks."""
    if points is None and field is not None:
        raise FemRomError("field chooses what the sensors read, and so needs points.")
    with together(model.comm):
        values = numeric(observed, "observed")
    return _of_solution(model, values, noise) if points is None else _at_sensors(model, values, points, noise, field)


def _of_solution(model: ModelData, values: Array, noise: Any) -> Data:
    with together(model.comm):
        values = _checked_readings(values, model.basis.shape[1], 1, at_sensors=False)
        deviations = _checked_noise(noise, values, 1)
    unknowns = model.unknowns.labelled()
    counts = np.maximum(total(model.comm, np.bincount(unknowns.fields, minlength=unknowns.field_count)), 1)

    def typical(point: Array) -> Array:
        norms = unknowns.field_norms(model.coordinates.times(point[None], model.basis))[0]
        return np.maximum(norms, model.floors if len(model.floors) == len(norms) else 0) / np.sqrt(counts)

    return Data(model, model.comm, values, deviations, unknowns.fields, len(counts), model.basis.T, typical)


def _at_sensors(model: ModelData, values: Array, points: Any, noise: Any, field: str | None) -> Data:
    count = len(np.atleast_1d(numeric(points, "The sensors' coordinates", real=True)))
    fits = count and values.size and values.size % count == 0
    sensors = Sensors(model, points, field, ~np.isnan(values.reshape(count, -1)).all(axis=1) if fits else None)
    count, components = len(sensors.points), sum(sensors.widths)
    with together(model.comm):
        values = _checked_readings(values, count * components, components, at_sensors=True)
        deviations = _checked_noise(noise, values, components)
    fields = np.tile(np.repeat(np.arange(len(sensors.names)), sensors.widths), count)
    whole = [WholeField(model, name) for name in sensors.names]

    def typical(point: Array) -> Array:
        x = model.coordinates.times(point[None], model.basis)[0]
        return np.array([over(root_mean_square, point, x) for over in whole]) / np.sqrt(sensors.widths)

    columns = None if sensors.matrix is None else sensors.matrix.reshape(len(values), -1)
    numbers = np.repeat(np.arange(count), components)
    return Data(
        model, SERIAL, values, deviations, fields, len(whole), columns, typical, Readings(model, sensors), numbers
    )


def _checked_readings(values: Array, count: int, components: int, at_sensors: bool) -> Array:
    if values.shape not in ((count,), (count // components, components)):
        expected = (
            f"{count // components} sensor(s) with {components} value(s) each"
            if at_sensors
            else f"a solution of length {count}"
        )
        hint = "" if at_sensors else " For readings at sensors, give their coordinates as points."
        raise FemRomError(f"observed has the wrong length: its shape is {values.shape}, for {expected}.{hint}")
    if len(bad := np.flatnonzero(np.isinf(values))):
        raise FemRomError(f"Observed value {bad[0]} is infinite. Mark a missing reading with NaN.")
    return values.ravel()


def _checked_noise(noise: Any, values: Array, components: int) -> Array:
    deviations, count = numeric(1.0 if noise is None else noise, "noise", real=True), len(values)
    if deviations.shape == (count // components,):
        deviations = np.repeat(deviations, components)
    if deviations.shape in ((count,), (count // components, components)):
        deviations = np.where(np.isnan(values), 1, deviations.ravel())  # a missing reading needs none
    elif deviations.ndim:
        raise FemRomError(
            f"noise has the wrong length: give one value, or one for each of the {count // components} "
            f"observations; got shape {deviations.shape}."
        )
    if len(bad := deviations[~(deviations > 0) | np.isinf(deviations)]):
        fault = "negative" if bad[0] < 0 else "not positive and finite"
        raise FemRomError(f"noise is a standard deviation, and {bad[0]} is {fault}. Omit it to have it estimated.")
    return np.broadcast_to(deviations, values.shape)
