"""What an export gives as its outputs, and the names of their real numbers."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fem_rom.export.tables.arithmetic import difference, power
from fem_rom.export.tables.pieces import PieceTables
from fem_rom.export.tables.readings import MODES_EIGENVALUE, PieceReadings
from fem_rom.model.data import ModelData
from fem_rom.model.modes import whole_system
from fem_rom.model.outputs import Output
from fem_rom.model.systems.eigen.system import EIGENVALUE, FREQUENCY
from fem_rom.parameters.checks import checked_names
from fem_rom.parameters.expressions import ZERO, Expr, apply, number


@dataclass(frozen=True)
class ExportedQuantity:
    """An output or a probe. `components` gives its values as expressions, and `error` is its largest absolute one."""

    name: str
    components: Callable[[PieceReadings], list[Expr]]
    unit: str | None = None
    description: str = ""
    error: float | None = None


def chosen_outputs(data: ModelData, names: Any) -> list[ExportedQuantity]:
    """Check a user's `outputs`, of which None stands for all. An eigenvalue comes with its frequency."""
    result, units = [], data.labels.of_results
    for name in data.outputs if names is None else checked_names("outputs", names):
        output = data.output(name)
        if name == EIGENVALUE and whole_system(data):
            # The model's relative error holds for each eigenvalue. The absolute one is that of the highest.
            result.append(ExportedQuantity(name, lambda _: [MODES_EIGENVALUE], units.get(name)))
            result.append(ExportedQuantity(FREQUENCY, lambda _: [_in_hertz(MODES_EIGENVALUE)], units.get(FREQUENCY)))
        else:
            components = functools.partial(_one_output, output)
            result.append(ExportedQuantity(name, components, units.get(name), error=output.error))
    return result


def _one_output(output: Output, readings: PieceReadings) -> list[Expr]:
    return [readings.output(output)]


def _in_hertz(eigenvalue: Expr) -> Expr:
    sign = difference(apply("less", ZERO, eigenvalue), apply("less", eigenvalue, ZERO))
    return number(1 / math.tau) * sign * power(apply("abs", eigenvalue), 0.5)


def give_outputs(pieces: Sequence[PieceTables], quantities: Sequence[ExportedQuantity]) -> list[ExportedQuantity]:
    """Give each piece the real numbers of some quantities as its outputs, and return a quantity for each number.

    Components are named like `flux[1]`, and the parts of a complex value end in `_real` and `_imag`.
    """
    readings = list(map(PieceReadings, pieces))
    named, reals = [], [list[Expr]() for _ in pieces]
    for quantity in quantities:
        by_piece = [piece.scope.parts(quantity.components(own)) for piece, own in zip(pieces, readings, strict=True)]
        is_complex = any(part.imag != ZERO for parts in by_piece for part in parts)
        count, endings = len(by_piece[0]), ["_real", "_imag"] if is_complex else [""]
        for i in range(count):
            component = f"[{i}]" if count > 1 else ""
            named += [replace(quantity, name=quantity.name + component + ending) for ending in endings]
            for own, parts in zip(reals, by_piece, strict=True):
                own += parts[i][: len(endings)]  # type: ignore[arg-type]
    for reading, own in zip(readings, reals, strict=True):
        reading.finish(own)
    return named


def distinct(names: Iterable[str]) -> list[str]:
    """Add _2, _3 and so on to each name that an earlier one has."""
    given, result = list(names), dict[str, None]()
    for name in given:
        others = (f"{name}_{i}" for i in itertools.count(2) if f"{name}_{i}" not in given)
        result[next(own for own in itertools.chain([name], others) if own not in result)] = None
    return list(result)
