"""A Kalman filter that follows a running system from its sensors, and estimates what is not measured.

Its state is the reduced loop's, extended by the unknown inputs and parameters, which make random walks. It is
linearized in each step, which is exact if the unknowns are inputs that enter linearly. The covariance is held as Zᵀ Z,
for independent standard normal variables that each add one row of Z to the state. So it cannot lose its definiteness.
"""

import collections
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_rom.api.model import Model, checked_model
from fem_rom.errors import FemRomError, SingularError
from fem_rom.formats.portable import pickled
from fem_rom.model.data import ModelData
from fem_rom.model.twin.deviations import Deviations, UncertainFrame
from fem_rom.model.twin.linearization import LinearStep, embedded
from fem_rom.model.twin.present import PresentStep
from fem_rom.model.twin.runs import RunState, first_state, warn_if_beyond
from fem_rom.model.twin.signals import checked_values, require_data_for
from fem_rom.parameters.box import Box, Point
from fem_rom.parameters.checks import checked_mapping, numeric
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.warn import warn

_WATCHED, _SURPRISE = 50, 3.0  # steps, and the deviations by which most of their readings may miss the prediction


def track(
    model: Model,
    mu: Point = (),
    *,
    points: Any,
    noise: Any,
    drift: Mapping[str, float] | None = None,
    prior: Mapping[str, float] | None = None,
    field: str | None = None,
    start: Any = None,
) -> "Tracker":
    """Return a Kalman filter for a transient model. Under MPI, this call is collective.

    Args:
        mu: The parameters. For one that is unknown, this is the first guess.
        points, field: The (m, gdim) coordinates of the sensors, and what they read, as for `estimate`.
        noise: The standard deviation of a reading: one value, or one for each sensor.
        drift: Names the inputs and parameters that are unknown, each with the standard deviation of its change in one
            step. That is 0 for an unknown constant.
        prior: The standard deviation of an unknown's first guess, by default that of a uniform draw from its range. An
            input's first guess is its value in `start`, or else the middle of its range.
        start: As for a model's run. In a steady state, the unknown inputs may be left out.

    Example:
        For a model with the inputs "power" and "coolant", of which only the second is measured::

            tracker = fem_rom.track(model, mu, points=sensors, noise=0.1, drift={"power": 0.5})
            for coolant, readings in log:
                tracker.step({"coolant": coolant}, readings)
                power, std = tracker.estimates["power"]
    """
    data = checked_model(model, "track")
    return Tracker(data, data.box.point(mu), points, field, noise, drift, prior, start)


