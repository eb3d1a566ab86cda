"""The spread of an output, and each parameter's share of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.front.model import Model, checked_model
from fem_rom.model.values import is_real
from fem_rom.parameters.box import Box
from fem_rom.parameters.checks import numeric
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import one_thread
from fem_rom.runtime.warn import warn

_SETS, _FEWEST, _MOST = 4, 2**9, 2**17  # independent sets of points, and the points in each
_ACCURACY = 0.002  # the standard error that the indices must reach, and the deviation against its own size
_NEGLIGIBLE, _MOST_OUTSIDE = 1e-6, 0.01  # the probability that a distribution may have beyond its parameter's range


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """An output's `mean` and `std`, and its Sobol indices in the order of `names`. `print` shows them.

    Attributes:
        first: The share of the variance that each parameter causes alone.
        total: The same, with all its interactions.
        error: The largest standard error of an index, from the sampling.
    """

    output: str
    names: tuple[str, ...]
    mean: float
    std: float
    first: Array
    total: Array
    error: float

    def __str__(self) -> str:
        width = max(map(len, self.names))
        rows = [f"{n:<{width}}  {a:6.3f} {b:6.3f}" for n, a, b in zip(self.names, self.first, self.total, strict=True)]
        title = f"{self.output}: mean {self.mean:.5g}, standard deviation {self.std:.4g}"
        return "\n".join([title, f"{'':<{width}}   first  total", *rows])


def sensitivity(
    model: Model,
    output: str | Callable[[Array], Array],
    *,
    distributions: Mapping[str, Any] | Sequence[Any] | None = None,
    step: int | None = None,
) -> Sensitivity:
    """The mean, deviation and Sobol indices of an output, for independent random parameters.

    Args:
        output: An output's name, or a function from (P, s) points to (P,) real values.
        distributions: SciPy's, by name or in order. A parameter without one is uniform on its range.
        step: The one at which a transient model's output is taken. The default is the last.
    """
    data = checked_model(model, "sensitivity")
    box, name = data.box, output if isinstance(output, str) else getattr(output, "__name__", "output")
    is_given, step, label = step is not None, data.one_step(step), name
    if data.scheme and (is_given or not callable(output)):
        label = f"{name} at time {data.scheme.times[step]:g}"
    function = output if callable(output) else lambda points: model.output(output, points, step)
    quantiles = [_quantile(d, box, axis) for axis, d in enumerate(_in_order(distributions, box))]

    def evaluated(unit: Array) -> Array:
        points = np.column_stack([quantile(column) for quantile, column in zip(quantiles, unit.T, strict=True)])
        return _checked(function(np.clip(points, box.lower, box.upper)), len(points), name)

    engines = [stats.qmc.Sobol(2 * len(box), seed=seed) for seed in range(_SETS)]
    values = np.zeros((_SETS, len(box) + 2, 0))
    with one_thread():
        while True:
            more = [_sampled(evaluated, engine.random(values.shape[2] or _FEWEST)) for engine in engines]
            values = np.concatenate([values, more], axis=2)
            mean, std, indices = (
                float(values[:, :2].mean()),
                float(values[:, :2].std()),
                _indices(np.hstack(list(values))),
            )
            each = [[*_indices(own).ravel(), own[:2].std() / (std or 1)] for own in values]
            error = float(np.std(each, axis=0, ddof=1).max() / np.sqrt(_SETS))
            if error <= _ACCURACY or values.shape[2] >= _MOST:
                break
    result = Sensitivity(label, box.names, mean, std, indices[0], indices[1], error)
    if error > _ACCURACY:
        raise ConvergenceError(
            f"The indices of {name} are uncertain by {error:.1g} after {values.size:,} evaluations: rare peaks make "
            "its variance, as at a resonance. Study its logarithm, or narrow the distributions.",
            result,
        )
    if isinstance(output, str) and 0 < _ACCURACY * std < (own := data.outputs[output].error or 0) / 10:
        warn(f"The output {name!r} may be wrong by {own:.1e}, and varies by only {std:.1e}. Use a smaller tol.")
    return result


def _sampled(evaluated: Callable[[Array], Array], unit: Array) -> Array:
    """The values at Saltelli's sets of points: A, B, and A with each of its columns in turn from B."""
    a, b = np.hsplit(unit, 2)
    return np.array([evaluated(part) for part in (a, b, *(np.where(e, b, a) for e in np.eye(a.shape[1], dtype=bool)))])


def _indices(values: Array) -> Array:
    """The first and the total ones, (2, s)."""
    if np.ptp(values) <= 1e-14 * abs(values).max():
        return np.zeros((2, len(values) - 2))
    values = values / abs(values).max()  # a copy, which SciPy may change
    # SciPy 1.12 fails on one parameter and one output, so the output is given twice.
    twice = np.repeat(values[:, None], 2, axis=1)
    found = stats.sobol_indices(func={"f_A": twice[0], "f_B": twice[1], "f_AB": twice[2:]}, n=values.shape[1])
    return np.clip(np.reshape([found.first_order[0], found.total_order[0]], (2, -1)), 0, 1)


def _checked(values: Any, count: int, name: str) -> Array:
    values = numeric(values, f"The values of {name}")
    if values.shape != (count,) or not np.isfinite(values).all():
        raise FemRomError(f"{name} must give one finite number for each of (P, s) points; got shape {values.shape}.")
    if not is_real(values):
        raise FemRomError(f"{name} is complex. Pass a function, such as lambda mus: abs(model.output(name, mus)).")
    return values.real


def _in_order(distributions: Any, box: Box) -> list[Any]:
    if isinstance(distributions, Mapping | None):
        given = {box.index(name): distribution for name, distribution in (distributions or {}).items()}
        return [given.get(axis) for axis in range(len(box))]
    if not isinstance(distributions, Sequence) or len(distributions) != len(box):
        raise FemRomError(f"distributions must map names to distributions, or list one for each of {list(box.names)}.")
    return list(distributions)


def _quantile(distribution: Any, box: Box, axis: int) -> Callable[[Array], Array]:
    """That of the distribution, cut off at the ends of the parameter's range."""
    name, lower, upper = box.names[axis], box.lower[axis], box.upper[axis]
    if distribution is None:
        return lambda unit: lower + (upper - lower) * unit
    inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if inverse is None or not hasattr(distribution, "cdf") or isinstance(distribution, stats.rv_continuous):
        raise FemRomError(
            f"The distribution of {name!r} must be like scipy.stats.norm(2, 0.1), not {distribution!r:.60}."
        )
    below, within = float(distribution.cdf(np.nextafter(lower, -np.inf))), float(distribution.cdf(upper))
    fault = f"{below + 1 - within:.2g} of the distribution of {name!r} lies outside its range [{lower:g}, {upper:g}]"
    if not within - below >= 1 - _MOST_OUTSIDE:
        raise FemRomError(
            f"{fault}. Truncate it, or build the model on a wider box. SciPy's uniform takes (start, width)."
        )
    if within - below < 1 - _NEGLIGIBLE:
        warn(f"{fault}, and is left out.")
    return lambda unit: inverse(below + (within - below) * unit)
