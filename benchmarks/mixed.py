"""Problems whose parameter mixes with position, and pyMOR's empirical interpolation of them."""

import abc
import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from cases import zero_on_boundary
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from pymor.algorithms.ei import ei_greedy
from pymor.vectorarrays.numpy import NumpyVectorSpace
from timing import timed
from ufl import dx, grad, inner

from fem_rom import Parameter, Problem

_TRAINING = 50  # points for pyMOR's interpolation: about twice the terms that it needs


class Mixed(abc.ABC):
    """Poisson's equation on the unit square, with one parameter p.

    Attributes:
        field, W: The factor that does not separate, as a user of pyMOR would work it out, and its space.
    """

    field: Any
    W: fem.FunctionSpace

    def __init__(self, lower: float, upper: float, n: int = 316) -> None:
        self.msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        self.V = fem.functionspace(self.msh, ("Lagrange", 1))
        self.u, self.v, self.x = ufl.TrialFunction(self.V), ufl.TestFunction(self.V), ufl.SpatialCoordinate(self.msh)
        self.p, self.bcs = Parameter(self.msh, "p", lower, upper), [zero_on_boundary(self.V)]
        self.laplace = inner(grad(self.u), grad(self.v)) * dx

    @abc.abstractmethod
    def problem(self) -> Problem:
        """As a user of fem_rom states it."""

    @abc.abstractmethod
    def term(self, f: fem.Function) -> ufl.Form:
        """The form with a function of W in place of the field."""

    @abc.abstractmethod
    def with_terms(self, pairs: list[Any], p: Parameter) -> Problem:
        """The problem, from (coefficient, term) pairs."""

    def interpolated_by_pymor(self, points: Any, exact: Any, error: float) -> tuple[float, Problem]:
        """The time for the loosest interpolation that leaves half of `error`, and its system. The search is free."""
        compiled, f = fem.Expression(self.field, self.W.element.interpolation_points), fem.Function(self.W)
        form, training = fem.form(self.term(f)), np.linspace(self.p.lower, self.p.upper, _TRAINING)

        def values(p: float) -> Any:
            self.p.value = p
            f.interpolate(compiled)
            return f.x.array.copy()

        def offline(rtol: float) -> tuple[Any, Any]:
            snapshots = NumpyVectorSpace.from_numpy(np.array([values(p) for p in training]).T)
            dofs, basis, _ = ei_greedy(snapshots, error_norm="sup", rtol=rtol, copy=False)
            for vector in basis.to_numpy().T:
                f.x.array[:] = vector
                petsc.assemble_matrix(form).assemble() if form.rank == 2 else petsc.assemble_vector(form)
            return dofs, basis.to_numpy()

        for rtol in error * 10.0 ** np.arange(1.5, -4, -0.5):
            seconds, (dofs, basis) = timed(functools.partial(offline, rtol))
            # The weights are tabulated, so that pyMOR's online phase pays nothing for them.
            needed = np.concatenate([points[:, 0], np.linspace(self.p.lower, self.p.upper, 100)])
            table = np.linalg.solve(basis[dofs], np.array([values(p)[dofs] for p in needed]).T)
            pairs = []
            for weights, vector in zip(table, basis.T, strict=True):
                mode = fem.Function(self.W)
                mode.x.array[:] = vector
                pairs.append((lambda mu, w=weights, p=needed: w[abs(p - mu["p"]).argmin()], self.term(mode)))
            problem = self.with_terms(pairs, Parameter(self.msh, "p", self.p.lower, self.p.upper))
            solved = np.array([problem.solve(mu) for mu in points])
            if (np.linalg.norm(solved - exact, axis=1) <= error / 2 * np.linalg.norm(exact, axis=1)).all():
                break
        return seconds, problem


class Source(Mixed):
    """exp(-100 r²), moving along a line."""

    def __init__(self) -> None:
        super().__init__(0.1, 0.9)
        self.field = ufl.exp(-100 * ((self.x[0] - self.p) ** 2 + (self.x[1] - 0.5) ** 2))
        self.W = fem.functionspace(self.msh, basix.ufl.quadrature_element("triangle", degree=5))  # DOLFINx's choice

    def problem(self) -> Problem:
        return Problem(self.laplace, self.term(self.field), bcs=self.bcs)

    def term(self, f: fem.Function) -> ufl.Form:
        return inner(f, self.v) * dx

    def with_terms(self, pairs: list[Any], p: Parameter) -> Problem:
        return Problem(self.laplace, pairs, bcs=self.bcs, parameters=[p])


class Shape(Mixed):
    """The top bulges, by -0.3 to 0.5 times the height."""

    def __init__(self) -> None:
        super().__init__(-0.3, 0.5)
        self.d = fem.Function(fem.functionspace(self.msh, ("Lagrange", 1, (2,))))
        self.d.interpolate(lambda x: [0 * x[0], x[1] * np.sin(np.pi * x[0])])
        J = ufl.Identity(2) + self.p * grad(self.d)
        self.field, self.W = ufl.det(J) * ufl.inv(J) * ufl.inv(J).T, fem.functionspace(self.msh, ("DG", 0, (2, 2)))

    def problem(self) -> Problem:
        return Problem(self.laplace, inner(1.0, self.v) * dx, bcs=self.bcs, displacement=self.p * self.d)

    def term(self, f: fem.Function) -> ufl.Form:
        return inner(f * grad(self.u), grad(self.v)) * dx

    def with_terms(self, pairs: list[Any], p: Parameter) -> Problem:
        return Problem(pairs, inner(1 + p * self.d[1].dx(1), self.v) * dx, bcs=self.bcs, parameters=[p])


MIXED: dict[str, Callable[[], Mixed]] = {"moving source": Source, "shape": Shape}
