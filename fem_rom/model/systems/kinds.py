"""The table of the kinds of reduced system that a model file may hold."""

from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.eigen.system import EigenSystem
from fem_rom.model.systems.nonlinear.loop import NonlinearLoopSystem
from fem_rom.model.systems.nonlinear.system import NonlinearSystem
from fem_rom.model.systems.piecewise import PiecewiseSystem
from fem_rom.model.systems.projected import ProjectedSystem
from fem_rom.model.systems.separated import SeparatedExpansion
from fem_rom.model.systems.stepped import SteppedSystem

# A file holds the first of these whose `kind` is a key of its header. Pieces are of the next such kind.
KINDS: list[type[ReducedSystem]] = [
    PiecewiseSystem,
    NonlinearLoopSystem,
    SteppedSystem,
    NonlinearSystem,
    EigenSystem,
    SeparatedExpansion,
    ProjectedSystem,
]
