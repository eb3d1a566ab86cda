"""Models of time loops, against the same loops in plain DOLFINx."""

import loops
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pdes import COMM, corners_and_inside, needs_complex, scalar_space, zero_on_boundary
from ufl import dx, grad, inner

from fem_rom import ConvergenceError, FemRomError, Parameter, reduce
from fem_rom.api.full_order import full_order_model
from fem_rom.api.model import data_of

ON_ANY_RANKS = ("heat, BDF2", "Stokes, velocity as the state", "moving source", "first-order waves", "Stokes in blocks")


def error_of(history, exact, problem):
    """That of the worst field."""
    wrong, size = (full_order_model(problem).unknowns.field_norms(x).max(axis=0) for x in (history - exact, exact))
    return (wrong / size).max()


def assert_agrees(loop, *tolerances, **more):
    problem = loop.problem(**more)
    models = {tol: reduce(problem, tol=tol) for tol in tolerances}
    points = [*corners_and_inside(problem, 1), *(list(model.report.worst.values()) for model in models.values())]
    exact = [loop.run(problem, mu) for mu in points]
    assert error_of(problem.solve(points[2]), exact[2], problem) < 1e-10
    for tol, model in models.items():
        errors = [error_of(model(mu), x, problem) for mu, x in zip(points, exact, strict=True)]
        assert max(*errors, model.error) <= tol
        assert max(errors) <= 3 * model.error + 1e-13
        assert model.check(problem, points[0]) == pytest.approx(errors[0], rel=1e-3, abs=1e-11)
    return model


@pytest.mark.extended_cases
@pytest.mark.parametrize("name", loops.LOOPS)
def test_each_scheme_agrees_with_its_plain_loop(name):
    """Run every scheme on a tiny mesh. Sizes that enter a form match other tests, so it compiles once."""
    sizes = {"elastodynamics": {"n": 1, "steps": 10}, "transport": {"n": 6, "steps": 8}}
    loop = loops.LOOPS[name](**sizes.get(name, {"n": 3}))
    problem = loop.problem()
    mu = corners_and_inside(problem, 1)[-1]
    exact = loop.run(problem, mu)
    assert error_of(problem.solve(mu), exact, problem) < 1e-10
    assert error_of(reduce(problem, tol=1e-4)(mu), exact, problem) <= 1e-4


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.any_ranks] * (name in ON_ANY_RANKS)) for name in loops.LOOPS]
)
@pytest.mark.slow_cases
def test_each_scheme_meets_its_tolerance(name):
    assert_agrees(loops.LOOPS[name](), 1e-3, 1e-6)


def test_a_fine_mesh_needs_no_simulation_and_one_factorization():
    problem = loops.waves(n=64, steps=100).problem()
    model = reduce(problem, tol=1e-3)
    assert (model.report.factorizations, model.report.solves < 150) == (1, True)
    assert model.check(problem, list(model.report.worst.values())) < min(1e-3, 3 * model.error)


@pytest.mark.parametrize("name", ["waves", "Stokes", "first-order waves", "heat, Crank-Nicolson"])
@pytest.mark.slow_cases
def test_a_crude_model_of_a_stable_scheme_is_stable(name):
    """No eigenvalue of the reduced step is outside the unit circle, so no run of any length blows up."""
    problem = loops.LOOPS[name]().problem()
    stepped = data_of(reduce(problem, tol=0.1)).coordinates
    weights, rank = stepped.scheme(corners_and_inside(problem, 6)).of_step(0), stepped.terms.shape[2]
    for theta, mix, recall, updates in zip(weights.theta, weights.mix, weights.recall, weights.updates, strict=True):
        memory = np.hstack(list(np.tensordot(mix.T @ recall, stepped.terms, 1)))
        gains = np.linalg.solve(np.tensordot(theta, stepped.terms, 1), memory)
        step = np.kron(updates[:, :-1], np.eye(rank)) + np.kron(updates[:, -1:], gains)
        assert abs(np.linalg.eigvals(step)).max() < 1 + 1e-6


