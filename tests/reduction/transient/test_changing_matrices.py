"""Time loops whose matrices change from step to step, against the same loops in plain DOLFINx."""

import functools
import pickle
from dataclasses import dataclass, field

import basix.ufl
import h5py
import loops
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from pdes import COMM, MUMPS, corners_and_inside, owned, scalar_space, zero_on_boundary
from ufl import div, dx, grad, inner, sym

from fem_rom import FemRomError, Parameter, TransientProblem, estimate, load, reduce, sensitivity
from fem_rom.api.full_order import full_order_model
from fem_rom.api.model import data_of
from fem_rom.errors import SingularError
from fem_rom.model.systems import inverses
from fem_rom.model.systems.scheme import Scheme
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.model.systems.timeline import Schedule, TimeSteps
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE, ZERO, Expr
from fem_rom.reduction import tuning
from fem_rom.reduction.transient.regimes import regimes_at

GROWING = np.diff(np.logspace(-5, 0, 16))
THREE_SIZES = np.repeat([1e-4, 3e-3, 0.05, 3e-3], [6, 5, 6, 3])
ROUGH = np.append(10 ** np.random.default_rng(0).uniform(-4, -1, 10), [0.01, 0.02] * 5)


@dataclass
class Script:
    """A loop over `sizes`, whose forms read the constants `t` and `dt`. `each_step` may set others."""

    F: ufl.Form
    uh: fem.Function
    updates: dict
    t: fem.Constant
    dt: fem.Constant
    sizes: np.ndarray
    bcs: list = field(default_factory=list)
    each_step: object = None

    def problem(self, **more):
        keywords = {"u": self.uh, "updates": self.updates, "bcs": self.bcs, "each_step": self.each_step}
        keywords["time"] = self.t if self.each_step or self.t in self.F.constants() or self.follows_time else None
        return TransientProblem(*ufl.system(self.F), dt=(self.dt, self.sizes), **keywords | more)

    @property
    def follows_time(self):
        return any(bc.g is self.t._cpp_object for bc in self.bcs)

    def run(self, problem, mu):
        """The (steps, n) solutions. It leaves the functions and the time as they were."""
        earlier, rows = {f: f.x.array.copy() for f in (self.uh, *self.updates)}, []
        options = {"petsc_options_prefix": "changing_", "petsc_options": MUMPS | {"mat_mumps_icntl_14": 200}}
        solver = LinearProblem(*ufl.system(self.F), bcs=self.bcs, u=self.uh, **options)
        moves = {key: (key.copy(), loops.compiled(value, key)) for key, value in self.updates.items()}
        with problem.at(mu):
            for size in self.sizes:
                self.dt.value = size
                self.t.value += size
                if self.each_step:
                    self.each_step(float(self.t.value.real))
                rows.append(owned(solver.solve()).copy())
                for new, value in moves.values():
                    new.interpolate(value)
                for key, (new, _) in moves.items():
                    key.x.array[:] = new.x.array
        for f, values in earlier.items():
            f.x.array[:] = values
        self.t.value = 0
        return np.array(rows)


def parts(V, functions=2):
    return loops.constant(V.mesh, 0), loops.constant(V.mesh, 1), *(fem.Function(V) for _ in range(functions))


def heat(sizes=GROWING, n=7):
    """Two materials, with a wall that is suddenly hot, and one whose temperature is the time."""
    V, u, v, x = scalar_space(n)
    (t, dt, uh, old), k = parts(V), [Parameter(V.mesh, f"k{i}", 0.1, 1) for i in range(2)]
    flow = ufl.conditional(ufl.lt(x[0], 0.5), *k) * inner(grad(u), grad(v)) - inner(x[1], v)
    right = fem.locate_dofs_geometrical(V, lambda x: x[0] > 1 - 1e-12)
    bcs = [fem.dirichletbc(default_scalar_type(1), loops.on_left(V), V), fem.dirichletbc(t, right, V)]
    return Script((inner(u - old, v) + dt * flow) * dx, uh, {old: uh}, t, dt, sizes, bcs)


