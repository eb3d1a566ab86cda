"""The first basis of an eigenproblem: SLEPc's modes at σ, and what they show of the spectrum."""

from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.affine.matrices import ROUNDING
from fem_rom.algebra.eigen.shifts import PencilAtPoint, Shift
from fem_rom.algebra.eigen.solving import FURTHER, field_sizes, solve
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.eigen.spectrum import COINCIDENT, Spectrum, value_sizes
from fem_rom.model.systems.eigen.system import Window
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.eigen.estimator import EigenEstimator
from fem_rom.reduction.eigen.stability import DefiniteBasis, SignedBasis, stable_basis
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import total


@dataclass(frozen=True)
class FirstModes:
    """A basis that holds the modes at σ, with its solver factorized there.

    Attributes:
        floor: If eigenvalues lie under the wanted ones and M is semidefinite, the value that parts them; or None.
        negatives: The negative eigenvalues of A - λ M where the wanted ones begin, if no point can have other ones.
        rounding: A bound on the relative error that rounding the matrices causes in an eigenvalue.
    """

    stable: DefiniteBasis
    window: Window
    floor: float | None
    negatives: int | None
    rounding: float

    def estimator(self, sampler: Sampler, rng: np.random.Generator, tol: float) -> EigenEstimator:
        below = FURTHER if np.isfinite(self.window.above) else 0
        estimator = EigenEstimator(self.stable.basis, sampler, rng, self.window, below, tol)
        estimator.rounding = max(self.rounding, tuning.ROUNDED)
        return estimator


def first_modes(at: PencilAtPoint, spare: Solver, rng: np.random.Generator, tol: float) -> FirstModes:
    """Solve the eigenproblem at σ, and start a basis from its modes. That may use a `spare` solver. Collective."""
    pencil, shift = at.pencil, at.shift()
    pairs, wanted = solve(at, shift, is_counted=False), pencil.wanted
    window = _window(pairs, shift, wanted.count, wanted.above, tol)
    has_lower = not shift.is_definite and wanted.above is not None
    at.factorize(window.shift if has_lower else shift.value)
    sizes, usual = field_sizes(at, pairs.shapes), field_sizes(at, at.smooth_vector())
    scales = np.maximum(sizes, tuning.RESTING_FIELD * (sizes / usual).max() * usual)
    basis = ReducedBasis(pencil, at.solver, scales / scales.max(), rng)
    basis.widen_sketch(tuning.EIGEN_SKETCH)
    stable = stable_basis(basis, PencilAtPoint(pencil, spare, at.point), window.shift, shift.is_definite)
    stable.add(pairs.shapes)
    if isinstance(stable, SignedBasis) or shift.skipped:
        stable.add(at.smooth_vector())
    x = abs(pairs.shapes[: wanted.count])
    rounding = ROUNDING * total(at.comm, (x * (at.solver.operator.magnitudes @ x.T).T).sum(axis=1))
    rounding = float((rounding / value_sizes(pairs.values, wanted.count)[: wanted.count]).max())
    is_constant = wanted.above is None or (wanted.above == shift.floor == 0 and shift.is_definite)
    negatives = shift.negatives if is_constant else None
    return FirstModes(stable, window, shift.floor if has_lower else None, negatives, rounding)


def _window(pairs: Spectrum, shift: Shift, count: int, above: float | None, tol: float) -> Window:
    guards = max(FURTHER, len(pairs) - count, int(tuning.GUARDS * count))
    closeness = float(np.clip(tuning.NEGLIGIBLE * tol, COINCIDENT, COINCIDENT**0.5))
    lowest, spread = float(pairs.values[0]), float(abs(pairs.values).max())
    if above is None:
        under = min(lowest, 0) - tuning.UNDER_LOWEST * spread
        return Window(count, -np.inf if shift.is_definite else under, guards, under, closeness)
    if shift.is_definite:
        return Window(count, shift.floor, guards, shift.value, closeness)
    # Ritz values of the modes just under the floor, such as Maxwell's zeros, may lie a little over it.
    margin = min(shift.value - shift.floor, tuning.OVER_ZERO * (lowest - shift.floor))
    return Window(count, shift.floor + margin, guards, (shift.floor + lowest) / 2, closeness)
