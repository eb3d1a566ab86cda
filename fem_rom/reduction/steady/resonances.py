"""Resonances: points of the box at which the matrix is singular.

Beside one, the relative error is that of the resonance's position over the distance from it. So no basis meets a
tolerance at every distance, and points are held to it only up to a stated gain. A mode that the load barely excites
shows in no residual, so random vectors are iterated beside the residuals to bring such modes into the basis.
"""

import numpy as np

from fem_rom.algebra.solvers.solver import Solver
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.steady.nested_solves import is_definite
from fem_rom.reduction.steady.poles import ReducedSpectrum
from fem_rom.runtime.arrays import Array


class Resonances:
    """What is known of the resonances in a box. Its methods are collective.

    Attributes:
        gain_limit: None until one is found. Then points with a larger ‖A(mu)⁻¹ A(σ)‖ are not held to tol.
        peaks: Points on damped resonances and beside true ones, where the error may peak.
        false_poles: How many reviews have found poles that only the projection has.
    """

    def __init__(self, basis: ReducedBasis, sampler: Sampler, rng: np.random.Generator) -> None:
        self._basis, self._sampler, self._rng = basis, sampler, rng
        self._at_sigma = basis.solver.weights
        self.gain_limit: float | None = None
        self.false_poles, self._is_due = 0, False
        self.peaks = np.zeros((0, len(sampler.box)))
        self._start_probing(1)

    def _start_probing(self, count: int) -> None:
        self._probes, self._steps_left = self._basis.random(count), tuning.FIRST_STEPS + count - 1

    @property
    def is_probing(self) -> bool:
        return self._steps_left > 0

    def postpone_probing(self) -> None:
        """Probe at the next review, if the system can resonate. Truncation drops modes that no solution needed yet."""
        self._steps_left, self._is_due = 0, True

    def probes(self, solver: Solver) -> Array:
        """Return vectors to solve with the next block: each probe, times the change of A from there to a corner."""
        system = self._basis.system
        if not self.is_probing and self.gain_limit is None:
            return self._probes[:0]
        corners = system.box.from_unit(self._rng.integers(0, 2, (len(self._probes), len(system.box))))
        return system.matrices.combined(system.weights(corners)[0] - solver.weights, self._probes)

    def advance(self, fresh: Array, solved: Array) -> None:
        """Go on from the part of the solved probes that lay outside the basis, which has just gained `fresh`."""
        self._steps_left -= 1
        if len(solved) and len(fresh):
            parts = self._basis.coordinates(solved, len(fresh))
            lengths = np.linalg.norm(parts, axis=1)
            self._probes[lengths > 0] = (parts[lengths > 0] / lengths[lengths > 0, None]) @ fresh

    def spectrum(self, directions: Array | None = None) -> ReducedSpectrum | None:
        """Return the square part of the reduced system, on any `directions`; or None if that can have no pole."""
        system, terms = self._basis.system, self._basis.projected(directions)[0]
        square = np.ascontiguousarray(terms[:, : terms.shape[2]])
        if self.gain_limit is None and is_definite(
            system.weights(self._sampler.sample(tuning.FEW_POINTS, self._rng))[0], square
        ):
            return None
        return ReducedSpectrum(system.box, lambda points: system.weights(points)[0], square, self._at_sigma)

    def has_pole(self, directions: Array) -> bool:
        """Return whether Galerkin's system on these directions is singular somewhere. That of least squares is not."""
        if not self._basis.is_galerkin or (spectrum := self.spectrum(directions)) is None:
            return False
        return bool(spectrum.peaks(self._sampler.sample(self._starts, self._rng), self._rng).singular.any())

    @property
    def _starts(self) -> int:
        """The starts of Newton's method. Damped resonances need many, as no pole tells that they are there."""
        most = tuning.FEW_POINTS if self._is_undamped() else tuning.POLE_STARTS
        return int(np.clip(tuning.POLE_WORK / self._basis.rank**2, tuning.FEW_POINTS // 2, most))

    def _is_undamped(self) -> bool:
        return all(self._basis.system.matrices.real) and bool(np.isreal(self._at_sigma).all())

    def excuse(self, points: Array, errors: Array) -> None:
        """Set the errors of points on a resonance to zero. Only those with the largest errors can matter."""
        order = np.argsort(-errors)
        while self.gain_limit is not None and len(order) and (spectrum := self.spectrum()):
            rows, order = order[: tuning.FEW_POINTS], order[tuning.FEW_POINTS :]
            excused = spectrum.gains(points[rows]) > self.gain_limit
            errors[rows[excused]] = 0
            if excused.mean() < 0.25:
                break

    def review(self, solver: Solver, target: float, rounding: float) -> bool:
        """Locate the poles, and note the `peaks`. Return whether no pole is in doubt."""
        basis, was_known = self._basis, self.gain_limit is not None
        if (spectrum := self.spectrum()) is None:
            self.peaks = self.peaks[:0]
            return True
        if self._is_due and self._is_undamped():
            self._is_due = False
            self._start_probing(1)
        if self.is_probing:
            while self.is_probing:
                solved = solver.solve(self.probes(solver))
                self.advance(basis.add(solved), solved)
            spectrum = self.spectrum() or spectrum
        count = tuning.POLE_STARTS if was_known else self._starts
        peaks = spectrum.peaks(self._sampler.sample(count, self._rng), self._rng)
        theta, g = basis.system.weights(peaks.points[peaks.singular])
        modes = peaks.vectors[peaks.singular]
        sketch = basis.sketched(theta, 0 * g, modes)
        residuals = np.linalg.norm(sketch, axis=1)
        # The extra rows of least squares keep it clear of the poles that only its square part has.
        doubtful = (residuals > tuning.TRUE_MODE) & (basis.is_galerkin | (residuals < tuning.NO_DIGIT))
        if not was_known and (residuals <= tuning.TRUE_MODE).any():
            self.gain_limit = float(np.clip(target / rounding, *tuning.GAIN_LIMITS))
            self._start_probing(tuning.FEW_SOLVES)  # where there is one resonance, there are often more
        self.peaks = peaks.points[~peaks.singular]
        if self.gain_limit is not None:
            self.peaks = np.vstack([self.peaks, spectrum.beside(peaks, self.gain_limit)])
        if not doubtful.any() or (not basis.is_galerkin and self.false_poles >= tuning.PATIENCE):
            return not self.is_probing
        self.false_poles += 1
        # One step of inverse iteration sharpens a true mode, and breaks up a false one.
        rows = np.flatnonzero(doubtful)[: tuning.SKETCH]
        basis.add(solver.solve(basis.residuals(theta[rows], 0 * g[rows], basis.vectors(modes[rows]))), drop=1e-4)
        return False
