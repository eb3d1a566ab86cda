"""The greedy loop, with the textbook's reductor: it adds snapshots, and its estimate is the true error.

This is also the smallest example of a new kind of reductor.
"""

from dataclasses import replace

import numpy as np
import pytest
from matrix_problems import Square, thermal, turning_wind

from fem_rom import ConvergenceError
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.api.full_order import full_order_model
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.basis.training import Estimates
from fem_rom.model.systems.projected import ProjectedSystem
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.accuracy.budget import ErrorBudget
from fem_rom.reduction.accuracy.estimator import ErrorEstimator
from fem_rom.reduction.accuracy.search import Search
from fem_rom.reduction.compression import compress
from fem_rom.reduction.greedy import enrich
from fem_rom.reduction.growth import RankControl, expected_rank, is_hopeless
from fem_rom.reduction.pieces import reduce_whole_box
from fem_rom.reduction.reductor import Reductor, Subbox
from fem_rom.reduction.report import Stopwatch
from fem_rom.reduction.stopping import StoppingRule


def projected_system(basis, directions=None):
    terms, loads = basis.projected(directions)
    return ProjectedSystem(basis.system.theta, terms, basis.system.load.coefficients, loads)


class TrueErrors(ErrorEstimator):
    points_per_parameter, batch = 12, 4

    def __init__(self, basis, sampler, rng, solve):
        super().__init__(basis, sampler, rng, vanishing=np.zeros(1))
        self.solve = solve

    def typical_sizes(self):
        return self.estimate(self.sampler.typical(4, self.rng)).sizes

    def estimate(self, points):
        y = projected_system(self.basis)(points) if len(points) else np.zeros((0, self.basis.rank))
        x = np.reshape([self.solve(point) for point in points], (len(points), self.basis.system.size))
        sizes = np.linalg.norm(x, axis=1, keepdims=True)
        return Estimates(points, y, sizes, np.linalg.norm((x - self.basis.vectors(y)) / sizes, axis=1), y)


class SnapshotReductor(Reductor):
    truncates = True

    def __init__(self, case, tol):
        system = full_order_model(case.system()).affine_system(0)
        super().__init__(system, system.box, tol, Stopwatch())
        self.case, self.solver = case, self.resources.enter_context(Solver(system))

    def start(self, subbox):
        sampler = Sampler(subbox.box, lambda points: self.system.weights(points)[0])
        basis = ReducedBasis(self.system, self.solver, np.ones(1), self.rng)
        self.estimator = TrueErrors(basis, sampler, self.rng, self.case.solve)
        self.add(self.case.solve(sampler.middle)[None] if subbox.seed is None else subbox.seed)
        self.search = Search(self.estimator, features=np.zeros((0, len(self.box))))
        self.renew_training_set()

    def add(self, vectors):
        self.estimator.basis.add(vectors.astype(self.estimator.basis.rows.dtype))

    def extend(self, worst, target):
        self.steps += 1
        self.add(self.case.solve(worst.points[0])[None])

    def solve_full(self, at, target):
        return at.error[0], lambda: self.extend(at, target)

    def project(self, directions):
        system = projected_system(self.estimator.basis, directions)
        return Candidate(system, directions, lambda estimates: system(estimates.points))

    def quantity_size(self, quantity, point, term_size):
        return quantity.full(point, self.case.solve(point)[None])[0], 0.0

    def describe(self):
        return {"method": "snapshots"}


def test_a_new_reductor_gets_a_whole_model_from_the_loop():
    case = thermal(2, 1, (0.1, 1), m=8)
    model = reduce_whole_box(SnapshotReductor(case, 1e-7), max_rank=50)
    assert case.error(model, case.unseen()) <= model.error <= 1e-7
    assert model.report.method == "snapshots" and model.report.rank <= 1 + model.report.iterations < 12


def test_a_new_reductor_gets_the_error_for_too_low_a_rank():
    case = thermal(2, 2, (0.1, 1), m=8)
    with pytest.raises(ConvergenceError, match="max_rank is 3") as caught:
        reduce_whole_box(SnapshotReductor(case, 1e-7), max_rank=3)
    assert caught.value.best.report.rank == 3
    assert 1e-7 < case.error(caught.value.best, case.unseen()) <= caught.value.best.error


