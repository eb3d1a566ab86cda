"""The last step of an eigenproblem's build: the signs of the shapes, and the eigenvalue as an output."""

from dataclasses import replace

import numpy as np

from fem_rom.model.data import ModelData
from fem_rom.model.outputs import Output, OutputTerm
from fem_rom.model.systems.eigen.signs import Anchors, by_largest_entries
from fem_rom.model.systems.eigen.system import EIGENVALUE, EigenSystem
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.reduction import tuning


def published(data: ModelData) -> ModelData:
    """Give a model its anchors, and the output a(u, u). Collective."""
    system, box = data.coordinates, data.box
    assert isinstance(system, EigenSystem)
    rng, count = np.random.default_rng(0), min(tuning.ANCHORS * (1 + len(box)), tuning.MOST_ANCHORS)
    points = np.vstack([box.centre, box.corners(count // 4, rng), box.from_scale(box.unit_sequence(count, rng))])
    places = box.to_scale(points)
    order = np.argsort(np.linalg.norm(places - places[0], axis=1), kind="stable")
    spectra = [system.found(point) for point in points[order]]
    anchors = Anchors.continued(
        places[order], spectra, system.closeness, lambda group: by_largest_entries(group @ data.basis, data.comm)
    )
    of_stiffness = Coefficients(system.theta.expressions[: system.split], box)
    linear = OutputTerm(Coefficients([], box), np.zeros((0, system.rank), system.terms.dtype))
    largest = max(float(abs(pairs.values[: system.window.count]).max(initial=0)) for pairs in spectra)
    energy = OutputTerm(of_stiffness, system.terms[: system.split], (True, False))
    outputs = {EIGENVALUE: Output((linear, energy), largest * (data.report.error or 0))}
    return replace(data, coordinates=replace(system, anchors=anchors), outputs=outputs | data.outputs)
