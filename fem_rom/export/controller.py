"""Writing a model as one C file and its header, for a controller or any other program."""

import re
from pathlib import Path

from fem_rom.errors import FemRomError
from fem_rom.export.sources import c_source, identifier
from fem_rom.export.tables.model import ModelTables
from fem_rom.export.tables.quantities import distinct
from fem_rom.export.tables.structs import string_literal
from fem_rom.runtime.files import PathLike, check_writable, replacing

_ROLES = "parameter", "input", "output"


def header_beside(path: PathLike) -> Path:
    """Return the path of the header, and raise unless the source and the header can be written."""
    if Path(path).suffix != ".c":
        raise FemRomError(f"The source's name must end in .c, so that its header can end in .h; not {str(path)!r}.")
    for own in path, Path(path).with_suffix(".h"):
        check_writable(own)
    return Path(path).with_suffix(".h")


def write(path: PathLike, tables: ModelTables) -> None:
    """Write both files. Their names begin with that of the file, so that several models can be in one program.

    The source holds a copy of the header, and so compiles wherever it is put.
    """
    prefix, written = _prefix(Path(path).stem), tables.text()

    def renamed(text: str) -> str:
        return re.sub(r"\bEXPORTED(?=_)", prefix.upper(), re.sub(r"\bexported(?=_)", prefix, text))

    numbers, mark = _numbers(tables, prefix.upper(), written.memory), "\0"  # users' names are not renamed
    header = renamed(c_source("controller.h", {"numbers.h": mark})).replace(mark, numbers)
    source = renamed(c_source("controller.c", {"numbers.h": mark})).replace(mark, numbers) + written.text
    with replacing(header_beside(path)) as first, replacing(path) as second:
        first.write_text(header, encoding="ascii")
        second.write_text(source, encoding="ascii")


def _prefix(stem: str) -> str:
    """Return the start of the public names. It is the file's name, unless the evaluator has such names of its own."""
    prefix, words = identifier(stem).lower(), set(re.findall(r"\w+", c_source("controller.c").lower()))
    endings = [word.removeprefix("exported") for word in words if word.startswith("exported_")]
    return prefix + "_model" * any(prefix + ending in words for ending in endings)


def _numbers(tables: ModelTables, prefix: str, memory: int) -> str:
    """Write the model's sizes, and a constant for the place of each variable, with its name, unit and range."""
    by_role = {role: [own for own in tables.variables if own.role == role] for role in _ROLES}
    sizes = {f"{role.upper()}S": len(variables) for role, variables in by_role.items()} | {"MEMORY": memory}
    lines = [f"    {prefix}_{name} = {size}," for name, size in sizes.items()]
    for role, variables in by_role.items():
        names = distinct(identifier(f"{role}_{own.name}").upper() for own in variables)
        for i, (name, own) in enumerate(zip(names, variables, strict=True)):
            unit = f" in {string_literal(own.unit)}" if own.unit else ""
            ends = f", from {own.ends[0]:.15g} to {own.ends[1]:.15g}" if own.ends else ""
            lines.append(f"    {prefix}_{name} = {i}, // {string_literal(own.name)}{unit}{ends}")
    if clock := tables.clock:
        steps = (
            f"{len(clock.times)} steps from the time {clock.origin:.15g}, the last of the size {clock.last_size:.15g}"
        )
        lines.append(f"    // The loop was built for {steps}." + " Its error is known for no more." * clock.is_limited)
    return "\n".join(["enum {", *lines, "};\n"])
