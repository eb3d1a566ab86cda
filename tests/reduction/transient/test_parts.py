"""The parts of the transient reductor, on small loops."""

import contextlib

import loops
import numpy as np
import pytest
from scipy.optimize import brentq

from fem_rom import reduce
from fem_rom.api.full_order import full_order_model
from fem_rom.reduction import tuning
from fem_rom.reduction.greedy import enrich
from fem_rom.reduction.growth import RankControl
from fem_rom.reduction.reductor import Subbox
from fem_rom.reduction.report import Stopwatch
from fem_rom.reduction.transient.corrections import corrected_error
from fem_rom.reduction.transient.estimator import kept_steps
from fem_rom.reduction.transient.reductor import TransientReductor
from fem_rom.reduction.transient.residuals import TransformedResiduals
from fem_rom.reduction.transient.stability import has_blown_up, is_conditional, may_grow


@contextlib.contextmanager
def enriched(problem, target):
    reductor = TransientReductor(full_order_model(problem).evolution(0), target, Stopwatch())
    with reductor.resources:
        reductor.start(Subbox(reductor.box))
        enrich(reductor, target, RankControl(reductor, 200), lambda *_: None)
        yield reductor


def test_the_kept_steps_begin_with_the_peaks_and_hold_the_ends():
    first, second = np.random.default_rng(0).random((2, 3, 500))
    steps = kept_steps([first, second], np.random.default_rng(1))
    assert steps[:, :2].tolist() == np.column_stack([first.argmax(axis=1), second.argmax(axis=1)]).tolist()
    assert all({0, 499} <= set(row) and len(set(row)) == tuning.KEPT_STEPS for row in steps.tolist())


def test_the_estimate_and_a_simulation_give_the_error_of_a_history():
    problem = loops.heat().problem()
    with enriched(problem, 1e-3) as reductor:
        estimator, worst = reductor.estimator, reductor.search.worst_points()[:1]
        exact, y = problem.solve(worst.points[0]), next(estimator.histories(worst.points))[0]
        true = np.linalg.norm(estimator.basis.vectors(y) - exact, axis=1).max() / np.linalg.norm(exact, axis=1).max()
        simulated, extend = reductor.solve_full(worst, true / 100)
        assert simulated == pytest.approx(true, rel=1e-6) and true / 3 < worst.error[0] < 3 * true
        extend()
        assert reductor.solve_full(worst, true)[0] < true / 10


@pytest.mark.parametrize("name", ["heat, Crank-Nicolson", "Stokes"])
def test_corrections_give_the_error_of_a_history_and_leave_the_basis_as_it_was(name):
    with enriched(loops.LOOPS[name]().problem(), 1e-3) as reductor:
        estimator, worst, rank = reductor.estimator, reductor.search.worst_points()[:1], reductor.rank
        true, before = reductor.solve_full(worst, 1e-3)[0], next(estimator.histories(worst.points))
        corrected = corrected_error(estimator, worst, TransformedResiduals(estimator).at_own_point, rounds=3)
        assert corrected.has_converged and corrected.error == pytest.approx(true, rel=0.1)
        assert reductor.rank == rank and np.array_equal(next(estimator.histories(worst.points)), before)
        estimator.structure.add(corrected.vectors)
        assert reductor.solve_full(worst, 1e-3)[0] < true / 2


def test_arnoldi_tells_an_explicit_scheme_just_within_its_limit_from_one_just_beyond():
    problem = loops.leapfrog(dt=0.04, steps=300).problem()
    evolution = full_order_model(problem).evolution(0)

    def radius(c):
        weights, free = evolution.step_weights(np.array([[c, 0.45]])), ~evolution.fixed
        terms = np.array([term.toarray()[free][:, free] for term in evolution.system.matrices.rows])
        memory = np.hstack(list(np.tensordot(weights.mix[0].T @ weights.recall[0], terms, 1)))
        gains, updates = np.linalg.solve(np.tensordot(weights.theta[0], terms, 1), memory), weights.updates[0]
        step = np.kron(updates[:, :-1], np.eye(free.sum())) + np.kron(updates[:, -1:], gains)
        return abs(np.linalg.eigvals(step)).max()

    limit = brentq(lambda c: radius(c) - 1.0001, *evolution.scheme.box.ranges["c"], xtol=1e-3)
    reductor = TransientReductor(evolution, 1e-3, Stopwatch())
    with reductor.resources:
        reductor.start(Subbox(reductor.box))
        assert not may_grow(reductor.estimator, np.array([0.99 * limit, 0.45]))
        assert may_grow(reductor.estimator, np.array([1.01 * limit, 0.45]))


def test_each_pod_mode_lies_in_one_field_and_pressures_bring_velocities():
    with enriched(loops.stokes().problem(), 1e-2) as reductor:
        modes = reductor.final_pod(reductor.search.worst_points(), 1e-2)(1e-2)
    norms = reductor.estimator.basis.field_norms(modes)
    assert modes @ modes.conj().T == pytest.approx(np.eye(len(modes)), abs=1e-9)
    assert (norms.min(axis=1) < 1e-7 * norms.max(axis=1)).all()
    velocities, pressures = np.bincount(norms.argmax(axis=1))
    assert velocities > pressures > 0


def test_only_an_explicit_scheme_is_conditionally_stable():
    for loop, expected in ((loops.heat(), False), (loops.waves(), False), (loops.leapfrog(), True)):
        evolution = full_order_model(loop.problem()).evolution(0)
        assert is_conditional(evolution, evolution.scheme.box.centre) is expected


def test_growth_is_a_blow_up_if_it_alternates_or_leaves_the_reduced_history():
    followed, left = np.geomspace(1e-12, 1, 20)[:, None], np.geomspace(1, 1e12, 20)[:, None]
    assert not has_blown_up(followed, alternates=False)
    assert has_blown_up(followed, alternates=True) and has_blown_up(left, alternates=False)


@pytest.mark.any_ranks
def test_a_time_loop_is_split_like_a_steady_problem(monkeypatch):
    for name, value in {"FIRST_CHECKPOINT": 20, "SPLIT_RANK": 20, "SPLIT_COST": 3, "SPLIT_ROOM": 0.05}.items():
        monkeypatch.setattr(tuning, name, value)
    problem = loops.transport(n=8, steps=10).problem()
    model = reduce(problem, tol=1e-4)
    points = full_order_model(problem).box.sample(12, np.random.default_rng(0))
    assert "pieces of the box" in model.report.method
    assert model.check(problem, points).max() <= min(1e-4, 3 * model.error)
