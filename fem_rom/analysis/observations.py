"""Observed data, as a least-squares problem whose size does not depend on n."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fem_rom.analysis.readings import Condensed, Instants, Prediction, Readings
from fem_rom.analysis.resonances import measured_modes
from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.sensors import Sensors
from fem_rom.model.systems.eigen.system import EigenSystem
from fem_rom.model.values import WholeField, root_mean_square
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import SERIAL, Comm, together, total, triangular_factor


@dataclass(frozen=True)
class Observations:
    """Measurements condensed to a small least-squares problem.

    With readings weighted by their noise, ‖model - data‖² = ‖matrix @ source(mu) - target‖² + ‖rests‖².

    Attributes:
        fields: For each row, the number of the field that it is made of.
        rests, counts: For each field, the part of its data that the model cannot reach, and its number of readings.
        reaches: For each field, the weighted norm of its readings if they were all 1.
        weights: For each field, the factor that it has been given beyond that of its noise.
    """

    source: Prediction
    matrix: Any
    target: Array
    fields: Array
    rests: Array
    counts: Array
    reaches: Array
    weights: Array

    @property
    def rest(self) -> float:
        """The norm of the part of all data that the model cannot reach."""
        return float(np.linalg.norm(self.rests))

    def by_field(self, rows: Array) -> Array:
        """Return the norm of each field's part of a vector with one value for each row."""
        return np.sqrt(np.bincount(self.fields, abs(rows) ** 2, len(self.counts)))

    def weighted(self, weights: Array) -> "Observations":
        """Return the observations with other weights for the fields."""
        factors = weights / self.weights
        rows = factors[self.fields]
        matrix, target = scipy.sparse.diags_array(rows) @ self.matrix, rows * self.target
        rests, reaches = factors * self.rests, factors * self.reaches
        return Observations(self.source, matrix, target, self.fields, rests, self.counts, reaches, weights)

    def at(self, point: Array) -> Array:
        """Return the model's counterpart of `target` at one point."""
        return self.source.expand(point[None], self.matrix.T)[0]


@dataclass(frozen=True)
class Measurements:
    """The readings as they were given: all sensors', or this rank's entries of a solution, time by time.

    Attributes:
        values, deviations, fields: For each reading: its value, NaN if it is missing; its noise; its field.
        noise_given: Whether the user stated the noise. Otherwise the deviations give only its proportions.
        columns: (readings at one time, r), what each basis vector reads, if they are linear in those.
        typical: A collective function that gives each field's root mean square at a point.
        readings: The model's prediction of them, if they come from sensors.
        prediction: The same, if they are an eigenproblem's eigenvalues.
    """

    instants: Instants
    comm: Comm
    values: Array
    deviations: Array
    noise_given: bool
    fields: Array
    field_count: int
    columns: Array | None
    typical: Callable[[Array], Array]
    readings: Readings | None = None
    prediction: Prediction | None = None

    @property
    def model(self) -> ModelData:
        return self.instants.model

    def count(self, flags: Array) -> int:
        """Count the flagged readings on all ranks."""
        return int(total(self.comm, np.count_nonzero(flags)))

    @property
    def is_evenly_noisy(self) -> bool:
        """Whether one noise level stands for all readings, or none was given."""
        return all(self.comm.allgather(self.deviations.strides == (0,) or not len(self.deviations)))

    def observations(self, is_weighted: bool = True, by_reading: bool = False) -> Observations:
        """Condense the readings by a QR factorization for each field. This is collective.

        With `by_reading`, or if the readings are not linear in the coordinates, each one that is not missing keeps a
        row.
        """
        present = ~np.isnan(self.values)
        weights = 1 / self.deviations if is_weighted else np.ones(len(present))
        fields = range(self.field_count)
        used = [weights[present & (self.fields == field)] for field in fields]
        counts, squares = total(self.comm, [[len(part) for part in used], [(part**2).sum() for part in used]])
        sizes, rests = (counts.astype(int), np.sqrt(squares), np.ones(len(fields))), np.zeros(len(fields))
        if by_reading or self.columns is None:
            source = self.readings or self.prediction
            assert source
            matrix = scipy.sparse.diags_array(weights).tocsr()[np.flatnonzero(present)]
            target = (weights * self.values)[present]
            return Observations(source, matrix, target, self.fields[present], rests, *sizes)
        shape, triangles, targets = (len(self.instants), len(self.columns)), [], []
        weights, values = (weights * present).reshape(shape), np.nan_to_num(self.values).reshape(shape)
        rank, masks = self.columns.shape[1], [self.fields[: shape[1]] == field for field in fields]
        for times in _alike(weights, self.comm):
            table = np.column_stack([self.columns, values[times].T])
            table *= weights[times[0], :, None]
            factors = np.array([triangular_factor(self.comm, table if rows.all() else table[rows]) for rows in masks])
            rows = factors[:, :rank].reshape(-1, table.shape[1])
            triangles.append((times, rows[:, :rank]))
            targets.append(rows[:, rank:].T.ravel())
            rests = np.hypot(rests, np.linalg.norm(factors[:, rank:, rank:], axis=(1, 2)))
        labels, target = np.tile(np.repeat(fields, rank), shape[0]), np.concatenate(targets)
        if self.model.times is None:  # the coordinates themselves are the prediction
            return Observations(self.model.coordinates, triangles[0][1], target, labels, rests, *sizes)
        identity = scipy.sparse.eye_array(len(target), format="csr")
        return Observations(Condensed(self.instants, triangles), identity, target, labels, rests, *sizes)


