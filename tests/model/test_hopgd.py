import itertools

import numpy as np
import pytest

from fem_rom import ConvergenceError, FemRomError, hopgd

X = np.linspace(0, 1, 40)


def smooth(mu):
    return 1 / (1 + sum((j + 1) * m * X**j for j, m in enumerate(mu)))


def grid(*counts):
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in counts))))


def cross(dimension, count=5):
    nodes = grid(*[count] * dimension)
    return nodes[(nodes != 0.5).sum(axis=1) <= 1]


def worst(model, f, points):
    return max(np.linalg.norm(model(mu) - f(mu)) / np.linalg.norm(f(mu)) for mu in points)


@pytest.mark.parametrize("nodes", [grid(9), grid(9, 7), grid(5, 4, 3), cross(2), cross(4)], ids=len)
@pytest.mark.parametrize("phase", [0, 1j])
@pytest.mark.slow_cases
def test_the_tolerance_holds_at_the_nodes_in_any_order(nodes, phase):
    def f(mu):
        return smooth(mu) * np.exp(phase * mu[0] * X)

    nodes = np.random.default_rng(0).permutation(nodes)
    model = hopgd(nodes, [f(mu) for mu in nodes], tol=1e-8)
    assert worst(model, f, nodes) <= 1e-8
    assert model.error is None


def test_splines_interpolate_a_grid_and_give_the_gradient():
    nodes = grid(17, 17)
    model = hopgd(nodes, [smooth(mu) for mu in nodes], tol=1e-7, names=["a", "b"])
    assert worst(model, smooth, np.random.default_rng(0).random((20, 2))) < 1e-4
    mu = {"a": 0.3, "b": 0.6}
    assert model.gradient(mu) == pytest.approx(-(smooth([0.3, 0.6]) ** 2) * [X**0, 2 * X], abs=1e-4)


def test_a_cross_determines_a_separable_function_everywhere():
    def f(mu):
        return (1 + mu[0] ** 2) * (2 - mu[1]) * (1 + mu[2] ** 3) * X

    model = hopgd(cross(3), [f(mu) for mu in cross(3)], tol=1e-10)
    assert model.report.modes == 1
    assert worst(model, f, grid(2, 2, 2)) < 1e-9


@pytest.mark.parametrize("nodes", [cross(2), grid(5, 5)], ids=len)
@pytest.mark.parametrize("scale", [0, 1])
def test_snapshots_that_vanish_and_sum_to_zero(nodes, scale):
    snapshots = scale * np.array([(a - 0.5) * X + (b - 0.5) * X**2 for a, b in nodes])
    assert hopgd(nodes, snapshots, tol=1e-8)(nodes) == pytest.approx(snapshots, abs=1e-7)


def test_no_convergence_is_an_error_with_the_best_model():
    with pytest.raises(ConvergenceError, match="did not converge: with 2 modes") as caught:
        hopgd(grid(7, 7), [smooth(mu) for mu in grid(7, 7)], tol=1e-9, max_modes=2)
    assert 1e-9 < worst(caught.value.best, smooth, grid(7, 7)) < 0.1


@pytest.mark.parametrize(
    ("nodes", "snapshots", "cause"),
    [
        (grid(3, 3)[:-1], np.ones((8, 2)), "neither a full grid nor a cross"),
        (grid(3, 3), np.ones((8, 2)), "Mismatched sizes"),
        ([[0], [1], [1]], np.ones((3, 2)), "duplicate"),
        ([[0, 1], [1, 1]], np.ones((2, 2)), "one value only"),
        ([[0], [1]], [[1, 1], [1, np.nan]], "Snapshot 1 holds NaN"),
    ],
)
def test_bad_input(nodes, snapshots, cause):
    with pytest.raises(FemRomError, match=cause):
        hopgd(nodes, snapshots)
