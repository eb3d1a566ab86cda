"""Building the evaluator for each platform, with the C compiler of the ziglang package.

The evaluator and a model's tables are compiled apart, so that zig's cache spares the evaluator after the first export.
No C library is built or linked in: that would take minutes, and every platform has the few functions that are needed.
"""

import importlib.util
import os
import struct
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from fem_rom.errors import FemRomError, MissingLibraryError
from fem_rom.export.sources import C_FOLDER

_FLAGS = ["-std=c99", "-O2", "-g0", "-fvisibility=hidden", "-DFEM_ROM_SEPARATE_TABLES"]
_FLAGS += ["-fno-math-errno", "-fno-stack-protector", "-fno-sanitize=all", "-fno-unroll-loops"]
_PAGE_SIZE_BITS = 14  # to which each part of a universal binary is aligned
_AT_ONCE = 2  # compilers. Each takes some hundred bytes for a number of the tables.


def require_compiler() -> Path:
    """Return the compiler's path, or raise if it is not installed."""
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        raise MissingLibraryError(
            "An FMU's binaries and a web page need a C compiler, the 'export' extra: pip install ziglang. "
            "write_c needs none."
        )
    return Path(spec.origin).with_name("zig.exe" if os.name == "nt" else "zig")


class _Build:
    """A build of one `main` file of the package with a model's `tables`, in a `folder` of its own."""

    def __init__(self, folder: Path, main: str, tables: str, name: str) -> None:
        self._zig, self._folder, self._main, self._name = require_compiler(), folder, main, name
        (folder / "tables.c").write_text(tables, encoding="ascii")

    def _run(self, *arguments: str | Path) -> None:
        # The tables would fill the user's cache, and are never compiled twice.
        own = {"ZIG_LOCAL_CACHE_DIR": str(self._folder / "cache")} if "tables.c" in arguments else {}
        command = [self._zig, *arguments]
        try:
            done = subprocess.run(
                command, cwd=self._folder, env=os.environ | own, capture_output=True, errors="replace"
            )
        except OSError as error:
            raise FemRomError(f"The C compiler {self._zig} cannot be run: {error}. Nothing was written.") from error
        if done.returncode:
            cause = done.stderr.strip()[-800:] or "It was killed, perhaps for lack of memory."
            raise FemRomError(f"The C compiler has failed, and nothing was written. {cause}")

    def _objects(self, target: str, *flags: str) -> list[str]:
        objects = [f"{part}-{target}.o" for part in ("evaluator", "tables")]
        for source, result in zip((str(C_FOLDER / self._main), "tables.c"), objects, strict=True):
            self._run("cc", "-target", target, *_FLAGS, *flags, f"-I{C_FOLDER}", "-c", source, "-o", result)
        return objects

    def _shared(self, target: str, *flags: str) -> bytes:
        objects, result = self._objects(target, "-fPIC"), f"library-{target}"
        self._run("cc", "-target", target, "-shared", "-s", "-rtlib=none", *flags, *objects, "-lm", "-o", result)
        return (self._folder / result).read_bytes()

    def linux64(self) -> bytes:
        return self._shared("x86_64-linux-gnu.2.17", f"-Wl,-soname,{self._name}.so")

    def darwin64(self) -> bytes:
        """FMI 2.0 has one folder for macOS, so the binary holds the code for both of its processors."""
        name = f"-Wl,-install_name,@rpath/{self._name}.dylib"
        return _universal([self._shared(f"{processor}-macos.11.0", name) for processor in ("x86_64", "aarch64")])

    def win64(self) -> bytes:
        objects, result = self._objects("x86_64-windows-gnu"), f"{self._name}.dll"
        self._run("dlltool", "-m", "i386:x86-64", "-d", C_FOLDER / "msvcrt.def", "-l", "msvcrt.lib")
        self._run("lld-link", "-lldmingw", "-dll", "-noentry", "-brepro", f"-out:{result}", *objects, "msvcrt.lib")
        return (self._folder / result).read_bytes()

    def webassembly(self) -> bytes:
        """The module imports its mathematical functions, which the page takes from JavaScript."""
        objects = self._objects("wasm32-wasi", "-msimd128", "-mbulk-memory")
        self._run("wasm-ld", "--no-entry", "--allow-undefined", "--strip-all", *objects, "-o", "page.wasm")
        return (self._folder / "page.wasm").read_bytes()


def built(main: str, tables: str, platforms: Sequence[str], name: str = "model") -> list[bytes]:
    """Build a C file of the package with a model's tables, for FMI's platforms or for "webassembly"."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(_AT_ONCE) as pool:
        build = _Build(Path(folder), main, tables, name)
        jobs: list[Callable[[], bytes]] = [getattr(build, platform) for platform in platforms]
        return list(pool.map(lambda job: job(), jobs))


def _universal(binaries: Sequence[bytes]) -> bytes:
    """Join Mach-O binaries for several processors. A table with the processor and the place of each comes first."""
    page, header, body = 2**_PAGE_SIZE_BITS, struct.pack(">2I", 0xCAFEBABE, len(binaries)), b""
    for binary in binaries:
        body += bytes(-len(body) % page)
        header += struct.pack(
            ">5I", *struct.unpack_from("<2I", binary, 4), page + len(body), len(binary), _PAGE_SIZE_BITS
        )
        body += binary
    return header.ljust(page, b"\0") + body
