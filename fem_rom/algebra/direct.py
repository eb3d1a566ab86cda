"""Full-order solutions, one point at a time."""

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.factorization import Factorization
from fem_rom.parameters.box import Point, agreed_points
from fem_rom.runtime.arrays import Array


class DirectSolver:
    """Keeps its factorization between calls, so that each reuses the analysis. Collective."""

    def __init__(self, system: Assembled) -> None:
        self.system = system
        self.factors: Factorization | None = None

    def __call__(self, mu: Point) -> Array:
        system = self.system
        point = system.box.point(agreed_points(system.comm, system.box, mu))
        if self.factors is None:
            self.factors = Factorization(system)
        return self.factors.solution(point)