class Tracker(PresentStep):
    """A Kalman filter, as `track` returns it. Its queries give the best estimate for the last step."""

    def __init__(
        self,
        data: ModelData,
        point: Array,
        points: Any,
        field: str | None,
        noise: Any,
        drift: Any,
        prior: Any,
        start: Any,
    ) -> None:
        super().__init__(data, point, "track", pickled)
        self._box = box = Box({**data.box.ranges, **data.inputs.ranges}, may_be_empty=True)
        drifts, priors = _deviations("drift", drift, box.names), _deviations("prior", prior, list(drift or ()))
        if self._system is not data.coordinates and drifts.keys() & set(data.box.names):
            raise FemRomError("This model's box is in pieces, so no parameter can drift. Build it on a narrower box.")
        self._names, self._axes = list(drifts), np.array([box.index(name) for name in drifts], int)
        self._drifts = np.array(list(drifts.values()))
        self._priors = np.array([priors.get(name, box.width[box.index(name)] / 12**0.5) for name in drifts])
        self._known = Box({n: ends for n, ends in data.inputs.ranges.items() if n not in drifts}, may_be_empty=True)
        self._is_bounded = np.array([name not in self._system.scheme.linear_inputs for name in drifts], bool)
        self._sensors_read = self._sensors_at(points, field)
        self._shape = len(self._sensors_read.points), sum(self._sensors_read.widths)
        self._noise = _checked_noise(noise, self._shape)
        self._is_settled = hasattr(start, "keys")
        if self._is_settled:
            middles = dict(zip(data.inputs.names, data.inputs.centre, strict=True))
            values = checked_values(data.inputs, start, "start", {n: middles[n] for n in drifts if n in middles})
            start = dict(zip(data.inputs.names, values, strict=True))
        self._start = first_state(self._system, point, start)
        self.reset()

    def reset(self) -> None:
        """Go back to the start, and forget all readings."""
        start, count = self._start, self._start.states.size
        self._state, self._has_warned, self._limit = start, False, len(self._system.scheme.times)
        self._surprises: collections.deque[float] = collections.deque(maxlen=_WATCHED)
        self._values = np.concatenate(
            [self._point, np.where(np.isnan(start.inputs), self._data.inputs.centre, start.inputs)]
        )
        self._factor = np.zeros((len(self._axes), count + len(self._box)), np.result_type(start.states, float))
        self._factor[np.arange(len(self._axes)), count + self._axes] = self._priors
        self._y_factor = np.zeros((len(self._axes), len(start.y)), self._factor.dtype)
        if self._is_settled and len(self._axes):  # the steady state is as uncertain as what it depends on
            step = self._linearized(self._values, start)
            pushes = self._factor @ step.after_slopes
            self._factor[:, :count] = self._system.transition(step.frame).limit(0 * pushes, pushes)
            self._y_factor = self._factor @ step.y_slopes

    def _linearized(self, values: Array, state: RunState) -> LinearStep:
        frame = np.append(values, self._system.scheme.timeline.schedule.times_of(state.steps, 1))
        step = LinearStep.of(self._system, frame, state.states.ravel(), np.isin(np.arange(len(values)), self._axes))
        if not np.isfinite(step.after).all():
            raise SingularError(
                f"The model's matrix is singular at {self._box.describe(values)}, or it is unstable there."
            )
        return step

    def step(self, inputs: Any = None, readings: Any = None) -> None:
        """Make one step, and correct it by the sensors' readings at its end. A step that is refused changes nothing.

        Args:
            inputs: Maps each input that is known to its value during the step.
            readings: (m,) or (m, components). NaN marks a missing reading, and None a step without any.
        """
        values, observed = self._with_known(inputs), _checked_readings(readings, self._shape)
        state, count, scheme = self._state, self._state.states.size, self._system.scheme
        require_data_for(scheme.timeline.schedule, state.steps + 1)
        if state.steps >= self._limit:
            warn_if_beyond(scheme, state.steps + 1)
            self._limit = 2**62
        walk = np.zeros((len(self._axes), self._factor.shape[1]))
        walk[np.arange(len(walk)), count + self._axes] = self._drifts
        factor, step = np.vstack([_compressed(self._factor), walk]), self._linearized(values, state)
        shift, factor = self._corrected(step, factor, observed)
        values = values + shift[count:].real
        bounded = self._axes[self._is_bounded]
        values[bounded] = np.clip(values, self._box.lower, self._box.upper)[bounded]
        after, y = step.after + shift @ step.after_slopes, step.y + shift @ step.y_slopes
        self._factor, self._y_factor = (
            np.hstack([factor @ step.after_slopes, factor[:, count:]]),
            factor @ step.y_slopes,
        )
        states, self._values = after.reshape(state.states.shape), values
        self._state = RunState(
            float(step.frame[-1]), state.steps + 1, states, y, values[len(self._point) :], state.stamp
        )

    def _with_known(self, inputs: Any) -> Array:
        """Check a step's inputs, and return the values of all parameters and inputs with them."""
        if given := [name for name in self._names if hasattr(inputs, "keys") and name in inputs]:
            raise FemRomError(
                f"{given[0]!r} is named in drift, so it is estimated, and cannot be given as an input too."
            )
        values = self._values.copy()
        values[[self._box.index(name) for name in self._known.names]] = checked_values(self._known, inputs)
        return values

    def _corrected(self, step: LinearStep, factor: Array, observed: Array) -> tuple[Array, Array]:
        """Return the change of the mean that the readings call for, and the factor of the covariance after them."""
        if not (present := ~np.isnan(observed)).any() or not len(factor):
            return np.zeros(factor.shape[1]), factor
        y_factor, of_frame = self._embedded(factor @ step.y_slopes), factor[:, len(step.states) :].real
        predicted, slopes = UncertainFrame(self._embedded(step.y), step.frame, y_factor, of_frame).slopes(
            self._sensors_read
        )
        # The model's own error counts as further noise. Its estimate has a safety factor of 2.
        noise = np.hypot(self._noise, (self._data.report.error or 0) / 2 * abs(predicted))[present]
        misses, slopes = (observed - predicted)[present] / noise, slopes[:, present] / noise
        if np.iscomplex(observed[present]).any():
            misses, slopes = np.append(misses.real, misses.imag), np.hstack([slopes.real, slopes.imag])
        left, gains, right = np.linalg.svd(slopes.real, full_matrices=False)
        along = right @ misses.real
        self._watch(
            np.sqrt(((misses.real**2).sum() - (along**2 * gains**2 / (1 + gains**2)).sum()).clip(0) / len(misses))
        )
        seen = left.T @ factor
        return (along * gains / (1 + gains**2)) @ seen, factor - (left * (1 - (1 + gains**2) ** -0.5)) @ seen

    def _watch(self, surprise: float) -> None:
        """Warn, once, if the readings keep missing the predictions by far more than these allow."""
        self._surprises.append(surprise)
        if (
            not self._has_warned
            and len(self._surprises) == _WATCHED
            and (typical := np.median(self._surprises)) > _SURPRISE
        ):
            self._has_warned = True
            warn(
                f"For {_WATCHED} steps, the readings have missed the tracker's predictions by about {typical:.0f} "
                "standard deviations, so its intervals are too narrow. Raise noise or drift, or name in drift what "
                "else is unknown."
            )

    def _embedded(self, y: Array) -> Array:
        return embedded(y, self._data.coordinates.support(self._point), len(self._data.basis))

    @property
    def estimates(self) -> dict[str, tuple[float, float]]:
        """The value and the standard deviation of each unknown, by name. The value is kept within its range."""
        values = np.clip(self._values, self._box.lower, self._box.upper)[self._axes]
        deviations = np.linalg.norm(self._factor[:, self._state.states.size + self._axes], axis=0)
        return dict(zip(self._names, zip(values.tolist(), deviations.tolist(), strict=True), strict=True))

    @property
    def state(self) -> RunState:
        return self._state

    def _frame(self) -> tuple[Array, Array]:
        state = self._state
        return self._embedded(state.y), np.concatenate([self._values[: len(self._point)], state.inputs, [state.time]])

    @property
    def std(self) -> Deviations:
        """The standard deviations of the queries: it has `output`, `probe`, `maximum` and `field` too."""
        of_frame = self._factor[:, self._state.states.size :].real
        frame = UncertainFrame(*self._frame(), self._embedded(self._y_factor), of_frame)
        return Deviations(self._data, frame, self._sensors_at)


