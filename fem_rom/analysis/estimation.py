"""Parameter estimation, with its uncertainty and a diagnosis of what limits it."""

import itertools
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtri

from fem_rom.analysis.fitting import Fit, Objective
from fem_rom.analysis.observations import Observations, observe
from fem_rom.errors import FemRomError
from fem_rom.front.model import Model, data_of
from fem_rom.parameters.box import Box
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import one_thread

# How often honest noise may be mistaken for data that no point explains.
_FALSE_ALARM = 1e-4


@dataclass(frozen=True, eq=False)
class Estimate:
    """The parameters that best explain the data. `print` shows it, with its warnings.

    Attributes:
        names, mu, std: The parameters, their estimates and their standard deviations, in order.
        covariance: (s, s), from the noise and from the model's own error.
        misfit: ‖model(mu) - observed‖ / ‖observed‖, over the readings used.
        noise: The standard deviation estimated from the misfit; None if it was given.
        used, missing: The numbers of readings used, and of those left out as NaN.
        alternatives: (k, s), distant points that fit equally well.
        warnings: Maps each of "unidentifiable", "edge", "ambiguous", "model_error" and "no_fit" that applies
            to its explanation. The estimate can be taken at face value only if this is empty.
    """

    names: tuple[str, ...]
    mu: Array
    std: Array
    covariance: Array
    misfit: float
    noise: float | None
    used: int
    missing: int
    alternatives: Array
    warnings: dict[str, str]

    def __str__(self) -> str:
        width = max(map(len, self.names))
        lines = [
            f"{n:<{width}} = {mu:.8g} ± {std:.2g}" for n, mu, std in zip(self.names, self.mu, self.std, strict=True)
        ]
        missing = f" ({self.missing} missing, left out)" if self.missing else ""
        noise = "" if self.noise is None else f"; noise estimated as {self.noise:.3g}"
        lines.append(f"relative misfit {self.misfit:.3g} on {self.used:,} readings{missing}{noise}")
        lines += [textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ") for text in self.warnings.values()]
        return "\n".join(lines)


def estimate(
    model: Model, observed: Any, *, points: Any = None, noise: Any = None, field: str | None = None
) -> Estimate:
    """Find the parameters behind an observation, searching the whole box. Collective.

    Args:
        observed: A solution vector; or, with `points`, the readings at m sensors, with shape (m,) or
            (m, components). NaN marks a missing reading.
        points: The (m, gdim) coordinates of the sensors, the same on every rank.
        noise: The standard deviation of a reading, or of each part of a complex one: one value, or one per
            sensor. By default it is estimated from the misfit.
        field: The field of a mixed problem that the sensors read. By default they read all, in order.
    """
    if not isinstance(model, Model):
        raise FemRomError(f"estimate takes a model, as reduce or load give it, not a {type(model).__name__}.")
    with one_thread():
        return _estimate(model, observe(data_of(model), observed, points, noise, field), noise is not None)


def _estimate(model: Model, data: Observations, noise_given: bool) -> Estimate:
    box = data_of(model).box
    freedom = data.count * data.parts - len(box)
    if freedom < (not noise_given):
        raise FemRomError(
            f"Too few observations: {data.count} reading(s), with {data.missing} more missing, for {len(box)} "
            f"parameter(s){' and the noise, which was not given' * (not noise_given)}."
        )
    objective = Objective(data_of(model), data)
    minima = objective.local_minima()
    fits = sorted(itertools.islice(minima, 8), key=lambda fit: fit.distance)
    quality = _Quality(model, data, fits[0], freedom, noise_given)
    if quality.unexplained() or (model.report.notes and not noise_given and quality.residual > quality.bias):
        # A poor fit may be only a local minimum. Without a known noise level it can pass for a good one, which
        # matters where there are many: in a model with notes, that is with resonances or a coarse sampling.
        fits = sorted([*fits, *itertools.islice(minima, 40)], key=lambda fit: fit.distance)
        quality = _Quality(model, data, fits[0], freedom, noise_given)

    best = fits[0]
    covariance, flat = _uncertainty(objective, best, quality)
    alternatives = _alternatives(fits, quality)
    warnings = {
        "no_fit": quality.unexplained(),
        "unidentifiable": _unidentifiable(box, flat),
        "ambiguous": None if len(flat) else _ambiguous(box, alternatives),
        "edge": _edge(box, best.unit),
        "model_error": quality.limited_by_model(),
    }
    covariance = covariance * np.outer(box.width, box.width)
    return Estimate(
        names=box.names,
        mu=box.from_unit(best.unit),
        std=np.sqrt(np.diag(covariance)),
        covariance=covariance,
        misfit=quality.misfit,
        noise=None if noise_given else quality.noise,
        used=data.count,
        missing=data.missing,
        alternatives=box.from_unit(alternatives),
        warnings={kind: text for kind, text in warnings.items() if text},
    )


class _Quality:
    """How well the best fit explains the data. All sizes are those of weighted readings."""

    def __init__(self, model: Model, data: Observations, best: Fit, freedom: int, noise_given: bool) -> None:
        self._data, self._best, self._freedom, self._given = data, best, freedom, noise_given
        self._error = model.error
        y = data_of(model).coordinates(data_of(model).box.from_unit(best.unit)[None])[0]
        self.residual = float(np.hypot(best.distance, data.rest))
        self.noise = 1.0 if noise_given else self.residual / float(np.sqrt(freedom))
        size = max(np.linalg.norm(data.matrix @ y), np.linalg.norm(y) * data.reach, 1e-150)
        # A bound on the norm of the model's error. Unlike noise, it does not average out over many readings.
        # Of a model made from data alone, only the error at its nodes is known.
        self.bias = float(max(model.report.tol if model.error is None else model.error, 1e-14) * size)
        self.spread = float(np.hypot(self.noise, self.bias))
        observed = np.linalg.norm(data.plain[:, -1])
        self.misfit = float(np.linalg.norm(data.plain @ np.append(y, -1)) / (observed or 1))

    def as_good(self, distance: float, deviations: float) -> bool:
        return bool(distance <= np.hypot(self._best.distance, deviations * self.noise) + 2 * self.bias)

    def unexplained(self) -> str | None:
        data, start = (
            self._data,
            f"No point of the box explains the data: the best relative misfit is {self.misfit:.2g}",
        )
        if self._given:
            if self.residual <= np.sqrt(chdtri(max(self._freedom, 1), _FALSE_ALARM)) + self.bias:
                return None
            ratio = self.residual / np.sqrt(max(self._freedom, 1))
            return f"{start}, {ratio:.3g} times what the noise allows. Check the noise, the ranges and the model."
        # Noise spreads over all directions alike. A misfit that is mostly within the model's basis is not noise.
        outside = (data.count - len(data.target)) * data.parts
        inside = self._freedom - outside
        if min(inside, outside) > 0:
            allowed = data.rest * np.sqrt(fdtri(inside, outside, 1 - _FALSE_ALARM) * inside / outside)
            if self._best.distance > allowed + self.bias:
                return f"{start}, and it is systematic, unlike noise. Check the ranges and the model."
        if self.misfit > 0.2 + (self._error or 0):
            return f"{start}. If the noise is really that large, give it as noise."
        return None

    def limited_by_model(self) -> str | None:
        if self._error is None or self.bias <= self.noise:
            return None
        return (
            f"The model's own error ({self._error:.1e}), not the noise, limits this estimate, and std includes it. "
            "A model with a smaller tol would do better."
        )


def _uncertainty(objective: Objective, best: Fit, quality: _Quality) -> tuple[Array, Array]:
    """The covariance on the unit box, and the (k, s) directions along which the fit does not change."""
    jacobian = objective.jacobian(best.unit)
    _, singular, directions = np.linalg.svd(np.vstack([jacobian, np.zeros((len(best.unit),) * 2)]), full_matrices=False)
    deviations = quality.spread / np.maximum(singular, 1e-6 * quality.spread)
    flat = []
    # A small slope proves nothing: it may be a turning point, or the model's error. So take a real step.
    for i in np.flatnonzero(singular < max(2 * quality.noise, 1e3 * quality.bias, 1e-8 * singular[0])):
        for step in (0.1 * directions[i], -0.1 * directions[i]):
            start = np.clip(best.unit + step, 0, 1)
            with np.errstate(all="ignore"):
                fit = objective.minimize(start, held=directions[i])
            if abs((fit.unit - best.unit) @ directions[i]) > 0.05 and quality.as_good(fit.distance, 1):
                flat.append(directions[i])
                deviations[i] = max(deviations[i], 1)
                break
    return (directions.T * deviations**2) @ directions, np.reshape(flat, (-1, len(best.unit)))


def _alternatives(fits: list[Fit], quality: _Quality) -> Array:
    found = [fits[0].unit]
    for fit in fits[1:]:
        if quality.as_good(fit.distance, 2.5) and abs(np.array(found) - fit.unit).max(axis=1).min() > 0.03:
            found.append(fit.unit)
    return np.array(found)[1:]


def _combination(box: Box, weights: Array) -> str:
    """A linear form on the unit box, written in the parameters."""
    used = abs(weights) > 0.02 * abs(weights).max()
    scaled = weights / box.width * used
    scaled = scaled / scaled[abs(scaled).argmax()]
    terms = [name if w == 1 else f"{w:.3g}·{name}" for w, name, u in zip(scaled, box.names, used, strict=True) if u]
    return " + ".join(terms).replace("+ -", "- ")


def _unidentifiable(box: Box, flat: Array) -> str | None:
    if not len(flat):
        return None
    involved = np.linalg.norm(flat, axis=0) > 0.02
    names = [name for name, used in zip(box.names, involved, strict=True) if used]
    if len(names) <= len(flat):
        return f"The data do not determine {', '.join(names)}: other values cannot be told apart from this one."
    fixed = np.linalg.svd(flat[:, involved])[2][len(flat) :] @ np.eye(len(box))[involved]
    return (
        f"{', '.join(names)} cannot be told apart: near this estimate, the data determine only the combination "
        f"{' and '.join(_combination(box, weights) for weights in fixed)}."
    )


def _ambiguous(box: Box, alternatives: Array) -> str | None:
    listed = "; ".join(box.describe(point) for point in box.from_unit(alternatives[:4]))
    return f"Several distant points fit equally well, and std does not cover the others: {listed}." if listed else None


def _edge(box: Box, unit: Array) -> str | None:
    ends = [
        f"{name} at its {'lower' if u < 0.5 else 'upper'} bound"
        for name, u in zip(box.names, unit, strict=True)
        if min(u, 1 - u) < 1e-6
    ]
    return f"The estimate is on the edge of the box ({', '.join(ends)}): the truth may lie outside." if ends else None
