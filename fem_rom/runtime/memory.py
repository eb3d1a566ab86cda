"""Refusal of requests that cannot fit in memory."""

import contextlib
import os
from pathlib import Path

from fem_rom.errors import FemRomError


def available() -> float:
    """The bytes that this process could still get, as far as the system and a container's limit tell."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError, IndexError):
        limits.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes could be held."""
    if size > 2**27 and size > (limit := available()):
        raise FemRomError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and {limit / 2**30:,.1f} GiB is available. {remedy}"
        )
