"""Writing an FMU for co-simulation under FMI 2.0: a zip file of a description, the sources and the binaries."""

import zipfile
from pathlib import Path
from typing import Any

from fem_rom.errors import FemRomError
from fem_rom.export.compiler import built
from fem_rom.export.fmu_description import model_description
from fem_rom.export.sources import c_source, identifier
from fem_rom.export.tables.model import ModelTables
from fem_rom.parameters.checks import checked_names
from fem_rom.runtime.files import PathLike, replacing

PLATFORMS = {"linux64": ".so", "win64": ".dll", "darwin64": ".dylib"}
"""FMI's names for the platforms, each with the ending of its binary."""


def checked_platforms(given: Any) -> list[str]:
    platforms = list(PLATFORMS) if given is None else checked_names("platforms", given)
    if unknown := [name for name in platforms if name not in PLATFORMS]:
        raise FemRomError(f"Unknown platform {unknown[0]!r}. The platforms are {', '.join(PLATFORMS)}.")
    return platforms


def write(path: PathLike, tables: ModelTables, platforms: list[str]) -> None:
    title = Path(path).stem
    name, written = identifier(title), tables.text()
    files = {
        "modelDescription.xml": model_description(tables, title, name, written.fingerprint),
        f"sources/{name}.c": (c_source("fmu.c") + written.text).encode(),
    }
    binaries = built("fmu.c", '#include "model.h"\n' + written.text, platforms, name) if platforms else []
    files |= {f"binaries/{own}/{name}{PLATFORMS[own]}": binary for own, binary in zip(platforms, binaries, strict=True)}
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for inner_path, contents in files.items():
            entry = zipfile.ZipInfo(inner_path)  # which has no date, so that equal models give equal files
            entry.external_attr = (0o100755 if inner_path.startswith("binaries") else 0o100644) << 16
            archive.writestr(entry, contents, zipfile.ZIP_DEFLATED)