def test_a_scheme_that_is_unstable_in_a_corner_is_refused():
    with pytest.raises(FemRomError, match="blows up at c=.*unstable"):
        reduce(loops.leapfrog(dt=0.04, steps=120).problem(), tol=1e-3)


def diffusion(stiffness, steps=12, rate=1):
    """The trapezoidal rule from a bump, for a diffusivity that is a function of x and a Parameter."""
    V, u, v, x = scalar_space(8)
    p, uh, old = Parameter(V.mesh, "p", 0.3, 1), fem.Function(V), fem.Function(V)
    old.interpolate(loops.bump)
    F = (inner(u - old, v) + rate * 0.01 * stiffness(x, p) * inner(grad(u + old), grad(v))) * dx
    keywords = {"u": uh, "updates": {old: uh}, "dt": 0.02, "steps": steps, "bcs": [zero_on_boundary(V)]}
    return loops.Loop(*ufl.system(F), keywords), p, x


def test_a_material_that_does_not_separate():
    assert_agrees(diffusion(lambda x, p: 1 / (p + x[0]))[0], 1e-6)


def test_a_shape_that_changes():
    loop, p, x = diffusion(lambda x, p: 1)
    assert_agrees(loop, 1e-5, displacement=ufl.as_vector([0, p * x[0] * x[1]]))


@needs_complex
def test_schroedingers_equation():
    assert_agrees(diffusion(lambda x, p: 1 + p * x[0], rate=1j)[0], 1e-6)


def channel(n, steps):
    """A pulsed plume in a channel with leaky walls. Its errors hide where the flow is fast and diffusion is weak."""
    msh = mesh.create_rectangle(COMM, [[0, 0], [3, 1]], [3 * n, n], mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    D, U, h = Parameter(msh, "D", 0.02, 0.3), Parameter(msh, "U", 0, 1.5), Parameter(msh, "h", 0.01, 2)
    uh, old, t, dt = fem.Function(V), fem.Function(V), loops.constant(msh, 0), 0.025

    def flow(w):
        inside = D * inner(grad(w), grad(v)) + U * inner(4 * x[1] * (1 - x[1]) * w.dx(0), v)
        return inside * dx + h * inner(w, v) * ufl.ds

    def source(time):
        return ufl.sin(4 * time) ** 2 * ufl.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2))

    a = inner(u, v) * dx + dt / 2 * flow(u)
    L = inner(old + dt / 2 * (source(t) + source(t - dt)), v) * dx - dt / 2 * flow(old)
    keywords = {"u": uh, "updates": {old: uh}, "dt": dt, "steps": steps, "time": t, "outputs": {"mass": uh * dx}}
    return loops.Loop(a, L, keywords)


@pytest.mark.parametrize(
    ("n", "steps", "tol"),
    [pytest.param(5, 50, 3e-4, id="found in compression"), pytest.param(6, 40, 1e-6, id="found by a wider search")],
)
@pytest.mark.slow_cases
def test_an_error_that_the_first_searches_miss_is_removed(n, steps, tol):
    loop = channel(n, steps)
    problem = loop.problem()
    model, points = reduce(problem, tol=tol), [[0.05, 1.48, 0.03], [0.028, 1.4, 0.09], [0.038, 1.35, 0.03]]
    assert max(model.error, *(error_of(model(mu), loop.run(problem, mu), problem) for mu in points)) <= tol


def test_one_step():
    assert assert_agrees(diffusion(lambda x, p: p, steps=1)[0], 1e-6)([0.5]).shape == (1, 81)


def test_a_parameter_in_the_updates_and_a_state_that_nothing_feeds():
    V, u, v, x = scalar_space(8)
    uh, mean, pulse = (fem.Function(V) for _ in range(3))
    share, k = Parameter(V.mesh, "share", 0.1, 0.9), Parameter(V.mesh, "k", 0.01, 0.1)
    pulse.interpolate(loops.bump)
    a = (inner(u, v) + k * (1 + x[0]) * inner(grad(u), grad(v))) * dx
    updates = {mean: share * uh + (1 - share) * mean, pulse: -ufl.exp(-share) * pulse}
    loop = loops.Loop(a, inner(mean + pulse, v) * dx, {"u": uh, "updates": updates, "dt": 1, "steps": 10})
    model, mu, h = assert_agrees(loop, 1e-7), np.array([0.4, 0.05]), 1e-6
    differences = [(model(mu + step) - model(mu - step)) / (2 * h) for step in h * np.eye(2)]
    assert model.gradient(mu) == pytest.approx(np.array(differences), abs=1e-6)


