"""The largest solution and the largest error that any signals in range can cause, from sampled responses.

Both are sums Σ_l s_l e_l over the lags and channels, with any s_l between -1 and 1. Such a set is a zonotope, and the
e_l are its *generators*. Its corner in a direction c has s_l = sign(c · e_l), so that is a solution which some signals
do cause. And by the Cauchy-Schwarz inequality it lies in the ellipsoid of the matrix (Σ ‖e_l‖) Σ e_l e_lᴴ / ‖e_l‖,
whose longest axis is at most the ℓ¹ sum Σ ‖e_l‖. Sizes are taken from corners, and errors from the ellipsoid.
"""

from collections.abc import Callable

import numpy as np

from fem_rom.reduction import tuning
from fem_rom.reduction.driven.responses import Responses
from fem_rom.runtime.arrays import Array, in_rows, squared_norms

_ITERATIONS = 3  # of the search for a far corner, and of the power method for the longest axis


def lengths(vectors: Array) -> Array:
    return np.sqrt(squared_norms(vectors))


def signs_towards(directions: Array, generators: Array) -> Array:
    """Return the (k, n) signals that lead to the corners of (n, r) generators in (k, r) directions."""
    return np.where((directions.conj() @ generators.T).real < 0, -1.0, 1.0)


class WorstCase:
    """The worst that signals can do to a loop with these responses.

    An error is relative to the largest solution that signals can cause within its own lag, or within the loop's `steps`
    if those are more. So a run that is short beside the slowest mode is not measured against the steady state.

    Args:
        norms: Takes coordinates along the last axis to the norm of each field.
        members: (r, fields), the `norms` of the basis vectors.
        least: The fields' sizes are at least these.

    Attributes:
        corners, corner_signals: (k, r) solutions that are largest in some field; and their (k, C) last signals.
        sizes: The largest norm of each field.
        scales: (L, r), the factors that make coordinates relative at each lag.
    """

    def __init__(
        self, responses: Responses, norms: Callable[[Array], Array], members: Array, least: Array, steps: int
    ) -> None:
        self._responses, base = responses, responses.y[:, 0]
        weighted = responses.y[:, 1:] * responses.widths[:, None, None]
        generators, masks = in_rows(weighted), np.tile(members.T > 0, (2, 1))
        longest = generators[norms(generators).argmax(axis=0)] if len(generators) else 0 * members.T
        corners = np.vstack([np.tile(base[-1], (members.shape[1], 1)), longest])
        for _ in range(_ITERATIONS):
            signs = signs_towards(corners * masks, generators)
            corners = base[-1] + signs @ generators
        signs = signs.reshape(len(signs), *weighted.shape[:2])
        on_the_way = base[:, None] + np.cumsum(signs.swapaxes(0, 1) @ weighted, axis=0)
        by_lag = np.maximum.accumulate(np.maximum(norms(on_the_way).max(axis=1), np.maximum(norms(base), least)))
        by_lag = np.maximum(by_lag, by_lag[np.searchsorted(responses.lags, steps) - 1])
        self.corners, self.corner_signals, self.sizes = corners, signs[:, 0], by_lag[-1]
        self.scales = (members / by_lag[:, None]).max(axis=2)

    def _relative(self, y: Array) -> tuple[Array, Array]:
        """Return the (L, r) base and the (L C, r) generators of (L, 1 + C, r) samples, in relative coordinates."""
        scaled = y * self.scales[:, None]
        return scaled[:, 0], in_rows(scaled[:, 1:] * self._responses.widths[:, None, None])

    def errors(self, differences: Array, count: int, rng: np.random.Generator) -> tuple[float, Array]:
        """Bound the relative error of a system whose responses differ from these by (L, 1 + C, r) `differences`.

        Also returns `count` vectors like that error, of which the first is as large as the bound against `sizes`. The
        others point in random directions of the ellipsoid, so that together they show the error of any output too.
        """
        base, generators = self._relative(differences)
        own = lengths(generators)
        spanning = generators * np.sqrt(own.sum() / np.maximum(own, tuning.TINY))[:, None]
        vectors = rng.standard_normal((count, len(spanning))) @ spanning
        axes = _unit(vectors[: tuning.FEW_SOLVES])
        for _ in range(_ITERATIONS):
            axes = _unit(axes @ spanning.conj().T @ spanning)
        reaches = lengths(axes @ spanning.conj().T)
        vectors[0], reach, in_base = axes[reaches.argmax()], float(reaches.max()), lengths(base)
        lags = np.append(in_base.argmax(), rng.choice(len(base), count - 1, p=_shares(in_base)))
        vectors = (
            reach * _unit(vectors) + base[lags] * np.where(np.vecdot(vectors, base[lags]).real < 0, -1, 1)[:, None]
        )
        vectors[0] = (bound := reach + float(in_base.max())) * _unit(vectors[:1])[0]
        return bound, vectors / self.scales[-1]

    def main_samples(self, differences: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a few samples by their shares of such an error. Return their numbers among the lags and the columns."""
        own = lengths(differences * self.scales[:, None])
        own[:, 0] *= np.arange(len(own)) == own[:, 0].argmax()
        own[:, 1:] *= self._responses.widths[:, None]
        return divmod(rng.choice(own.size, tuning.SKETCH, p=_shares(own.ravel())), own.shape[1])

    def _weights(self) -> Array:
        """Return the (L, 1 + C) factor of each sample in a sum over the lags, with that of its lag's relative size."""
        weights = np.repeat(self.scales.max(axis=1)[:, None], self._responses.y.shape[1], axis=1)
        weights[:, 1:] *= self._responses.widths[:, None]
        return weights

    def total(self, samples: Array) -> float:
        """Return the ℓ¹ sum of (L, 1 + C, k) samples of impulse responses, plus the largest of the base's."""
        own = lengths(samples) * self._weights()
        return float(own[:, 0].max() + own[:, 1:].sum())

    def telling_sums(self, sketches: Array, count: int, rng: np.random.Generator) -> Array:
        """Choose `count` sums of samples in which the residuals are large, given their (L, 1 + C, k) `sketches`.

        Some are single steps of the base. The others are the corners in the directions of single residuals. Returns the
        (count, L (1 + C)) factors on the samples.
        """
        weights = self._weights()
        own, result = lengths(sketches) * weights, np.zeros((count, *weights.shape))
        of_base = count // 3 if own[:, 1:].size else count
        lags = np.append(own[:, 0].argmax(), rng.choice(len(own), of_base - 1, p=_shares(own[:, 0])))
        result[np.arange(of_base), lags, 0] = 1
        if of_base < count:
            generators = in_rows(sketches[:, 1:])
            directions = generators[rng.choice(len(generators), count - of_base, p=_shares(own[:, 1:].ravel()))]
            result[of_base:, :, 1:] = signs_towards(directions, generators).reshape(count - of_base, len(own), -1)
        return (result * weights).reshape(count, -1)

    def snapshots(self, count: int, rng: np.random.Generator) -> Array:
        """Return (count, r) relative vectors. A POD that leaves ε of each leaves about ε of any solution."""
        base, generators = self._relative(self._responses.y)
        of_base = count // 3 if len(generators) else count
        lags = np.append([0, -1], rng.choice(len(base), of_base - 2))
        # What a POD leaves of the generators adds up in a worst case, and adds as squares in a random sum.
        own = lengths(generators)
        gain = np.sqrt(np.count_nonzero(own > tuning.WEAKEST * own.max(initial=0))) / tuning.FINER
        return np.vstack([base[lags], gain * rng.standard_normal((count - of_base, len(generators))) @ generators])


def held_solutions(responses: Responses, signals: Array, shares: Array) -> Array:
    """Return the (k, r) solutions under (k, C) constant signals, at k `shares` of the way through the sampled lags."""
    ends = (shares * (len(responses.lags) - 1)).round().astype(int)
    factors = (responses.widths * (np.arange(len(responses.lags)) <= ends[:, None]))[..., None] * signals[:, None]
    return responses.y[ends, 0] + factors.reshape(len(ends), -1) @ in_rows(responses.y[:, 1:])


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(lengths(vectors), tuning.TINY)[:, None]


def _shares(sizes: Array) -> Array:
    """Return chances that are in proportion to the sizes; or even, if those are all zero."""
    return sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))
