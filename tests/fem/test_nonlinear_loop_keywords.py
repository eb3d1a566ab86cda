"""`NonlinearTransientProblem` takes the keywords of a loop and of a nonlinear problem, or refuses them by name."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from loops import constant, on_left
from nonlinear_loops import LoopScript, conduction, curing, flow
from nonlinear_pdes import start
from pdes import COMM, corners_and_inside, owned
from ufl import ds, dx, grad, inner

import fem_rom

TOL = 1e-4


def rod(**ranges):
    """Return u, its test function, its last value, the position, the Parameters, and the keywords of a short loop."""
    V, u, v, x, parameters = start(mesh.create_unit_interval(COMM, 20), ("Lagrange", 1), **ranges)
    old = fem.Function(V)
    old.interpolate(lambda x: 1 + x[0] ** 2)
    return u, v, old, x[0], parameters, {"updates": {old: u}, "dt": 0.05, "steps": 8}


def step(u, v, old, k, source=0, dt=0.05):
    return (inner((u - old) / dt + u**3 - source, v) + k * inner(grad(u), grad(v))) * dx


def assert_model_meets(problem):
    model = fem_rom.reduce(problem, tol=TOL)
    assert model.check(problem, corners_and_inside(problem)[:4]).max() <= min(TOL, 3 * model.error)
    return model


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (basix.ufl.quadrature_element("interval", degree=2), "'cure'.*quadrature points, as a plastic strain"),
        (basix.ufl.element("DG", "interval", 1, basix.LagrangeVariant.legendre), "'cure'.*Lagrange or DG space"),
    ],
)
def test_a_key_that_no_basis_follows_is_refused_by_name(element, cause):
    with pytest.raises(fem_rom.FemRomError, match=cause):
        curing(element).problem()


def test_other_refusals():
    script = curing(("Lagrange", 1))
    (old, cure), u = script.keywords["updates"], script.u
    with pytest.raises(fem_rom.FemRomError, match="'cure'.*may jump between cells"):
        script.problem(updates={old: u, cure: u.dx(0) ** 2})
    with pytest.raises(fem_rom.FemRomError, match="takes no ramp"):
        script.problem(ramp=u)
    with pytest.raises(fem_rom.FemRomError, match="holds a key of updates"):
        script.problem(outputs={"cured": cure * dx})


def test_a_linear_loop_points_to_the_nonlinear_class():
    u, v, old, _, (k,), loop = rod(k=(1, 2))
    with pytest.raises(fem_rom.FemRomError, match="use NonlinearTransientProblem"):
        fem_rom.TransientProblem(
            k * inner(ufl.TrialFunction(u.function_space), v) * dx, inner(old**2, v) * dx, u=u, **loop
        )


def test_solve_without_a_point_makes_one_step_as_dolfinx_does():
    script = conduction()
    problem = script.problem()
    exact = script.run(problem, [0.2, 0])[:1]
    with problem.at([0.2, 0]):
        assert script.error(owned(problem.solve())[None], exact) < 1e-7
    with pytest.raises(fem_rom.FemRomError, match="for steady problems"):
        fem_rom.reduce(problem, sampling=fem_rom.Cross(3))
    assert "for a cubature" in str(problem)


@pytest.mark.soak
@pytest.mark.any_ranks
def test_data_that_the_loop_sets_and_boundary_values_in_time():
    u, v, old, _, (k,), loop = rod(k=(0.1, 1))
    V = u.function_space
    t, flux, heat, wall = constant(V.mesh, 0), constant(V.mesh, 0), fem.Function(V), constant(V.mesh, 1)

    def each_step(time):
        flux.value = np.floor(10 * time + 1e-9)
        heat.interpolate(lambda x: np.sin(5 * time + x[0]))

    F, bc = step(u, v, old, k, heat * u * u) - inner(flux * u, v) * ds, fem.dirichletbc(wall, on_left(V), V)
    script = LoopScript(F, u, loop | {"time": t, "bcs": [(1 + k * t, bc)], "each_step": each_step}, {"bcs": [bc]})
    problem = script.problem(outputs={"f": ufl.exp(t * u) * dx}, derived={"flux": -k * u * grad(u)})

    def before(time):
        each_step(time)
        wall.value = 1 + 0.3 * time

    assert script.error(problem.solve([0.3]), script.run(problem, [0.3], before=before)) < 1e-9
    assert_model_meets(problem)


@pytest.mark.soak
def test_steps_of_different_sizes_and_an_initial_state_with_parameters():
    u, v, old, x, (k, width), _ = rod(k=(0.1, 1), width=(2, 10))
    dt, sizes = constant(u.function_space.mesh, 1), 0.01 * 1.5 ** np.arange(8)
    loop = {"updates": {old: u}, "dt": (dt, sizes), "initial": {old: 2 * ufl.exp(-width * x * x)}}
    problem = fem_rom.NonlinearTransientProblem(step(u, v, old, k, dt=dt), u, **loop)
    history = problem.solve([0.4, 5])
    old.interpolate(lambda x: 2 * np.exp(-5 * x[0] ** 2))
    with problem.at([0.4, 5]):
        for size, row in zip(sizes, history, strict=True):
            dt.value = size
            old.x.array[:] = problem.solve().x.array
            assert row == pytest.approx(owned(u), abs=1e-7)
    assert_model_meets(problem)


@pytest.mark.soak
@pytest.mark.any_ranks
def test_a_loop_follows_an_earlier_problem():
    u, v, old, x, (k, current), loop = rod(k=(0.1, 1), current=(1, 3))
    V = u.function_space
    potential, bcs = fem.Function(V), [fem.dirichletbc(constant(V.mesh, 0), on_left(V), V)]
    a = (1 + current * x) * inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
    first = fem_rom.Problem(a, inner(current, v) * dx, bcs=bcs, u=potential)
    script = LoopScript(step(u, v, old, k, u * potential.dx(0) ** 2), u, loop)
    problem = script.problem(after=[first])
    first.function(first.solve([2]))
    assert script.error(problem.solve([0.5, 2]), script.run(problem, [0.5, 2])) < 1e-9
    assert_model_meets(problem)


@pytest.mark.soak
@pytest.mark.any_ranks
@pytest.mark.parametrize("has_key", [False, True])
def test_a_periodic_loop_from_a_state_that_is_not_periodic(has_key):
    u, v, old, x, (k,), loop = rod(k=(0.1, 1))
    V = u.function_space
    lagged = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    loop["updates"] |= {lagged: u * u} if has_key else {}
    bcs = [fem_rom.periodic(V, lambda x: x[0] > 1 - 1e-9, lambda x: x - [[1], [0], [0]])]
    problem = fem_rom.NonlinearTransientProblem(step(u, v, old, k, x - lagged), u, bcs=bcs, **loop)
    ends = assert_model_meets(problem).probe([[0.0], [1.0]], [0.5])
    assert ends[:, 0] == pytest.approx(ends[:, 1], rel=1e-9)


@pytest.mark.soak
def test_a_moving_mesh():
    u, v, old, x, (k, stretch), loop = rod(k=(0.1, 1), stretch=(0, 1))
    script = LoopScript(step(u, v, old, k), u, loop | {"displacement": ufl.as_vector([stretch * x * x])})
    problem = script.problem()
    assert script.error(problem.solve([0.5, 0.7]), script.run(problem, [0.5, 0.7])) < 1e-9
    assert_model_meets(problem)


@pytest.mark.soak
@pytest.mark.parametrize("case", ["linear", "at rest", "all nonlinear", "one step", "iterative", "explicit"])
def test_degenerate_loops(case):
    u, v, old, _, (k,), loop = rod(k=(0.1, 1))
    F = {
        "linear": (inner((u - old) / 0.05, v) + k * inner(grad(u), grad(v))) * dx,
        "all nonlinear": (inner(ufl.exp(u) - ufl.exp(old), v) + 0.05 * k * u * inner(grad(u), grad(v))) * dx,
        "explicit": (inner((u - old) / 0.05 + ufl.sin(old), v) + k * inner(grad(u), grad(v))) * dx,
    }.get(case, step(u, v, old, k))
    old.x.array[:] *= case != "at rest"
    u.x.array[:] = old.x.array
    loop |= {"one step": {"steps": 1}, "iterative": {"solver": "iterative"}}.get(case, {})
    assert_model_meets(fem_rom.NonlinearTransientProblem(F, u, **loop))


@pytest.mark.soak
@pytest.mark.any_ranks
def test_a_flow_whose_pressure_floats():
    script = flow()
    constant_pressure = fem.Function(script.u.function_space)
    constant_pressure.sub(1).interpolate(lambda x: 1 + 0 * x[0])
    assert_model_meets(script.problem(bcs=script.keywords["bcs"][:1], nullspace=[constant_pressure]))


@pytest.mark.soak
def test_a_quasi_static_loop_stays_on_the_branch_of_its_first_guess():
    u, v, _, x, (k,), _ = rod(k=(0.1, 1))
    power, u.x.array[:] = fem_rom.Input(u.function_space.mesh, "power", 1, 9), -1
    F = (inner(power * (1 + x) - u * u, v) + k * inner(grad(u), grad(v))) * dx
    problem = fem_rom.NonlinearTransientProblem(F, u, updates={}, dt=1, steps=6)
    model, signals = fem_rom.reduce(problem, tol=TOL), {"power": [1, 9, 2, 2, 7, 1, 5]}
    assert model.check(problem, [[0.1], [1]], inputs=signals).max() <= TOL
    assert (model([0.5], inputs=signals).real < -1).all()
    ahead, behind = (model([0.5 + h], inputs=signals) for h in (1e-4, -1e-4))
    assert model.gradient([0.5], inputs=signals)[0] == pytest.approx((ahead - behind) / 2e-4, abs=1e-4)
    assert model.state_space([0.5], points=[[0.5]], inputs={"power": 4})[0].D[0, 0] < 0
