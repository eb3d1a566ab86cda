"""Full-order solves of a nonlinear problem: Newton's method, and continuation where that needs help."""

import numpy as np

from fem_rom.algebra.nonlinear.jacobians import Jacobian, Jacobians
from fem_rom.algebra.nonlinear.residual import Residual
from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.model.systems.nonlinear.continuation import Continuation, straight_path
from fem_rom.model.systems.nonlinear.newton import Root, newton, norm
from fem_rom.runtime.arrays import Array, positive
from fem_rom.runtime.parallel import inner, norms, total

CONVERGED = 1e-12
"""The relative error to which a user's solve is taken, if rounding allows."""
CAREFUL = Continuation(is_continuous=True)
"""The continuation between two points of the box, on which no jump may be missed."""
_LOADING = Continuation(first=0.25, shortest=1e-4, may_jump=True)
_HURRIED = Continuation(shortest=0.05)
_HOMOTOPY = Continuation(first=0.25, shortest=1e-2)
_VANISHING = 1e3  # a field within this factor of its rounding error is zero
_UNBALANCED = 1e-5  # the share of a load that may be left over in the null space, as by quadrature


class FullOrderEquations:
    """The `Equations` of the full-order model at one point, less any `shift` of the residual. All is collective."""

    def __init__(self, solver: "NewtonSolver", point: Array, shift: Array | float = 0.0) -> None:
        self._solver, self._problem, self._point, self._shift = solver, solver.residual, point, shift
        self._values = self._problem.boundary_values(point)

    def residual(self, x: Array) -> Array:
        """Return the residual, whose Dirichlet rows hold x less its value."""
        problem = self._problem
        assembled = problem(self._point, x)
        assembled = problem.ties.tested(assembled).real if problem.ties else assembled
        return np.where(problem.fixed, x - self._values, assembled) - self._shift

    def with_boundary_values(self, x: Array) -> Array:
        """Return x with the Dirichlet values in it, and any tied unknowns filled from those."""
        x, ties = np.where(self._problem.fixed, self._values, x), self._problem.ties
        return ties.filled(x).real if ties else x

    def linearized(self, x: Array) -> Jacobian | None:
        if jacobian := self._solver.jacobians.at(self._point, x):
            self._solver.note_vanishing_fields(jacobian)
        return jacobian

    def dot(self, first: Array, second: Array) -> float:
        return float(total(self._problem.unknowns.comm, first @ second))

    def relative(self, change: Array, x: Array) -> float:
        """Return the size of a change, in the field where it is largest against the field's own size."""
        changes, *sizes = self._problem.unknowns.field_norms(np.array([change, x, x + change]))
        return float((changes / positive(np.max([*sizes, self._solver.floors, self._solver.vanishing], axis=0))).max())


