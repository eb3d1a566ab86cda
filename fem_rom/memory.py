"""Refusal of requests that cannot fit in memory."""

import contextlib
import functools
import os
from pathlib import Path

from fem_rom.errors import FemRomError


@functools.cache
def capacity() -> float:
    """This machine's memory in bytes, or the container's limit where that is lower."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes could be held."""
    if size > capacity():
        raise FemRomError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and this machine has "
            f"{capacity() / 2**30:,.1f} GiB. {remedy}"
        )
