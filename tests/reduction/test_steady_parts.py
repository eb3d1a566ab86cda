"""The parts of the steady reductor, on small matrices with known answers."""

import numpy as np
import pytest
from matrix_problems import saddle_point, thermal

from fem_rom.api.full_order import full_order_model
from fem_rom.parameters.box import Box
from fem_rom.reduction.greedy import enrich
from fem_rom.reduction.growth import RankControl
from fem_rom.reduction.reductor import Subbox
from fem_rom.reduction.report import Stopwatch
from fem_rom.reduction.steady.enrichment import expansion_shape
from fem_rom.reduction.steady.nested_solves import is_definite, solve_nested
from fem_rom.reduction.steady.poles import ReducedSpectrum
from fem_rom.reduction.steady.reductor import SteadyReductor


@pytest.mark.parametrize("rank", [6, 30, 100])
@pytest.mark.parametrize("kind", ["definite", "negative definite", "indefinite", "general", "least squares"])
def test_nested_solves_are_those_of_the_whole_and_of_the_leading_system(kind, rank):
    rng, leading, rows = np.random.default_rng(rank), rank // 2, rank + 8 * (kind == "least squares")
    terms = rng.standard_normal((2, rows, rank)) + 1j * rng.standard_normal((2, rows, rank))
    if "definite" in kind:
        terms = terms @ terms.conj().swapaxes(1, 2) - 50 * np.eye(rank) * (kind == "indefinite")
    theta, rhs = rng.uniform(1, 2, (3, 2)) * (-1 if "negative" in kind else 1), rng.standard_normal((3, rows)) + 0j
    y, difference, amplified = solve_nested(theta, terms, rhs, "definite" in kind, leading, terms[0])
    for p, matrix in enumerate(np.tensordot(theta, terms, 1)):
        used = rows if kind == "least squares" else leading
        assert y[p] == pytest.approx(np.linalg.lstsq(matrix, rhs[p])[0], abs=1e-9)
        v = y[p] - np.pad(np.linalg.lstsq(matrix[:used, :leading], rhs[p, :used])[0], (0, rank - leading))
        assert difference[p] == pytest.approx(v / abs(v).max(), abs=1e-9)
        assert amplified[p] == pytest.approx(np.linalg.lstsq(matrix, terms[0] @ difference[p])[0], abs=1e-9)


@pytest.mark.parametrize("condition", [1e3, 1e6, 1e10])
def test_least_squares_loses_only_the_digits_of_its_condition_number(condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 40)))[0] for rows in (48, 40))
    matrix, exact = left * np.geomspace(1, 1 / condition, 40) @ right, rng.standard_normal((2, 40))
    theta = np.array([[1.0], [2.0]])
    y = solve_nested(theta, matrix[None], theta * exact @ matrix.T, hermitian=False, leading=30).y
    assert abs(y - exact).max() < 1e-14 * condition


def test_the_poles_of_a_shifted_matrix_are_its_eigenvalues():
    terms, rng = np.array([np.diag([0.3, 0.7, 5.0]), -np.eye(3)]), np.random.default_rng(0)

    def theta(points):
        return np.column_stack([np.ones(len(points)), points[:, 0]])

    spectrum = ReducedSpectrum(Box({"shift": (0, 1)}), theta, terms, np.array([1, 0.0]))
    peaks = spectrum.peaks(rng.random((20, 1)), rng)
    assert np.sort(peaks.points[peaks.singular, 0]) == pytest.approx([0.3, 0.7], abs=1e-6)
    assert spectrum.gains(spectrum.beside(peaks, 1e3)) == pytest.approx(1e3 / 1.5, rel=0.01)
    assert is_definite(theta(np.array([[0], [0.29]])), terms) and not is_definite(theta(np.array([[0], [0.31]])), terms)


def test_a_taylor_expansion_is_of_the_highest_order_that_its_vectors_allow():
    assert [expansion_shape(parameters, 32) for parameters in (1, 2, 3, 20)] == [(1, 8), (6, 6), (10, 4), (8, 1)]


@pytest.mark.parametrize("case", [thermal(2, 2, (0.1, 1), m=12), thermal(3, 2, (1e-2, 1)), saddle_point()])
def test_the_estimate_is_of_the_size_of_the_true_error(case):
    system = full_order_model(case.system()).affine_system(0)
    reductor = SteadyReductor(system, 1e-3, Stopwatch())
    with reductor.resources:
        reductor.start(Subbox(system.box))
        enrich(reductor, 1e-3, RankControl(reductor, 100), lambda *_: None)
        estimates = reductor.estimator.estimate(case.unseen(12))
    exact = np.array([case.solve(point) for point in estimates.points])
    true = np.linalg.norm(reductor.estimator.basis.vectors(estimates.y) - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert 1 / 4 < estimates.error.max() / true.max() < 4
