"""Models of eigenproblems whose spectra are known in closed form."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from pencils import COMM, cavity, functions, held, membrane, unseen
from ufl import ds, dx, grad, inner

from fem_rom import EigenProblem, Parameter, Problem, periodic, reduce

pytestmark = pytest.mark.any_ranks
IS_COMPLEX = np.dtype(default_scalar_type).kind == "c"
I, J = np.mgrid[1:6, 1:6].reshape(2, -1)  # noqa: E741


def test_a_membrane_whose_modes_cross_and_coincide():
    model = reduce(problem := membrane(), tol=1e-5)
    points = np.vstack([[1, 2], unseen(problem, 1)])
    for tension, density in points:
        exact = np.sort(np.pi**2 * (I**2 + tension * J**2) / density)[:4]
        assert model.eigenvalues([tension, density]) == pytest.approx(exact, rel=8e-3)
    assert model.check(problem, points).max() <= model.error <= 1e-5


@pytest.mark.slow_cases
@pytest.mark.parametrize("above", [pytest.param(0, marks=pytest.mark.sample), 0.1, 1e-9, 2.5])
def test_maxwells_modes_in_a_rectangle_without_the_gradients(above):
    model = reduce(problem := cavity(above=above), tol=1e-4)
    exact = np.array([1, 4, 4, 5, 8, 9])
    assert model.eigenvalues([1]) == pytest.approx(exact[exact > above][:4], rel=1e-3)
    assert model.check(problem, unseen(problem, 1)).max() <= 1e-4


def beam():
    """The Euler-Bernoulli beam of unit length, as Timoshenko's with little shear. It is clamped on the left."""
    msh, element = mesh.create_unit_interval(COMM, 12), basix.ufl.element("P", "interval", 4)
    W = fem.functionspace(msh, basix.ufl.mixed_element([element, element]))
    (w, turn), (v, test_turn) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    bending = inner(turn.dx(0), test_turn.dx(0)) + 1e6 * inner(w.dx(0) - turn, v.dx(0) - test_turn)
    return msh, w, v, bending, [held(W, lambda x: x[0] < 1e-9, field) for field in (0, 1)]


@pytest.mark.extended
def test_a_cantilever_whose_length_changes_and_whose_rotation_has_no_mass():
    msh, w, v, bending, bcs = beam()
    stretch = (Parameter(msh, "length", 0.5, 2) - 1) * ufl.SpatialCoordinate(msh)
    model = reduce(EigenProblem(bending * dx, inner(w, v) * dx, count=3, bcs=bcs, displacement=stretch), tol=1e-4)
    for length in (0.5, 1.3, 2):
        exact = (np.array([1.87510407, 4.69409113, 7.85475744]) / length) ** 2 / (2 * np.pi)
        assert model.frequencies([length]) == pytest.approx(exact, rel=3e-4)


@pytest.mark.sample
def test_eulers_column_under_the_stress_of_an_earlier_solve():
    msh, w, v, bending, bcs = beam()
    V, u, test, _ = functions(msh, ("P", 1))
    stiffness, force, shortening = Parameter(msh, "stiffness", 1, 3), Parameter(msh, "force", 0.5, 2), fem.Function(V)
    clamp = [held(V, lambda x: x[0] < 1e-9)]
    preload = Problem(stiffness * inner(grad(u), grad(test)) * dx, -inner(force, test) * ds, bcs=clamp, u=shortening)
    geometric = -stiffness * shortening.dx(0) * inner(w.dx(0), v.dx(0)) * dx
    problem = EigenProblem(stiffness * bending * dx, geometric, count=2, above=0, bcs=bcs, after=[preload])
    model = reduce(problem, tol=1e-4)
    for mu in [(1, 2), (2.3, 0.7)]:
        exact = np.array([1, 9]) * np.pi**2 / 4 * mu[0] / mu[1]
        assert model.eigenvalues(mu) == pytest.approx(exact, rel=1e-4)
        assert problem.eigenvalues(mu) == pytest.approx(exact, rel=1e-4)
    assert model.check(problem, [2.3, 0.7]) <= 1e-4


@pytest.mark.skipif(not IS_COMPLEX, reason="needs the complex build")
def test_bloch_waves_of_a_uniform_ring_which_are_hermitian():
    V, u, v, _ = functions(msh := mesh.create_unit_interval(COMM, 16), ("P", 3))
    k = Parameter(msh, "k", 0, np.pi)
    ends = periodic(V, lambda x: np.isclose(x[0], 1), lambda x: x - [[1], [0], [0]])
    a = inner(u.dx(0) + 1j * k * u, v.dx(0) + 1j * k * v) * dx
    model = reduce(problem := EigenProblem(a, inner(u, v) * dx, count=3, bcs=[ends]), tol=1e-5)
    for wave in (0, 1.2, np.pi):
        exact = np.sort((wave + 2 * np.pi * np.arange(-2, 3)) ** 2)[:3]
        assert model.eigenvalues([wave]) == pytest.approx(exact, rel=1e-5, abs=1e-8)
    assert model.eigenvalue_gradient([1.2])[0] == pytest.approx(2 * (1.2 + np.array([0, -2, 2]) * np.pi), rel=1e-4)
    differences = (model([1.2 + 1e-5]) - model([1.2 - 1e-5])) / 2e-5
    assert model.gradient([1.2])[0] == pytest.approx(differences, abs=1e-6)
    assert model.check(problem, [[0], [2.0]]).max() <= 1e-5
