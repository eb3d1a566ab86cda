"""A polynomial that stands in for an output, where each value would cost a time loop or an eigenvalue solve.

The polynomial is fitted to the model, and validated at other points. Those points are too few to meet a rare region,
so each point at which it is used later must resemble them in two respects. The polynomial must extrapolate no further
there. And the model's coefficients, which cost little, must be as close to polynomials there: a spike or a jump of
the output comes from one of theirs. At any other point the model itself is evaluated, and if it contradicts the
polynomial, that is given up.

If the polynomial's root mean square error is ε times the output's deviation, it changes no Sobol index by more than ε.
An index is the squared cosine of the angle between the centred output and a subspace, and the output turns by at most
arcsin ε.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from fem_rom.analysis.distributions import Distributions
from fem_rom.analysis.polynomials import PolynomialBasis, first_basis
from fem_rom.analysis.rare_regions import is_constant, towards_tails
from fem_rom.model.data import ModelData
from fem_rom.parameters.coefficients import Coefficients, names_used
from fem_rom.parameters.expressions import Expr
from fem_rom.runtime.arrays import IN_CACHE, Array, batches

type Function = Callable[[Array], Array]

_FITTED, _VALIDATED = (256, 512, 1024, 2048), 512  # the points of each attempt, and those that judge them all
_ACCURACY = 5e-4  # the largest ε that is accepted
_SAFETY = 2  # the factor by which ε, and anything else that the validation measures, may exceed what it saw
_WORST = 0.05  # the error at any one point, against the deviation or the point's distance from the mean


class MisfitError(Exception):
    """No polynomial can stand in for the output. The caller samples the model instead."""


class Surrogate:
    """A validated polynomial for one output at one step. Making it and calling it may raise `MisfitError`.

    Args:
        exact: That output of the model, from (P, s) points to (P,) real values.

    Attributes:
        error: ε, the polynomial's root mean square error against the output's deviation, with a margin.
    """

    def __init__(self, data: ModelData, output: str, step: int, exact: Function, marginals: Distributions) -> None:
        self._data, self._exact, self._coefficients = data, exact, _coefficients_of(data, output, step)
        points, is_typical = _drawn(marginals, len(data.box), _VALIDATED, seed=200)
        if is_constant((values := exact(points))[is_typical]):
            raise MisfitError
        self._mean, self._std = values[is_typical].mean(), values[is_typical].std()
        self._fit(_drawn(marginals, len(data.box), _FITTED[-1], seed=300)[0], points, values, is_typical)
        fitted = self._coefficients(self._basis.points)
        self._coefficient_weights = self._basis.fit(fitted)
        rounding = np.append(0, 1e-11 * abs(fitted).max(axis=0))
        self._limits = _SAFETY * self._strangeness(points, self._basis(points)).max(axis=0) + rounding

    def _fit(self, pool: Array, held_out: Array, expected: Array, is_typical: Array) -> None:
        """Fit ever more points of the `pool`, until the polynomial gives the `expected` values at those held out."""
        values, self.error, box = np.zeros(0), np.inf, self._data.box
        for attempt, count in enumerate(_affordable(self._data)):
            points, before = pool[:count], self.error
            values = np.append(values, self._exact(points[len(values) :]) - self._mean)
            if attempt == 0:
                self._basis = first_basis(points, values / self._std, (box.lower > 0) | (box.upper < 0))
            else:
                basis = PolynomialBasis(points, self._basis.degrees, self._basis.in_logarithm)
                self._basis = basis.grown(values / self._std)
            self._weights = self._basis.fit(values)
            predicted = self._mean + self._basis(held_out) @ self._weights
            self.error = _SAFETY * float(np.sqrt(np.mean(((predicted - expected)[is_typical] / self._std) ** 2)))
            if self.error <= _ACCURACY and self._agree(predicted, expected):
                return
            if not self.error < before / 2:  # the error of a smooth function falls faster
                break
        raise MisfitError

    def _agree(self, predicted: Array, exact: Array) -> bool:
        return bool((abs(predicted - exact) <= _WORST * np.maximum(abs(exact - self._mean), self._std)).all())

    def _strangeness(self, points: Array, rows: Array) -> Array:
        """Return the leverage and each coefficient's distance from its polynomial, (P, 1 + q), for the basis's rows."""
        misfits = abs(self._coefficients(points) - rows @ self._coefficient_weights)
        return np.column_stack([self._basis.leverage(rows), misfits])

    def __call__(self, points: Array) -> Array:
        """Return the output at (P, s) points."""
        values, is_familiar = np.empty(len(points)), np.empty(len(points), bool)
        for part in batches(len(points), 1024):
            rows = self._basis(points[part])
            values[part] = self._mean + rows @ self._weights
            is_familiar[part] = (self._strangeness(points[part], rows) <= self._limits).all(axis=1)
        if not is_familiar.all():
            exact = self._exact(points[~is_familiar])
            if not self._agree(values[~is_familiar], exact):
                raise MisfitError
            values[~is_familiar] = exact
        return values


def _affordable(data: ModelData) -> list[int]:
    """Return the numbers of points to fit, short of those whose polynomial would be slower than the model.

    A polynomial from N points costs about N² / 100 nanoseconds, and a step of rank r about r² / 3 + 100. Each
    further matrix of a loop costs about r³ / 40 + 5000. An eigenproblem is always dearer than a polynomial.
    """
    rank, further = data.coordinates.rank, data.coordinates.matrix_count - 1
    loop = data.steps().size * (rank**2 / 3 + 100) + further * (rank**3 / 40 + 5000)
    return [_FITTED[0], *(count for count in _FITTED[1:] if data.times is None or count**2 / 100 < loop)]


def _drawn(marginals: Distributions, parameters: int, count: int, seed: int) -> tuple[Array, Array]:
    """Draw (count, s) points, and tell which are typical of the distributions. The others favour their tails."""
    unit, is_typical = np.empty((count, parameters)), np.arange(count) % 2 == 0
    unit[is_typical] = stats.qmc.Sobol(parameters, seed=seed).random(count // 2)
    unit[~is_typical] = towards_tails(parameters, count // 2, seed + 1)[0]
    with np.errstate(all="ignore"):
        points = marginals.points(unit)
    if not np.isfinite(points).all():
        raise MisfitError
    return points, is_typical


def _coefficients_of(data: ModelData, output: str, step: int) -> Function:
    """Return the function that gives, at (P, s) points, all coefficients on which an output at one step depends.

    A coefficient of the loop that mixes the parameters with the time is summed over the steps, with random weights.
    """
    box, timeline, of_loop = data.frame_box, data.coordinates.timeline, dict[Expr, None]()

    def noted(coefficients: Coefficients) -> Coefficients:
        of_loop.update(dict.fromkeys(coefficients.expressions))
        return coefficients

    def is_mixed(expression: Expr) -> bool:
        names = names_used([expression], box)
        return data.times is not None and box.names[-1] in names and len(names) > 1

    data.coordinates.with_coefficients(noted)
    mixed = Coefficients(filter(is_mixed, of_loop), box)
    of_output = [expression for own in data.outputs[output].coefficients for expression in own.expressions]
    others = Coefficients([e for e in (*of_loop, *of_output) if e.op != "number" and e not in mixed.expressions], box)
    steps = np.arange(step + 1)
    weights = np.random.default_rng(0).uniform(1, 2, len(steps))

    def summed(points: Array) -> Array:
        return weights @ mixed(timeline.frame_points(points, steps)).reshape(len(points), len(steps), len(mixed))

    def coefficients(points: Array) -> Array:
        parts = batches(len(points), IN_CACHE // 8 // len(steps)) if len(mixed) else []
        in_time = [np.vstack([summed(points[rows]) for rows in parts])] if parts else []
        return np.hstack([others(timeline.frame_points(points, steps[-1:])), *in_time])

    return coefficients
