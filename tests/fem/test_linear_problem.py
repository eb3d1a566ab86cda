"""What scripts do with a LinearProblem besides solving it, against the same script in plain DOLFINx."""

import gc

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem import petsc
from pdes import COMM, MUMPS, distance, owned, scalar_space, zero_on_boundary
from petsc4py import PETSc
from ufl import dx, grad, inner

from fem_rom import FemRomError, Grid, Parameter, Problem, System, TransientProblem, chebyshev_bicg, reduce

pytestmark = pytest.mark.any_ranks
OPTIONS = {"petsc_options_prefix": "script_", "petsc_options": MUMPS}


def heat(n=4):
    V, u, v, _ = scalar_space(n)
    k, f = Parameter(V.mesh, "k", 10, 90), fem.Function(V)
    f.interpolate(lambda x: 1 + x[0])
    bc = fem.dirichletbc(default_scalar_type(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    return k * inner(grad(u), grad(v)) * dx, inner(f, v) * dx, bc, k, f


def assert_same_objects(ours, plain):
    assert ours.A.getSizes() == plain.A.getSizes() and ours.A.getType() == plain.A.getType()
    for vector, expected in (ours.b, plain.b), (ours.x, plain.x):
        assert distance(vector.array_r, expected.array_r) < 1e-12
        assert vector.norm() == pytest.approx(expected.norm())
    probe, image, expected = plain.x.duplicate(), ours.b.duplicate(), plain.b.duplicate()
    probe.setRandom()
    for matrix, other in (ours.A, plain.A), (ours.P_mat, plain.P_mat):
        assert (matrix is None) == (other is None)
        if matrix is not None:
            matrix.mult(probe, image)
            other.mult(probe, expected)
            assert distance(image.array_r, expected.array_r) < 1e-13


def test_the_objects_are_those_of_the_last_solve(shared_path):
    a, L, bc, k, f = heat()
    ours, plain = Problem(a, L, bcs=[bc], **OPTIONS), petsc.LinearProblem(a, L, bcs=[bc], **OPTIONS)
    ours.solve(), plain.solve()
    f.x.array[:], k.value = 7, 20  # the objects are first made after this
    solver, A, x = ours.solver, ours.A, ours.x
    for _ in range(2):
        assert_same_objects(ours, plain)
        assert A.norm() == pytest.approx(plain.A.norm())
        assert solver.getConvergedReason() == plain.solver.getConvergedReason()
        assert solver.getIterationNumber() == 1 and solver.getResidualNorm() < 1e-12 * ours.b.norm()
        again = x.duplicate()
        solver.solve(ours.b, again)
        assert distance(again.array_r, plain.x.array_r) < 1e-12
        ours.solve(), plain.solve()
    with x.localForm() as local:
        assert local.array_r == pytest.approx(plain.u.x.array)
    viewer = PETSc.Viewer().createASCII(str(shared_path / "view.txt"), comm=COMM)
    solver.view(viewer)
    viewer.destroy()
    COMM.barrier()
    assert "preonly" in (shared_path / "view.txt").read_text()


@pytest.mark.parametrize("kind", ["nest", "mpi"])
def test_blocks_and_a_preconditioner(kind):
    a, L, bc, k, f = heat()
    V = f.function_space
    W = V.clone()
    u, w, z = ufl.TrialFunction(V), ufl.TrialFunction(W), ufl.TestFunction(W)
    rows, loads = [[a, None], [inner(u, z) * dx, inner(w, z) * dx]], [L, inner(f, z) * dx]
    keywords = {"bcs": [bc], "kind": kind, "P": rows, **OPTIONS}
    ours, plain = Problem(rows, loads, **keywords), petsc.LinearProblem(rows, loads, **keywords)
    if kind == "nest":
        ours.P_mat.getNestSubMatrix(0, 0).setOption(PETSc.Mat.Option.SPD, True)
    for k.value in (20, 70):
        ours.solve(), plain.solve()
        assert_same_objects(ours, plain)
        assert ours.solver.getConvergedReason() > 0 and ours.solver.getResidualNorm() < 1e-11
    copies = [fem.Function(V), fem.Function(W)]
    petsc.assign(ours.x, copies)
    assert copies[1].x.array == pytest.approx(plain.u[1].x.array)


def test_an_iteration_is_reported():
    a, L, bc, *_ = heat(12)
    problem = Problem(a, L, bcs=[bc], solver="iterative", petsc_options={"pc_type": "jacobi"})
    solver = problem.solver
    assert solver.getConvergedReason() == 0 and problem.x.norm() == 0
    problem.solve()
    assert (solver.getType(), solver.getPC().getType()) == ("cg", "jacobi")
    assert solver.getConvergedReason() > 0 and solver.getIterationNumber() > 12
    residual = problem.b.duplicate()
    problem.A.mult(problem.x, residual)
    # The residual is near rounding, so the order of the sums shows in it.
    assert solver.getResidualNorm() == pytest.approx((residual - problem.b).norm(), rel=0.1, abs=0)


def test_settings_before_a_solve_are_followed_or_named():
    a, L, _, _, f = heat()
    f.interpolate(lambda x: x[0] - 0.5)
    ours, plain = (
        Problem(a, L),
        petsc.LinearProblem(a, L, petsc_options_prefix="cg_", petsc_options={"pc_type": "none"}),
    )
    with pytest.raises(FemRomError, match="singular"):
        ours.solve()
    assert ours.solver.getConvergedReason() == 0
    for problem in ours, plain:
        problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
        problem.solver.setType("cg")
        problem.solver.setTolerances(rtol=1e-11)
    with pytest.warns(UserWarning, match="method and the tolerances set on problem.solver"):
        assert distance(owned(ours.solve()), owned(plain.solve())) < 1e-9
    assert ours.solver.getType() == "preonly"
    with pytest.raises(FemRomError, match="nullspace="):
        reduce(ours)
    ours.solver.setOperators(plain.A)
    with pytest.raises(FemRomError, match="setOperators"):
        ours.solve()


def test_a_subclass_may_assign_the_names():
    class Own(Problem):
        def __init__(self):
            self.A, self.x = "area", "position"
            super().__init__(*heat()[:2], bcs=[])
            self.b, self.solver, self.P_mat = 1, 2, 3

    own = Own()
    assert (own.A, own.x, own.b, own.solver, own.P_mat) == ("area", "position", 1, 2, 3)


def test_the_objects_are_freed_with_their_problem():
    a, L, bc, *_ = heat()
    problem = Problem(a, L, bcs=[bc])
    problem.solve()
    A = problem.solver.getOperators()[0]
    problem.b.destroy()
    problem.solve()
    assert A.getRefCount() > 2
    del problem
    gc.collect()
    Problem(a, L, bcs=[bc])
    assert A.getRefCount() == 1


def test_a_problem_with_no_parameter_solves_and_is_not_reduced():
    V, u, v, _ = scalar_space(4)
    f, uh = fem.Function(V), fem.Function(V)
    f.x.array[:] = 2
    problem = Problem(inner(u, v) * dx, inner(f, v) * dx)
    assert problem.solve().x.array == pytest.approx(2) and "no Parameter" in str(problem)
    loop = TransientProblem(inner(u, v) * dx, inner(f, v) * dx, u=uh, updates={f: 3 * uh}, dt=1, steps=2)
    assert loop.solve().x.array == pytest.approx(2) and loop.solve([])[1] == pytest.approx(6)
    for refused in (problem, loop, problem.system):
        with pytest.raises(FemRomError, match="no Parameter, so there is nothing to reduce"):
            reduce(refused)
    with pytest.raises(FemRomError, match="nothing to reduce"):
        reduce(problem, sampling=Grid(3))
    with pytest.raises(FemRomError, match="no Parameter"):
        chebyshev_bicg(problem, "k", at=[])
    with pytest.raises(FemRomError, match="at least one name"):
        System([(1, np.eye(2))], np.ones(2), parameters={})


def test_a_projection_passes_on_the_warning_about_an_earlier_solve():
    a, L, _, _, f = heat(6)
    (v, u), bcs = a.arguments(), [zero_on_boundary(f.function_space)]
    first = Problem(a, L, bcs=bcs).solve()
    slope = Problem(inner(u, v) * dx, inner(first.dx(0), v) * dx).solve()  # with no warning
    with pytest.warns(UserWarning, match="'k' went into an earlier solve"):
        Problem(a, inner(slope, v) * dx, bcs=bcs)


def test_numpy_functions_of_parameters():
    a, L, bc, k, _ = heat()
    c = Parameter(k.ufl_domain(), "c", 0.1, 0.9)
    names = "sqrt exp log log2 log10 exp2 sin cos tan sinh cosh tanh arcsin arccos arctan abs fabs square conj deg2rad"

    def combined(k, c):
        singles = sum((i + 1) * getattr(np, name)(c) for i, name in enumerate([*names.split(), "degrees"]))
        return singles + np.sqrt(k / c) * np.exp(-k / 50) + np.hypot(k, 2) + np.float64(2) * k + np.power(c, 3)

    def plain(mu):
        return combined(mu["k"], mu["c"])

    ours, expected = (Problem(a, [(g, L)], bcs=[bc], parameters=[k, c]) for g in (combined(k, c), plain))
    assert distance(ours.solve([20, 0.3]), expected.solve([20, 0.3])) < 1e-13
    assert np.sqrt(k) == ufl.sqrt(k) and np.arctan2(k, c) == ufl.atan2(k, c)
    constant = fem.Constant(k.ufl_domain(), default_scalar_type(2))
    assert not hasattr(constant / 2, "sqrt")
    with pytest.raises(TypeError, match="no callable sqrt"):
        np.sqrt(constant / 2)


@pytest.mark.filterwarnings("ignore:Couldn't map")
def test_a_constant_made_from_a_parameter_is_refused_or_named():
    a, L, bc, k, _ = heat()
    for value in (k, k / 2.6):
        with pytest.raises(RuntimeError, match="Unsupported dtype"):
            fem.Constant(k.ufl_domain(), value)
    shear = fem.Constant(k.ufl_domain(), default_scalar_type(k / 2.6))
    with pytest.warns(UserWarning, match="'k' was turned into a number"):
        Problem(a, [(shear, L)], bcs=[bc])
