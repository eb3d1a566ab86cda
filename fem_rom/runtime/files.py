"""Writing files so that a failure, or a kill, leaves the earlier file whole."""

import contextlib
import io
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fem_rom.errors import FemRomError

type PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path that takes the place of `path` on success. Missing folders are created."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    check_writable(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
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
