"""A whole model as tables, with the variables by which others know it."""

import hashlib
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_rom.export.tables.kinds import box_struct
from fem_rom.export.tables.pieces import pieces_of, system_struct
from fem_rom.export.tables.quantities import ExportedQuantity, distinct, give_outputs
from fem_rom.export.tables.structs import Definitions, Struct
from fem_rom.model.data import ModelData
from fem_rom.model.labels import printable
from fem_rom.model.modes import has_modes, whole_system
from fem_rom.model.systems.loop import LoopSystem
from fem_rom.model.twin.signals import checked_values
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array

_UNKNOWN = "0" * 38  # stands for the fingerprint while that is computed
_HEAD = 2  # the numbers of a memory before its variables


@dataclass(frozen=True)
class ExportedVariable:
    """A "parameter", an "input" or an "output". The first two have a range and a first value."""

    role: str
    name: str
    unit: str | None
    description: str = ""
    ends: tuple[float, float] | None = None
    start: float = 0.0
    is_wide: bool = False


@dataclass(frozen=True)
class LoopClock:
    """The times of a loop's steps, and what holds beyond them. The flags are those of `Model` in c/model.h."""

    origin: float
    times: Array
    last_size: float
    has_tables: bool
    is_limited: bool
    is_timed: bool


@dataclass(frozen=True)
class TablesText:
    """The C text of a model's tables, a GUID that follows from it, and the numbers in the `memory` of a run."""

    text: str
    fingerprint: str
    memory: int


class ModelTables:
    """The tables of a model that is whole on this process, and holds no Python function.

    Args:
        mu, inputs: The first values of the parameters and the inputs. The default is the middle of each range.

    Attributes:
        outputs: One for each real number that a solution gives. An eigenproblem has `mode_count` solutions.
        inputs: The box of those that are still to be given. A model of one run has none.
        clock: None for a steady model.
    """

    def __init__(self, data: ModelData, mu: Any, inputs: Any, quantities: Sequence[ExportedQuantity]) -> None:
        self.data, self.mode_count = data, data.steps().size if has_modes(data) else 1
        self.inputs, (self.point, self.first_inputs) = _open_inputs(data), first_values(data, mu, inputs)
        self.pieces = pieces_of(data.coordinates, data.box)
        self.outputs = give_outputs(self.pieces, quantities)
        self.clock = _clock(data, self.point)

    @property
    def settable(self) -> list[ExportedVariable]:
        """The parameters, and then the inputs."""
        units, result = self.data.labels.of_parameters, []
        for role, box, values in ("parameter", self.data.box, self.point), ("input", self.inputs, self.first_inputs):
            for (name, ends), value, is_wide in zip(box.ranges.items(), values, box.is_wide, strict=True):
                result.append(ExportedVariable(role, name, units.get(name), "", ends, float(value), bool(is_wide)))
        return result

    @property
    def variables(self) -> list[ExportedVariable]:
        """All variables in the evaluator's order, with names that are printable and distinct."""
        result, modes = self.settable, [f"[{i}]" for i in range(self.mode_count)] if has_modes(self.data) else [""]
        for own in self.outputs:
            description = own.description or (f"estimated error at most {own.error:.2g}" if own.error else "")
            result += [ExportedVariable("output", own.name + mode, own.unit, description) for mode in modes]
        names = distinct(printable(own.name) for own in result)
        return [replace(own, name=name) for own, name in zip(result, names, strict=True)]

    def text(self, further: Mapping[str, list[Struct]] | None = None) -> TablesText:
        """Write the tables, and any `further` ones by the name of the function that gives them. Call this once."""
        data, pieces, clock = self.data, self.pieces, self.clock
        system = system_struct(data.coordinates, data.box, pieces)
        sizes = {
            "values_size": max(piece.scope.size for piece in pieces),
            "y_size": self.mode_count * max(piece.rank for piece in pieces),
            "kept_size": max(piece.kind.kept for piece in pieces),
            "work_size": len(self.inputs) + max(piece.work for piece in pieces),
        }
        model = Struct(
            "Model",
            system=system,
            inputs=box_struct(self.inputs),
            mode_count=self.mode_count,
            output_count=self.mode_count * len(self.outputs),
            has_eigenvalues=whole_system(data) is not None,
            **({"step_count": len(clock.times), **vars(clock)} if clock else {}),
            **sizes,
            variables=[Struct("Variable", name=own.name, start=own.start) for own in self.variables],
            fingerprint=_UNKNOWN,
        )
        definitions = Definitions()
        for function, structs in {**(further or {}), "the_model": [model]}.items():
            definitions.publish(function, structs)
        before, _, after = str(definitions).rpartition(_UNKNOWN)
        fingerprint = f"{{{uuid.UUID(bytes=hashlib.blake2b(before.encode(), digest_size=16).digest())}}}"
        return TablesText(before + fingerprint + after, fingerprint, _HEAD + sum(sizes.values()))


def _open_inputs(data: ModelData) -> Box:
    return Box({}, may_be_empty=True) if data.is_driven else data.inputs


def first_values(data: ModelData, mu: Any, inputs: Any) -> tuple[Array, Array]:
    """Check a user's `mu` and `inputs`, and return the first value of each parameter and of each input."""
    box = _open_inputs(data)
    return _first_point(data.box, mu), checked_values(
        box, inputs, defaults=dict(zip(box.names, box.centre, strict=True))
    )


def _first_point(box: Box, mu: Any) -> Array:
    """Check a user's `mu`, of which a mapping may leave out some parameters."""
    middle = box.from_scale(np.full(len(box), 0.5))
    # A round number looks better in a dialog, if it is as near the middle.
    rounded = np.array([float(f"{value:.3g}") for value in middle])
    middle = np.where(abs(rounded - middle) < box.width / 20, rounded, middle)
    if mu is None or isinstance(mu, Mapping):
        return box.point({**dict(zip(box.names, middle, strict=True)), **(mu or {})})
    return box.point(mu)


def _clock(data: ModelData, point: Array) -> LoopClock | None:
    if (times := data.times) is None:
        return None
    system = data.coordinates.piece_at(point)
    assert isinstance(system, LoopSystem)
    scheme, schedule = system.scheme, system.scheme.timeline.schedule
    last_size = float(schedule.step_size or schedule.times[-1] - schedule.times[-2])
    earlier = np.append(schedule.origin, schedule.times)
    origin = times[0] - last_size if times[0] > schedule.times[-1] else earlier[np.searchsorted(earlier, times[0]) - 1]
    has_tables = schedule.has_tables or data.is_driven
    is_limited = scheme.longest_run is not None and not has_tables
    return LoopClock(float(origin), times, last_size, has_tables, is_limited, has_tables or scheme.is_timed)