def _alike(weights: Array, comm: Comm) -> list[Array]:
    """Split the times into runs whose rows of weights are the same, and which so share a factorization."""
    changes = total(comm, np.count_nonzero(np.diff(weights, axis=0), axis=1))
    return np.split(np.arange(len(weights)), 1 + np.flatnonzero(changes))


def observe(model: ModelData, observed: Any, points: Any, noise: Any, field: str | None, times: Any) -> Measurements:
    """Check the arguments of `estimate`, and return them as measurements. This is collective.

    A solution vector is distributed like the model; sensor readings are the same on all ranks.
    """
    if isinstance(model.coordinates, EigenSystem):
        return _of_eigenvalues(Instants.of(model, times), model.coordinates, observed, points, noise, field)
    if points is None and field is not None:
        raise FemRomError("field chooses what the sensors read, and so needs points.")
    with together(model.comm):
        values, instants = numeric(observed, "observed"), Instants.of(model, times)
        if model.times is None:
            values = values[None]
        elif values.shape[:1] != (len(instants),):
            raise FemRomError(
                f"observed needs a row for each of {len(instants):,} times, and has shape {values.shape}. If the "
                "readings are not at all of the model's steps, give their times."
            )
        if instants.is_early.any():
            values = np.where(instants.is_early, np.nan, values.T).T
    if points is None:
        return _of_solution(instants, values, noise)
    return _at_sensors(instants, values, points, noise, field)


def _of_eigenvalues(
    instants: Instants, system: EigenSystem, observed: Any, points: Any, noise: Any, field: str | None
) -> Measurements:
    """Return the measurements of a spectrum. Unless their noise is given, it is in proportion to each one's size."""
    with together(instants.model.comm):
        values, prediction = measured_modes(system, observed, points, field)
    values, deviations = _checked_readings(instants.model.comm, values[None], noise, len(values), 1, at_sensors=True)
    if noise is None and (sizes := abs(np.nan_to_num(values))).any():
        deviations = np.maximum(sizes, 1e-3 * sizes.max())
    fields, given = np.zeros(len(values), int), noise is not None
    return Measurements(instants, SERIAL, values, deviations, given, fields, 1, None, _no_floor, None, prediction)


def _no_floor(point: Array) -> Array:
    return np.zeros(1)


