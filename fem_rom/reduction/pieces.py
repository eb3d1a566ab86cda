"""The reduction of one piece of the box, which at first is all of it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.factorization import Factorization
from fem_rom.algebra.inexact import first_effect
from fem_rom.basis import tuning
from fem_rom.basis.cutting import Split
from fem_rom.basis.enrichment import Enrichment, Stop
from fem_rom.basis.reference import Reference
from fem_rom.basis.start import started
from fem_rom.basis.verdict import interpolation_effect, verdict
from fem_rom.errors import SingularError
from fem_rom.model.projected import Projected
from fem_rom.model.separated import Separated
from fem_rom.parameters.box import Box
from fem_rom.parameters.ruler import Ruler
from fem_rom.reduction.candidates import Stopwatch
from fem_rom.reduction.compression import compressed
from fem_rom.runtime.arrays import Array

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Task:
    """A box to reduce, with what is known of it from a larger one.

    Attributes:
        seed: (k, n), vectors to begin with, the most important first.
        floors: Those of the larger box.
        stable: Whether Galerkin projection has failed here.
    """

    box: Box
    seed: Array | None = None
    floors: Array | None = None
    stable: bool = False

    @property
    def rank(self) -> int:
        return 0 if self.seed is None else len(self.seed)


@dataclass(frozen=True, eq=False)
class Piece:
    """The model of a box, with its largest error and where that is.

    Attributes:
        needs_rank: Whether more vectors would have made the error smaller. If not, rounding is the limit.
        gain_limit: That of its resonances, if it has any.
    """

    box: Box
    basis: Array
    coordinates: Separated | Projected
    error: float
    worst: Array
    floors: Array
    is_galerkin: bool
    needs_rank: bool
    gain_limit: float | None


class PieceBuilder:
    """Reduces boxes one after another, on the same two factorizations. Collective."""

    def __init__(
        self, system: Assembled, tol: float, factors: Factorization, spare: Factorization, watch: Stopwatch
    ) -> None:
        self._system, self._tol, self._factors, self._spare = system, tol, factors, spare
        self._rng = np.random.default_rng(2024)
        self.watch, self.steps = watch, 0
        self._inexactness = first_effect(factors, tol)

    def build(self, task: Task, max_rank: int, room: float, report: Callable[[int, float], None]) -> Piece | list[Task]:
        """The model of the task's box, or the tasks that take its place. Halves may begin with `room` vectors."""
        enrichment, tol = self._started(task), self._tol
        reference = enrichment.reference
        stop = enrichment.run(tuning.GOAL * tol, max_rank, room, report)
        self.steps += enrichment.steps
        self.watch.lap("enrichment")
        if isinstance(stop, Split):
            halves = zip(stop.boxes, stop.seeds, strict=True)
            return [Task(box, seed, reference.floors, task.stable) for box, seed in halves]
        if stop is Stop.UNSTABLE:
            return [replace(task, seed=reference.space.vectors(np.eye(reference.space.rank)), stable=True)]

        found = reference.confirmed or reference.search(lambda found: found.error)[0]
        is_noisy = stop is Stop.MET and enrichment.noise > tuning.GOAL * tol
        claim = verdict(reference, found, self._mover(reference), tol, is_noisy)
        spare = tuning.ACCEPTED * tol - float(claim(found).max())
        inexactness = interpolation_effect(reference, found, self._mover(reference), self._inexactness, tol, spare)
        claim = replace(claim, rounding=claim.rounding + inexactness)
        self.watch.lap("enrichment")
        candidate, error, worst = compressed(reference, found, claim, tol, max_rank, task.box is self._system.box)
        basis = reference.space.vectors(candidate.directions)
        self.watch.lap("compression")
        return Piece(
            task.box,
            basis,
            candidate.coordinates,
            error,
            worst,
            reference.floors,
            reference.space.is_galerkin,
            needs_rank=stop is Stop.RANK or len(basis) == max_rank,
            gain_limit=reference.resonances.gain_limit,
        )

    def _mover(self, reference: Reference) -> Factorization:
        """Least squares needs the factors at σ to the end. Galerkin is done with them once the sketch is drawn."""
        return self._factors if reference.space.is_galerkin else self._spare

    def _started(self, task: Task) -> Enrichment:
        """Factorize in the middle, or beside it if the matrix is singular there or a field may vanish only there."""
        system, factors, rng = self._system.restricted(task.box), self._factors, self._rng
        ruler = Ruler(task.box, lambda points: system.weights(points)[0])
        shifts = rng.uniform(0.05, 0.25, (3, len(task.box))) * [[1], [-1], [1]]
        negligible = tuning.NEEDED * self._tol
        for attempt, sigma in enumerate([ruler.middle, *ruler.from_unit(ruler.to_unit(ruler.middle[None]) + shifts)]):
            try:
                factors.factorize(sigma, may_keep=bool(system.truth))
                self.watch.lap("factorization")
                start = started(
                    system, factors, ruler, rng, task.seed, task.stable, is_orthonormal=True, negligible=negligible
                )
                reference = Reference(start, ruler, rng, task.floors)
                enrichment = Enrichment(reference, self._mover(reference), is_hard=task.seed is not None)
            except SingularError as error:
                logger.info("The matrix is singular at %s; moving", task.box.describe(sigma))
                failure = error
                continue
            if attempt or not (factors.inaccuracy > tuning.POOR_SIGMA or start.vanishing.any()):
                return enrichment
        raise failure