def _compressed(factor: Array) -> Array:
    """Return a factor of the same covariance with no more rows than it needs, once it has clearly more."""
    parts = np.ascontiguousarray(factor).view(float)  # the variables are real, whatever the state is
    if len(parts) <= 1.25 * parts.shape[1]:
        return factor
    return np.ascontiguousarray(np.linalg.qr(parts, mode="r")).view(factor.dtype)


def _deviations(what: str, given: Any, names: Sequence[str]) -> dict[str, float]:
    """Check a mapping from some of the `names` to standard deviations."""
    for name, value in (given := checked_mapping(what, given)).items():
        if name not in names:
            raise FemRomError(f"Unknown name {name!r} in {what}. It may name: {', '.join(names) or 'nothing'}.")
        if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
            raise FemRomError(f"{what}[{name!r}] is a standard deviation, finite and not negative; not {value!r:.40}.")
    return {name: float(value) for name, value in given.items()}


def _checked_noise(noise: Any, shape: tuple[int, int]) -> Array:
    """Return the standard deviation of each of the (m, components) readings, in one row."""
    deviations = numeric(np.nan if noise is None else noise, "noise", real=True)
    if deviations.shape not in ((), shape[:1], shape):
        raise FemRomError(
            f"noise must be one value, or one for each of {shape[0]} sensors; got shape {deviations.shape}."
        )
    if not (np.isfinite(deviations) & (deviations > 0)).all():
        raise FemRomError(f"noise is a standard deviation, and must be positive and finite; not {noise!r:.60}.")
    return np.broadcast_to(deviations.T, shape[::-1]).T.ravel()


def _checked_readings(readings: Any, shape: tuple[int, int]) -> Array:
    """Return one step's readings in one row, with NaN for those that are missing."""
    values = np.full(shape, np.nan) if readings is None else numeric(readings, "readings")
    if values.size != np.prod(shape) or (values.ndim > 1 and values.shape != shape):
        raise FemRomError(f"readings has shape {values.shape}, for {shape[0]} sensor(s) with {shape[1]} value(s) each.")
    if np.isinf(values).any():
        raise FemRomError("A reading is infinite. Mark a missing reading with NaN.")
    return values.ravel()