def _of_solution(instants: Instants, values: Array, noise: Any) -> Measurements:
    """Return the measurements that a whole solution at each time stands for."""
    model = instants.model
    values, deviations = _checked_readings(model.comm, values, noise, model.basis.shape[1], 1, at_sensors=False)
    unknowns = model.unknowns.labelled()
    counts = np.maximum(total(model.comm, np.bincount(unknowns.fields, minlength=unknowns.field_count)), 1)

    def typical(point: Array) -> Array:
        norms = unknowns.field_norms(instants.largest(point)[0][None])[0]
        return np.maximum(norms, model.floors if len(model.floors) == len(norms) else 0) / np.sqrt(counts)

    fields, given = np.tile(unknowns.fields, len(instants)), noise is not None
    return Measurements(instants, model.comm, values, deviations, given, fields, len(counts), model.basis.T, typical)


def _at_sensors(instants: Instants, values: Array, points: Any, noise: Any, field: str | None) -> Measurements:
    """Return the measurements of sensors at `points`."""
    model, count = instants.model, len(np.atleast_1d(numeric(points, "The sensors' coordinates", real=True)))
    fits = count and values.size and values[0].size % count == 0
    is_read = ~np.isnan(values.reshape(len(values), count, -1)).all(axis=(0, 2)) if fits else None
    sensors = Sensors(model, points, field, is_read)
    count, components = len(sensors.points), sum(sensors.widths)
    values, deviations = _checked_readings(model.comm, values, noise, count, components, at_sensors=True)
    fields = np.tile(np.repeat(np.arange(len(sensors.names)), sensors.widths), len(instants) * count)
    whole = [WholeField(model, name) for name in sensors.names]

    def typical(point: Array) -> Array:
        x, at = instants.largest(point)
        return np.array([measure(root_mean_square, at, x) for measure in whole]) / np.sqrt(sensors.widths)

    columns = None if sensors.matrix is None or model.times is not None else sensors.matrix.reshape(values.size, -1)
    readings, given = Readings(instants, sensors), noise is not None
    return Measurements(instants, SERIAL, values, deviations, given, fields, len(whole), columns, typical, readings)


def _checked_readings(comm: Comm, values: Array, noise: Any, count: int, width: int, at_sensors: bool) -> list[Array]:
    """Check `count` readings of `width` components at each time, and return their values and deviations, in rows."""
    with together(comm):
        if values.shape[1:] not in ((count * width,), (count, width), *[()] * (count * width == 1)):
            wanted = f"{count} sensor(s) with {width} value(s) each" if at_sensors else f"a solution of length {count}"
            hint = "" if at_sensors else " For readings at sensors, give their coordinates as points."
            shape = f"its shape is {values.shape[1:]}" + (" at each time" if len(values) > 1 else "")
            raise FemRomError(f"observed has the wrong length: {shape}, for {wanted}.{hint}")
        if len(bad := np.flatnonzero(np.isinf(values))):
            raise FemRomError(f"Observed value {bad[0]} is infinite. Mark a missing reading with NaN.")
        return [values.ravel(), _checked_noise(noise, values.reshape(len(values), count, width))]


def _checked_noise(noise: Any, values: Array) -> Array:
    """Return a checked standard deviation for each of the (times, count, components) readings, in one row."""
    deviations, (times, count, components) = numeric(1.0 if noise is None else noise, "noise", real=True), values.shape
    shapes: dict[tuple[int, ...], tuple[int, ...]] = {(count, components): (count, components)}
    shapes |= {(times, count): (times, count, 1), values.shape: values.shape}
    shapes |= {(count * components,): (count, components), (count,): (count, 1)}
    if deviations.shape in shapes:  # a missing reading needs none
        deviations = np.where(np.isnan(values), 1, deviations.reshape(shapes[deviations.shape])).ravel()
    elif deviations.ndim:
        raise FemRomError(
            f"noise has the wrong length: give one value, or one for each of the {count} observations; got shape "
            f"{deviations.shape}."
        )
    if len(bad := deviations[~(deviations > 0) | np.isinf(deviations)]):
        fault = "negative" if bad[0] < 0 else "not positive and finite"
        raise FemRomError(f"noise is a standard deviation, and {bad[0]} is {fault}. Omit it to have it estimated.")
    return np.broadcast_to(deviations, (values.size,))
