"""The branch of a conditional that is not taken does not matter, even if it has no value there."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from loops import constant, on_left
from pdes import IS_COMPLEX, distance, plain_solve, scalar_space
from ufl import And, conditional, dx, eq, exp, grad, gt, inner, ln, lt, sqrt

from fem_rom import Parameter, Problem, load, reduce

pytestmark = pytest.mark.any_ranks


def test_a_hoop_strain_on_the_axis_of_two_materials(shared_path):
    V, u, v, (r, z) = scalar_space(4)
    k, uh = Parameter(V.mesh, "k", 1, 9), fem.Function(V)
    slope, layers = uh.dx(0), conditional(lt(z, 0.5), 1, 3)
    strains = {
        "less": conditional(lt(r, 1e-10), slope, uh / r),
        "equal": conditional(eq(r, 0), slope, uh / r),
        "greater": conditional(gt(r, 0), uh / r, slope),
        "in the divisor": conditional(lt(r, 1e-10), slope, uh) / conditional(lt(r, 1e-10), 1, r),
        "with a Parameter": conditional(And(lt(r, 1e-12 * k), lt(z, 2)), slope, uh / r),
    }
    derived = {name: layers * strain for name, strain in strains.items()} | {"slope": layers * slope}
    a, bcs = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx, [fem.dirichletbc(default_scalar_type(0), on_left(V), V)]
    problem = Problem(a, inner(1, v) * dx, bcs=bcs, u=uh, derived=derived)
    reduce(problem).save(shared_path / "model.h5")
    model, on_axis = load(shared_path / "model.h5", problem), [[0, 0.1], [0, 0.44], [0, 0.9]]
    for name in strains:
        assert np.allclose(model.probe(on_axis, [4], name), model.probe(on_axis, [4], "slope"), rtol=1e-12)
        assert model.maximum(name, [4]) == pytest.approx(model.maximum("slope", [4]), rel=1e-12)


GUARDED = {
    "a root outside the box": lambda k, x, zero: (gt(k, 50), sqrt(x - 0.5)),
    "a constant that is zero": lambda k, x, zero: (gt(zero, 0), exp(k * x / zero) + ln(zero)),
    "a region that is empty": lambda k, x, zero: (gt(x, 2), k / zero + k * sqrt(zero - 1)),
    "a root in half the box": lambda k, x, zero: (gt(k, 5), sqrt(sqrt(k - 5) * (1 + x))),
    "a logarithm in half the mesh": lambda k, x, zero: (gt(x, 0.5), exp(k / 9 * ln(x - 0.49))),
}


@pytest.mark.extended_cases
@pytest.mark.skipif(IS_COMPLEX, reason="complex roots and logarithms have values everywhere")
@pytest.mark.parametrize("name", GUARDED)
def test_a_branch_without_a_value_in_a_form(name):
    V, u, v, x = scalar_space(4)
    k = Parameter(V.mesh, "k", 1, 9)
    coefficient = conditional(*GUARDED[name](k, x[0], constant(V.mesh, 0)), 1 + x[1])
    problem = Problem((inner(grad(u), grad(v)) + (k + coefficient) * inner(u, v)) * ufl.dx(degree=2), x[0] * v * dx)
    model = reduce(problem)
    assert all(distance(model([mu]), plain_solve(problem, [mu])) < 1e-6 for mu in (1.0, 7.0))
    assert np.isfinite(model.gradient([2])).all()
