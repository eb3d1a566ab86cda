"""Writing files so that a failure, or a kill, leaves the earlier file whole."""

import contextlib
import io
import os
import platform
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fem_rom.errors import FemRomError
from fem_rom.runtime.memory import in_units

type PathLike = str | os.PathLike[str]

_ABANDONED = 24 * 3600  # the seconds without a write after which a temporary file belongs to nobody


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path that takes the place of `path` on success. Missing folders are created."""
    target = Path(os.path.realpath(path))
    owner = f"{_digest(platform.node())}-{os.getpid()}"
    temporary = target.with_name(f".{_digest(target.name)}-{owner}-{uuid.uuid4().hex}.partial")
    check_writable(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_leftovers(target)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise FemRomError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. Any earlier file there is unchanged."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _digest(name: str) -> str:
    return f"{zlib.crc32(os.fsencode(name)):08x}"


def remove_leftovers(target: Path) -> None:
    """Delete the temporary files that killed writes of `target` have left. Those of running writes stay."""
    pattern = re.compile(rf"\.{_digest(target.name)}-(\w{{8}})-(\d{{1,9}})-\w{{32}}\.partial")
    with contextlib.suppress(OSError):
        for match in filter(None, map(pattern.fullmatch, os.listdir(target.parent))):
            with contextlib.suppress(OSError):
                leftover = target.with_name(match[0])
                has_ended = match[1] == _digest(platform.node()) and _has_ended(int(match[2]))
                if has_ended or time.time() - leftover.stat().st_mtime > _ABANDONED:
                    leftover.unlink()


def _has_ended(process: int) -> bool:
    try:
        if os.name == "posix":  # where signal 0 only asks
            os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def require_space(temporary: Path, size: float, path: PathLike) -> None:
    """Raise now, before long work, if `size` more bytes of `path` do not fit on the disk of its `temporary` file."""
    if size > 2**27 and (disk := shutil.disk_usage(temporary.parent)).total and size > disk.free:
        raise FemRomError(
            f"{os.fspath(path)} would need {in_units(size)}, and its disk has {in_units(disk.free)} free. Write fewer "
            "points or steps, or choose another folder."
        )


def check_writable(path: PathLike) -> None:
    """Raise now, before long work, if `path` clearly cannot be written."""
    target = Path(os.path.realpath(path))
    folder = next(parent for parent in target.parents if os.path.exists(parent))
    if os.path.exists(target) and not target.is_file():
        raise FemRomError(f"Cannot write {os.fspath(path)}: it is a folder or a device, not a file.")
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise FemRomError(f"Cannot write {os.fspath(path)}: {folder} is not a folder that you may write in.")


class _Deferring(io.FileIO):
    """A file that keeps write errors for later. HDF5 cannot close a file after one, and crashes at exit."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = remaining = memoryview(data).cast("B")
        try:
            while remaining and self.error is None:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error


@contextlib.contextmanager
def new_hdf5(path: Path, **options: Any) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Give an h5py file, and a function that raises any write error so far. Closing raises it too."""
    import h5py

    with _Deferring(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", **options) as file:
                yield file, raw.check
        finally:
            raw.check()
