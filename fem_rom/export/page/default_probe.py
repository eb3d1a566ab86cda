"""The probe that gives a history curve to the page of a time loop with no outputs."""

from typing import Any

import numpy as np

from fem_rom.export.tables.model import first_values
from fem_rom.model.data import ModelData
from fem_rom.model.twin.runs import driven

_STEPS = 16  # that are compared


def liveliest_place(data: ModelData, mu: Any, inputs: Any) -> Any:
    """Return the place at which the first field varies most over the run that the page opens with."""
    point, values = first_values(data, mu, inputs)
    run = driven(data, dict(zip(data.inputs.names, values, strict=True))) if len(values) else data
    history = run.coordinates.expand(point[None], data.basis, run.steps()[:: 1 + run.steps().size // _STEPS])
    if not data.unknowns.mesh or not (nodal_mesh := data.nodal_mesh()):
        return int(history.std(axis=0).argmax())
    field = nodal_mesh.fields[0]
    place = np.std(field.matrix @ history.T, axis=1).argmax() // field.components
    return field.name, (nodal_mesh.centres if field.cellwise else nodal_mesh.points)[place]
