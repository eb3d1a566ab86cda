"""A reduced system as one or more pieces, each with its own variables and its own real coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_rom.export.tables.kinds import KindTables, box_struct, kind_tables
from fem_rom.export.tables.scopes import EarlierTables, Scope
from fem_rom.export.tables.structs import Identifier, Struct
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.earlier import EarlierCoordinates
from fem_rom.model.systems.piecewise import PiecewiseSystem
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array


@dataclass
class PieceTables:
    """One piece. Outputs and pictures add to its `scope`, and raise its `further_work` to the room that they need.

    Attributes:
        support: Its coordinates among those of the model.
        offset, rank: The place and the number of its real coordinates.
    """

    scope: Scope
    kind: KindTables
    support: slice
    offset: int
    rank: int
    outputs: Struct | None = None
    further_work: int = 0

    def functionals(self, rows: Array) -> Array:
        """Convert (..., r) rows that act on the model's coordinates to rows that act on the piece's real ones."""
        return self.kind.form.functionals(rows[..., self.support])

    def struct(self, is_loop: bool) -> Struct:
        """Return the piece's struct. Nothing may be added after this."""
        functions = {verb: Identifier(f"{verb}_{self.kind.name}") for verb in ["start", "step"][: 1 + is_loop]}
        fields = {"rank": self.rank, "offset": self.offset, "scope": self.scope.struct(), "system": [self.kind.struct]}
        return Struct("Piece", **fields, **functions, **({"outputs": self.outputs} if self.outputs else {}))

    @property
    def work(self) -> int:
        """The size of the work area, once `struct` has been called."""
        return max(self.scope.work + self.kind.work + self.kind.scope_copies * self.scope.size, self.further_work)


def pieces_of(system: ReducedSystem, box: Box) -> list[PieceTables]:
    result, first, offset = [], 0, 0
    for own in system.pieces if isinstance(system, PiecewiseSystem) else [system]:
        kind = kind_tables(own, scope := Scope(box, system.timeline, _earlier_tables))
        result.append(PieceTables(scope, kind, slice(first, first + own.rank), offset, kind.form.parts * own.rank))
        first, offset = first + own.rank, offset + result[-1].rank
    return result


def system_struct(system: ReducedSystem, box: Box, pieces: Sequence[PieceTables]) -> Struct:
    return Struct(
        "System",
        box=box_struct(box),
        rank=sum(piece.rank for piece in pieces),
        piece_count=len(pieces),
        bounds=system.bounds if isinstance(system, PiecewiseSystem) else np.array([box.lower, box.upper]),
        pieces=[piece.struct(system.timeline.times is not None) for piece in pieces],
    )


def _earlier_tables(earlier: EarlierCoordinates) -> EarlierTables:
    pieces = pieces_of(earlier.system, earlier.box)
    struct = system_struct(earlier.system, earlier.box, pieces)
    places = []
    for piece in pieces:
        count = piece.rank // piece.kind.form.parts
        places += [range(piece.offset + i, piece.offset + piece.rank, count) for i in range(count)]
    work = len(earlier.box) + 1 + max(piece.scope.size + piece.work for piece in pieces)
    return EarlierTables(struct, struct.fields["rank"], work, places)
