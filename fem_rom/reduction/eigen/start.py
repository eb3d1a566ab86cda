"""The first basis of an eigenproblem: SLEPc's modes at σ, and what they show of the spectrum."""

from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.affine.matrices import ROUNDING
from fem_rom.algebra.eigen.shifts import PencilAtPoint, Shift
from fem_rom.algebra.eigen.solving import FURTHER, field_sizes, solve
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.eigen.dense import Window
from fem_rom.model.systems.eigen.spectrum import Spectrum, value_sizes
from fem_rom.reduction import tuning
from fem_rom.reduction.eigen.stability import ConstrainedBasis, DefiniteBasis, KernelBasis, multiplier_fields
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import total


@dataclass(frozen=True)
class FirstModes:
    """A basis that holds the modes at σ, with its solver factorized there.

    Attributes:
        base: The basis must roughly hold all modes over this value, even those under the window.
        negatives: The negative eigenvalues of A - λ M where the wanted ones begin, if no point can have other ones.
        rounding: A bound on the relative error that rounding the matrices causes in an eigenvalue.
    """

    stable: DefiniteBasis
    window: Window
    base: float
    negatives: int | None
    rounding: float


def first_modes(at: PencilAtPoint, spare: Solver, rng: np.random.Generator) -> FirstModes:
    """Solve the eigenproblem at σ, and start a basis from its modes. That may use a `spare` solver. Collective."""
    shift, (count, above) = at.shift(), (at.pencil.wanted.count, at.pencil.wanted.above)
    pairs, is_buckling = solve(at, shift, is_counted=False), above is not None and not at.has_semidefinite_mass
    lowest = shift if above is None or shift.is_definite else at.under_all()
    zero = 0.0 if shift.is_definite or above is None or above < 0 else at.regular(0.0, 1)
    value = shift.value if is_buckling else shift_under(np.append(pairs.values, lowest.value), bool(zero))
    at.factorize(value if is_buckling or above is not None else lowest.value)
    basis = ReducedBasis(at.pencil, at.solver, _scales(at, pairs), rng)
    basis.widen_sketch(tuning.EIGEN_SKETCH)
    stable, base = DefiniteBasis(basis), -np.inf if lowest.is_definite else value
    if not lowest.is_definite:
        stable = ConstrainedBasis(basis, at, value, multiplier_fields(at))
    elif zero:
        base = max(tuning.CLEAR_OF_ZERO * zero, tuning.OVER_ZERO * float(pairs.values[0]))
        stable = KernelBasis(basis, PencilAtPoint(at.pencil, spare, at.point), base, tuning.CLEAR_OF_ZERO**3 * zero)
    stable.add(pairs.shapes)
    guards = max(FURTHER, len(pairs) - count, int(tuning.GUARDS * count))
    window = Window(count, base if above is None else max(shift.floor, base), guards, value)
    return FirstModes(
        stable, window, base, _constant_negatives(shift, above), _rounding(at, pairs[:count], pairs.values)
    )


def shift_under(values: Array, has_kernel: bool) -> float:
    """Return a shift a little under some eigenvalues and under zero. A large kernel needs more room."""
    room = tuning.UNDER_KERNEL if has_kernel else tuning.UNDER_LOWEST
    return float(min(np.nanmin(values), 0) - room * np.nanmax(abs(values)))


def _scales(at: PencilAtPoint, pairs: Spectrum) -> Array:
    sizes, usual = field_sizes(at, pairs.shapes), field_sizes(at, at.smooth_vector())
    scales = np.maximum(sizes, tuning.RESTING_FIELD * (sizes / usual).max() * usual)
    return scales / scales.max()


def _constant_negatives(shift: Shift, above: float | None) -> int | None:
    """Constraints give the same negative pivots everywhere. In buckling, a count also shows if A has any."""
    return shift.negatives if above is None or (above == shift.floor == 0 and shift.is_definite) else None


def _rounding(at: PencilAtPoint, wanted: Spectrum, values: Array) -> float:
    x = abs(wanted.shapes)
    changes = ROUNDING * total(at.comm, (x * (at.solver.operator.magnitudes @ x.T).T).sum(axis=1))
    return max(float((changes / value_sizes(values, len(x))[: len(x)]).max()), tuning.ROUNDED)
