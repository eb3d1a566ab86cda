"""The wanted eigenpairs of a full-order pencil, by SLEPc's Krylov-Schur method on MUMPS's factors.

The method (Stewart, SIAM J. Matrix Anal. Appl. 23, 2002) finds the largest eigenvalues 1 / (λ - s) of (A - s M)⁻¹ M.
It works in the plain inner product, which asks neither matrix to be definite. A Rayleigh-Ritz step then gives real
eigenvalues and M-orthonormal shapes. A Krylov space may miss copies of a multiple eigenvalue, so the eigenvalues are
counted, and the method is run again beside those it has found until none is missing.
"""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_rom.algebra.affine.matrices import SCALAR, multiply, petsc_matrix, temporary
from fem_rom.algebra.eigen.shifts import PencilAtPoint, Shift
from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.model.systems.eigen.dense import Window, eigenpairs, roomier_shift
from fem_rom.model.systems.eigen.spectrum import CLUSTER, Spectrum, value_sizes
from fem_rom.runtime import stack
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import inner

FURTHER = 3
"""The pairs beyond the wanted ones that are sought at first."""
_LARGEST_CLUSTER = 60  # more eigenvalues than this with no gap are taken for a kernel that was not meant
_INTO_A_GAP = 0.1  # a count reaches at most this share over an eigenvalue, since a wide gap may hide others
_TOLERANCE, _RESTARTS, _ROUNDS = 1e-11, 200, 16


def solve(at: PencilAtPoint, shift: Shift, is_counted: bool = True, further: int = FURTHER) -> Spectrum:
    """Return the wanted pairs, and `further` ones or as many as reach a gap in the spectrum. Collective.

    None is missing up to that gap, if they are counted.
    """
    count, missing = at.pencil.wanted.count, shift.skipped + at.pencil.wanted.count + further
    at.factorize(shift.value)
    scales = field_sizes(at, at.smooth_vector())[at.pencil.unknowns.fields]
    space = np.zeros((0, len(scales)), SCALAR)
    for _ in range(_ROUNDS):
        at.factorize(shift.value)
        space = np.vstack([space, fresh := _krylov_schur(at, scales, space, missing)])
        pairs = _rayleigh_ritz(at, space * scales, shift)
        if at.pencil.wanted.above is None and (lower := roomier_shift(pairs.values, shift.value)) is not None:
            return solve(at, replace(shift, floor=lower, value=lower), is_counted, further)
        if len(pairs) < len(space) - shift.skipped or len(fresh) < missing:  # the spectrum may be at its end
            if (existing := at.negatives(at.far) - shift.negatives) < count:
                raise FemRomError(_too_few(at, existing))
            if existing == len(pairs):
                return pairs
        if len(pairs) < count or not _ends_in_a_gap(pairs.values, count, shift.value):
            if len(pairs) > 2 * count + further + _LARGEST_CLUSTER:
                break
            missing = max(FURTHER, len(space) // 2, count - len(pairs))
            continue
        cut = separator(pairs.values, count)
        found = int(np.searchsorted(pairs.values, cut))
        if not is_counted or not (missing := at.negatives(cut) - shift.negatives - found):
            return pairs[: max(found + 1, count + further)]
        missing = abs(missing) + 1
    raise ConvergenceError(
        f"SLEPc has not found all of the {count} eigenvalues that are wanted{at.place}. If very many coincide, as the "
        "zeros of Maxwell's equations do, pass above=0 to leave them out."
    )


def separator(values: Array, count: int) -> float:
    """Return a value in the widest gap between some ascending eigenvalues, over the cluster of the last wanted one."""
    sizes, last = value_sizes(values, count), values[count - 1]
    gaps = np.diff(values) / sizes[1:] * (values[1:] > last + CLUSTER * sizes[count - 1])
    if not gaps.any():
        return float(values[-1] + CLUSTER * sizes[-1])
    lower, upper = values[gaps.argmax() :][:2]
    return float(lower + min((upper - lower) / 2, _INTO_A_GAP * sizes[gaps.argmax()]))


def field_sizes(at: PencilAtPoint, vectors: Array) -> Array:
    """Return each field's size in some vectors over that of the largest; or 1 for a field that is zero. Collective."""
    sizes = np.linalg.norm(at.pencil.unknowns.field_norms(vectors), axis=0)
    return np.where(sizes > 0, sizes / (sizes.max() or 1), 1)


def _ends_in_a_gap(values: Array, count: int, shift: float) -> bool:
    last = values[count - 1]
    return bool(values[-1] - last > 2 * CLUSTER * max(value_sizes(values, count)[count - 1], (last - shift) / 10))


def _too_few(at: PencilAtPoint, existing: int) -> str:
    count, above = at.pencil.wanted.count, at.pencil.wanted.above
    over, remedy = "" if above is None else f" over {above:g}", "Lower count, or refine the mesh."
    if not existing and above is not None:
        remedy = "In buckling, a load that only stretches has no positive factor: check the sign of m, and the ranges."
    return f"count is {count}, and the problem has only {existing} finite eigenvalue(s){over}{at.place}. {remedy}"


def _rayleigh_ritz(at: PencilAtPoint, space: Array, shift: Shift) -> Spectrum:
    if not len(space):
        return Spectrum(np.zeros(0), space)
    A, M = (inner(at.comm, space, times(space)) for times in (at.times_stiffness, at.times_mass))
    pairs = eigenpairs(A, M, Window(len(space), shift.floor, 0, shift.value))
    pairs = pairs[pairs.values < at.far]
    return Spectrum(pairs.values, pairs.shapes @ space if len(pairs) else space[:0])


class _ShiftInverted:
    """The operator (A - s M)⁻¹ M as PETSc's shell matrix, on vectors whose fields are divided by their `scales`."""

    def __init__(self, at: PencilAtPoint, mass: PETSc.Mat, scales: Array) -> None:
        self._solver, self._mass, self._scales = at.solver, mass, scales

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._solver.solve(multiply(self._mass, self._scales * x.array_r[None]))[0] / self._scales


def _krylov_schur(at: PencilAtPoint, scales: Array, known: Array, count: int) -> Array:
    """Return orthonormal vectors that extend a `known` invariant subspace by about `count` further eigenvalues."""
    stack.require("slepc4py.SLEPc", "EigenProblem needs SLEPc")
    from slepc4py import SLEPc

    comm: Any = at.comm
    if (room := at.pencil.size - len(known)) < 1:
        return known[:0]
    with contextlib.ExitStack() as objects:

        def held(item: Any) -> Any:
            return objects.enter_context(temporary(item))

        def vector(values: Array) -> PETSc.Vec:
            (result := held(mass.createVecRight())).array_w[:] = values
            return result

        mass = held(petsc_matrix(at.mass_rows, comm))
        operator = held(PETSc.Mat().createPython(mass.getSizes(), _ShiftInverted(at, mass, scales), comm))
        eps = held(SLEPc.EPS().create(comm))
        eps.setOperators(operator)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(min(count, room), min(2 * count + 15, room))
        eps.setTolerances(_TOLERANCE, _RESTARTS)
        eps.setInitialSpace([vector(at.smooth_vector(len(known))[0] / scales)])
        if len(known):
            eps.setDeflationSpace(list(map(vector, known)))
        eps.solve()
        found = [held(x).array_r.copy() for x in eps.getInvariantSubspace()] if eps.getConverged() else []
    return np.reshape(found, (len(found), len(scales)))
