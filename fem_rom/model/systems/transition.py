"""One step of a reduced time loop as a linear map, from the states before it to its solution and the next states.

With the m states side by side in one row z of N = m r numbers, and the coefficients g of the step's load,

    y = z @ gains + g @ responses,     z' = z @ advance + g @ pushes.

Squaring `advance` doubles the steps that it makes, so a few dozen products reach any length of run.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_rom.model.systems.inverses import inverse_of
from fem_rom.model.systems.marching import Trajectory, differentiated
from fem_rom.model.systems.scheme import SchemeWeights
from fem_rom.runtime.arrays import Array

DOUBLINGS, DIED_AWAY = 26, 1e-4
"""A loop *decays* if any disturbance falls to this share within 2**DOUBLINGS steps."""
_FIRST_DOUBLINGS = 2  # are not counted, since a random state may break a constraint, and so cause a huge pressure
_TO_ROUNDING = 3  # further doublings take a disturbance from that share to below rounding


@dataclass(frozen=True, eq=False)
class Transition:
    """The step with some `weights`, which have the leading axes (1, 1). Where its matrix is singular, it gives NaN.

    Attributes:
        terms, loads: Those of the reduced system.
        gains, responses, advance, pushes: (N, r), (J, r), (N, N) and (J, N).
    """

    weights: SchemeWeights
    terms: Array
    loads: Array
    gains: Array
    responses: Array
    advance: Array
    pushes: Array

    @classmethod
    def of(cls, terms: Array, loads: Array, weights: SchemeWeights) -> Self:
        own, rank = weights.of_step(0), terms.shape[2]
        (gains,), (responses,) = inverse_of(terms, loads, own)
        (summands, count), updates = own.mix.shape[1:], own.updates[0]
        gains = np.tensordot(own.mix[0], gains.T.reshape(summands, rank, rank), (0, 0)).reshape(count * rank, rank)
        advance = _in_each_state(gains, updates[:, -1])
        blocks, diagonal = advance.reshape(count, rank, count, rank), np.arange(rank)
        blocks[:, diagonal, :, diagonal] += updates[:, :-1].T
        return cls(weights, terms, loads, gains, responses, advance, _in_each_state(responses, updates[:, -1]))

    def stored(self, y: Array) -> Array:
        """Return the (k, N) parts of the next states that (k, r) solutions give."""
        return _in_each_state(y, self.weights.of_step(0).updates[0, :, -1])

    def as_run(self, states: Array, y: Array) -> Trajectory:
        """Arrange K steps, with their (K, N) states and (K, r) solutions, as a run at one point."""
        mix = self.weights.of_step(0).mix[0]
        states = states.reshape(1, len(y), mix.shape[1], y.shape[1])
        return Trajectory(y[None], states, mix @ states)

    def slopes(self, slopes: SchemeWeights, states: Array) -> tuple[Array, Array]:
        """Return the derivatives of y and z' for the fixed (N,) `states`, from s `slopes` of the weights."""
        y = states @ self.gains + self.weights.g[0] @ self.responses
        loads, pushes = differentiated(self.weights, slopes, self.as_run(states[None], y), self.terms, self.loads)
        of_y = loads[:, 0] @ self._inverse
        return of_y, self.stored(of_y) + pushes.reshape(len(loads), len(states))

    @functools.cached_property
    def _inverse(self) -> Array:
        """The responses to each unit load."""
        return inverse_of(self.terms, np.eye(self.terms.shape[2]), self.weights.of_step(0))[1][0]

    def powers(self) -> Iterator[tuple[Array, bool]]:
        """Yield the `advance` of 1, 2, 4, ... steps, each with whether a random disturbance has by then died away."""
        return doubled(self.advance, self.gains, self.stored(random_rows(self.gains.shape[1])))

    def limit(self, first: Array, push: Array) -> Array | None:
        """Return the limit of z' = z @ advance + push from the `first` states; or None, if the loop does not decay."""
        died_at = DOUBLINGS + 1
        for doubling, (power, has_died) in enumerate(self.powers()):
            died_at = min(died_at, doubling) if has_died else died_at
            with np.errstate(all="ignore"):
                if doubling == died_at + _TO_ROUNDING:
                    return first @ power + push
                push = push @ power + push
        return None


def doubled(advance: Array, gains: Array, probes: Array) -> Iterator[tuple[Array, bool]]:
    """Yield the `advance` of 1, 2, 4, ... steps, each with whether the (k, N) disturbances `probes` have died away."""
    power, largest = advance, 0.0
    for doubling in range(DOUBLINGS + _TO_ROUNDING + 1):
        with np.errstate(all="ignore"):
            power = power @ power if doubling else power
            size = float(np.linalg.norm(probes @ power @ gains))
        largest = max(largest, size) if doubling >= _FIRST_DOUBLINGS else 0.0
        yield power, bool(doubling >= _FIRST_DOUBLINGS and size <= DIED_AWAY * largest < np.inf)


def _in_each_state(y: Array, shares: Array) -> Array:
    """Put a share of each of (k, r) rows into each of m states, which gives (k, m r)."""
    return (y[:, None] * shares[:, None]).reshape(len(y), len(shares) * y.shape[1])


@functools.lru_cache(8)
def random_rows(length: int) -> Array:
    """Return two random rows, the same in each call."""
    return np.random.default_rng(0).standard_normal((2, length))
