"""The first basis of an eigenproblem: SLEPc's modes at σ, and what they show of the spectrum."""

from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.affine.matrices import ROUNDING
from fem_rom.algebra.eigen.shifts import PencilAtPoint, Shift
from fem_rom.algebra.eigen.solving import FURTHER, field_sizes, solve
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.eigen.dense import Window
from fem_rom.model.systems.eigen.spectrum import Spectrum, value_sizes
from fem_rom.reduction import tuning
from fem_rom.reduction.eigen.full_order import FullOrderPencils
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


def first_modes(pencils: FullOrderPencils, sigma: Array, rng: np.random.Generator) -> FirstModes:
    """Solve the eigenproblem at σ, and start a basis from its modes. Collective."""
    zero, wanted = pencils.rounding_of_zeros(sigma), pencils.pencil.wanted
    shift = (true := pencils.to_solve(sigma)).shift()
    pairs, is_buckling = solve(true, shift, is_counted=False), not true.has_semidefinite_mass
    lowest = shift if wanted.above is None or shift.is_definite else true.under_all()
    zeros = true.negatives(zero) - lowest.negatives if zero and true.negatives(-zero) == lowest.negatives else 0
    has_kernel = lowest.is_definite and zeros > tuning.MOST_RIGID

    value = shift.value if is_buckling else shift_under(np.append(pairs.values, lowest.value), has_kernel)
    (at := pencils.affine(sigma)).factorize(lowest.value if wanted.above is None else value)
    basis = ReducedBasis(at.pencil, at.solver, _scales(at, pairs), rng)
    basis.widen_sketch(tuning.EIGEN_SKETCH)
    stable, base = DefiniteBasis(basis), -np.inf
    if has_kernel:
        base = max(tuning.CLEAR_OF_ZERO * zero, tuning.OVER_ZERO * float(pairs.values[0]))
        stable = KernelBasis(basis, pencils.with_own_solver(sigma), base, tuning.CLEAR_OF_ZERO**3 * zero)
    elif not lowest.is_definite:
        stable, base = ConstrainedBasis(basis, at, value, multiplier_fields(at)), value
    stable.add(pairs.shapes)
    if rigid := zeros * (zeros <= tuning.MOST_RIGID):
        stable.add(_lowest_modes(at, rigid))

    above = base if wanted.above is None else max(shift.floor, base)
    guards = max(FURTHER, len(pairs) - wanted.count, int(tuning.GUARDS * wanted.count))
    window = Window(wanted.count, above, guards, value, rigid)
    return FirstModes(stable, window, base, _constant_negatives(shift, wanted.above), _rounding(at, pairs))


def shift_under(values: Array, has_kernel: bool) -> float:
    """Return a shift a little under some eigenvalues and under zero. A large kernel needs more room."""
    room = tuning.UNDER_KERNEL if has_kernel else tuning.UNDER_LOWEST
    return float(min(np.nanmin(values), 0) - room * np.nanmax(abs(values)))


def _scales(at: PencilAtPoint, pairs: Spectrum) -> Array:
    sizes, usual = field_sizes(at, pairs.shapes), field_sizes(at, at.smooth_vector())
    scales = np.maximum(sizes, tuning.RESTING_FIELD * (sizes / usual).max() * usual)
    return scales / scales.max()


def _lowest_modes(at: PencilAtPoint, count: int) -> Array:
    """Return vectors that roughly span the modes nearest the shift, from two steps of inverse iteration."""
    return at.solver.solve(at.times_mass(np.vstack([at.smooth_vector(seed) for seed in range(count)])))


def _constant_negatives(shift: Shift, above: float | None) -> int | None:
    """Constraints give the same negative pivots everywhere. In buckling, a count also shows if A has any."""
    return shift.negatives if above is None or (above == shift.floor == 0 and shift.is_definite) else None


def _rounding(at: PencilAtPoint, pairs: Spectrum) -> float:
    x = abs(pairs.shapes[: at.pencil.wanted.count])
    changes = ROUNDING * total(at.comm, (x * (at.solver.operator.magnitudes @ x.T).T).sum(axis=1))
    return max(float((changes / value_sizes(pairs.values, len(x))[: len(x)]).max()), tuning.ROUNDED)
