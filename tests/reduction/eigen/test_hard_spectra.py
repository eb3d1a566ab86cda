"""Eigenproblems in which an eigenvalue is easily missed or false, against a dense solver."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pencils import COMM, dense_eigenvalues, dense_pencil, functions, held, patched, square, stokes, unseen
from ufl import conditional, dx, exp, grad, inner, lt, sym

from fem_rom import ConvergenceError, EigenProblem, Parameter, Problem, reduce


def require_spectrum(problem, count, above=-np.inf, tol=1e-5, points=None):
    model, points = reduce(problem, tol=tol), unseen(problem, 2) if points is None else points
    for mu in points:
        exact = dense_eigenvalues(problem, mu, above)[: count + 6]
        slack = 1e-3 * (abs(exact[:count]).max() if abs(exact[:count]).max() > 1e-8 else abs(exact).max())
        assert model.eigenvalues(mu) == pytest.approx(exact[:count], rel=tol, abs=tol * slack)
        assert problem.eigenvalues(mu) == pytest.approx(exact[:count], rel=1e-8, abs=1e-7 * slack)
    assert model.check(problem, points).max() <= tol
    return model


# The least stiffness, the least potential and the least mass in any cell, and `above`.
RANDOM = {
    "definite": (0.2, 0, 0.2, None),
    "indefinite mass": (0.2, 0, -1, 0),
    "singular mass": (0.2, 0, 0, None),
    "negative eigenvalues": (0.2, -300, 0.2, None),
    "interior": (0.2, 0, 0.2, 150),
    "higher load factors": (0.2, 0, -1, 400),
}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.soak) for seed in (1, 2))])
@pytest.mark.extended_cases
@pytest.mark.parametrize("kind", [list(RANDOM)[:2], list(RANDOM)[2:4], list(RANDOM)[4:]], ids=" and ".join)
def test_random_pairs(kind, seed):
    V, u, v, _ = functions(msh := square(6), ("P", 1))
    rng, cells = np.random.default_rng(seed), fem.functionspace(msh, ("DG", 0))
    s, t, data = Parameter(msh, "s", 0, 2), Parameter(msh, "t", 0, 2), [fem.Function(cells) for _ in range(5)]
    a = ((data[0] + s * data[1]) * inner(grad(u), grad(v)) + t * data[2] * inner(u, v)) * dx
    for stiffness, potential, mass, above in map(RANDOM.get, kind):
        for function, least in zip(data, (stiffness, 0, potential, mass, 0), strict=True):
            function.x.array[:] = rng.uniform(least, 1, 72)
        for function in data[3:] if mass == 0 else ():
            function.x.array[20:] = 0
        problem = EigenProblem(a, (data[3] + t * data[4]) * inner(u, v) * dx, count=3, above=above, bcs=[held(V)])
        model = require_spectrum(problem, 3, -np.inf if above is None else above)
        A, M, free = dense_pencil(problem, mu := [0.7, 1.1])
        x = model(mu)[:, free]
        assert x.conj() @ M @ x.T == pytest.approx(np.eye(3), abs=1e-9)
        assert x.conj() @ A @ x.T == pytest.approx(np.diag(model.eigenvalues(mu)), abs=1e-7)


@pytest.mark.extended
def test_a_mode_of_another_symmetry_that_falls_only_at_one_end_of_the_box():
    V, u, v, _ = functions(msh := square(6), ("P", 1, (2,)))
    k = Parameter(msh, "k", 0, 100)
    a = (inner(grad(u[0]), grad(v[0])) + (0.5 + k**2) * inner(grad(u[1]), grad(v[1]))) * dx
    require_spectrum(EigenProblem(a, inner(u, v) * dx, count=3, bcs=[held(V)]), 3, points=[[0], [0.3], [1], [50]])


@pytest.mark.extended
@pytest.mark.slow_cases
@pytest.mark.parametrize(("count", "above"), [(5, None), (2, None), (3, 0)])
def test_rigid_motions_are_all_found_or_all_left_out(count, above):
    _, u, v, x = functions(msh := mesh.create_rectangle(COMM, [[0, 0], [2, 1]], [6, 3]), ("P", 1, (2,)))
    stiffness = conditional(lt(x[0], 1), Parameter(msh, "E", 0.1, 10), 1)
    problem = EigenProblem(
        stiffness * inner(sym(grad(u)), sym(grad(v))) * dx, inner(u, v) * dx, count=count, above=above
    )
    model = require_spectrum(problem, count, -np.inf if above is None else 1e-8)
    shapes = model(np.geomspace(0.1, 10, 30)[:, None])[:, :2]
    assert above == 0 or abs(np.diff(shapes, axis=0)).max() < 1e-4


@pytest.mark.extended
def test_a_rigid_rotation_stays_left_out_although_interpolation_moves_its_eigenvalue():
    _, u, v, x = functions(msh := mesh.create_rectangle(COMM, [[0, 0], [1, 0.1]], [12, 2]), ("P", 1, (2,)))
    taper = ufl.as_vector([0, Parameter(msh, "taper", -0.5, 0.8) * x[0] * x[1]])
    a = inner(sym(grad(u)), sym(grad(v))) * dx
    require_spectrum(EigenProblem(a, inner(u, v) * dx, count=2, above=0, displacement=taper), 2, 1e-8, tol=1e-2)


@pytest.mark.soak
def test_a_load_that_only_compresses_in_the_middle_of_the_box():
    V, u, v, x = functions(msh := square(6), ("P", 1))
    m = conditional(lt(x[0], 0.5), 1, Parameter(msh, "load", -1000, 1001)) * inner(u, v) * dx
    require_spectrum(EigenProblem(inner(grad(u), grad(v)) * dx, m, count=3, above=0, bcs=[held(V)]), 3, 0)


@pytest.mark.extended
def test_stokes_modes_with_their_pressures():
    require_spectrum(stokes(), 3, tol=1e-4)


@pytest.mark.extended
def test_a_mass_that_moves_and_does_not_separate():
    V, u, v, x = functions(msh := mesh.create_unit_interval(COMM, 40), ("P", 1))
    mass = 1 + 5 * exp(-40 * (x[0] - Parameter(msh, "place", 0.2, 0.8)) ** 2)
    require_spectrum(EigenProblem(inner(grad(u), grad(v)) * dx, mass * inner(u, v) * dx, count=3, bcs=[held(V)]), 3)


@pytest.mark.soak
@pytest.mark.parametrize("count", [1, 4])
def test_a_space_with_hardly_more_unknowns_than_modes(count):
    V, u, v, x = functions(msh := mesh.create_unit_interval(COMM, 5), ("P", 1))
    a = (1 + Parameter(msh, "k", 0, 3) * x[0]) * inner(grad(u), grad(v)) * dx
    require_spectrum(EigenProblem(a, inner(u, v) * dx, count=count, bcs=[held(V)]), count)


@pytest.mark.soak
def test_buckling_of_a_slender_solid_whose_stresses_magnify_the_preloads_error():
    V, u, v, x = functions(msh := mesh.create_rectangle(COMM, [[0, 0], [1, 0.05]], [20, 1]), ("P", 2, (2,)))
    stiffness, preloaded = conditional(lt(x[0], 0.4), Parameter(msh, "E", 0.3, 3), 1), fem.Function(V)
    force, clamp = ufl.as_vector([-1, Parameter(msh, "shear", -0.05, 0.05)]), [held(V, lambda x: x[0] < 1e-9)]
    a = stiffness * inner(sym(grad(u)), sym(grad(v))) * dx
    static = Problem(a, conditional(lt(0.999, x[0]), 1, 0) * inner(force, v) * ufl.ds, bcs=clamp, u=preloaded)
    m = -stiffness * inner(grad(u) * sym(grad(preloaded)), grad(v)) * dx
    model = reduce(problem := EigenProblem(a, m, count=2, above=0, bcs=clamp, after=[static]), tol=1e-6)
    assert model.check(problem, unseen(problem, 6)).max() <= model.error <= 1e-6


@pytest.mark.soak
def test_a_block_system():
    V, W = (fem.functionspace(msh, ("P", degree)) for msh in [square(5)] for degree in (1, 2))
    (u, w), (v, z) = (f(ufl.MixedFunctionSpace(V, W)) for f in (ufl.TrialFunctions, ufl.TestFunctions))
    springs = Parameter(V.mesh, "springs", 0, 50) * inner(u - w, v - z)
    a, m = (inner(grad(u), grad(v)) + inner(grad(w), grad(z)) + springs) * dx, (inner(u, v) + inner(w, z)) * dx
    model = reduce(problem := EigenProblem(a, m, count=3, bcs=[held(V), held(W)]), tol=1e-5)
    assert model.check(problem, unseen(problem)).max() <= 1e-5
    assert model.eigenvalues([0])[0] == pytest.approx(2 * np.pi**2, rel=0.01)


@pytest.mark.soak
@pytest.mark.parametrize(("options", "limit"), [({"max_rank": 6}, "max_rank"), ({"tol": 1e-15}, "rounding")])
def test_a_tolerance_that_is_not_reached_is_an_error(options, limit):
    with pytest.raises(ConvergenceError, match=f"not reached.*{limit}") as error:
        reduce(problem := patched(), **options)
    assert error.value.best.check(problem, [1, 2]) <= 3 * error.value.best.error
