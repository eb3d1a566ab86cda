"""The cubature of a residual on a growing basis: the basis's values on the pools, and the weights of the sample."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from fem_rom.algebra.nonlinear.jacobians import Jacobian
from fem_rom.algebra.nonlinear.residual import PooledIntegral, Residual
from fem_rom.algebra.solvers.operator import MEASURED
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.nonlinear.cubature import Cubature
from fem_rom.reduction import tuning
from fem_rom.reduction.nonlinear.hyperreduction import Hyperreduction, SampleFit, side_by_side
from fem_rom.runtime.arrays import Array, in_rows
from fem_rom.runtime.growing import GrowingRows
from fem_rom.runtime.parallel import inner, joined, total


class GrowingCubature:
    """The hyperreduction of a residual's nonlinear integrals, for the test functions of a basis. All is collective.

    Args:
        basis: One whose sketch has been drawn. The cubature takes in its vectors at each call of `follow_basis`.
        jacobian: One at a typical solution. It shows how much each flux matters.
    """

    def __init__(
        self,
        residual: Residual,
        integrals: Sequence[PooledIntegral],
        basis: ReducedBasis,
        jacobian: Jacobian,
        oversampling: float = tuning.OVERSAMPLING,
    ) -> None:
        self._residual, self._integrals, self._basis, self._comm = residual, integrals, basis, basis.comm
        self._fit = Hyperreduction(
            integrals, self._flux_scales(jacobian), residual.unknowns.local_size, self._comm, oversampling
        )
        self._operands = [GrowingRows(len(own.weights) * own.integrand.operand_count) for own in integrals]
        self._tests = [GrowingRows(len(own.weights) * len(own.integrand.fluxes)) for own in integrals]
        self._tested = np.zeros((0, 0))  # the exact integrals of the learnt fluxes, for the test functions in order
        # The tables hold the sketch's test functions, then the further ones of least squares, and then the main ones.
        self._rank, self._extra = 0, len(extra := basis.extra_tests().real)
        self._directions: Array | None = None
        self._add_tests(basis.sketch_tests().real, are_equations=False)
        self._add_tests(extra)

    def _flux_scales(self, jacobian: Jacobian) -> list[Array]:
        """Return the response of the solution to each flux: the norm of its test function in a random adjoint."""
        units = 1 if self._basis.entry_scales is None else self._basis.entry_scales
        adjoints = jacobian.solver.solve(self._basis.random(2) / units, MEASURED, transpose=True).real
        scales = []
        for own in self._integrals:
            tests = own.tabulate(self._as_tests(adjoints), None)[1]
            scales.append(np.sqrt(total(self._comm, abs(own.weights) @ np.square(tests).sum(axis=0))))
        return [np.where(scale > 0, scale, 1) for scale in scales]

    def _as_tests(self, vectors: Array) -> Array:
        """Return the functions with which vectors test the form: zero on the Dirichlet unknowns, and tied."""
        vectors, ties = vectors * ~self._residual.fixed, self._residual.ties
        return np.reshape([ties.filled(x).real for x in vectors], vectors.shape) if ties else vectors

    @property
    def flux_count(self) -> int:
        return len(self._fit)

    def follow_basis(self, directions: Array | None = None) -> None:
        """Tabulate the vectors that the basis has gained since the last call.

        With orthonormal (r', r) `directions` of a Galerkin basis, the cubature is for those alone.
        """
        basis, old = self._basis, self._rank
        fresh, self._rank = basis.vectors(np.eye(basis.rank)[old:]).real, basis.rank
        tables = [own.tabulate(fresh, None) for own in self._integrals]
        for (operands, _), table in zip(tables, self._operands, strict=True):
            table.append(operands.reshape(len(fresh), table.rows.shape[1]))
        on_boundary = total(self._comm, np.count_nonzero(fresh * self._residual.fixed))
        are_own_tests = basis.is_galerkin and not on_boundary and not self._residual.ties
        self._add_tests(basis.main_tests(old).real, [tests for _, tests in tables] if are_own_tests else None)
        self._directions = directions

    def _add_tests(self, vectors: Array, tests: list[Array] | None = None, are_equations: bool = True) -> None:
        """Add test functions, with their values on each pool if those are known."""
        tests = tests or [own.tabulate(self._as_tests(vectors), None)[1] for own in self._integrals]
        for values, table in zip(tests, self._tests, strict=True):
            table.append(values.reshape(len(values), table.rows.shape[1]))
        self._fit.add_tests(tests if are_equations else [])
        self._tested = np.hstack([self._tested, inner(self._comm, self._fit.exact.rows, vectors)])
        vars(self).pop("_sampled", None)

    def learn(self, points: Array, y: Array, exact: Array, errors: Array, least: float) -> bool:
        """Learn from k states until their (k,) `errors` are foreseen to be below `least`. Return whether any was new.

        Args:
            y: (k, 1 + m, r), the coordinates of each solution, and then those of a time loop's m states.
            exact: (k, n), their nonlinear integrals.
        """
        operands, known = [], self.flux_count
        for own, table in zip(self._integrals, self._operands, strict=True):
            shape = len(y), len(own.weights), own.integrand.operand_count
            operands.append((y[:, 0] @ table.rows).reshape(shape))
            for j, state in enumerate(own.integrand.recalled, own.integrand.own_count):
                operands[-1][..., j] = y[:, 1 + state] @ np.ascontiguousarray(table.rows[:, j :: shape[2]])
        fluxes = np.array([self._fit.fluxes(point, [z[i] for z in operands]) for i, point in enumerate(points)])
        if not self._fit.learn(fluxes, exact * ~self._residual.fixed, errors, least):
            return False
        fresh = self._fit.exact.rows[known:]
        sketched, tested = inner(self._comm, fresh, self._basis.sketch_tests().real), self._basis.tested(fresh).real
        self._tested = np.vstack([self._tested, np.hstack([sketched, np.roll(tested, self._extra, axis=1)])])
        vars(self).pop("_sampled", None)
        return True

    @functools.cached_property
    def _sampled(self) -> tuple[SampleFit, tuple[Cubature, ...], Array]:
        """The fit on the present sample; the cubatures; and all their weights, with the sketch's first."""
        integrals, fit, comm, width = self._integrals, self._fit.fit(), self._comm, self._basis.sketch_width
        operands: list[Array] = []
        tests: list[Array] = []
        for own, chosen, *tables in zip(integrals, fit.sample, self._operands, self._tests, strict=True):
            widths = own.integrand.operand_count, len(own.integrand.fluxes)
            for sampled, table, count in zip((operands, tests), tables, widths, strict=True):
                sampled.append(table.rows.reshape(len(table.rows), len(own.weights), count)[:, chosen])
        tested = self._tested
        if (directions := self._directions) is not None:
            of_tests = scipy.linalg.block_diag(np.eye(width), directions)
            operands, tested = [np.tensordot(directions, own, 1) for own in operands], tested @ of_tests.T
            tests = [np.tensordot(of_tests, own, 1) for own in tests]
        order = [*range(width), *np.roll(np.arange(width, tested.shape[1]), -self._extra)]
        weights = [table[..., order] for table in fit.weights(tests, tested)]
        cubatures = tuple(
            Cubature(
                own.integrand,
                joined(comm, own.data[:, chosen], axis=1),
                joined(comm, z.transpose(1, 2, 0)),
                table[..., width:].copy(),
            )
            for own, chosen, z, table in zip(integrals, fit.sample, operands, weights, strict=True)
        )
        return fit, cubatures, np.vstack([np.zeros((0, len(order))), *map(in_rows, weights)])

    @property
    def cubatures(self) -> tuple[Cubature, ...]:
        """The cubature of each integral, as it is now."""
        return self._sampled[1]

    def indicators(self, fluxes: Sequence[Array], count: int) -> tuple[Array, Array]:
        """Return signs of the errors of `count` states, from their (count, N, F) fluxes in each cubature.

        The first is the nonlinear integrals' part in the sketch of the preconditioned residual, (count, width). The
        second has a few changes of each reduced residual that are like the cubature's error, (count, few, k). Neither
        needs work of the full size, nor a message.
        """
        (fit, _, weights), width, rows = self._sampled, self._basis.sketch_width, side_by_side(fluxes, count)
        noises = fit.noises(rows)
        of_cubature = (in_rows(noises) @ weights[:, width:]).reshape(*noises.shape[:2], weights.shape[1] - width)
        return rows @ weights[:, :width] / width**0.5, of_cubature