def bdf2():
    """The loop sets the ratio of each step to the one before."""
    V, u, v, x = scalar_space(7)
    (t, dt, uh, old, older), k, w = parts(V, 3), Parameter(V.mesh, "k", 0.1, 1), loops.constant(V.mesh, 1)
    sizes = np.geomspace(1e-4, 0.1, 18) * (1 + 0.3 * np.sin(np.arange(18)))

    def each_step(time):
        step = abs(np.cumsum(sizes) - time).argmin()
        w.value = sizes[step] / sizes[step - 1] if step else 0

    rate = ((1 + 2 * w) / (1 + w) * u - (1 + w) * old + w**2 / (1 + w) * older) / dt
    F = (inner(rate, v) + (k + x[1]) * inner(grad(u), grad(v))) * dx
    bcs = [fem.dirichletbc(default_scalar_type(1), loops.on_left(V), V)]
    return Script(F, uh, {old: uh, older: old}, t, dt, sizes, bcs, each_step)


def waves():
    """Newmark's average acceleration, whose updates hold the step."""
    V, u, v, x = scalar_space(7)
    (t, dt, uh, old, speed, rate), c = parts(V, 4), Parameter(V.mesh, "c", 0.5, 2)
    speed.interpolate(loops.bump)

    def acceleration(w):
        return (w - old - dt * speed) * (4 / dt**2) - rate

    F = (inner(acceleration(u), v) + (1 + c * x[0]) * inner(grad(u), grad(v))) * dx
    updates = {old: uh, speed: speed + dt / 2 * (rate + acceleration(uh)), rate: acceleration(uh)}
    return Script(
        F, uh, updates, t, dt, np.append(np.geomspace(2e-3, 0.05, 8), [0.02, 0.06] * 5), [zero_on_boundary(V)]
    )


def transport():
    """A wind that blows, stops and turns, by the trapezoidal rule. It stops at a time which is a parameter."""
    V, u, v, x = scalar_space(7)
    (t, dt, uh, old), speed, stop = parts(V), Parameter(V.mesh, "speed", 0.5, 1), Parameter(V.mesh, "stop", 0.1, 0.3)
    old.interpolate(loops.bump)
    wind = speed * ufl.conditional(
        ufl.lt(ufl.real(t), ufl.real(stop)), 1, ufl.conditional(ufl.lt(ufl.real(t), 0.41), 0, -1)
    )
    F = inner((u - old) / dt + wind * x[1] * (u + old).dx(0) / 2, v) + 0.02 * inner(grad(u + old), grad(v))
    bcs = [fem.dirichletbc(default_scalar_type(0.3), loops.on_left(V), V)]
    return Script(F * dx, uh, {old: uh}, t, dt, np.full(20, 0.03), bcs)


def consolidation():
    msh = mesh.create_unit_square(COMM, 4, 4)
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    W, x, k = (
        fem.functionspace(msh, basix.ufl.mixed_element(elements)),
        ufl.SpatialCoordinate(msh),
        Parameter(msh, "k", 0.01, 1),
    )
    (t, dt, wh, old), (u, p), (v, q) = parts(W), ufl.TrialFunctions(W), ufl.TestFunctions(W)
    F = inner(sym(grad(u)), sym(grad(v))) - inner(p, div(v)) + inner(x[0], v[1])
    F -= inner(div(u - ufl.split(old)[0]), q) + dt * (k + x[1]) * inner(grad(p), grad(q))
    sides = [mesh.locate_entities_boundary(msh, 1, lambda x, y=y: abs(x[1] - y) < 1e-9) for y in (0, 1)]
    spaces = [(W.sub(i), W.sub(i).collapse()[0]) for i in range(2)]
    bcs = [
        fem.dirichletbc(fem.Function(pair[1]), fem.locate_dofs_topological(pair, 1, side), pair[0])
        for pair, side in zip(spaces, sides, strict=True)
    ]
    return Script(F * dx, wh, {old: wh}, t, dt, GROWING, bcs)


def explicit(largest):
    """Forward Euler, with its largest steps in the middle of the run."""
    V, u, v, _ = scalar_space(7)
    (t, dt, uh, old), k = parts(V), Parameter(V.mesh, "k", 0.5, 1)
    old.interpolate(loops.bump)
    F = (inner(u - old, v) + dt * k * inner(grad(old), grad(v))) * dx
    return Script(F, uh, {old: uh}, t, dt, np.repeat([1e-5, largest, 2e-5], [10, 60, 5]), [zero_on_boundary(V)])


SCRIPTS = {
    "growing steps": heat,
    "three sizes": lambda: heat(THREE_SIZES),
    "rough sizes": lambda: heat(ROUGH),
    "BDF2": bdf2,
    "waves": waves,
    "transport": transport,
    "consolidation": consolidation,
    "explicit": lambda: explicit(1e-3),
}


