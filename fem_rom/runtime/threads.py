"""Threads that share the dense linear algebra of a build among the cores of one rank.

BLAS's own threads spin between the many small products of a build, and gain nothing on small matrices. So BLAS is kept
to one thread, and whole pieces of work are shared out instead. The pieces do not depend on the number of threads, and
so neither does any result.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

_MOST_THREADS = 8  # the work is bound by memory well before that

_pool: contextvars.ContextVar[tuple[ThreadPoolExecutor, int] | None] = contextvars.ContextVar("pool", default=None)


@contextlib.contextmanager
def worker_threads(count: int) -> Iterator[None]:
    """Let `shared_out` use this many threads within a `with` block."""
    with ThreadPoolExecutor(count := min(count, _MOST_THREADS), "fem_rom") as pool:
        token = _pool.set((pool, count) if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def worker_count() -> int:
    """Return the number of pieces that `shared_out` works on at once."""
    return pool[1] if (pool := _pool.get()) else 1


def shared_out[T, R](work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """Return the result of `work` for each piece, in order.

    The work must be NumPy's alone: it may not communicate, call PETSc or a user's function, or draw random numbers.
    """
    if (pool := _pool.get()) is None or len(pieces) < 2:
        return [work(piece) for piece in pieces]

    def alone(piece: T) -> R:
        _pool.set(None)  # a worker that waited for other workers could wait for ever
        return work(piece)

    # A copy of the context carries NumPy's error state into the worker.
    futures = [pool[0].submit(contextvars.copy_context().run, alone, piece) for piece in pieces]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