def test_a_model_that_max_rank_makes_just_miss_gets_a_more_accurate_basis():
    reductor = SnapshotReductor(thermal(2, 2, (0.1, 1), m=8), 1e-2)
    with reductor.resources:
        reductor.start(Subbox(reductor.box))
        rule, validation = StoppingRule(reductor), None
        while validation is None:
            enrich(reductor, rule.target, RankControl(reductor, 50), lambda *_: None)
            validation = rule.validate(is_exhausted=False)
        piece, target = compress(reductor, validation, max_rank=3), rule.target
        assert piece.needs_rank and rule.accepts(piece, validation)  # it misses by far, so nothing would help
        close = replace(piece, accuracy=replace(piece.accuracy, overall=1.1e-2))
        assert not rule.accepts(close, validation) and rule.target < target / 2
        assert any(rule.accepts(close, validation) for _ in range(3))


def test_a_new_reductor_gets_a_split_box(monkeypatch):
    for name, value in {"FIRST_CHECKPOINT": 8, "SPLIT_RANK": 8, "SPLIT_COST": 3, "SPLIT_ROOM": 0.1}.items():
        monkeypatch.setattr(tuning, name, value)
    case, grid = turning_wind(m=10), Square(10)
    case.terms[0], case.loads = (0.03, grid.laplace), [(1, grid.bump)]
    model = reduce_whole_box(SnapshotReductor(case, 1e-4), max_rank=200)
    assert "pieces of the box" in model.report.method
    assert case.error(model, case.unseen()) <= 1e-4


def test_a_target_is_hopeless_if_the_rate_so_far_would_need_far_more_than_max_rank():
    a_decade_in_a_hundred = [(100, 1e-1), (200, 1e-2), (400, 1e-4)]
    assert not is_hopeless(a_decade_in_a_hundred, 1e-6, max_rank=500)
    assert is_hopeless(a_decade_in_a_hundred, 1e-9, max_rank=500)
    assert not is_hopeless([(200, 1.0), (400, 1.0)], 1e-9, max_rank=500)  # with no digit yet, there is no rate


def test_the_expected_rank_follows_the_rate_so_far():
    assert expected_rank([(100, 1e-2), (200, 1e-3)], 1e-5 / tuning.SLACK) == pytest.approx(400)
    assert expected_rank([(100, 1e-2), (200, 9e-3)], 1e-5) == tuning.FORESIGHT * 200
    assert expected_rank([(200, 1e-3)], 1e-6) == expected_rank([(100, 2.0), (200, 1.0)], 1e-6) == 200


def test_a_build_warns_once_and_early_if_its_model_will_be_slower_than_the_problem(monkeypatch):
    class Slow(SnapshotReductor):
        def speed_up(self, rank):
            steps.append(self.steps)
            return 18 / rank

    monkeypatch.setattr(tuning, "FIRST_CHECKPOINT", 4)
    steps, reductor = [], Slow(thermal(2, 2, (0.1, 1), m=12), 1e-7)
    with pytest.warns(UserWarning, match="tol=1e-07 seems to need about .* slower than solving") as caught:
        model = reduce_whole_box(reductor, 1000)
    assert len(caught) == 1 and steps[-1] < reductor.steps and model.report.rank > 18


def test_the_reported_error_is_at_least_the_sum_of_the_estimate_and_the_distance():
    estimate, distance = np.random.default_rng(0).random((2, 1000)) ** 4
    for safety in (tuning.SAFETY, tuning.DISTANCE_SAFETY, 1):
        assert (ErrorBudget()(estimate, distance, safety) >= estimate + distance).all()


def test_the_budget_keeps_an_estimate_within_what_was_measured_and_adds_the_rest():
    budget = ErrorBudget(rounding=0.5, least=2, most=5, interpolation=0.25)
    assert budget(np.array([1.0, 3.0, 9.0])).tolist() == [tuning.SAFETY * error + 0.75 for error in (2, 3, 5)]
