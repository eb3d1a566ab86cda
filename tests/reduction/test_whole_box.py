import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from matrix_problems import (
    CLASSES,
    Case,
    Square,
    faint_resonance,
    helmholtz,
    random_case,
    spike,
    thermal,
    three_coupled,
    value,
)
from pdes import needs_complex

from fem_rom import ConvergenceError, Cross, FemRomError, Grid, chebyshev_bicg, load, reduce
from fem_rom.api.model import data_of
from fem_rom.problems import AdvectionDiffusionFD


def assert_honest(case, tol, points=None):
    model = reduce(case.system(), tol=tol)
    true = case.error(model, case.unseen(20) if points is None else points)
    assert true <= tol
    assert true / 3 <= model.error <= tol
    return model


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.slow_cases
def test_each_class_of_problem(name, tol):
    assert_honest(CLASSES[name](), tol)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems(seed):
    assert_honest(random_case(seed, m=9), (1e-3, 1e-6, 1e-9)[seed % 3])


@pytest.mark.parametrize("case", [faint_resonance(), helmholtz((4, 9))], ids=["faint", "strong"])
def test_right_beside_each_resonance(case):
    wavenumbers = np.sqrt(scipy.linalg.eigvalsh(Square().laplace.toarray(), subset_by_index=[0, 9]))
    inside = wavenumbers[(wavenumbers > case.parameters["k"][0]) & (wavenumbers < case.parameters["k"][1])]
    points = [[k + offset, 0][: len(case.parameters)] for k in inside for offset in (-1e-3, 1e-5)]
    assert "resonances" in str(assert_honest(case, 1e-3, points).report)


@pytest.mark.parametrize(
    ("width", "in_load", "axes"), [(5e-4, False, "a"), (5e-4, True, "a"), (0.01, False, "ab"), (0.011, False, "ab")]
)
def test_a_spike_in_a_coefficient(width, in_load, axes):
    points = [[0.37 + offset * width, 0.37] for offset in np.linspace(-3, 3, 13)]
    assert_honest(spike(width, in_load, axes), 1e-6, points)


def test_a_strongly_indefinite_matrix_has_no_false_resonances():
    rng = np.random.default_rng(0)
    signs = sp.diags_array(rng.choice([-1.0, 1.0], 300) * rng.uniform(1, 2, 300))
    coupling = sp.diags_array([rng.uniform(-0.4, 0.4, 299)], offsets=[1])
    case = Case([(1, signs), (value("a"), coupling + coupling.T)], [(1, np.ones(300))], {"a": (-1, 1)})
    assert not assert_honest(case, 1e-6, np.linspace(-1, 1, 301)[:, None]).report.notes


@needs_complex
def test_lightly_damped_resonances():
    g = Square()
    terms = [(1, g.laplace), (lambda mu: -(mu["k"] ** 2) * (1 + 1e-3j), g.mass)]
    assert_honest(Case(terms, [(1, g.bump)], {"k": (4, 10)}), 1e-6, np.linspace(4, 10, 200)[:, None])


@pytest.mark.parametrize("name", ["indefinite", "saddle point", "coupled load", "coercive"])
def test_the_gradient(name):
    case = CLASSES[name]()
    point = case.unseen(4)[-3]
    steps = 1e-5 * np.eye(len(point))
    expected = np.array([case.solve(point + step) - case.solve(point - step) for step in steps]) / 2e-5
    assert np.linalg.norm(reduce(case.system(), tol=1e-9).gradient(point) - expected) < 1e-6 * np.linalg.norm(expected)


def test_results_repeat_and_check_gives_the_true_error():
    case = three_coupled()
    system, points = case.system(), case.unseen(2)
    first, second = reduce(system, tol=1e-4), reduce(case.system(), tol=1e-4)
    assert np.array_equal(first(points), second(points))
    assert first.check(system, points) == pytest.approx([case.error(first, [mu]) for mu in points], rel=1e-5)


def test_a_smooth_problem_takes_one_factorization_and_separates():
    report = reduce(helmholtz((5, 6.5)).system()).report
    assert (report.factorizations, report.tol) == (1, 1e-6)
    assert report.modes > 0
    assert "HOPGD on a Chebyshev grid" in str(report)


def test_conditioning_limits_the_tolerance():
    system = AdvectionDiffusionFD(40_000)
    with pytest.raises(ConvergenceError, match="conditioning") as caught:
        reduce(system, tol=1e-9)
    best = caught.value.best
    assert best.check(system, [[0, 0.5], [0.4, 0.1]]).max() < best.error < 1e-7
    assert best.report.iterations < 15


