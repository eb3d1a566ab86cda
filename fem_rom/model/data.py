"""What a model consists of."""

from dataclasses import dataclass, field

import numpy as np

from fem_rom.model.piecewise import Piecewise
from fem_rom.model.projected import Projected
from fem_rom.model.report import Report
from fem_rom.model.separated import Separated
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm

type Coordinates = Separated | Projected | Piecewise


@dataclass(frozen=True, eq=False)
class ModelData:
    """x(mu) = coordinates(mu) @ basis. `Model` is its front.

    Attributes:
        basis: (r, n), this rank's entries.
        coordinates: Maps (P, s) points to (P, r).
        outputs: For each name, coefficients g and (J, r) rows l: the output is Σ_j g_j(mu) l_j · y(mu).
        floors: For each field, the norm below which its error is no longer taken relative to its own size.
        nodes: The (N, s) points of the snapshots, if the model was sampled.
    """

    box: Box
    unknowns: Unknowns
    basis: Array
    coordinates: Coordinates
    report: Report
    outputs: dict[str, tuple[Coefficients, Array]] = field(default_factory=dict)
    floors: Array = field(default_factory=lambda: np.zeros(1))
    nodes: Array | None = None

    @property
    def comm(self) -> Comm:
        return self.unknowns.comm
