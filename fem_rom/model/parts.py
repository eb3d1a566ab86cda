"""What a model consists of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.display import Display
from fem_rom.model.projected import Projected
from fem_rom.model.report import Report
from fem_rom.model.separated import Separated
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import SERIAL, Comm


def system_of(problem: Any) -> Any:
    """The System of a Problem, or a System itself. This layer knows neither class, only what they hold."""
    system = getattr(problem, "system", problem)
    if not hasattr(system, "_matrices"):
        raise FemRomError(f"Expected a Problem or a System, not {type(problem).__name__}.")
    return system


@dataclass(frozen=True)
class Parts:
    """The data of a model.

    Attributes:
        basis: (r, n), this rank's entries.
        coordinates: Maps (P, s) points to (P, r).
        outputs: For each name, coefficients g and (J, r) rows l: the output is Σ_j g_j(mu) l_j · y(mu).
        floors: For each field, the norm below which its error is no longer taken relative to its own size.
        nodes: The (N, s) points of the snapshots, if the model was sampled.
        mesh: Collectively gives the mesh on rank 0, and None elsewhere. Itself None without a mesh.
    """

    box: Box
    basis: Array
    coordinates: Separated | Projected
    report: Report
    outputs: dict[str, tuple[Coefficients, Array]] = field(default_factory=dict)
    floors: Array = field(default_factory=lambda: np.zeros(1))
    nodes: Array | None = None
    mesh: Callable[[], Display | None] | None = None
    comm: Comm = SERIAL

    def display(self) -> Display | None:
        if self.mesh is None:
            raise FemRomError("This model has no mesh: it was made from matrices or snapshots, not a Problem.")
        return self.mesh()

    def system_like(self, problem: Any) -> Any:
        """The problem's system, after checking that it can be the one that was reduced."""
        system = system_of(problem)
        if tuple(system.parameters) != self.box.names:
            raise FemRomError(
                f"The model's parameters are {list(self.box.names)}, and the problem's {list(system.parameters)}."
            )
        if system.size != self.report.size:
            raise FemRomError(
                f"The problem has a different mesh or space: {system.size:,} unknowns, and the model "
                f"{self.report.size:,}."
            )
        return system
