"""The Sobol indices of a transient output, against analytic values and against sampling of the model itself."""

import functools
import operator
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from fem_rom import Model, load, sensitivity
from fem_rom.analysis.distributions import Distributions
from fem_rom.analysis.surrogate import Surrogate
from fem_rom.api.model import data_of
from fem_rom.model.data import ModelData
from fem_rom.model.outputs import Output, OutputTerm
from fem_rom.model.report import Report
from fem_rom.model.systems.scheme import Scheme
from fem_rom.model.systems.stepped import SteppedSystem
from fem_rom.model.systems.timeline import Schedule, TimeSteps
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients, as_expression
from fem_rom.parameters.expressions import Expr, apply, number

X, Y, Z, T = (Expr("parameter", data=name) for name in ("x", "y", "z", "time"))


class Counted(Model):
    """A model that counts the time loops which it runs."""

    loops = 0

    def output(self, name, mu, steps=None):
        self.loops += len(mu)
        return super().output(name, mu, steps)


def summing(load, matrix=1, weight=1, steps=3, **ranges):
    """The loop `matrix` y_k = y_(k-1) + `load` from 0, at the times 1, 2, ..., with the output "f" = `weight` y."""

    box = Box({**ranges, "time": (1, steps)})

    def coefficients(*items):
        return Coefficients(map(as_expression, items), box)

    timeline = TimeSteps(Schedule(box, 1.0 + np.arange(steps), 0.0))
    scheme = Scheme(timeline, 1, *(coefficients(*items) for items in ([matrix], [load], [1], [0, 1], [0])))
    system = SteppedSystem(scheme, np.ones((1, 1, 1)), np.ones((1, 1)), np.ones((1, 1)))
    outputs = {"f": Output((OutputTerm(coefficients(weight), np.ones((1, 1))),))}
    report = Report("by hand", 1e-6, 1e-8, 1, 1, 0)
    return Counted(ModelData(Box(ranges), Unknowns.whole(1, None), np.ones((1, 1)), system, report, outputs))


def product(*factors):
    return functools.reduce(operator.mul, map(as_expression, factors))


def between(value, lower, upper):
    return apply("less", number(lower), value) * apply("less", value, number(upper))


def numbers(result):
    return np.array([result.mean / result.std, np.log(result.std), *result.first, *result.total])


def plainly_sampled(model, name="f", **options):
    """A function is opaque, and so gets no surrogate."""
    return sensitivity(model, lambda mus: model.output(name, mus, options.get("step", -1)), **options)


def test_ishigamis_function_takes_few_time_loops():
    """The values are analytic: Ishigami and Homma, 1990, with a = 7 and b = 0.1. Two steps give three times that."""
    sin_x, sin_y = apply("sin", X), apply("sin", Y)
    f = sin_x + product(0.1, sin_x, Z, Z, Z, Z) + product(7, sin_y, sin_y)
    model = summing(T * f, steps=120, **dict.fromkeys("xyz", (-np.pi, np.pi)))
    result = sensitivity(model, "f", step=1)
    assert model.loops < 2000
    assert result.error <= 0.002
    assert result.first == pytest.approx([0.3139, 0.4424, 0], abs=3 * result.error)
    assert result.total == pytest.approx([0.5576, 0.4424, 0.2437], abs=3 * result.error)
    assert (result.mean, result.std) == pytest.approx((3 * 3.5, 3 * 3.7208), rel=2e-3)


def test_a_saved_model_gives_the_indices_of_plain_sampling():
    model = Counted(data_of(load(Path(__file__).parents[1] / "data/v5_time.h5")))
    options = {"distributions": [stats.norm(0.5, 0.05), stats.loguniform(0.2, 0.9)], "step": 3}
    result = sensitivity(model, "energy", **options)
    assert model.loops < 1500
    assert numbers(result) == pytest.approx(numbers(plainly_sampled(model, "energy", **options)), abs=1e-6)


def test_the_stated_error_covers_that_of_the_surrogate():
    model = summing(number(1), matrix=X + Y + Z, **dict.fromkeys("xyz", (0.6, 2)))
    data, exact = data_of(model), functools.partial(model.output, "f", steps=2)
    surrogate = Surrogate(data, "f", 2, exact, Distributions(None, data.box))
    points = np.random.default_rng(0).uniform(0.6, 2, (10_000, 3))
    values = sum(points.sum(axis=1) ** -k for k in (1, 2, 3))
    error = np.sqrt(np.mean((surrogate(points) - values) ** 2)) / values.std()
    assert 1e-6 < error < surrogate.error < 4 * error
    result, plain = sensitivity(model, "f"), plainly_sampled(model)
    assert numbers(result)[2:] == pytest.approx(numbers(plain)[2:], abs=surrogate.error)
    assert result.error - plain.error == pytest.approx(surrogate.error, rel=0.3)


# None of the points at which the surrogate is fitted and validated lies in this strip.
STRIP, SQUARE = between(X, 0.411, 0.413), {"x": (0, 1), "y": (0, 1)}
ROUGH = {
    "jump": summing(Y + between(X, 0.3, 2), **SQUARE),
    "oscillation": summing(Y + apply("sin", product(300, X)), **SQUARE),
    "spike in one step's load": summing(X + Y + product(10, STRIP, between(T, 1.5, 2.5)), **SQUARE),
    "spike in the matrix": summing(X + Y, matrix=number(1) + product(-0.3, STRIP), **SQUARE),
    "spike in the output": summing(X + Y, weight=number(1) + STRIP, **SQUARE),
}


@pytest.mark.parametrize("model", ROUGH.values(), ids=ROUGH)
def test_a_rough_output_is_sampled_on_the_model(model):
    assert numbers(sensitivity(model, "f")).tolist() == numbers(plainly_sampled(model)).tolist()


def test_a_rare_value_of_a_discrete_parameter_is_not_interpolated():
    model = summing(number(1), matrix=X + product(0.01, Y), x=(1, 3), y=(0, 1))
    distributions = {"x": stats.rv_discrete(values=([1, 2, 3], [0.411, 0.002, 0.587]))}
    result, plain = (f(model, "f", distributions=distributions) for f in (sensitivity, plainly_sampled))
    assert numbers(result) == pytest.approx(numbers(plain), abs=1e-6)
