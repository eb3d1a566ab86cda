import numpy as np
import pytest

from fem_rom import FemRomError
from fem_rom.parameters import chebyshev
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients, as_expression
from fem_rom.parameters.expressions import OPERATIONS, Expr, apply, number
from fem_rom.parameters.features import narrow_features

BOX = Box({"a": (0.1, 0.9), "b": (1.0, 2.0)})
A, B = Expr("parameter", data="a"), Expr("parameter", data="b")


@pytest.mark.parametrize("op", OPERATIONS)
def test_derivatives_match_differences(op):
    arguments = [A * B * number(0.4), B, A][: OPERATIONS[op][1].__code__.co_argcount]
    if op in ("jv", "yv", "iv", "kv"):
        arguments = [number(2), A * B]
    f = Coefficients([apply(op, *arguments)], BOX)
    point, steps = np.array([0.37, 1.41]), 1e-6 * np.eye(2)
    assert f.jacobian(point) == pytest.approx((f(point + steps) - f(point - steps)) / 2e-6, abs=1e-7)


def random_expression(rng, depth):
    """A tree of any operations, on every kind of leaf."""
    if depth == 0:
        series = Expr("series", data=(("b", "a"), rng.standard_normal((3, 5))))
        functions = [as_expression(lambda mu: mu["a"] - 0.5), as_expression(lambda mu: 1j * mu["b"])]
        leaves = [A, B, A, B, number(-2), number(0), number(0.5), number(1 - 2j), series, *functions]
        return leaves[rng.integers(len(leaves))]
    op = str(rng.choice([*OPERATIONS, *["add", "multiply"] * 5]))
    count = OPERATIONS[op][1].__code__.co_argcount
    return Expr(op, tuple(random_expression(rng, rng.integers(depth)) for _ in range(count)))


def test_one_point_gives_what_a_batch_gives():
    """This holds for the values and their type, and for the error where there is no finite value."""
    rng, finite = np.random.default_rng(0), 0
    for point in BOX.sample(600, rng):
        f = Coefficients([random_expression(rng, rng.integers(4)) for _ in range(2)], BOX)
        try:
            (expected,) = f(point[None])
        except (FemRomError, TypeError) as error:  # some operations take no complex numbers
            with pytest.raises(type(error)) as raised:
                f.at(point)
            assert isinstance(error, TypeError) or str(raised.value) == str(error)
            continue
        finite += 1
        f.at(point)[:] = np.nan  # the caller owns the result
        assert f.at(point).dtype == expected.dtype
        assert f.at(point) == pytest.approx(expected, rel=1e-10, abs=1e-13)
    assert 300 < finite < 590


@pytest.mark.parametrize("a", [1e-4, 0.3, 1.0])
def test_a_callable_is_differentiated_up_to_the_ends_of_its_range(a):
    f = Coefficients([as_expression(lambda mu: np.log(mu["a"]))], Box({"a": (1e-4, 1)}))
    assert f.jacobian(np.array([a]))[0, 0] == pytest.approx(1 / a, rel=1e-8)


def test_adaptive_series_reach_the_tolerance_with_few_terms():
    series = chebyshev.fit(lambda t: np.exp(t[:, :1]) * np.cos(3 * t[:, 1:]), [9, 9], 1e-14, 10_000)
    t = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    assert chebyshev.evaluate(series[..., 0], t) == pytest.approx(np.exp(t[:, 0]) * np.cos(3 * t[:, 1]), abs=1e-13)
    assert max(series.shape) < 22
    assert chebyshev.fit(abs, [9], 1e-14, 5000) is None


@pytest.mark.parametrize(
    ("ranges", "cause"),
    [
        ({"a": (1, 1)}, "empty"),
        ({"a": (2, 1)}, "reversed"),
        ({"a": (0, np.nan)}, "finite"),
        ({"a": 3}, "two real numbers"),
        ({"": (0, 1)}, "name"),
        ({}, "at least one"),
    ],
)
def test_bad_ranges(ranges, cause):
    with pytest.raises(FemRomError, match=cause):
        Box(ranges)


@pytest.mark.parametrize(
    ("mu", "cause"),
    [
        ([0.5, 2.5], "'b' = 2.5 is outside"),
        ([[0.5, 1.5], [0.0, 1.5]], "'a' = 0.0 in point 1"),
        ([np.nan, 1.5], "'a' is NaN"),
        ([0.5], "shape"),
        (0.5, "shape"),
        (["0.5", 1.5], "real numbers"),
        ({"a": 0.5, "b": 3}, "'b' = 3.0 is outside"),
        ({"a": np.nan, "b": 1.5}, "'a' is NaN"),
        ({"a": 0.5, "c": 1.5}, "Unknown parameter 'c'"),
        (np.ma.array([0.5, 1.5], mask=[False, True]), "'b' is NaN"),
        ([[0.5, 1.5], [0.5]], "equal length"),
        ([0.5 + 1j, 1.5], "real numbers"),
        ({"a": 0.5}, "no value for 'b'"),
        ({"a": 0.5, "b": 1.5, "c": 1}, "Unknown parameter 'c'"),
    ],
)
def test_bad_points(mu, cause):
    with pytest.raises(FemRomError, match=cause):
        BOX.points(mu)


def test_points_by_name():
    assert BOX.points({"b": 2, "a": 0.5}).tolist() == [0.5, 2]
    assert BOX.points([{"b": 2, "a": 0.5}, [0.2, 1]]).tolist() == [[0.5, 2], [0.2, 1]]
    assert BOX.points({"b": [2, 1], "a": [0.5, 0.2]}).tolist() == [[0.5, 2], [0.2, 1]]


def test_each_of_many_spikes_is_found():
    box, centres = Box({"a": (0, 1)}), np.linspace(0.1, 0.9, 60)
    squares = [apply("power", (A + number(-centre)) * number(1e3), number(2)) for centre in centres]
    f = Coefficients([apply("exp", number(-1) * square) for square in squares], box)
    assert f(narrow_features(f, box, [f])).max(axis=0).min() > 0.5
