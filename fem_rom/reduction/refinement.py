"""The outermost loop of a build, which interpolates the coefficients more finely until their error is small enough."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.eim_error import FIRST_ACCURACY, TooCoarseError
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.algebra.nonlinear.loop import NonlinearEvolution
from fem_rom.algebra.nonlinear.residual import NonlinearDecomposition
from fem_rom.api.model import Model
from fem_rom.errors import ConvergenceError
from fem_rom.reduction.report import Stopwatch
from fem_rom.runtime import memory
from fem_rom.runtime.parallel import Comm, blas_threads, one_thread
from fem_rom.runtime.threads import worker_threads

logger = logging.getLogger(__name__)

MAX_RANK = 1000


def _thread_count() -> int:
    # Each thread reserves address space, and BLAS cannot recover if it is refused that.
    return blas_threads() if min(memory.within_ulimits().values()) == math.inf else 1


@contextlib.contextmanager
def build_threads(comm: Comm) -> Iterator[None]:
    """Give the threads that the user allows BLAS to `shared_out` instead, as a build does."""
    with worker_threads(_thread_count() if comm.size == 1 else 1), one_thread():
        yield


def with_fine_enough_interpolation[S: (AffineSystem, AffineEvolution, NonlinearDecomposition, NonlinearEvolution), T](
    decompose: Callable[[float], S], tol: float, build: Callable[[S, Stopwatch], T]
) -> T:
    """Return what `build` makes of an affine decomposition that is accurate enough for `tol`. Collective.

    `decompose` takes the accuracy to which coefficients are interpolated, and earlier problems of a chain are reduced.
    A build that finds the effect of their error too large raises `TooCoarseError`, and is started again.
    """
    accuracy, watch = FIRST_ACCURACY * tol, Stopwatch()
    threads = _thread_count()
    with one_thread():
        while True:
            system = decompose(accuracy)
            if system.earlier or system.eim:
                watch.lap("earlier problems" if system.earlier else "interpolation")
            try:
                with worker_threads(threads if system.comm.size == 1 else 1):
                    return build(system, watch)
            except TooCoarseError as error:
                (accuracy,) = error.args
                logger.info("Approximating the coefficients again, to %.0e", accuracy)


def finished[M: Model](build: Callable[[], M], finish: Callable[[Any], M]) -> M:
    """Apply a last step to the model that `build` makes; or if that misses its tolerance, to the best one."""
    try:
        model = build()
    except ConvergenceError as error:
        error.best = finish(error.best) if isinstance(error.best, Model) else error.best
        raise
    return finish(model)