def test_max_rank_limits_the_tolerance():
    case = thermal(3, 2, (0.1, 1))
    with pytest.raises(ConvergenceError, match="max_rank is 20") as caught:
        reduce(case.system(), tol=1e-9, max_rank=20)
    assert 1e-9 < case.error(caught.value.best, case.unseen()) < 3 * caught.value.best.error


@pytest.mark.parametrize("offset", [0, 1e-9])
def test_a_matrix_singular_at_the_centre(offset):
    g = Square()
    lowest = scipy.linalg.eigvalsh(g.laplace.toarray(), subset_by_index=[0, 0])[0]
    case = Case([(1, g.laplace), (lambda mu: offset - lowest - mu["a"], g.mass)], [(1, g.bump)], {"a": (-5, 5)})
    assert assert_honest(case, 1e-6).report.factorizations > 1
    grid = reduce(case.system(), sampling=Grid(4))
    assert case.error(grid, data_of(grid).nodes) <= 1e-4


def test_a_matrix_that_is_zero_at_a_point():
    g = Square(8)
    assert_honest(Case([(value("a"), g.laplace)], [(1, g.ones)], {"a": (-1, 1)}), 1e-6, [[-1], [0.01], [1]])
    with pytest.raises(FemRomError, match="singular at a=0.*ranges clear of that point"):
        reduce(Case([(value("a"), g.laplace)], [(1, g.ones)], {"a": (0, 1)}).system())


@pytest.mark.parametrize("sampling", [None, Cross(5)])
def test_a_zero_right_hand_side(sampling, tmp_path):
    case = helmholtz((5, 6), load=lambda g: 0 * g.ones)
    reduce(case.system(), sampling=sampling).save(tmp_path / "zero.h5")
    model = load(tmp_path / "zero.h5")
    assert model([5.5, 1]).tolist() == model.gradient([5.5, 1])[0].tolist() == [0] * 24**2
    assert model.error < 1e-12


@pytest.mark.extended_cases
@pytest.mark.parametrize(("matrix", "rhs"), [(1e12, 1), (1e-12, 1), (1, 1e-12), (1e-12, 1e12)])
def test_coefficients_of_extreme_size(matrix, rhs):
    case = three_coupled()
    case.terms = [(lambda mu, c=c: matrix * c(mu), term) for c, term in case.terms]
    case.loads = [(c, rhs * b) for c, b in case.loads]
    assert_honest(case, 1e-6)
    cross = reduce(case.system(), sampling=Cross(3))
    assert case.error(cross, data_of(cross).nodes) <= 1e-4


@pytest.mark.parametrize("penalty", [1e8, 1e11, 1e30])
def test_boundary_values_held_by_a_penalty(penalty):
    g, case = Square(), helmholtz((1, 3))
    case.terms.append((penalty, sp.diags_array(1.0 * (g.x < 0.05))))
    case.loads.append((penalty, (g.x < 0.05) * (1 + g.y**2)))
    assert_honest(case, 1e-9)
    line, cross = chebyshev_bicg(case.system(), "k", at={"c": 1}), reduce(case.system(), sampling=Cross(5))
    assert case.error(lambda _: line([1, 3]), [[1, 1], [3, 1]]) < 1e-8
    assert case.error(cross, data_of(cross).nodes) <= 1e-4


@pytest.mark.parametrize("sampling", [None, Cross(9)])
def test_a_parameter_that_nothing_depends_on(sampling):
    case = helmholtz((1, 2))
    case.parameters["idle"] = (0, 1)
    model = reduce(case.system(), sampling=sampling, tol=1e-6)
    assert case.error(model, [[1.5, 0, 0.5], [2, 1.5, 0.5], [1.5, 1.5, 0.9]]) <= 1e-6
    assert abs(model.gradient([1.5, 1.5, 0.2])[2]).max() < 1e-6 * abs(model([1.5, 1.5, 0.2])).max()


def test_bad_input():
    system = helmholtz((1, 2)).system()
    for options, cause in [({"tol": -1}, "tol"), ({"tol": np.nan}, "tol"), ({"max_rank": 0}, "max_rank")]:
        with pytest.raises(FemRomError, match=cause):
            reduce(system, **options)
    with pytest.raises(FemRomError, match="Problem or a System"):
        reduce("problem")
