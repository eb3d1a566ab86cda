"""What an EigenProblem accepts, and what it refuses."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
from dolfinx import fem
from pencils import dense_eigenvalues, functions, held, square
from ufl import dx, grad, inner

from fem_rom import Cross, EigenProblem, FemRomError, Parameter, Problem, chebyshev_bicg, reduce


@pytest.fixture(scope="module")
def forms():
    V, u, v, _ = functions(msh := square(4), ("P", 1))
    k = Parameter(msh, "k", 1, 2)
    return V, u, v, k, k * inner(grad(u), grad(v)) * dx, inner(u, v) * dx


def test_a_solve_gives_normalized_shapes_that_vanish_whatever_the_boundary_value(forms):
    V, _, _, k, a, m = forms
    problem = EigenProblem(a, m, count=2, bcs=[bc := held(V, value=7)])
    shapes = problem.solve([1.5])
    assert problem.eigenvalues([1.5]) == pytest.approx(dense_eigenvalues(problem, [1.5])[:2])
    assert not shapes[:, bc.dof_indices()[0]].any() and shapes[0].real.min() >= 0
    k.value = 1.5
    assert (u := problem.solve()).x.array == pytest.approx(shapes[0])
    assert fem.assemble_scalar(fem.form(inner(u, u) * dx)) == pytest.approx(1)
    assert problem.eigenvalues() == pytest.approx(problem.eigenvalues([1.5]))
    assert "m, in 1 term" in str(problem) and "L, in" not in str(problem)


def test_what_cannot_be_stated(forms):
    V, u, v, k, a, m = forms
    constant = fem.Function(V)
    constant.x.array[:] = 1
    for arguments, keywords, cause in [
        ((a + (k - 1.5) * inner(u.dx(0), v) * dx, m), {}, "a is not (symmetric|Hermitian) at k=.*frequency response"),
        ((a, m + inner(u.dx(0), v) * dx), {}, "m is not (symmetric|Hermitian)"),
        ((a, 0), {}, "m is empty"),
        ((a, inner(1, v) * dx), {}, "m must be bilinear"),
        ((a, m), {"count": 0}, "count must be a positive whole number"),
        ((a, m), {"above": np.nan}, "above must be a finite real number"),
        ((a, m), {"solver": "iterative"}, "counts its eigenvalues by factorizations"),
        ((a, m), {"nullspace": [constant]}, "Rigid motions have mass"),
        ((a, m), {"outputs": {"eigenvalue": inner(1, v) * dx}}, "its own output"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            EigenProblem(*arguments, **{"count": 2} | keywords)


def test_what_cannot_be_solved(forms):
    V, _, v, _, a, m = forms
    for keywords, sign, cause in [
        ({"count": 10}, 1, "count is 10, and the problem has only 9 finite"),
        ({"count": 1}, -1, "m is not positive semidefinite.*above=0"),
        ({"count": 1, "above": 0}, -1, "only 0 finite eigenvalue.*over 0.*sign of m"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            reduce(EigenProblem(a, [(sign, m)], bcs=[held(V)], **keywords))
    problem = EigenProblem(a, m, count=1, bcs=[held(V)])
    for call, cause in [
        (lambda: reduce(problem, sampling=Cross(3)), "this is an eigenproblem"),
        (lambda: chebyshev_bicg(problem, "k", at=[1.5]), "this is an eigenproblem"),
        (lambda: Problem(a, inner(problem.u, v) * dx, after=[problem]), "is an eigenproblem"),
        (lambda: problem.A, "no linear system"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            call()
