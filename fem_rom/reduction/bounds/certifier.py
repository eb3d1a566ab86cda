"""`reduce(certify=True)`: the proof of coercivity before the build, and the model's certificate after it."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.algebra.eigen.definite import Prover
from fem_rom.algebra.eigen.energy import EnergyForm
from fem_rom.api.full_order import FullOrderModel
from fem_rom.api.model import Model, data_of, with_data
from fem_rom.model.bounds.certificate import Certificate, PieceCertificate, pieces_of
from fem_rom.model.bounds.dual_norms import DualNorm
from fem_rom.model.bounds.evaluation import PointBounds
from fem_rom.model.bounds.rounding import UncertainCoefficients
from fem_rom.model.data import ModelData
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.parameters.box import Box
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.bounds import premises
from fem_rom.reduction.bounds.anchors import chosen_anchors
from fem_rom.reduction.bounds.constraints import ConstraintSet
from fem_rom.reduction.bounds.curvatures import curvatures_of
from fem_rom.reduction.bounds.dual_norms import dual_norm
from fem_rom.reduction.bounds.residuals import ResidualVectors
from fem_rom.reduction.refinement import build_threads, finished
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import together


def with_bounds(full_order: FullOrderModel, tol: float, build: Callable[[], Model]) -> Model:
    """Verify the premises of the proof, and then return the model that `build` makes, with bounds. Collective.

    The bounds hold for any model. So the best one of a build that misses its tolerance gets them too.
    """
    premises.require_steady_and_affine(full_order)
    with contextlib.ExitStack() as resources:
        certifier = Certifier(full_order, full_order.affine_system(tol), resources)
        return finished(build, lambda model: with_data(model, certifier.certified(data_of(model))))


class Certifier:
    """The prover of one problem's bounds. Making it verifies the premises. Collective.

    It holds one factorization, which closing `resources` frees.
    """

    def __init__(self, full_order: FullOrderModel, system: AffineSystem, resources: contextlib.ExitStack) -> None:
        self._system, self._seconds, self._rng = system, 0.0, np.random.default_rng(2027)
        with self._timed():
            assert not (system.eim or system.earlier), "The proof would be of another problem than the user's."
            premises.require_factorization(system)
            self._form = EnergyForm(system)
            premises.require_null_of_each_term(self._form)
            self._unbounded = premises.unbounded_outputs(full_order, system)
            self._prover, self._sampler = Prover(system, self._form.is_kept), self._sampler_of(system.box)
            self._constraints = ConstraintSet(self._form, self._prover, self._sampler.middle, resources)
            self._suspects = system.suspects()  # points on narrow features of the coefficients
            self._search_box()

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        with build_threads(self._system.comm):
            yield
        self._seconds += time.perf_counter() - start

    def _sampler_of(self, box: Box) -> Sampler:
        return Sampler(box, lambda points: self._system.weights(points)[0])

    def _search_box(self) -> None:
        """Prove coercivity on a sample of the box, and then around the points where the proof is weakest."""
        constraints, sampler = self._constraints, self._sampler
        points = np.vstack([sampler.sample(tuning.PROOF_POINTS, self._rng), self._suspects])
        for _ in range(tuning.PATIENCE):
            weakest = constraints.sharpen(points, constraints.first.weights)[: tuning.WEAKEST_POINTS]
            points = sampler.nearby(weakest.repeat(4, axis=0), self._rng)

    def certified(self, data: ModelData) -> ModelData:
        """Return the same model with its certificate, and with the cost of that in its report."""
        with self._timed():
            proof = self._form, self._prover, self._constraints.first.factors
            curvatures = {
                name: [curvatures_of(part, *proof) for part in output.parts]
                for name, output in self._system.outputs.items()
                if name not in self._unbounded
            }
            pieces = {}
            for rows, bounds in pieces_of(data.coordinates):
                ranges = None if bounds is None else dict(zip(data.box.names, bounds.T.tolist(), strict=True))
                sampler = self._sampler_of(Box(ranges)) if ranges else self._sampler
                system = data.coordinates.piece_at(sampler.middle)
                pieces[rows.start] = self._piece(data.basis[rows], system, sampler, curvatures)
        report, seconds = data.report, data.comm.bcast(self._seconds)
        times = {stage: spent for stage, spent in report.times.items() if stage != "total"}
        report = replace(
            report,
            times=times | {"certification": seconds, "total": report.times["total"] + seconds},
            factorizations=report.factorizations + self._prover.factorizations,
            solves=report.solves + self._prover.solves + self._constraints.first.factors.solver.solves,
            notes=(*report.notes, *(f"Output {name!r} has no bound: {why}." for name, why in self._unbounded.items())),
        )
        return replace(data, certificate=Certificate(pieces, self._unbounded), report=report)

    def _piece(
        self, basis: Array, system: ReducedSystem, sampler: Sampler, curvatures: dict[str, list[Array]]
    ) -> PieceCertificate:
        form, constraints, count = self._form, self._constraints, tuning.PROOF_POINTS // 2
        points = np.vstack([sampler.middle, sampler.sample(count, self._rng), sampler.typical(count, self._rng)])
        t, energies = constraints.weights(points), constraints.energies
        chosen, owners = chosen_anchors(energies, t)
        for k, row in enumerate(chosen):
            constraints.sharpen(np.vstack([points[row], points[owners == k]]), t[row])
        is_inside = ((sampler.box.lower <= self._suspects) & (self._suspects <= sampler.box.upper)).all(axis=1)
        typical = np.vstack([points[:: len(points) // tuning.WEIGHING_POINTS], self._suspects[is_inside][:count]])
        with together(form.comm):
            y = system(typical)
        residuals = ResidualVectors(form, basis, (typical, y), constraints.first, curvatures)
        functions = form.theta, self._system.load.coefficients, form.values.coefficients
        theta, g, h = map(UncertainCoefficients.exact, functions)
        to_first = np.array([self._to_first(anchor) for anchor in t[chosen]])
        terms, outputs = residuals.terms, residuals.outputs
        piece = PieceCertificate(theta, g, h, constraints.cone, terms, outputs, (), energies, to_first)
        with together(form.comm):
            each = [PointBounds(piece, point, own).combinations() for point, own in zip(typical, y, strict=True)]
            combinations, sizes = map(np.array, zip(*itertools.chain(*each), strict=True))
        norms = [self._dual_norm(points[row], residuals, combinations, sizes) for row in chosen]
        piece = replace(piece, norms=tuple(norms))
        self._require_finite(piece, typical, y)
        return piece

    def _require_finite(self, piece: PieceCertificate, points: Array, y: Array) -> None:
        with together(self._form.comm):
            bounds = [PointBounds(piece, point, own).energy() for point, own in zip(points, y, strict=True)]
        if not np.isfinite(bounds).all():
            place = self._system.box.describe(points[np.isfinite(bounds).argmin()])
            raise premises.refusal(
                f"finds no bound at {place}, where the matrix is singular but for rounding", "Narrow the box. "
            )

    def _to_first(self, anchor: Array) -> float:
        """Return a multiple of an anchor's energy that exceeds the energy at the first anchor."""
        cone, first = self._constraints.cone, self._constraints.first
        return 1 / max(cone.coercivity(anchor, abs(cone.parts) @ abs(anchor), first.weights, first.term_sizes), 1e-300)

    def _dual_norm(self, point: Array, residuals: ResidualVectors, combinations: Array, sizes: Array) -> DualNorm:
        if np.array_equal(point, self._sampler.middle):
            return dual_norm(self._constraints.first, residuals, combinations, sizes)
        with self._constraints.anchor(point) as anchor:
            return dual_norm(anchor, residuals, combinations, sizes)
