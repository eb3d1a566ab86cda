"""What the command line is given: problems, points and readings."""

import argparse
import ast
import importlib
import inspect
import itertools
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from fem_rom.cli import tables
from fem_rom.errors import FemRomError
from fem_rom.front.full_order import FullOrder
from fem_rom.model.display import Display
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array


def problem(name: str, settings: list[str]) -> FullOrder:
    """A gallery problem or `file.py[:Class]`, constructed with `key=value` settings."""
    keywords = dict(map(_setting, settings))
    path, _, member = name.rpartition(":") if not name.endswith(".py") else (name, "", "")
    try:
        found = _from_file(Path(path), member) if path.endswith(".py") else _from_gallery(name)
        if not callable(found):
            if keywords:
                raise FemRomError(f"{name} holds a finished problem, which takes no --set. Define a class instead.")
            return found
        try:
            inspect.signature(found).bind(**keywords)
        except TypeError as error:
            accepted = ", ".join(inspect.signature(found).parameters) or "nothing"
            raise FemRomError(f"{name} {error}. With --set it takes: {accepted}.") from None
        return found(**keywords)
    except FemRomError:
        raise
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        where = f", line {frames[-1].lineno}" if frames else ""
        raise FemRomError(f"{name}{where}: {type(error).__name__}: {error}") from error


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise FemRomError(f"--set takes NAME=VALUE, not {text!r}.")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _from_gallery(name: str) -> Any:
    gallery = importlib.import_module("fem_rom.problems")
    for known in gallery.__all__:
        if known.lower() == name.lower().replace("_", "").replace("-", ""):
            return getattr(gallery, known)
    raise FemRomError(f"Unknown problem {name!r}. Give FILE.py[:Class], or one of: {', '.join(gallery.__all__)}.")


def _from_file(path: Path, member: str) -> Any:
    if not path.is_file():
        raise FemRomError(f"Cannot read {path}: there is no such file.")
    sys.path.insert(0, str(path.resolve().parent))
    module = "fem_rom_user_problem"
    names = runpy.run_path(str(path), run_name=module)
    if member:
        if member not in names:
            raise FemRomError(f"{path} defines no {member!r}.")
        return names[member]
    classes = [
        n for n, v in names.items() if isinstance(v, type) and issubclass(v, FullOrder) and v.__module__ == module
    ]
    found = classes or [n for n, v in names.items() if isinstance(v, FullOrder)]
    if len(found) != 1:
        raise FemRomError(f"{path} defines {len(found)} problems ({', '.join(found)}). Name one, as {path}:Name.")
    return names[found[0]]


def point(text: str, box: Box) -> Array:
    """`1.3,0.2` or `k=1.3,c=0.2`."""
    cells = [cell.rpartition("=") for cell in text.split(",")]
    try:
        values = [float(value) for _, _, value in cells]
    except ValueError:
        raise FemRomError(f"A point is numbers between commas, as 1.3,0.2 or a=1.3,b=0.2; not {text!r}.") from None
    names = [name.strip() for name, _, _ in cells]
    if any(names) and len(set(names)) != len(names):
        raise FemRomError(f"The point {text!r} must name each parameter once.")
    return box.point(dict(zip(names, values, strict=True)) if any(names) else values)


def points(arguments: argparse.Namespace, box: Box) -> Array:
    """Those of --at and then of --csv, as (P, s)."""
    found = [point(text, box)[None] for text in arguments.at]
    if arguments.csv:
        found.append(_table_of_points(arguments, box))
    return np.vstack([np.zeros((0, len(box))), *found])


def _table_of_points(arguments: argparse.Namespace, box: Box) -> Array:
    keys = [tables.key(name) for name in box.names]

    def choose(cells: list[str]) -> tuple[str, ...] | None:
        # Names that differ only in case must be spelled exactly.
        exact = all(name in cells for name, k in zip(box.names, keys, strict=True) if keys.count(k) > 1)
        return box.names if exact and set(keys) <= set(map(tables.key, cells)) else None

    expected = f"the parameters {', '.join(box.names)}"
    table = tables.read(arguments.csv, choose, expected, encoding=arguments.encoding, decimal=arguments.decimal)
    for row in np.flatnonzero(((table.values < box.lower) | (table.values > box.upper)).any(axis=1)):
        try:
            box.point(table.values[row])
        except FemRomError as error:
            raise FemRomError(f"{table.path}, line {table.lines[row]}: {error}") from None
    return box.points(table.values)


def vector(path: str) -> Array:
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))
    except (OSError, ValueError, EOFError) as error:
        raise FemRomError(f"Cannot read {path} as a .npy vector of numbers: {error}") from error


def sensors(arguments: argparse.Namespace, display: Display) -> dict[str, Any]:
    """The `observed`, `points` and, if the table has that column, `noise` for `estimate`."""
    axes = list("xyz"[: display.points.shape[1]])
    fields = [field for _, field in display.named(arguments.field)]
    count = sum(field.components for field in fields)
    own = [
        f.name + (f"_{'xyz'[i] if f.components <= 3 else i}" if f.components > 1 else "")
        for f in fields
        for i in range(f.components)
    ]
    generic = [["value"], ["reading"]] if count == 1 else [[f"value_{axis}" for axis in "xyz"[:count]]]
    spellings = [arguments.columns.split(",")] if arguments.columns else [own, *generic]
    spellings += [[f"{name}_{part}" for name in names for part in ("real", "imag")] for names in spellings]

    def choose(cells: list[str]) -> list[str] | None:
        present = set(map(tables.key, cells))
        if not present >= set(axes):
            return None
        found = [names for names in spellings if present >= set(map(tables.key, names)) and len(names) % count == 0]
        found = list({tuple(map(tables.key, names)): names for names in found}.values())
        rest = [cell for cell in cells if cell and tables.key(cell) not in (*"xyz", "noise", "id", "sensor", "name")]
        if len(found) != 1 and (found or len(rest) != 1 or count != 1 or arguments.columns):
            raise FemRomError(
                f"{arguments.data}: cannot tell which {count} column(s) of {rest} hold the readings. Name them "
                f"{', '.join(own)}, or list them with --columns."
            )
        # A coordinate that the mesh lacks is read too, since a sensor off its plane is an error.
        coordinates = itertools.takewhile(present.__contains__, "xyz")
        return [*coordinates, *(found[0] if found else rest), *(["noise"] if "noise" in present else [])]

    table = tables.read(
        arguments.data,
        choose,
        f"the coordinates {', '.join(axes)}",
        may_be_missing=lambda name: name not in ("x", "y", "z"),
        encoding=arguments.encoding,
        decimal=arguments.decimal,
    )
    has_noise = table.names[-1] == "noise"
    dimension = len(list(itertools.takewhile(("x", "y", "z").__contains__, table.names)))
    readings = table.values[:, dimension : len(table.names) - has_noise]
    if readings.shape[1] == 2 * count:
        readings = readings[:, ::2] + 1j * readings[:, 1::2]
    result = {"observed": readings, "points": table.values[:, :dimension]}
    if has_noise:
        noise = np.where(np.isnan(readings).all(axis=1), 1, table.values[:, -1])
        if len(bad := np.flatnonzero(~(noise > 0))):
            raise FemRomError(f"{table.path}, line {table.lines[bad[0]]}: the noise must be a positive number.")
        result["noise"] = noise
    return result