def error_of(history, exact, problem):
    wrong, size = (full_order_model(problem).unknowns.field_norms(x).max(axis=0) for x in (history - exact, exact))
    return (wrong / size).max()


def assert_agrees(script, tol):
    problem = script.problem()
    model = reduce(problem, tol=tol)
    points = [*corners_and_inside(problem, 1), list(model.report.worst.values())]
    exact = [script.run(problem, mu) for mu in points]
    assert error_of(problem.solve(points[2]), exact[2], problem) < 1e-10
    errors = [error_of(model(mu), x, problem) for mu, x in zip(points, exact, strict=True)]
    assert max(*errors, model.error) <= tol and max(errors) <= 3 * model.error + 1e-12
    return model


@functools.cache
def reduced(name):
    problem = (script := SCRIPTS[name]()).problem(outputs={"total": script.uh * dx})
    return problem, reduce(problem, tol=1e-5)


@pytest.mark.extended_cases
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.any_ranks] * (name == "growing steps")) for name in SCRIPTS]
)
def test_each_loop_agrees_with_its_plain_script(name):
    assert_agrees(SCRIPTS[name](), 1e-4)


@pytest.mark.parametrize(("name", "tol"), [("growing steps", 1e-3), *((name, 1e-8) for name in SCRIPTS)])
@pytest.mark.slow_cases
def test_the_estimator_alone_reaches_the_tolerance(name, tol, monkeypatch):
    """Take the way of a fine mesh, where residuals and corrections are cheaper than simulations."""
    monkeypatch.setattr(tuning, "SIMULATION_WORTH", 0)
    monkeypatch.setattr("fem_rom.reduction.transient.reductor.corrections_pay", lambda _: True)
    assert_agrees(heat(n=24) if name == "growing steps" else SCRIPTS[name](), tol)


def test_a_simulation_factorizes_only_when_the_matrix_changes():
    evolution = full_order_model(heat(THREE_SIZES).problem()).evolution(0)
    with evolution.solver() as solver:
        assert len(list(evolution.simulated(solver, np.array([0.3, 0.7])))) == len(THREE_SIZES)
        assert solver.factorizations == 4


def test_a_regime_holds_steps_of_like_size():
    evolution = full_order_model(heat(ROUGH).problem()).evolution(0)
    regimes = regimes_at(evolution, np.array([0.3, 0.7]), tuning.DECAY)
    assert len(regimes) == 2 and regimes.of_steps[regimes.typical].tolist() == [0, 1]
    assert abs(np.log(ROUGH / ROUGH[regimes.typical[regimes.of_steps]])).max() <= np.log(tuning.REGIME)


def test_a_scheme_that_is_unstable_only_in_its_largest_steps_is_refused():
    with pytest.raises(FemRomError, match="blows up at k=.*unstable"):
        reduce(explicit(2.4e-3).problem(), tol=1e-3)


@pytest.mark.parametrize("name", ["rough sizes", "waves", "BDF2"])
def test_gradients_agree_with_differences(name):
    problem, model = reduced(name)
    mu, h = corners_and_inside(problem, 1)[-1], 1e-5
    differences = np.array([(model(mu + step) - model(mu - step)) / (2 * h) for step in h * np.eye(len(mu))])
    assert model.gradient(mu) == pytest.approx(differences, abs=1e-6 * abs(differences).max())


def test_a_history_is_the_same_whichever_variants_are_inverted(monkeypatch):
    problem, model = reduced("rough sizes")
    points = corners_and_inside(problem)
    expected = np.array([model(mu) for mu in points])
    for recurring, most in [(1, 99), (1, 3), (99, 99)]:
        monkeypatch.setattr(inverses, "RECURRING", recurring)
        monkeypatch.setattr(inverses, "_MOST_INVERTED", (1, most))
        assert model(points) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("kind", ["definite", "indefinite later", "not Hermitian"])
