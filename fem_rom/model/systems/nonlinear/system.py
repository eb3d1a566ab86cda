"""The reduced system of a steady nonlinear problem: y(mu) solves A(mu) y - b(mu) + N(y; mu) = 0.

A and b are the projected affine part of the residual, and N is a sum of cubatures. With more equations than unknowns
the system is solved in the sense of least squares, by the Gauss-Newton method.

The system keeps its solutions at some points of the box. Queries start from those.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy  # its submodules are slow to import, and load on first use

from fem_rom.errors import ConvergenceError, SingularError
from fem_rom.model.systems.base import Converter, ModelFile, ReducedSystem, expect
from fem_rom.model.systems.nonlinear.continuation import Continuation, straight_path
from fem_rom.model.systems.nonlinear.cubature import Cubature, CubatureAtPoint
from fem_rom.model.systems.nonlinear.newton import Root, newton, norm
from fem_rom.model.systems.projected import ProjectedSystem, combine
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.runtime.arrays import Array

_CONVERGED = 1e-10  # far below any tol, so that differences of solutions show their slopes
_SHAPE, _SMOOTHING = 3.0, 1e-5  # of the interpolant of the starts
_CLOSE = 0.1  # a solution within this share of that interpolant is on its branch


@dataclass(frozen=True, eq=False)
class DenseInverse:
    """The (r, k) inverse or pseudoinverse of a small Jacobian, and the sign of its determinant if it is square."""

    matrix: Array
    sign: float

    @classmethod
    def of(cls, jacobian: Array) -> Self | None:
        """Invert a (k, r) matrix, or return None if it is singular or not finite."""
        rows, rank = jacobian.shape
        q, square = np.linalg.qr(jacobian) if rows > rank else (None, jacobian)
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(square)
        inverse, has_failed = scipy.linalg.lapack.dgetri(factors, pivots)
        if has_failed or not math.isfinite(inverse.sum()):
            return None
        if q is not None:
            return cls(inverse @ q.T, 0)
        return cls(inverse, (-1.0) ** int(np.sum((factors.diagonal() < 0) != (pivots != np.arange(rank)))))

    def __call__(self, residual: Array) -> Array:
        return self.matrix.dot(residual)


class ReducedEquations:
    """The `Equations` matrix @ y - load + Σ cubatures(y) = 0. Below `floor`, changes of y are not relative to y."""

    def __init__(self, matrix: Array, load: Array, cubatures: list[CubatureAtPoint], floor: float) -> None:
        self._matrix, self._load, self.cubatures, self._floor = matrix, load, cubatures, floor

    def residual(self, y: Array) -> Array:
        result = self._matrix.dot(y) - self._load
        for cubature in self.cubatures:
            result += cubature(y)
        return result

    def jacobian(self, y: Array) -> Array:
        return sum((cubature.by_coordinates(y) for cubature in self.cubatures), self._matrix)

    def linearized(self, y: Array) -> DenseInverse | None:
        with np.errstate(all="ignore"):
            return DenseInverse.of(self.jacobian(y))

    def dot(self, first: Array, second: Array) -> float:
        return float(first.dot(second))

    def relative(self, change: Array, y: Array) -> float:
        return norm(self, change) / max(norm(self, y), self._floor)


@dataclass(frozen=True, eq=False)
class NonlinearSystem(ReducedSystem):
    """A small nonlinear system that Newton's method solves at each point. Its coordinates are real.

    Attributes:
        affine: The terms of A and b.
        points, starts: (S, s) points of the box, and the (S, r) coordinates there, from which queries start.
        floor: The norm below which a change of the coordinates is no longer relative to their own size.
    """

    kind, format_version = "nonlinear", 9

    affine: ProjectedSystem
    cubatures: tuple[Cubature, ...]
    points: Array
    starts: Array
    floor: float

    @property
    def rank(self) -> int:
        return self.affine.rank

    @property
    def box(self) -> Box:
        return self.affine.theta.box

    @property
    def matrix_count(self) -> int:  # type: ignore[override]
        return 1 + sum(len(cubature.tests) for cubature in self.cubatures) // self.rank  # which cost as much

    def equations(self, point: Array) -> ReducedEquations:
        affine = self.affine
        matrix, load = combine(affine.theta.at(point)[None], affine.terms)[0], affine.g.at(point).dot(affine.loads)
        return ReducedEquations(matrix.real, load.real, [own.at(point) for own in self.cubatures], self.floor)

    @functools.cached_property
    def _scaled_points(self) -> Array:
        return self.box.to_scale(self.points)

    @functools.cached_property
    def _roots(self) -> dict[int, Root]:
        """The starts that have been used, each with the inverse of its Jacobian."""
        return {}

    def _multiquadrics(self, place: Array) -> Array:
        """Return the radial basis functions of the starts, at one point on the box's scale or at (P, 1, s) points."""
        return np.sqrt(1 + _SHAPE**2 * np.square(self._scaled_points - place).sum(axis=-1))

    @functools.cached_property
    def interpolant(self) -> Array:
        """The weights of those functions that interpolate the starts less the first, and smooth them where they crowd.

        SciPy's class for this takes longer to import than hundreds of queries do.
        """
        matrix = self._multiquadrics(self._scaled_points[:, None]) - _SMOOTHING * np.eye(len(self.starts))
        return np.linalg.solve(matrix, self.starts - self.starts[0])

    def _root(self, start: int) -> Root:
        if start not in self._roots:
            y = self.starts[start]
            self._roots[start] = Root(y, self.equations(self.points[start]).linearized(y))
        return self._roots[start]

    def nearest(self, point: Array) -> int:
        """Return the number of the start that is nearest to a point."""
        return int(np.square(self._scaled_points - self.box.to_scale(point)).sum(axis=1).argmin())

    def followed(self, start: int, point: Array, continuation: Continuation, tol: float) -> Root | None:
        """Follow the start with this number to a point, and solve to `tol` there. Return None if that fails."""
        path = straight_path(self.box, self.points[start], point)
        root, reached = continuation(lambda t: self.equations(path(t)), self._root(start), tol)
        return root if reached == 1 else None

    def _from_interpolant(self, equations: ReducedEquations, point: Array, tol: float) -> Root | None:
        """Return the solution if it is close to the interpolant, and has the sign of the first start's determinant.

        Any other may lie on another branch.
        """
        guess = self.starts[0] + self._multiquadrics(self.box.to_scale(point)).dot(self.interpolant)
        if not ((first := self._root(0).inverse) and (inverse := equations.linearized(guess))):
            return None
        step = -inverse(equations.residual(guess))
        is_close = equations.relative(step, guess) <= _CLOSE
        if not (root := newton(equations, Root(guess + step, inverse), tol) if is_close else None):
            return None
        is_alike = root.inverse is not None and root.inverse.sign == first.sign
        return root if is_alike and equations.relative(root.x - guess, guess) <= _CLOSE else None

    def solved(self, point: Array, continuation: Continuation, tol: float) -> Root | None:
        """Solve at a point: from the interpolant of the starts, or else by following the nearest. None is a failure."""
        if root := self._from_interpolant(self.equations(point), point, tol):
            return root
        # A least-squares solution depends on the Jacobian that is used, and that of another point will not do.
        root = self.followed(self.nearest(point), point, continuation, tol)
        return root and newton(self.equations(point), Root(root.x), tol)

    def at(self, point: Array) -> Array:
        if (root := self.solved(point, Continuation(), _CONVERGED)) is None:
            raise ConvergenceError(
                f"Newton's method fails in the model at {self.box.describe(point)}, even in short steps from its "
                f"solution at {self.box.describe(self.points[self.nearest(point)])}. The problem may have a fold or a "
                "jump between them. Try problem.solve there, and build the model again on a box that avoids it."
            )
        return root.x

    def __call__(self, points: Array) -> Array:
        return np.array([self.at(point) for point in points]).reshape(len(points), self.rank)

    def jacobian(self, point: Array) -> Array:
        """Differentiate by the implicit function theorem.

        For least squares this leaves out the residual times the second derivatives, which is of the model's error.
        """
        y, equations, affine = self.at(point), self.equations(point), self.affine
        if (inverse := equations.linearized(y)) is None:
            raise SingularError(f"The model has no derivative at {self.box.describe(point)}: its Jacobian is singular.")
        slopes = (affine.theta.jacobian(point) @ (affine.terms @ y) - affine.g.jacobian(point) @ affine.loads).real.T
        slopes = sum((cubature.by_parameters(y, len(point)) for cubature in equations.cubatures), slopes)
        if not np.isfinite(slopes).all():
            raise SingularError(f"The model has no derivative at {self.box.describe(point)}: it is not finite.")
        return -inverse(slopes).T

    def searched_coefficients(self) -> Sequence[Coefficients]:
        return *self.affine.searched_coefficients(), *(own.integrand.coefficients for own in self.cubatures)

    def with_coefficients(self, convert: Converter[Coefficients]) -> Self:
        cubatures = tuple(cubature.with_coefficients(convert) for cubature in self.cubatures)
        return replace(self, affine=self.affine.with_coefficients(convert), cubatures=cubatures)

    def header(self, encode: Converter[Any]) -> dict[str, Any]:
        own = {"floor": self.floor, "cubatures": [cubature.header(encode) for cubature in self.cubatures]}
        return self.affine.header(encode) | {self.kind: own}

    def arrays(self, group: str) -> dict[str, Array]:
        arrays = self.affine.arrays(group) | {f"{group}/points": self.points, f"{group}/starts": self.starts}
        for i, cubature in enumerate(self.cubatures):
            arrays |= cubature.arrays(f"{group}/cubatures/{i}")
        return arrays

    @classmethod
    def read(cls, file: ModelFile, ranks: Mapping[str, int]) -> Iterator[Self]:
        own, box = file.header[cls.kind], file.box
        for (group, rank), affine in zip(ranks.items(), ProjectedSystem.read(file, ranks), strict=True):
            cubatures = tuple(
                Cubature.read(file, entry, f"{group}/cubatures/{i}", box, rank, affine.terms.shape[1])
                for i, entry in enumerate(own["cubatures"])
            )
            points = box.points(file.array(f"{group}/points", None, len(box), kinds="f"))
            expect(len(points) and rank and 0 < own["floor"] < math.inf, "its nonlinear system has no start")
            starts = file.array(f"{group}/starts", len(points), rank, kinds="f")
            yield cls(affine, cubatures, points, starts, float(own["floor"]))
