"""Measurements that run.py makes in new processes. These must not import pyMOR, which takes over all ranks but one."""

import json
import resource
import sys
from typing import Any

from mpi4py import MPI

import stepped
from cases import TOL, Cube, PointSource, test_points
from timing import AMF, DirectSolver, timed

import fem_rom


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
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    result = job(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