def test_steps_that_are_solved_singly_agree_with_dense_solves(kind):
    """(M + t K) y = b + M y_old in complex numbers. Cholesky's method serves for as long as the matrix allows."""
    rng, box, times = np.random.default_rng(0), Box({"k": (1, 2), "time": (0, 4)}), np.linspace(0, 4, 7)
    first, second, (b, *_) = rng.standard_normal((3, 5, 5)) + 1j * rng.standard_normal((3, 5, 5))
    mass, square = np.eye(5) + 0j, first @ first.conj().T
    square = (square + square.conj().T) / 2
    stiffness = {"definite": square, "indefinite later": -square / 40, "not Hermitian": square + second}[kind]
    rows = [ONE, Expr("parameter", data="time")], [ONE], [ONE, ZERO], [ZERO, ONE], []
    scheme = Scheme(TimeSteps(Schedule(box, times, -times[1])), 1, *(Coefficients(row, box) for row in rows))
    system, y = SteppedSystem(scheme, np.array([mass, stiffness]), b[None], np.zeros((0, 5))), 0 * b
    expected = [y := np.linalg.solve(mass + t * stiffness, b + y) for t in times]
    assert system(np.array([[1.0], [2.0]])) == pytest.approx(np.array([expected] * 2), rel=1e-10)


def test_a_saved_model_needs_version_7(tmp_path):
    problem, model = reduced("waves")
    model.save(tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5") as file:
        assert file.attrs["format_version"] == 7
    points = corners_and_inside(problem)
    for copy in (load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        assert copy(points) == pytest.approx(model(points), abs=1e-13)


@pytest.mark.extended
def test_pieces_need_version_7_too(monkeypatch, tmp_path):
    for name, value in {"FIRST_CHECKPOINT": 20, "SPLIT_RANK": 20, "SPLIT_COST": 3, "SPLIT_ROOM": 0.1}.items():
        monkeypatch.setattr(tuning, name, value)
    model = assert_agrees(heat(n=12), 1e-6)
    model.save(tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5") as file:
        assert "pieces of the box" in model.report.method and file.attrs["format_version"] == 7
    assert load(tmp_path / "model.h5")([0.2, 0.9]) == pytest.approx(model([0.2, 0.9]), abs=1e-13)


def without_states(coefficient):
    """A loop of steady problems, the coefficient of whose matrix is a Python function of k and the time."""
    V, u, v, _ = scalar_space(7)
    k, a = Parameter(V.mesh, "k", 1, 2), [(lambda mu: coefficient(mu["k"], mu["time"]), inner(u, v) * dx)]
    return TransientProblem(a, inner(1, v) * dx, u=fem.Function(V), updates={}, dt=0.25, steps=5, parameters=[k])


def test_a_python_coefficient_still_changes_once_it_is_saved(tmp_path):
    reduce(without_states(lambda k, t: k + t)).save(tmp_path / "model.h5")
    model = load(tmp_path / "model.h5")
    assert model([1.5])[:, 0] == pytest.approx(1 / (1.5 + model.times))
    assert model.gradient([1.5])[0, :, 0] == pytest.approx(-((1.5 + model.times) ** -2))


def test_a_matrix_that_is_singular_in_one_step_is_an_error():
    stepped = data_of(reduce(without_states(lambda k, t: k + t - 1))).coordinates
    with pytest.raises(SingularError, match="singular at k=0.5"):
        stepped(np.array([[1.5], [0.5]]))
    with pytest.raises(SingularError):
        reduce(without_states(lambda k, t: k * (t - 0.75)))


def test_a_narrow_feature_of_the_matrix_in_some_steps_is_found():
    V, u, v, x = scalar_space(7)
    (t, dt, uh, old), k = parts(V), Parameter(V.mesh, "k", 0, 1)
    spike = ufl.conditional(ufl.lt(abs(t - 0.2), 0.06), 500, 0) * ufl.exp(-(((k - 0.637) / 1e-3) ** 2))
    F = (inner(u - old - dt, v) + dt * (inner(grad(u), grad(v)) + inner(spike * x[0] ** 4 * u, v))) * dx
    script = Script(F, uh, {old: uh}, t, dt, np.full(8, 0.05))
    model = reduce(problem := script.problem(), tol=1e-5)
    assert max(error_of(model([at]), script.run(problem, [at]), problem) for at in (0.637, 0.6385)) < 1e-5


def test_the_analyses_follow_changing_steps():
    (_, model), mu, sensors = reduced("rough sizes"), [0.3, 0.7], [[0.3, 0.5], [0.7, 0.5]]
    found = estimate(model, model.probe(sensors, mu).real, points=sensors, noise=1e-4)
    assert found.mu == pytest.approx(mu, rel=1e-4)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    grid = 0.55 + 0.45 * np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    mean = np.outer(weights, weights).ravel() @ model.output("total", grid, -1).real / 4
    assert sensitivity(model, "total").mean == pytest.approx(mean, rel=1e-4)
