"""Each integral keeps its own quadrature rule, whatever other rules its form has."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import ufl
from dolfinx import fem
from pdes import COMM, distance, owned, plain_solve, scalar_space
from ufl import dx, grad, inner

from fem_rom import Parameter, Problem, reduce

pytestmark = pytest.mark.any_ranks


def test_a_lumped_mass_beside_a_consistent_one():
    V, u, v, x = scalar_space(4)
    k = Parameter(V.mesh, "k", 1, 9)
    a = inner(grad(u), grad(v)) * dx + inner(u, v) * dx(degree=1)
    problem = Problem(a + k * inner(u, v) * dx(scheme="vertex", degree=1), inner(x[1], v) * dx)
    exact = plain_solve(problem, [4])
    assert distance(reduce(problem)([4]), exact) < 1e-6
    with problem.at([4]):
        assert distance(owned(problem.solve()), exact) < 1e-10


def test_a_function_under_a_rule_of_one_point_and_under_another():
    V, u, v, _ = scalar_space(4)
    k, f, uh = Parameter(V.mesh, "k", 1, 9), fem.Function(V, name="density"), fem.Function(V)
    f.interpolate(lambda x: 1 + 5 * x[0] ** 2)
    rules = [dx(degree=1), dx(degree=3)]
    loads, squares = [inner(f, v) * rule for rule in rules], [ufl.inner(uh, uh) * rule for rule in rules]
    a = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx
    with pytest.warns(UserWarning, match="In L, a quadrature rule with one point and another rule both hold density"):
        problem = Problem(a, sum(loads), u=uh, outputs={"squares": sum(squares)})
    model, exact = reduce(problem, tol=1e-8), sum(plain_solve(problem, [4], L=load) for load in loads)
    assert distance(model([4]), exact) < 1e-8
    problem.function(exact)
    expected = COMM.allreduce(sum(fem.assemble_scalar(fem.form(square)) for square in squares))
    assert np.isclose(model.output("squares", [4]), expected, rtol=1e-7)
