"""Parameters that a model cannot follow get a warning, and correct scripts get none."""

import gc
import logging
import math
import warnings
import weakref
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import LinearProblem
from pdes import COMM, MUMPS, distance, plain_solve, scalar_space
from ufl import dx, grad, inner

from fem_rom import Cross, Parameter, Problem, TransientProblem, load, reduce

pytestmark = pytest.mark.any_ranks


@pytest.fixture
def s():
    V, u, v, x = scalar_space(7)
    k, data = Parameter(V.mesh, "k", 1, 9), fem.Function(V)
    data.interpolate(lambda x: 1 + x[0])
    a = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx
    return SimpleNamespace(V=V, u=u, v=v, x=x, k=k, data=data, a=a, L=inner(data, v) * dx)


def copied(s):
    s.data.x.array[:3] = s.k


def copied_on_one_rank(s):
    if COMM.rank == COMM.size - 1:
        s.data.x.array[:3] = s.k


def value_copied(s):
    s.data.x.array[:3] = 2 * s.k.value


def printed_and_then_copied(s):
    number = s.k.value
    print(number)
    s.data.x.array[:3] = number


def in_a_vector_constant(s):
    wind = fem.Constant(s.V.mesh, np.array([s.k, 0], default_scalar_type))
    s.L = inner(wind, grad(s.v)) * dx


def in_another_constant(s):
    other = fem.Constant(s.V.mesh, default_scalar_type(0))
    other.value = s.k.value


def in_a_python_function(s):
    s.L = math.sin(s.k.value.real) * s.L


def in_an_interpolated_callable(s):
    s.data.interpolate(lambda x: s.k.value * x[0])


def in_a_coefficient(s):
    s.L = [(lambda mu: complex(s.k), s.L)]


def in_an_expression(s):
    s.data.interpolate(fem.Expression(s.k * s.x[0], s.V.element.interpolation_points))


def in_boundary_values(s):
    g = fem.Function(s.V)
    g.interpolate(fem.Expression(s.k * s.x[0], s.V.element.interpolation_points))
    s.bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(s.V, lambda x: x[1] < 1e-9))]


def in_an_earlier_solve(s):
    earlier = LinearProblem(s.a, s.L, petsc_options_prefix="earlier_", petsc_options=MUMPS).solve()
    s.L = inner(earlier, s.v) * dx


@pytest.mark.parametrize(
    ("script", "said"),
    [
        (copied, r"turned into a number at .*test_frozen.py, line \d+ \(`s.data.x.array\[:3\] = s.k`\).*k \* marker"),
        (copied_on_one_rank, "turned into a number"),
        (value_copied, r"2 \* s.k.value"),
        (printed_and_then_copied, "number = s.k.value"),
        (in_a_vector_constant, r"wind = .*ufl.as_vector\(\[k, 0\]\)"),
        (in_another_constant, "other.value = "),
        (in_a_python_function, "math.sin"),
        (in_an_interpolated_callable, "lambda x"),
        (in_a_coefficient, "lambda mu"),
        (in_an_expression, "went into a fem.Expression at .*s.data.interpolate.*UFL expression itself"),
        (in_boundary_values, "went into a fem.Expression"),
        (in_an_earlier_solve, "went into an earlier solve at .*earlier = LinearProblem.*after=.*mixed space"),
    ],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_a_frozen_parameter_is_named_with_its_line(s, script, said):
    script(s)
    with pytest.warns(UserWarning, match=f"'k' .*{said}") as caught:
        Problem(s.a, s.L, bcs=getattr(s, "bcs", []), parameters=[s.k])
    assert [warning.filename for warning in caught] == [__file__]


def on_left(V):
    return fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)


def heat_problem(s):
    """Its one Parameter is a boundary value."""
    bc = fem.dirichletbc(Parameter(s.V.mesh, "wall", 10, 40), on_left(s.V), s.V)
    return Problem(inner(grad(s.u), grad(s.v)) * dx, inner(s.x[1], s.v) * dx, bcs=[bc])


def moved_to(element, solution, msh):
    f = fem.Function(fem.functionspace(msh, element))
    f.interpolate(solution)
    return f


def filled(V, values):
    f = fem.Function(V)
    f.x.array[: len(values)] = values
    return f


def by_plain_dolfinx(first):
    return LinearProblem(first.a, first.L, bcs=first.bcs, petsc_options_prefix="first_", petsc_options=MUMPS).solve()


EARLIER = {
    "solve()": lambda s, first: first.solve(),
    "solve(mu)": lambda s, first: filled(s.V, first.solve([12])),
    "a model's answer": lambda s, first: first.function(reduce(first)([12])),
    "in other units": lambda s, first: filled(s.V, 1.8 * first.solve().x.array + 32),
    "as a material law": lambda s, first: filled(s.V, np.exp(-first.solve().x.array / 30)),
    "on another space": lambda s, first: moved_to(("Lagrange", 2), first.solve(), s.V.mesh),
    "LinearProblem": lambda s, first: by_plain_dolfinx(first),
}


@pytest.mark.parametrize("name", EARLIER)
def test_data_from_an_earlier_solve_name_its_parameter(s, name):
    first = heat_problem(s)
    temperature = EARLIER[name](s, first)
    with pytest.warns(UserWarning, match=r"'wall' .*test_frozen.py, line \d+.*earlier solve|'wall' went into an earl"):
        Problem(s.a, inner(temperature, s.v) * dx)


