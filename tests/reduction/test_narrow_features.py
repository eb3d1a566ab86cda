"""Load cases, spikes and pulses are found, however narrow they are and wherever they stand."""

from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from loops import Loop, constant, on_left
from pdes import scalar_space
from ufl import And, conditional, eq, exp, grad, gt, inner, lt, real, sin

from fem_rom import FemRomError, Parameter, Problem, TransientProblem, reduce

dx = ufl.dx(degree=3)
POINTS = [[k, c] for k in (2, 2.000003, 4.35, 4.37, 4.371, 4.375, 4.39, 7) for c in (0, 0.37, 2)]


@pytest.fixture
def s():
    V, u, v, x = scalar_space(6)
    k, c, t = Parameter(V.mesh, "k", 1, 9), Parameter(V.mesh, "c", 0, 3), constant(V.mesh, 0)
    line, wave = exp(-(((k - 4.37) / 0.01) ** 2)), inner(30 * sin(9 * x[1]), v) * dx
    a, L = (inner(grad(u), grad(v)) + (k + 5 * c * x[0]) * inner(u, v)) * dx, inner(x[0], v) * dx
    uh, old, wall = fem.Function(V), fem.Function(V), fem.dirichletbc(default_scalar_type(1), on_left(V), V)
    early, step = conditional(lt(real(t), 0.21), 1, 0), inner(u, v) * dx + 0.02 * a
    recalled = inner(old + t * x[0], v) * dx
    return SimpleNamespace(**locals())


def load(s, source):
    return {"L": s.L + inner(source, s.v) * dx}


STEADY = {
    "load cases": lambda s: {"L": s.L + conditional(eq(s.k, 2), 1, 0) * s.wave + conditional(eq(s.k, 7), 9, 1) * s.L},
    "a case of two parameters": lambda s: {"L": s.L + conditional(And(eq(s.k, 2), eq(s.c, 2)), 1, 0) * s.wave},
    "a case in the matrix": lambda s: {"a": s.a + conditional(eq(s.k, 2), 500, 0) * inner(s.x[1] * s.u, s.v) * dx},
    "a case in Python": lambda s: {"L": [s.L, (lambda mu: float(mu["k"] == 2), s.wave)]},
    "a window": lambda s: {"L": s.L + conditional(And(gt(real(s.k), 2), lt(real(s.k), 2.00001)), 1, 0) * s.wave},
    "a spot": lambda s: {"L": s.L + s.line * exp(-(((s.c - 2) / 0.003) ** 2)) * s.wave},
    "a case that is interpolated": lambda s: load(s, conditional(eq(s.k, 2), exp(-9 * (s.x[1] - s.c / 3) ** 2), 0)),
    "a spike within an interpolated load": lambda s: load(s, exp(-5 * (s.x[0] - s.k / 9 - s.line * s.x[1]) ** 2)),
    "a spike that shifts with position": lambda s: load(s, 1 / (1 + ((s.k - 4.37 - 0.002 * s.x[1]) / 0.001) ** 2)),
    "a spike in a material": lambda s: {"a": s.a + inner(grad(s.u), grad(s.v)) / (1 + 30 * s.line * s.x[0]) * dx},
    "a spike in a shape": lambda s: {"displacement": ufl.as_vector([0.05 * s.c, 0.3 * s.line * s.x[1]]) * s.x[0]},
}


@pytest.mark.extended_cases
@pytest.mark.parametrize("name", STEADY)
def test_a_steady_problem(s, name):
    problem = Problem(**{"a": s.a, "L": s.L} | STEADY[name](s))
    model = reduce(problem)
    assert model.check(problem, POINTS).max() <= min(1e-6, 3 * model.error)


LOOPS = {
    "a line that is switched off": lambda s: {"L": s.recalled + s.line * s.early * s.wave},
    "a line in one step": lambda s: {
        "L": s.recalled + exp(-(((s.k - 4.37) / 0.01) ** 2) - ((s.t - 0.3) / 0.003) ** 2) * s.wave
    },
    "a line in Python": lambda s: {
        "L": [s.recalled, (lambda mu: np.exp(-(((mu["k"] - 4.37) / 0.01) ** 2)) * (mu["time"] < 0.21), s.wave)]
    },
    "a load case": lambda s: {"L": s.recalled + conditional(eq(s.k, 2), s.early, 0) * s.wave},
    "a line in the initial state": lambda s: {"initial": {s.old: s.line * sin(9 * s.x[1])}},
    "a line on a state": lambda s: {"L": s.recalled - s.line * inner(s.x[1] ** 3 * s.old, s.v) * dx},
    "a line in a Dirichlet value": lambda s: {"bcs": [(s.line * s.early * sin(9 * s.x[1]), s.wall)]},
}


@pytest.mark.extended_cases
@pytest.mark.parametrize("name", LOOPS)
def test_a_time_loop(s, name):
    given = {"a": s.step, "L": s.recalled, "u": s.uh, "updates": {s.old: s.uh}, "dt": 0.02, "steps": 20, "time": s.t}
    problem = TransientProblem(**given | LOOPS[name](s))
    model = reduce(problem)
    assert model.check(problem, POINTS).max() <= min(1e-6, 3 * model.error)


PULSES = {
    "a window": lambda t: conditional(lt(abs(t - 0.613), 4e-4), 1e3, 0),
    "a Gaussian": lambda t: 1e3 * exp(-(((t - 0.613) / 3e-4) ** 2)),
    "a train": lambda t: conditional(gt(real(sin(31 * t)), 0.9999), 1e3, 0),
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", PULSES)
@pytest.mark.extended
def test_a_short_pulse_on_a_moving_source(s, name):
    source = exp(-5 * (s.x[0] - s.t) ** 2) + PULSES[name](s.t) * exp(-20 * (s.x[1] - s.t) ** 2)
    a = (inner(s.u, s.v) + 1e-3 * s.k * inner(grad(s.u), grad(s.v))) * dx
    keywords = {"u": s.uh, "updates": {s.old: s.uh}, "dt": 1e-3, "steps": 700, "time": s.t}
    loop = Loop(a, inner(s.old + 1e-3 * source, s.v) * dx, keywords)
    problem = loop.problem()
    exact = loop.run(problem, [4])
    errors = np.linalg.norm(reduce(problem, tol=1e-4)([4]) - exact, axis=1)
    assert errors.max() < 1e-4 * np.linalg.norm(exact, axis=1).max()


def test_a_load_case_in_python_is_not_saved_as_if_it_were_smooth(s, tmp_path):
    model = reduce(Problem(s.a, **STEADY["a case in Python"](s)), tol=1e-3)
    with pytest.raises(FemRomError, match="not smooth in k"):
        model.save(tmp_path / "model.h5")
