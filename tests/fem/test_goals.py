"""Outputs, derived fields and probes, against DOLFINx's own `assemble_scalar` and `Expression`."""

import tracemalloc

from mpi4py import MPI  # noqa: F401  before DOLFINx

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, la, mesh
from goal_problems import blocks, heat, moving_darcy, solid
from pdes import (
    COMM,
    corners_and_inside,
    evaluate,
    interior_points,
    scalar_space,
)
from ufl import conditional, div, ds, dx, grad, inner, lt, sym

from fem_rom import ConvergenceError, Cross, FemRomError, Parameter, Problem, load, reduce

pytestmark = pytest.mark.any_ranks


def by_dolfinx(expression, msh, reference):
    """The values at one reference point of every cell, (cells, components), and those points at rest; on every rank."""
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    values = fem.Expression(expression, reference, comm=COMM).eval(msh, cells)
    return np.concatenate(COMM.allgather(values.reshape(len(cells) * len(reference), -1)))


@pytest.mark.parametrize("case", [heat, solid, moving_darcy, blocks])
@pytest.mark.slow_cases
def test_agreement_with_dolfinx_after_saving(case, shared_path):
    a, L, more = case()
    problem, tol = Problem(a, L, **more), 1e-5
    reduce(problem, tol=tol).save(shared_path / "model.h5")
    msh, mus = np.ravel(np.array(problem.V, object))[0].mesh, corners_and_inside(problem)
    reference = np.array([[0.21, 0.33, 0.17], [0.6, 0.1, 0.12]])[:, : msh.topology.dim]
    sensors = by_dolfinx(ufl.SpatialCoordinate(msh), msh, reference).real
    forms = {name: fem.form(form) for name, form in more["outputs"].items()}
    outputs, fields = [], []
    for mu in mus:
        problem.function(problem.solve(mu))
        with problem.at(mu):
            outputs.append([COMM.allreduce(fem.assemble_scalar(form)) for form in forms.values()])
            fields.append([by_dolfinx(expression, msh, reference) for expression in more["derived"].values()])
    for model in (load(shared_path / "model.h5"), matched := load(shared_path / "model.h5", problem)):
        for name, exact in zip(forms, np.transpose(outputs), strict=True):
            assert abs(model.output(name, mus) - exact).max() <= model.output_error(name)
            assert (
                model.output_error(name) <= tol * abs(model.output(name, corners_and_inside(problem, 99))).max() * 1.2
            )
            step = 1e-6 * np.diag(mus[1] - mus[0])
            slopes = (model.output(name, mus[2] + step) - model.output(name, mus[2] - step)) / 2e-6
            assert model.output_gradient(name, mus[2]) * (mus[1] - mus[0]) == pytest.approx(
                slopes, abs=1e-7 * abs(exact).max()
            )
        for name, exact in zip(more["derived"], zip(*fields, strict=True), strict=True):
            for probed, expected in zip(model.probe(sensors, mus, name), exact, strict=True):
                assert np.linalg.norm(probed.reshape(expected.shape) - expected) <= tol * np.linalg.norm(expected)
    assert matched.check(problem, mus).max() <= min(tol, 3 * matched.error)


@pytest.mark.extended
def test_maxima_and_probes_of_the_solution_itself():
    a, L, more = solid("triangle")
    del more["derived"]["bending"]
    problem, mu = Problem(a, L, fields=["displacement"], **more), [3e10, 0.3]
    model, msh = reduce(problem), problem.V.mesh
    uh, corners = problem.function(problem.solve(mu)), basix.geometry(basix.CellType.triangle)
    with problem.at(mu):
        for name, expression in {"displacement": uh, **more["derived"]}.items():
            expected = np.linalg.norm(by_dolfinx(expression, msh, corners), axis=1).max()
            assert model.maximum(name, mu) == pytest.approx(expected, rel=1e-5)
    assert model.maximum("von_mises", [mu, mu]).shape == (2,)
    points = interior_points(msh, 7)
    assert model.probe(points, mu) == pytest.approx(evaluate(uh, points), rel=1e-4)
    assert (model.probe(points, mu, "von_mises").shape, model.probe(points, [mu] * 3, "stress").shape) == (
        (7,),
        (3, 7, 4),
    )


def test_a_cell_keeps_its_own_material_at_an_interface():
    V = fem.functionspace(msh := mesh.create_unit_interval(COMM, 6), ("Lagrange", 2))
    u, v, x, uh = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), fem.Function(V)
    kappa = conditional(lt(x[0], 0.5), Parameter(msh, "k", 0.01, 0.1), 1)
    bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    derived = {"flux": kappa * uh.dx(0), "negative": -1 - uh}
    model = reduce(Problem(kappa * inner(grad(u), grad(v)) * dx, inner(1.0, v) * ds, bcs=[bc], u=uh, derived=derived))
    assert (model.maximum("flux", 0.02), model.maximum("negative", 0.02)) == pytest.approx((1, -1))


