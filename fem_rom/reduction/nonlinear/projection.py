"""The working model of a nonlinear build: the basis, the cubature on it, and the solutions from which queries start.

The first basis vectors are the Dirichlet values, and are zero elsewhere. All others are zero on the Dirichlet unknowns.
So the first equations fix the first coordinates, and every reduced solution has the right boundary values.
"""

import functools
from dataclasses import replace

import numpy as np

from fem_rom.algebra.nonlinear.jacobians import Jacobian
from fem_rom.algebra.nonlinear.residual import NonlinearDecomposition
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.nonlinear.system import NonlinearSystem
from fem_rom.model.systems.projected import ProjectedSystem
from fem_rom.reduction import tuning
from fem_rom.reduction.nonlinear.growing_cubature import GrowingCubature
from fem_rom.reduction.nonlinear.starts import Starts
from fem_rom.runtime.arrays import Array

_BINDING = 1e6  # the weight of the boundary values' equations in a least-squares projection


class NonlinearProjection:
    """A nonlinear problem, projected on a growing basis. Its methods are collective.

    Args:
        basis: An empty one for the affine part of the problem, with its sketch drawn.
        jacobian: One at a typical solution. It shows how much each flux matters.

    Attributes:
        lifted: The number of basis vectors that hold Dirichlet values.
        version: A count of the changes to the basis and the cubature.
        floor: The norm of coordinates below which Newton's steps are no longer relative to it.
    """

    def __init__(self, problem: NonlinearDecomposition, basis: ReducedBasis, jacobian: Jacobian) -> None:
        self._problem, self.basis, self.floor = problem, basis, tuning.TINY
        self._cubature = GrowingCubature(problem.residual, problem.integrals, basis, jacobian)
        self.version = 0
        self._starts = Starts(problem.system.box)
        for values in problem.system.load.rows.real * problem.residual.fixed:
            self._add(values, tuning.ROUNDED)
        self.lifted = basis.rank

    @property
    def flux_count(self) -> int:
        return self._cubature.flux_count

    def add(self, x: Array, drop: float) -> None:
        """Extend the basis by a solution, unless less than the share `drop` of it is new."""
        inside = x * ~self._problem.residual.fixed
        sizes = self.basis.system.unknowns.field_norms(np.array([x, inside]))
        whole, part = np.linalg.norm(sizes / self.basis.scales, axis=1)
        if part > drop * whole:
            self._add(inside, drop * whole / part)

    def _add(self, vector: Array, drop: float) -> None:
        if len(self.basis.add(vector[None], drop)):
            self._cubature.follow_basis()
            self._has_changed()

    def learn(self, points: Array, y: Array, residuals: Array, errors: Array, least: float) -> None:
        """Improve the cubature from k states with coordinates y, their full-order residuals and the cubature's errors.

        It learns until those errors are foreseen to be below `least`.
        """
        y = np.pad(y, ((0, 0), (0, self.basis.rank - y.shape[1])))
        exact = residuals + self.basis.residuals(*self._problem.system.weights(points), self.basis.vectors(y)).real
        if self._cubature.learn(points, y[:, None], exact, errors, least):
            self._has_changed()

    def note_start(self, point: Array, y: Array, is_snapshot: bool = False) -> None:
        """Offer a solution as a start. The system takes a snapshot at once, and others a few at a time."""
        self._starts.add(point, y, is_needed=is_snapshot)
        if is_snapshot or len(self._starts) > tuning.LEAST_GROWTH * len(self.system.starts):
            self.renew_starts()

    def renew_starts(self) -> None:
        """Have the system take the starts and the floor as they are now."""
        vars(self).pop("system", None)

    def _has_changed(self) -> None:
        self.version += 1
        self.renew_starts()

    @functools.cached_property
    def system(self) -> NonlinearSystem:
        """The reduced system on the whole basis."""
        problem, rank = self._problem, self.basis.rank
        terms, loads = self.basis.projected()
        weights = self._row_weights()
        affine = ProjectedSystem(
            problem.system.theta, terms * weights[:, None], problem.system.load.coefficients, loads * weights
        )
        points, starts = self._starts.points.copy(), self._starts.coordinates(rank)
        return NonlinearSystem(affine, self._cubature.cubatures, points, starts, self.floor)

    def _row_weights(self) -> Array:
        terms = self.basis.projected()[0]
        weights = np.ones(terms.shape[1])
        if self.lifted and not self.basis.is_galerkin:
            weights[: self.lifted] = _BINDING / abs(terms[:, : self.lifted]).max()
        return weights

    def indicators(self, point: Array, y: Array) -> tuple[float, Array]:
        """Return signs of a solution's error that need no work of the full size, and no message.

        The first estimates the norm of the preconditioned residual, from its sketch. The second has a few changes of
        the reduced residual that are like the cubature's error.
        """
        affine, cubatures = self.system.affine, self.system.cubatures
        of_fluxes, noises = self._cubature.indicators([cubature.at(point).fluxes(y)[None] for cubature in cubatures], 1)
        of_affine = self.basis.sketched(affine.theta.at(point)[None], affine.g.at(point)[None], y[None]).real
        return float(np.linalg.norm(of_fluxes - of_affine)), noises[0]

    def tested(self, residuals: Array) -> Array:
        """Return the (P, k) residuals that the reduced system would have with exact integrals, from full-order ones."""
        return self.basis.tested(residuals).real * self._row_weights()

    def restricted(self, directions: Array) -> NonlinearSystem:
        """Return the reduced system on orthonormal combinations of the basis, of which the first are those lifted."""
        self.renew_starts()
        system, tests = self.system, directions if self.basis.is_galerkin else None
        terms, loads = system.affine.terms @ directions.T, system.affine.loads
        terms, loads = (terms, loads) if tests is None else (tests @ terms, loads @ tests.T)
        cubatures = tuple(cubature.restricted(directions, tests) for cubature in system.cubatures)
        affine = replace(system.affine, terms=terms, loads=loads)
        return replace(system, affine=affine, cubatures=cubatures, starts=system.starts @ directions.T)
