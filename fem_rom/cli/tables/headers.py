"""The names of a table's columns, and the units that stand beside them."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

from fem_rom.errors import FemRomError
from fem_rom.model.labels import printable

_IN_BRACKETS = re.compile(r"(.+?)\s*\[([^\[\]]*)\]")  # tried first, since a name or a unit may hold a slash
_WITH_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|/\s*(\S+)|\sin\s+(\S+))")
_SAME_SIGNS = str.maketrans("*·⋅[]−μ", "   ()-u")
_PLAIN_SI = re.compile(r"(m|kg|s|K|A|N|Pa|J|W|V|T|Hz|rad|[-\d\s/*·^.()−])*")


def key(name: str) -> str:
    """Strip a column's name of its case, its padding and the apostrophe that keeps spreadsheets from running it."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removeprefix("'")


def split(cell: str) -> tuple[str, str]:
    """Split `x [mm]`, `x (mm)`, `x / mm` or `x in mm` into the name and the unit."""
    match = _IN_BRACKETS.fullmatch(cell) or _WITH_UNIT.fullmatch(cell)
    return (match[1], "".join(filter(None, match.groups()[1:])).strip()) if match else (cell, "")


def matching(header: list[str], name: str) -> list[int]:
    """Find the columns that have a name: as we write it; else exactly; else in any case; else before a unit."""
    written = as_text(name)
    tests = (
        lambda cell: cell == written,
        lambda cell: cell == name,
        lambda cell: key(cell) == key(name),
        lambda cell: split(cell)[0] in (name, written),
    )
    each = ([i for i, cell in enumerate(header) if test(cell)] for test in tests)
    return next(filter(None, each), None) or [i for i, cell in enumerate(header) if key(split(cell)[0]) == key(name)]


def column(path: str, header: list[str], name: str) -> int:
    columns = matching(header, name)
    if not columns:
        raise FemRomError(f"{path} has no column '{name}'. It has: {', '.join(filter(None, header))}.")
    if len(columns) > 1:
        raise FemRomError(
            f"{path}: columns {columns[0] + 1} and {columns[1] + 1} of the header are both '{name}'. Rename one."
        )
    return columns[0]


def is_plain_si(unit: str) -> bool:
    """Tell whether a unit is SI with no prefix and no offset.

    Twice the same letter is a prefix, as in mm; and so is m before most letters.
    """
    unit = unicodedata.normalize("NFKC", unit)
    return bool(_PLAIN_SI.fullmatch(unit)) and not re.search(r"(?<![/(·*])m[A-Za-z]", unit)


def is_same_unit(first: str, second: str) -> bool:
    """Tell whether two labels differ only in spelling, as m^2 and m² do. The case counts: mPa is not MPa."""

    def spelled(unit: str) -> str:
        unit = re.sub(r"\^|\*\*", "", unicodedata.normalize("NFKC", unit)).translate(_SAME_SIGNS)
        unit = re.sub(r" ?([/()]) ?", r"\1", " ".join(unit.split())).replace("degC", "°C")
        return "1" if unit == "-" else unit

    return spelled(first) == spelled(second)


def as_text(name: str) -> str:
    """Spell a name for a header that we write, so that it is read back as itself.

    An apostrophe keeps a spreadsheet from running it as a formula, and a reader from trimming it away.
    """
    name = printable(name)
    if name != name.strip():
        return f"'{name}'"
    return "'" + name if name.startswith(("=", "+", "-", "@", "'")) or not name.strip(',;" ') else name


def distinct(names: Sequence[str], parameters: int) -> list[str]:
    """Rename a table's columns so that no two are alike. The first ones, those of the `parameters`, stay as they are.

    A later column that repeats a parameter's name k becomes "output k", and any other repeat gets a number.
    """
    reserved, chosen = set(map(as_text, names)), dict[str, str]()
    for name in names:
        if as_text(name) in chosen:
            stem = f"output {name}" if name in names[:parameters] else name
            candidates = itertools.chain([stem], (f"{stem} {number}" for number in itertools.count(2)))
            name = next(other for other in candidates if as_text(other) not in reserved)
            reserved.add(as_text(name))
        chosen[as_text(name)] = name
    return list(chosen.values())