@pytest.mark.parametrize("size", [1, 0])
def test_a_load_that_changes_with_no_state_at_all(size):
    V, u, v, x = scalar_space(8)
    k, t = Parameter(V.mesh, "k", 1, 2), loops.constant(V.mesh, 3)
    a, L = (k + x[0]) * inner(grad(u), grad(v)) * dx, inner(loops.constant(V.mesh, size) * t**2 * x[1], v) * dx
    keywords = {"u": fem.Function(V), "updates": {}, "dt": 0.5, "steps": 3, "time": t, "bcs": [zero_on_boundary(V)]}
    loop = loops.Loop(a, L, keywords)
    model = reduce(problem := loop.problem())
    assert model.times.tolist() == [3.5, 4, 4.5]
    assert model([1.3]) == pytest.approx(loop.run(problem, [1.3]), abs=1e-6)


def test_a_field_that_is_zero_throughout():
    """A force keeps the fluid at the speed of its walls, with no pressure."""
    loop = loops.stokes("velocity", n=8)
    t, dt, ((_, bc),) = (loop.keywords[name] for name in ("time", "dt", "bcs"))
    _, drag = sorted(loop.a.constants(), key=ufl.Constant.count)
    v, x = ufl.split(loop.L.arguments()[0])[0], ufl.SpatialCoordinate(t.ufl_domain())
    loop.L += inner((t**2 - (t - dt) ** 2) / dt + drag * x[0] * t**2, v[0] + v[1]) * dx
    model = reduce(problem := loop.problem(bcs=[(t**2, bc)]))
    assert model.report.rank < 30
    assert model.check(problem, corners_and_inside(problem)).max() < 1e-6
    assert model.probe([0.3, 0.4], [0.1, 1])[:, 0] == pytest.approx(np.outer(model.times**2, [1, 1, 0]), abs=1e-6)


def test_tolerances_that_are_out_of_reach():
    problem = loops.heat(n=6, steps=8).problem()
    for keywords, cause in [({"tol": 1e-16}, "conditioning"), ({"max_rank": 14}, "max_rank is 14")]:
        with pytest.raises(ConvergenceError, match=cause) as raised:
            reduce(problem, **keywords)
        best = raised.value.best
        assert best.report.rank <= keywords.get("max_rank", 49)
        assert best.check(problem, corners_and_inside(problem)).max() <= 3 * best.error


def test_builds_repeat():
    problem = loops.transport(n=6, steps=8).problem()
    assert np.array_equal(*(reduce(problem, tol=1e-3)([0.3, 1]) for _ in range(2)))


@pytest.mark.any_ranks
@pytest.mark.parametrize(("penalty", "amplitude"), [(1e8, 300), (1e16, 300), (1e30, 300), (1e16, 0)])
def test_dirichlet_values_by_a_penalty_keep_their_digits(penalty, amplitude):
    V, u, v, x = scalar_space(10)
    k, uh, old, t = Parameter(V.mesh, "k", 1, 9), fem.Function(V), fem.Function(V), loops.constant(V.mesh, 0)
    stiffness = loops.constant(V.mesh, penalty) * ufl.conditional(ufl.lt(x[0], 1e-9), 1, 0)
    wall = loops.constant(V.mesh, amplitude) * ufl.sin(5 * t) * (1 + x[1])
    F = (inner(u - old - t * x[0], v) + 0.02 * k * inner(grad(u), grad(v))) * dx
    keywords = {"u": uh, "updates": {old: uh}, "dt": 0.02, "steps": 20, "time": t}
    problem = loops.Loop(*ufl.system(F + stiffness * inner(u - wall, v) * ufl.ds), keywords).problem()
    model = reduce(problem, tol=1e-9)
    assert model.check(problem, [[1], [3.3], [9]]).max() <= min(1e-9, 3 * model.error)
