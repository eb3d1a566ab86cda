"""The end of a build: the model's data, with the report of how it was made."""

import time
from dataclasses import replace
from typing import Any

from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.model.data import ModelData
from fem_rom.model.report import Report
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.parameters.box import Box
from fem_rom.reduction.accuracy.summary import Accuracy
from fem_rom.runtime.arrays import Array


class Stopwatch:
    """A record of the seconds that each stage of a build takes."""

    def __init__(self) -> None:
        self._start = self._last = time.perf_counter()
        self._stages: dict[str, float] = {}

    def lap(self, stage: str) -> None:
        now = time.perf_counter()
        self._stages[stage] = self._stages.get(stage, 0) + now - self._last
        self._last = now

    def times(self) -> dict[str, float]:
        return {**self._stages, "total": self._last - self._start}


def solver_report(*solvers: Solver) -> dict[str, Any]:
    """Return the report's entries for the work of some solvers. One that fell back on MUMPS is the one to name."""
    counts = {name: sum(getattr(solver, name) for solver in solvers) for name in ("factorizations", "solves")}
    return {"solver": str(max(solvers, key=lambda solver: solver.is_direct)), **counts}


def model_data(
    system: AffineSystem,
    box: Box,
    basis: Array,
    reduced: ReducedSystem,
    floors: Array,
    accuracy: Accuracy,
    watch: Stopwatch,
    notes: list[str],
    nodes: Array | None = None,
    **report: Any,
) -> ModelData:
    """Project the outputs on the final basis, and add the report, whose other attributes are `report`. Collective."""
    outputs = {name: replace(f.projected(basis), error=accuracy.outputs[name]) for name, f in system.outputs.items()}
    watch.lap("compression")
    described = Report(
        error=accuracy.error,
        size=system.size,
        rank=len(basis),
        modes=reduced.mode_count,
        worst=dict(zip(box.names, accuracy.worst[: len(box)].tolist(), strict=True)),
        times=system.comm.bcast(watch.times()),
        notes=(*system.notes, *notes),
        **report,
    )
    return ModelData(box, system.unknowns, basis, reduced, described, outputs, floors, nodes, accuracy.derived)