class NewtonSolver:
    """The solver of one nonlinear problem. Its methods are collective.

    Attributes:
        floors: For each field, the norm below which a step is no longer relative to the field's own size.
        vanishing: For each field that is zero but for rounding, the size of the terms that cancel in it; otherwise 0.
    """

    def __init__(self, residual: Residual, jacobians: Jacobians) -> None:
        self.residual, self.jacobians, self._box = residual, jacobians, residual.box
        self.floors, self.vanishing = np.zeros((2, residual.unknowns.field_count))

    def equations(self, point: Array) -> FullOrderEquations:
        return FullOrderEquations(self, point)

    def rounding(self, jacobian: Jacobian, x: Array) -> Array:
        """Return, for each field, about the norm of the error that rounding causes in a solution like x."""
        residual = jacobian.solver.rounding(x)[0].real * ~self.residual.fixed
        return self.residual.unknowns.field_norms(jacobian(residual)[None])[0]

    def note_vanishing_fields(self, jacobian: Jacobian) -> None:
        if len(self.vanishing) > 1:
            noise, sizes = self.rounding(jacobian, jacobian.x), self.residual.unknowns.field_norms(jacobian.x[None])[0]
            self.vanishing = np.where(sizes < _VANISHING * noise, noise / np.finfo(float).eps, 0)

    def solution(self, point: Array, tol: float = CONVERGED) -> Root:
        """Solve at a point: from the first guess, or failing that by continuation from another point of the box."""
        if root := self.from_first_guess(point, tol):
            self._require_balanced_load(point, root.x)
            return root
        for other in (self._box.lower, self._box.centre, self._box.upper):
            if not np.array_equal(other, point) and (root := self.from_first_guess(other, tol)):
                self.floors = np.maximum(self.floors, 1e-3 * self.residual.unknowns.field_norms(root.x[None])[0])
                return self.followed(other, root, point, tol)
        raise self.failure(point)

    def failure(self, point: Array) -> FemRomError:
        """Make the error for a problem that could not be solved anywhere."""
        cause, equations = self.jacobians.failure, self.equations(point)
        if not np.isfinite(norm(equations, equations.residual(self.residual.first_guess))):
            cause = FemRomError("At the first guess, F holds NaN or an infinity.")
        remedy = "Give u a better first guess" + (", or name the load as ramp." if self.residual.ramp is None else ".")
        return ConvergenceError(
            f"Newton's method does not converge at {self._box.describe(point)}, and continuation does not help. The "
            f"problem may have no solution. {remedy} {cause or ''}".rstrip()
        )

    def from_first_guess(self, point: Array, tol: float) -> Root | None:
        """Solve from the value that `u` held, with the ramp raised from zero if there is one."""
        problem, x = self.residual, self.residual.first_guess
        x = problem.ties.filled(x).real if problem.ties else x
        start = Root(problem.null.removed(x[None])[0].real if problem.null else x)
        self._require_balanced_load(point, start.x)
        if problem.ramp is not None and point[problem.ramp]:
            unloaded = np.where(np.arange(len(point)) == problem.ramp, 0, point)
            first_root = self._unloaded(unloaded, start)
            root, reached = _LOADING(lambda t: self.equations(unloaded + t * (point - unloaded)), first_root, tol)
            if reached == 1:
                return root
        if (found := newton(self.equations(point), start, tol)) or problem.ramp is not None:
            return found
        # Newton's homotopy: the first guess solves F(x) = (1 - t) F(first guess) at t = 0.
        first = self.equations(point).residual(start.x)
        root, reached = _HOMOTOPY(lambda t: FullOrderEquations(self, point, (1 - t) * first), start, tol)
        return root if reached == 1 else None

    def _unloaded(self, point: Array, start: Root) -> Root:
        """Solve with the ramp at zero. Where that makes no sense, as for a membrane with no tension, return `start`."""
        try:
            return newton(self.equations(point), start, _LOADING.shortest) or start
        except FemRomError:  # a coefficient has no value there
            return start

    def _require_balanced_load(self, point: Array, x: Array) -> None:
        """Raise if the residual has a part in the null space, where no step can change it."""
        problem = self.residual
        if not (null := problem.null):
            return
        x = np.where(problem.fixed, problem.boundary_values(point), x)
        assembled, rows = problem(point, x), next(problem.jacobians(point, x))
        # The terms of the residual may cancel, as the divergence of a first guess does.
        terms = abs(assembled) + _UNBALANCED * abs(rows).sum(axis=1) * norms(null.comm, x) / problem.unknowns.size**0.5
        left_over = abs(inner(null.comm, null.vectors, assembled[None])[:, 0])
        if (share := (left_over / positive(total(null.comm, abs(null.vectors) @ terms))).max()) > _UNBALANCED:
            raise FemRomError(
                f"The load is not compatible with the null space at {self._box.describe(point)}: {share:.1e} of it is "
                "left over, so there is no solution. Sources and boundary fluxes, or forces and moments, must balance."
            )

    def followed(self, origin: Array, root: Root, point: Array, tol: float, may_hurry: bool = False) -> Root:
        """Follow the solution at one point of the box to another, or raise an error that says where it ends.

        With `may_hurry`, long steps are tried first, which may pass over a jump.
        """
        path, describe = straight_path(self._box, origin, point), self._box.describe
        for continuation in (_HURRIED, CAREFUL) if may_hurry else (CAREFUL,):
            found, reached = continuation(lambda t: self.equations(path(t)), root, tol)
            if reached == 1:
                return found
        raise ConvergenceError(
            f"Newton's method does not converge at {describe(point)}. Continuation from the solution at "
            f"{describe(origin)} ends at {describe(path(reached))}, which is likely a fold: beyond it that solution "
            "does not exist, or it jumps to another branch. Narrow the box to one side of that point."
        )