@pytest.mark.parametrize(("tol", "largest_k"), [(1e-3, 200), (1e-6, 200), (1e-6, 20)])
def test_the_tip_of_a_long_fin(tol, largest_k):
    """It is up to 1e-9 of the root's temperature; with the smaller k, never more than 1e-4 of it."""
    V, u, v, x = scalar_space(msh=mesh.create_rectangle(COMM, [[0, 0], [0.3, 0.01]], [120, 4]))
    k, h = Parameter(V.mesh, "k", 15, largest_k), Parameter(V.mesh, "h", 100, 400)
    a = k * inner(grad(u), grad(v)) * dx + h * inner(u, v) * ds
    tip = inner(conditional(lt(0.3 - 1e-9, x[0]), 100, 0), v) * ds
    problem = Problem(a, inner(conditional(lt(x[0], 1e-9), 1e5, 0), v) * ds, outputs={"tip": tip})
    model, mus, row = (
        reduce(problem, tol=tol),
        [*corners_and_inside(problem, 25), [15, 400], [largest_k, 100]],
        fem.assemble_vector(fem.form(tip)),
    )
    row.scatter_reverse(la.InsertMode.add)
    exact = np.array([COMM.allreduce(row.array[: len(x := problem.solve(mu))] @ x) for mu in mus])
    assert abs(model.output("tip", mus) - exact).max() <= model.output_error("tip") <= tol * abs(exact).max()


def test_what_is_zero_by_symmetry_does_not_stop_a_build():
    V, u, v, x = scalar_space(msh=mesh.create_unit_square(COMM, 8, 8, mesh.CellType.quadrilateral))
    k, uh = Parameter(V.mesh, "k", 0.1, 1), fem.Function(V)
    a = (k * inner(grad(u), grad(v)) + (1 + x[0]) * inner(u, v)) * dx
    more = {"outputs": {"moment": (x[1] - 0.5) * uh * dx}, "derived": {"across": uh.dx(1)}}
    model = reduce(Problem(a, inner(ufl.exp(x[0]), v) * dx, u=uh, **more))
    assert abs(model.output("moment", 0.3)) <= model.output_error("moment") < 1e-7
    assert ["is zero" in note for note in model.report.notes] == [True, True]


def test_a_goal_that_misses_tol_is_named():
    a, L, more = heat()
    problem = Problem(a, L, u=more["u"], bcs=more["bcs"], derived={"curvature": grad(grad(more["u"]))})
    with pytest.raises(ConvergenceError, match="in the derived field 'curvature'.*max_rank") as caught:
        reduce(problem, max_rank=4)
    assert caught.value.best.check(problem, corners_and_inside(problem)).max() <= 3 * caught.value.best.error


def test_the_papers_sampling_gives_honest_errors_too():
    a, L, more = heat()
    problem = Problem(a, L, **more)
    coarse, fine, mus = reduce(problem, sampling=Cross(5)), reduce(problem), corners_and_inside(problem, 20)
    for name in more["outputs"]:
        assert abs(coarse.output(name, mus) - fine.output(name, mus)).max() <= coarse.output_error(name)
    assert coarse.check(problem, mus[:4]).max() <= coarse.error


def test_bad_input(shared_path):
    a, L, more = heat()
    uh, V = more["u"], more["u"].function_space
    stray = Parameter(V.mesh, "stray", 0, 1)
    for given, cause in [
        ({"outputs": {"cube": uh**3 * dx}}, "output 'cube' must be affine or quadratic in u"),
        ({"outputs": {"cube": uh * inner(grad(uh), grad(uh)) * dx}}, "affine or quadratic"),
        ({"outputs": {"norm": abs(uh) * dx}}, "affine or quadratic"),
        ({"outputs": {"mean": uh * dx}, "u": None}, "does not hold the solution.*Pass that function as u"),
        ({"derived": {"flux": grad(uh.copy())}}, "does not hold the solution"),
        ({"derived": {"flux": grad(ufl.TrialFunction(V))}}, "trial or test function"),
        ({"derived": {"flux": inner(grad(uh), ufl.FacetNormal(V.mesh))}}, "quantity of facets"),
        ({"derived": {"mean": uh * dx}}, "integral belongs in outputs"),
        ({"derived": {"u": 2 * uh}}, "other than those of the fields"),
        ({"derived": [uh]}, "derived must be a mapping"),
        (
            {"derived": {"f": stray * uh}, "parameters": list(Problem(a, L).parameters)},
            "'stray', which `parameters` omits",
        ),
    ]:
        with pytest.raises(FemRomError, match=cause):
            Problem(a, L, **{"u": uh, **given})
    with pytest.raises(FemRomError, match="'ratio' is not finite near x"):
        reduce(
            Problem(a, L, u=uh, bcs=more["bcs"], derived={"ratio": 1 / conditional(lt(ufl.real(uh), 1e9), 0 * uh, uh)})
        )
    model = reduce(Problem(a, L, u=uh, bcs=more["bcs"], derived={"flux": grad(uh)}), tol=1e-3)
    model.save(shared_path / "model.h5")
    for work, cause in [
        (lambda: model.maximum("stress", [1, 1]), "Unknown field 'stress'. The model has: u, flux"),
        (lambda: model.probe([[2, 0]], [1, 1], "flux"), "Outside the mesh"),
        (lambda: load(shared_path / "model.h5", Problem(a, L)), "lacks the model's derived field 'flux'"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            work()


@pytest.mark.soak
def test_a_stress_on_hexahedra_is_measured_in_little_memory():
    msh = mesh.create_unit_cube(COMM, 6, 6, 6, mesh.CellType.hexahedron)
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    lame, bedding = Parameter(msh, "lame", 1, 3), Parameter(msh, "bedding", 1, 3)

    def stress(w):
        return sym(grad(w)) + lame * div(w) * ufl.Identity(3)

    a, s = inner(stress(u), grad(v)) * dx + bedding * inner(u, v) * ds, ufl.dev(stress(uh))
    problem = Problem(a, inner(1.0, v[2]) * dx, u=uh, derived={"von_mises": ufl.sqrt(1.5 * inner(s, s))})
    tracemalloc.start()
    reduce(problem, tol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # the formula's operations at all points of a search together would take several times that
