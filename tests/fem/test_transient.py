"""What `TransientProblem` takes, and what it refuses."""

import loops
import numpy as np
import pytest
import ufl
from dolfinx import fem
from pdes import distance, owned, reaction_diffusion, scalar_space
from ufl import dx, grad, inner

import fem_rom
from fem_rom import FemRomError, Parameter, TransientProblem, reduce


class Heat:
    def __init__(self):
        self.V, self.u, self.v, self.x = scalar_space(4)
        self.uh, self.old, self.other = (fem.Function(self.V, name=name) for name in ("uh", "old", "other"))
        self.k, self.t = Parameter(self.V.mesh, "k", 1, 2), loops.constant(self.V.mesh, 0)
        self.a = (inner(self.u, self.v) + self.k * inner(grad(self.u), grad(self.v))) * dx
        self.L = inner(self.old + self.t * self.x[0], self.v) * dx

    def problem(self, **changes):
        given = {"a": self.a, "L": self.L, "u": self.uh, "updates": {self.old: self.uh}, "dt": 0.1, "steps": 3}
        return TransientProblem(**given | {"time": self.t} | changes)

    def wall(self, value=None):
        """With no value it is 1. The state `old` is filled too, so that a change in it shows."""
        self.old.interpolate(lambda x: 1 + x[1])
        if value is None:
            return fem.dirichletbc(loops.constant(self.V.mesh, 1), loops.on_left(self.V), self.V)
        return fem.dirichletbc(value, loops.on_left(self.V))

    def quadratic(self):
        return fem.Function(fem.functionspace(self.V.mesh, ("Lagrange", 2)))


