"""Measurements that run.py makes in new processes. These must not import pyMOR, which takes over all ranks but one."""

import json
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import stepped
from cases import TOL, Cube, PointSource, test_points
from timing import AMF, DirectSolver, timed

import fem_rom


def peak_memory() -> float:
    """In GB. `getrusage` would count that of the parent process too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6


def job(name: str) -> Any:
    """What a new process measures: the 3D build's time and error, or the peak memory of a task."""
    if name == "cube":
        problem: fem_rom.Problem = Cube()
        (first, _), (second, model) = (timed(lambda: fem_rom.reduce(problem, tol=TOL)) for _ in range(2))
        return min(first, second), model.check(problem, test_points(problem)[:2]).max()
    if (kind := name.split()[0]) in stepped.LOOPS:
        fem_rom.reduce(stepped.LOOPS[kind](int(name.split()[1])), tol=stepped.TOL)
    elif name == "build":
        fem_rom.reduce(PointSource(1048), tol=TOL)
    else:
        DirectSolver(PointSource(1048), name, AMF)([6, 2])
    return peak_memory()


if __name__ == "__main__":
    result = job(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
