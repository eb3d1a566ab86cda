"""What a model consists of."""

from dataclasses import dataclass, field

import numpy as np

from fem_rom.model.display import Display
from fem_rom.model.outputs import Output
from fem_rom.model.piecewise import Piecewise
from fem_rom.model.projected import Projected
from fem_rom.model.report import Report
from fem_rom.model.separated import Separated
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm

type Coordinates = Separated | Projected | Piecewise


@dataclass(frozen=True, eq=False)
class ModelData:
    """x(mu) = coordinates(mu) @ basis. `Model` is its front.

    Attributes:
        basis: (r, n), this rank's entries.
        coordinates: Maps (P, s) points to (P, r).
        floors: For each field, the norm below which its error is no longer taken relative to its own size.
        nodes: The (N, s) points of the snapshots, if the model was sampled.
        derived: The floor of each derived field, for the root mean square of its values.
    """

    box: Box
    unknowns: Unknowns
    basis: Array
    coordinates: Coordinates
    report: Report
    outputs: dict[str, Output] = field(default_factory=dict)
    floors: Array = field(default_factory=lambda: np.zeros(1))
    nodes: Array | None = None
    derived: dict[str, float] = field(default_factory=dict)

    @property
    def comm(self) -> Comm:
        return self.unknowns.comm

    def display(self) -> Display | None:
        """The mesh on rank 0, with the derived fields that the model was built for. Collective."""
        display = self.unknowns.display()
        return display and display.keeping(self.derived)