@pytest.mark.parametrize("place", ["a", "boundary condition 0", "output 'mean'", "L", "the initial value of 'f'"])
def test_an_earlier_solution_is_recognized_wherever_it_stands(s, place):
    temperature, uh = heat_problem(s).solve().copy(), fem.Function(s.V)
    temperature.name = "f"
    with pytest.warns(UserWarning, match=f"'wall' went into an earlier solve at .*, and {place} holds its solution"):
        if "initial" in place:
            TransientProblem(s.a, inner(temperature, s.v) * dx, u=uh, updates={temperature: uh}, dt=1, steps=2)
        else:
            Problem(
                s.a + inner(temperature * s.u, s.v) * dx if place == "a" else s.a,
                [s.L, temperature] if place == "L" else s.L,
                bcs=[fem.dirichletbc(temperature, on_left(s.V))] if "condition" in place else [],
                outputs={"mean": inner(temperature, s.v) * dx} if "output" in place else {},
            )


def test_a_plain_solve_names_a_parameter_that_the_later_problem_lacks(s):
    c = Parameter(s.V.mesh, "c", 1, 9)
    first = LinearProblem(ufl.replace(s.a, {s.k: c}), s.L, petsc_options_prefix="first_", petsc_options=MUMPS).solve()
    with pytest.warns(UserWarning, match="'c' went into an earlier solve"):
        Problem(s.a, inner(first, s.v) * dx)


def test_an_earlier_solve_that_is_not_used_gets_no_warning(s):
    first = heat_problem(s)
    first.solve()
    fresh = moved_to(("Lagrange", 1), lambda x: np.sin(x[1]) + x[0], s.V.mesh)
    with warnings.catch_warnings(action="error"):
        assert len(Problem(s.a, inner(fresh + s.data, s.v) * dx, bcs=first.bcs).parameters) == 2


def test_solving_keeps_none_of_the_scripts_variables_alive(s):
    """Ranks collect garbage at different times, so an object with a collective destructor may not wait for that."""

    def script():
        solver = LinearProblem(s.a, s.L, petsc_options_prefix="kept_", petsc_options=MUMPS)
        problem = Problem(s.a, s.L)
        problem.solve()
        problem.function(problem.solve([2]))
        reduce(problem, tol=1e-2).check(problem, [2])
        return weakref.ref(solver)

    gc.disable()
    try:
        assert script()() is None
    finally:
        gc.enable()


def test_a_parameter_that_only_its_condition_holds(s):
    bcs = [fem.dirichletbc(Parameter(s.V.mesh, "wall", 1, 5), on_left(s.V), s.V)]
    gc.collect()
    problem = Problem(s.a, s.L, bcs=bcs)
    assert [(p.name, p.lower, p.upper) for p in problem.parameters] == [("k", 1, 9), ("wall", 1, 5)]
    assert distance(reduce(problem)([2, 4.5]), plain_solve(problem, [2, 4.5])) < 1e-6


@pytest.mark.parametrize("sampling", [None, Cross(3)])
def test_the_warning_stays_in_the_report_and_the_file(s, sampling, shared_path):
    with pytest.warns(UserWarning, match="'idle' is listed, but no form") as caught:
        problem = Problem(s.a, [(lambda mu: mu["k"], s.L)], parameters=[s.k, Parameter(s.V.mesh, "idle", 0, 1)])
    reduce(problem, sampling=sampling).save(shared_path / "model.h5")
    assert str(caught[0].message) in load(shared_path / "model.h5", problem).report.notes


def test_a_correct_script_gets_no_warning(s):
    k, (wall, weight, scale) = s.k, (Parameter(s.V.mesh, name, 1, 2) for name in ("wall", "weight", "scale"))
    k.value = 3
    print(k.value, f"{k.value:.2f}", complex(k), k)
    logging.getLogger(__name__).info("k is %s", k.value)
    before = k.value.copy()
    k.value += 1
    k.value[...] = 2 * k.value
    k.value = before
    assert k.value == 3
    bcs = [fem.dirichletbc(wall, fem.locate_dofs_geometrical(s.V, lambda x: x[1] < 1e-9), s.V)]
    plain = LinearProblem(s.a, s.L, bcs=bcs, petsc_options_prefix="plain_", petsc_options=MUMPS).solve()
    fem.assemble_scalar(fem.form(k * plain * dx))
    fem.assemble_matrix(fem.form(s.a))
    fem.Expression(-k * ufl.grad(plain), s.V.element.interpolation_points)
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            problem = Problem(
                s.a,
                [(lambda mu: sum(list(mu.values())[3:]), s.L)],
                bcs=bcs,
                parameters=[k, wall, weight, scale],
                outputs={"mean": weight * s.L},
            )
            assert not reduce(problem, tol=1e-2).report.notes


def test_an_exponent_that_the_form_compiler_looks_at_is_not_frozen():
    V, u, v, x = scalar_space(2)
    k = Parameter(V.mesh, "k", 1, 2)
    a = (1 + x[0]) ** k * ufl.inner(u, v) * ufl.dx
    data = ufl.algorithms.compute_form_data(a, complex_mode=True)
    assert data.rank == 2
    assert not reduce(Problem(a, ufl.inner(1.0, v) * ufl.dx), tol=1e-2).report.notes
