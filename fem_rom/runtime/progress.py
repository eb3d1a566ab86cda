"""Progress bars, shown only on a terminal and on rank 0."""

from typing import Any

from tqdm import tqdm

from fem_rom.runtime.parallel import Comm


def progress_bar(comm: Comm, description: str, unit: str, total: int | None = None) -> Any:
    hidden = None if comm.rank == 0 else True  # None leaves it to tqdm, which checks for a terminal
    return tqdm(desc=description, unit=f" {unit}", total=total, disable=hidden, leave=False, delay=0.2)