FAULTS = {
    "a square": (lambda h: {"updates": {h.old: h.uh**2}}, "not a linear combination.*nonlinear"),
    "a product": (lambda h: {"updates": {h.old: h.uh * h.old}}, "not a linear combination.*multiplies"),
    "a clipped value": (lambda h: {"updates": {h.old: ufl.max_value(h.uh, 0)}}, "not a linear combination"),
    "a derivative": (lambda h: {"updates": {h.old: h.uh.dx(0)}}, "jumps between cells"),
    "a stranger": (lambda h: {"updates": {h.old: h.other}}, "'other', which is neither u nor a key"),
    "an array": (lambda h: {"updates": {h.old: h.uh.x.array}}, "must be a UFL expression"),
    "time in an update": (lambda h: {"updates": {h.old: h.t * h.uh}}, "may not hold the time"),
    "a key that is no function": (lambda h: {"updates": {"old": h.uh}}, "keys of updates"),
    "the wrong way round": (lambda h: {"updates": {h.uh: h.old}}, "may not change u"),
    "pairs": (lambda h: {"updates": [(h.old, h.uh)]}, "must be a mapping"),
    "a state in a": (lambda h: {"a": h.a + inner(h.old * h.u, h.v) * dx}, "a holds the state 'old'"),
    "a nonlinear load": (lambda h: {"L": inner(ufl.exp(h.old), h.v) * dx}, "linear in the states.*exp"),
    "a squared state": (lambda h: {"L": inner(h.old * h.old, h.v) * dx}, "linear in the states"),
    "a state as a vector": (lambda h: {"L": [h.L, h.old]}, "as a nodal vector"),
    "a state in an output": (lambda h: {"outputs": {"rate": (h.uh - h.old) * dx}}, "'rate' in outputs holds a key"),
    "a state in a field": (lambda h: {"derived": {"rate": h.uh - h.old}}, "'rate' in derived holds a key"),
    "a state's array as a vector": (lambda h: {"L": [h.L, h.old.x.array]}, "as a nodal vector"),
    "u as a vector": (lambda h: {"L": [h.L, h.uh.x]}, "the state 'uh' as a nodal vector"),
    "u in a": (lambda h: {"a": h.a + inner(h.uh * h.u, h.v) * dx}, "a holds the state 'uh'"),
    "u as data in an output": (lambda h: {"outputs": {"e": inner(h.uh, h.v) * dx}}, "'e' reads the state 'uh'"),
    "a state as a shape": (lambda h: {"displacement": h.k * h.old * h.x}, "displacement reads the state 'old'"),
    "a thermostat": (
        lambda h: {"L": [h.L, (lambda mu: float(h.old.x.array.max() < 50), inner(1, h.v) * dx)]},
        "Python coefficient of L reads the state 'old'",
    ),
    "a decaying state as a Dirichlet value": (
        lambda h: {"bcs": [h.wall(h.old)], "updates": {h.old: 0.9 * h.uh}},
        "Dirichlet value in bcs is read from a state",
    ),
    "a state in a Dirichlet expression": (lambda h: {"bcs": [(2 * h.old, h.wall())]}, "read from a state"),
    "a Dirichlet value that initial replaces": (
        lambda h: {"bcs": [h.wall(h.old)], "initial": {h.old: h.k * h.x[1]}},
        "read from a state",
    ),
    "the time in initial, through Python": (
        lambda h: {"initial": {h.old: [(lambda mu: 1 + h.t.value, h.other)]}},
        "in initial reads the time",
    ),
    "a stranger in initial": (lambda h: {"initial": {h.other: h.old}}, "key of initial"),
    "initial on another space": (lambda h: {"initial": {h.old: [(h.k, h.quadratic())]}}, "on its own space"),
    "no u": (lambda h: {"u": None}, "u must be"),
    "no steps": (lambda h: {"steps": 0}, "positive whole number"),
    "too many steps": (lambda h: {"steps": 10**13}, "history of.*would need"),
    "more steps than the limit": (lambda h: {"steps": 10**8}, "the limit is 20,000,000 steps"),
    "backwards": (lambda h: {"dt": -0.1}, "dt must be positive"),
    "dt as a Parameter": (lambda h: {"dt": h.k}, "cannot be Parameters"),
    "time as a number": (lambda h: {"time": 0.0}, "must be the fem.Constant"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_bad_input_names_its_cause(name):
    changes, cause = FAULTS[name]
    heat = Heat()
    with pytest.raises(FemRomError, match=cause):
        heat.problem(**changes(heat))


def test_a_time_that_nothing_uses_gets_a_warning():
    heat = Heat()
    with pytest.warns(UserWarning, match="Nothing uses time"):
        heat.problem(L=inner(heat.old, heat.v) * dx)


@pytest.mark.extended
def test_a_history_that_is_too_large_to_hold():
    heat = Heat()
    with pytest.raises(FemRomError, match="A history of .* solutions would need"):
        reduce(heat.problem())(np.broadcast_to([1.5], (10**10, 1)))
    V, u, v, _ = scalar_space(120)
    uh = fem.Function(V)
    a = Parameter(V.mesh, "k", 1, 2) * inner(u, v) * dx
    with pytest.raises(FemRomError, match="A history of 20,000,000 steps would need.*one step at a time"):
        TransientProblem(a, inner(uh, v) * dx, u=uh, updates={}, dt=1, steps=2 * 10**7).solve([1])


def test_the_users_objects_stay_as_they_were_and_serve_for_their_own_loop():
    heat = Heat()
    heat.old.x.array[:], heat.t.value = 1, 2
    problem = heat.problem()
    model = reduce(problem, tol=1e-9)
    assert heat.t.value == 2 and (heat.old.x.array == 1).all() and problem.parameters == (heat.k,)
    assert "state 0, 'old'" in str(problem)
    for row in model([1.5]):
        heat.t.value += 0.1
        heat.old.x.array[:] = problem.solve().x.array
        assert distance(owned(heat.uh), row) < 1e-8


def test_a_function_of_time_in_python_is_saved(tmp_path):
    heat = Heat()
    loads = [inner(heat.old, heat.v) * dx, (lambda mu: np.sin(mu["k"] * mu["time"]), inner(heat.x[0], heat.v) * dx)]
    reduce(heat.problem(L=loads), tol=1e-9).save(tmp_path / "model.h5")
    same = heat.problem(L=inner(heat.old + ufl.sin(heat.k * heat.t) * heat.x[0], heat.v) * dx)
    assert fem_rom.load(tmp_path / "model.h5").check(same, [1.7]) < 1e-9


def test_a_python_coefficient_that_reads_the_time_is_followed(tmp_path):
    heat = Heat()
    loads = [inner(heat.old, heat.v) * dx, (lambda mu: heat.t.value * mu["k"], inner(heat.x[0], heat.v) * dx)]
    model = reduce(heat.problem(L=loads, bcs=[(lambda mu: np.cos(heat.t.value), heat.wall())]), tol=1e-9)
    model.save(tmp_path / "model.h5")
    L = inner(heat.old + heat.k * heat.t * heat.x[0], heat.v) * dx
    same = heat.problem(L=L, bcs=[(ufl.cos(heat.t), heat.wall())])
    heat.t.value = 7
    assert max(own.check(same, [1.7]) for own in (model, fem_rom.load(tmp_path / "model.h5"))) < 1e-9
    assert heat.t.value == 7


@pytest.mark.any_ranks
@pytest.mark.parametrize("key", ["old", "other", "uh"])
def test_a_state_may_give_dirichlet_values_that_the_loop_keeps(key):
    heat = Heat()
    bcs = [heat.wall(getattr(heat, key))]
    heat.other.x.array[:] = heat.uh.x.array[:] = heat.old.x.array
    keywords = {"u": heat.uh, "updates": {heat.old: heat.uh, heat.other: heat.old}, "dt": 0.1, "steps": 4, "bcs": bcs}
    loop = loops.Loop(heat.a, heat.L + inner(heat.other, heat.v) * dx, keywords | {"time": heat.t})
    problem = loop.problem()
    assert distance(reduce(problem)([1.3])[-1], loop.run(problem, [1.3])[-1]) < 1e-6


def test_an_initial_value_that_reads_another_key_gets_a_warning():
    heat = Heat()
    initial = {heat.old: heat.k * heat.x[0], heat.other: heat.old}
    with pytest.warns(UserWarning, match="initial value of 'other' holds 'old', another key"):
        heat.problem(updates={heat.old: heat.uh, heat.other: heat.old}, initial=initial)


def test_a_printed_loop_lists_its_initial_state_and_not_its_time():
    heat = Heat()
    fixed = str(heat.problem(L=heat.L + inner(heat.other, heat.v) * dx)).partition("Held fixed")[2].splitlines()[1:]
    assert [line.strip() for line in fixed] == [
        "the mesh",
        "the function 'other' (values from 0 to 0), in L",
        "the function 'old' (values from 0 to 0), in the initial value of 'old'",
    ]


def test_what_is_for_steady_problems_alone():
    heat = Heat()
    model = reduce(problem := heat.problem())
    with pytest.raises(FemRomError, match="for steady problems"):
        reduce(problem, sampling=fem_rom.Cross(5))
    with pytest.raises(
        FemRomError, match="has 3 steps from time 0.1 to 0.3, and the problem has 3 steps from time 0.2"
    ):
        model.check(heat.problem(dt=0.2), [1])
    with pytest.raises(FemRomError, match="and the problem is steady"):
        model.check(fem_rom.Problem(heat.a, heat.L), [1])
    assert reduce(reaction_diffusion(3)).times is None
