"""A model that meets its tolerance on the whole box, in as many pieces as pay."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_rom.api.model import Model
from fem_rom.errors import ConvergenceError
from fem_rom.model.systems.piecewise import PiecewiseSystem
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.summary import Accuracy
from fem_rom.reduction.compression import Piece
from fem_rom.reduction.greedy import reduce_box
from fem_rom.reduction.growth import RankControl
from fem_rom.reduction.inherited import require_fine_earlier_models
from fem_rom.reduction.reductor import Reductor, Subbox
from fem_rom.reduction.report import model_data
from fem_rom.runtime.progress import Progress


def reduce_whole_box(reductor: Reductor, max_rank: int, on_start: Callable[[Reductor], None] | None = None) -> Model:
    """Run the greedy loop on the reductor's box, and on the halves of any box that it splits. Collective.

    `on_start` is given the reductor once that has its first basis.

    Raises:
        ConvergenceError: If the tolerance is not reached. Its `best` is the model.
    """
    with reductor.resources:
        pieces = _reduced_pieces(reductor, max_rank, on_start)
    system, basis = pieces[0].system, pieces[0].basis
    if len(pieces) > 1:
        bounds = np.array([[piece.box.lower, piece.box.upper] for piece in pieces])
        system = PiecewiseSystem(bounds, tuple(piece.system for piece in pieces))
        basis = np.vstack([piece.basis for piece in pieces])
    accuracy = Accuracy.of_all([piece.accuracy for piece in pieces])
    report: dict[str, Any] = reductor.describe() | {"tol": reductor.tol, "iterations": reductor.steps}
    if len(pieces) > 1:
        ranks = [len(piece.basis) for piece in pieces]
        report["method"] += f" on {len(pieces)} pieces of the box, of {min(ranks)} to {max(ranks)} vectors"
    elif system.mode_count:
        report["method"] += ", then HOPGD on a Chebyshev grid"
    floors = np.max([piece.floors for piece in pieces], axis=0)
    for model, name in itertools.product(reductor.system.earlier, ("factorizations", "solves")):
        report[name] = report.get(name, 0) + getattr(model.report, name)
    notes = [*reductor.notes, *report.pop("notes", ())]
    box, system = reductor.finished(system)
    data = model_data(reductor.system, box, basis, system, floors, accuracy, reductor.watch, notes, **report)
    data = reductor.published(data)
    if accuracy.overall > reductor.tol:
        needs_rank = max(pieces, key=lambda piece: piece.accuracy.overall).needs_rank
        message = accuracy.shortfall(reductor.tol, reductor.box, max_rank if needs_rank else None)
        raise ConvergenceError(message, Model(data))
    return Model(data)


def _reduced_pieces(reductor: Reductor, max_rank: int, on_start: Callable[[Reductor], None] | None) -> list[Piece]:
    waiting: list[Subbox] = [Subbox(reductor.box)]
    pieces: list[Piece] = []

    def monitor(rank: int, error: float) -> None:
        place = f"piece {len(pieces) + 1} of {len(pieces) + 1 + len(waiting)}, " if pieces or waiting else ""
        progress.update(f"{place}{rank} vectors, error {error:.1e}")

    with Progress(reductor.system.comm, "Reducing") as progress:
        while waiting:
            reductor.start(waiting.pop(0))
            if not (pieces or waiting):
                if on_start:
                    on_start(reductor)
                require_fine_earlier_models(reductor)
            # Each piece leaves those still to come the vectors that they begin with.
            held = sum(len(piece.basis) for piece in pieces)
            held += sum(len(subbox.seed) for subbox in waiting if subbox.seed is not None)
            control = RankControl(reductor, max_rank - held, tuning.SPLIT_ROOM * max_rank - held)
            if isinstance(result := reduce_box(reductor, control, monitor), Piece):
                pieces.append(result)
                if not result.needs_rank:
                    reductor.warn_if_slow(len(result.basis))
            else:
                waiting[:0] = result
            del result  # so that a seed is freed once its box has been started
            reductor.release()
    return pieces
