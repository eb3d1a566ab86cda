"""The models of nonlinear loops meet their tolerance against the plain DOLFINx loop, or say why they cannot."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import ufl
from nonlinear_loops import SCHEMES, conduction, curing, flow, lorenz, species, string
from pdes import corners_and_inside

import fem_rom


def assert_meets(script, tol, count=3, **keywords):
    problem = script.problem()
    model = fem_rom.reduce(problem, tol=tol, **keywords)
    for number, mu in enumerate(corners_and_inside(problem)[:count]):
        exact = script.run(problem, mu)
        assert script.error(model(mu), exact) <= min(tol, 3 * model.error)
        assert number or script.error(problem.solve(mu), exact) < 1e-9
    return model


@pytest.mark.any_ranks
@pytest.mark.parametrize("scheme", list(SCHEMES)[::-1])
def test_each_scheme_matches_the_plain_loop(scheme):
    assert_meets(conduction(scheme), 1e-3)


@pytest.mark.any_ranks
@pytest.mark.extended
def test_a_flow_on_a_mixed_space_matches_the_plain_loop():
    assert_meets(flow(), 1e-3, count=2)


@pytest.mark.any_ranks
@pytest.mark.slow_cases
@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1), ("DG", 2)])
@pytest.mark.extended
def test_a_key_with_a_nonlinear_update_is_followed_and_not_shown(element, shared_path):
    script = curing(element)
    model = assert_meets(script, 1e-4)
    model.save(shared_path / "cure.h5")
    assert model.report.size == 25
    assert fem_rom.load(shared_path / "cure.h5", script.problem()).check(script.problem(), [0.9]) < 1e-4


@pytest.mark.soak
@pytest.mark.any_ranks
@pytest.mark.parametrize(("make", "tol"), [(string, 1e-4), (species, 1e-5), (conduction, 1e-8), (conduction, 0.05)])
def test_other_loops_and_tolerances(make, tol):
    assert_meets(make(), tol, count=6)


@pytest.mark.soak
def test_a_run_that_is_longer_than_what_is_kept_of_it():
    assert_meets(conduction(steps=280, n=6), 1e-3, count=2)


@pytest.mark.extended
def test_chaos_is_an_early_error():
    with pytest.raises(fem_rom.ConvergenceError, match="trajectories diverge from one another, as in chaos.*at rho="):
        fem_rom.reduce(lorenz(400).problem(), tol=1e-3)


@pytest.mark.soak
def test_a_chaotic_loop_is_followed_for_a_short_while():
    assert_meets(lorenz(20), 1e-3)


@pytest.mark.soak
def test_a_loop_that_blows_up_names_the_step():
    script = conduction()
    script.F -= 30 * ufl.inner(ufl.exp(script.u), ufl.TestFunction(script.u.function_space)) * ufl.dx
    with pytest.raises(fem_rom.ConvergenceError, match=r"loop itself fails.*k=.*time=0\.05"):
        fem_rom.reduce(script.problem(), tol=1e-3)


@pytest.mark.soak
@pytest.mark.parametrize(("keywords", "cause"), [({"tol": 1e-5, "max_rank": 8}, "max_rank"), ({"tol": 1e-15}, "tol")])
def test_a_tolerance_out_of_reach_is_an_error_with_an_honest_model(keywords, cause):
    problem = conduction(n=5).problem()
    with pytest.raises(fem_rom.ConvergenceError, match=cause) as caught:
        fem_rom.reduce(problem, **keywords)
    best = caught.value.best
    assert best.report.rank <= keywords.get("max_rank", 36)
    assert np.max(best.check(problem, corners_and_inside(problem)[:4])) <= max(3 * best.error, 1e-11)
