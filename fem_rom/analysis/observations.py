"""Observed data, reduced to a least-squares problem whose size does not depend on n."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.sensors import sensor_matrix
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import SERIAL, Comm, offset, together, total, triangular_factor


@dataclass(frozen=True)
class Observations:
    """With readings weighted by their noise, ‖model - data‖² = ‖matrix @ y - target‖² + rest².

    Attributes:
        count, missing: The readings used, and those that were NaN.
        parts: The real numbers in a reading: 2 if the data are complex.
        plain: The (r + 1, r + 1) triangle that gives the unweighted misfit as ‖plain @ (y, -1)‖.
        reach: The weighted norm of the readings of a solution of norm 1 that is spread evenly.
    """

    matrix: Array
    target: Array
    rest: float
    count: int
    missing: int
    parts: int
    plain: Array
    reach: float


def observe(model: ModelData, observed: Any, points: Any, noise: Any, field: str | None) -> Observations:
    """Collective. A solution vector is distributed like the model; sensor readings are the same on all ranks."""
    comm: Comm = model.comm if points is None else SERIAL
    if points is None and field is not None:
        raise FemRomError("field chooses what the sensors read, and so needs points.")
    columns, components = (model.basis.T, 1) if points is None else _at_sensors(model, points, field)
    with together(model.comm):
        values = _checked_readings(observed, len(columns), components, points is not None)
        deviations = _checked_noise(noise, values, components)
    present = ~np.isnan(values)
    count, missing, imaginary = total(comm, [present.sum(), (~present).sum(), np.iscomplex(values[present]).sum()])
    table = np.column_stack([columns, values])
    table = table if present.all() else table[present]
    weights = np.broadcast_to(1 / deviations, present.shape)[present]
    plain = triangular_factor(comm, table)
    weighted = triangular_factor(comm, table * weights[:, None]) if deviations.ndim else plain / deviations
    reach = np.sqrt(total(comm, (weights**2).sum()) / model.report.size)
    rest = float(abs(weighted[-1, -1]))
    return Observations(
        weighted[:-1, :-1],
        weighted[:-1, -1],
        rest,
        int(count),
        int(missing),
        2 if imaginary else 1,
        plain,
        float(reach),
    )


def _at_sensors(model: ModelData, points: Any, field: str | None) -> tuple[Array, int]:
    """What each basis vector reads at the sensors, (readings, r); and the number of readings a sensor."""
    comm, display = model.comm, model.unknowns.display()
    with together(comm):
        found = None if display is None else sensor_matrix(display, points, field)
    matrix, components = comm.bcast(found)
    start = offset(comm, model.basis.shape[1])
    own = matrix[:, start : start + model.basis.shape[1]]
    used = np.unique(own.indices)
    return total(comm, own[:, used] @ model.basis[:, used].T), components


def _checked_readings(observed: Any, count: int, components: int, at_sensors: bool) -> Array:
    values = numeric(observed, "observed")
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
    return deviations
