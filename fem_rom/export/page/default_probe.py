"""The probe that gives a history curve to the page of a time loop with no outputs."""

from typing import Any

import numpy as np

from fem_rom.export.tables.model import first_values
from fem_rom.model.data import ModelData
from fem_rom.model.twin.runs import driven

_DIRECTIONS = 8  # of the run's variation that are looked at


def liveliest_place(data: ModelData, mu: Any, inputs: Any) -> Any:
    """Return the place at which the first field varies most over the run that the page opens with."""
    point, values = first_values(data, mu, inputs)
    run = driven(data, dict(zip(data.inputs.names, values, strict=True))) if len(values) else data
    y, at = run.frames(point[None])
    _, sizes, directions = np.linalg.svd(y - y.mean(axis=0), full_matrices=False)
    changes = data.solution((sizes[:, None] * directions)[:_DIRECTIONS], at[0])
    if not data.unknowns.mesh or not (nodal_mesh := data.nodal_mesh()):
        return int(np.linalg.norm(changes, axis=0).argmax())
    field = nodal_mesh.fields[0]
    place = np.linalg.norm(field.matrix @ changes.T, axis=1).argmax() // field.components
    return field.name, (nodal_mesh.centres if field.cellwise else nodal_mesh.points)[place]
