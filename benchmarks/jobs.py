"""Measurements that run.py makes in new processes. These must not import pyMOR, which takes over all ranks but one."""

import functools
import json
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import stepped
from cases import TOL, PointSource, test_points
from nonlinear_loops import NEWTON_LOOPS, built
from solids import SOLIDS, IterativeSolver
from timing import AMF, DirectSolver, beside_direct_solves, race, timed

import fem_rom
from fem_rom.runtime.parallel import norms

MOST_FOR_MUMPS = 150_000  # unknowns. Beyond that it takes minutes, and is far behind.


def peak_memory() -> float:
    """In GB. `getrusage` would count that of the parent process too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6


def solid(problem: fem_rom.Problem, builds: int) -> dict[str, Any]:
    """The figures of the fastest of some builds. The error is that at its worst point and at two others."""
    comm, build = MPI.COMM_WORLD, functools.partial(fem_rom.reduce, problem, tol=TOL)
    seconds, model = timed(build)
    found: dict[str, Any] = {"n": model.report.size, "r": model.report.rank, "said": model.error}
    found |= {"memory": comm.allreduce(peak_memory()), "solver": model.report.solver}
    found["build"] = min([seconds, *(timed(build)[0] for _ in range(builds - 1))])
    solve, points = IterativeSolver(problem), np.vstack([[*model.report.worst.values()], test_points(problem)[-2:]])
    exact = np.array([solve(mu, 1e-11) for mu in points])
    found["error"] = (norms(comm, model(points) - exact) / norms(comm, exact)).max()
    works = {"CG": functools.partial(solve, points[-1])}
    if model.report.size > MOST_FOR_MUMPS:
        return found | race(works, 2)
    times = beside_direct_solves(problem, works, 2)
    return found | {"CG": times.pop("CG"), "MUMPS": min(times.values())}


def job(name: str) -> Any:
    """What a new process measures: a three-dimensional build, or the peak memory of a task."""
    if (kind := name.split()[0]) in SOLIDS:
        return solid(SOLIDS[kind](int(name.split()[1])), builds=int(name.split()[2]))
    if kind in NEWTON_LOOPS:
        return built(kind, int(name.split()[1])) | {"memory": peak_memory()}
    if kind in stepped.LOOPS:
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
