"""Adaptive Chebyshev interpolation on [-1, 1] and on products of it."""

from collections.abc import Callable, Sequence

import numpy as np

from fem_rom.runtime.arrays import AT_ONCE, Array, batches


def nodes(count: int) -> Array:
    """Return the extrema of T_(count-1), from -1 to 1."""
    return np.sin(np.linspace(-np.pi / 2, np.pi / 2, count))


def grid(axes: Sequence[Array]) -> Array:
    """Return every combination of the axes' values, (N, s), the last axis varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def polynomials(t: Array, count: int) -> Array:
    """Evaluate T_0(t) .. T_(count-1)(t), along a new last axis."""
    return np.cos(np.arccos(np.minimum(np.maximum(t, -1), 1))[..., None] * np.arange(count))


def transform(values: Array, axis: int = 0) -> Array:
    """Compute the Chebyshev series that takes `values` at `nodes` along one axis."""
    values = np.moveaxis(values, axis, 0)[::-1]
    degree = len(values) - 1
    series = np.fft.fft(np.concatenate([values, values[-2:0:-1]]), axis=0)[: degree + 1] / degree
    series[[0, -1]] /= 2
    return np.moveaxis(series if np.iscomplexobj(values) else series.real, 0, axis)


def evaluate(series: Array, t: Array) -> Array:
    """Evaluate a tensor-product series of shape (d_1, .., d_s), at the (P, s) points `t` or at one point (s,)."""
    if t.ndim == 1:
        for count, weights in zip(series.shape, polynomials(t, max(series.shape)), strict=True):
            series = weights[:count].dot(series.reshape(count, -1))
        return series[0]
    result = np.empty(len(t), series.dtype)
    for rows in batches(len(t), AT_ONCE // series.size) if len(t) else ():
        part = t[rows]
        values = polynomials(part[:, 0], len(series)) @ series.reshape(len(series), -1)
        for axis, count in enumerate(series.shape[1:], 1):
            weights = polynomials(part[:, axis], count)
            values = np.einsum("pk,pkr->pr", weights, values.reshape(len(part), count, -1))
        result[rows] = values[:, 0]
    return result


def fit(f: Callable[[Array], Array], counts: Sequence[int], tol: float, most: int) -> Array | None:
    """Fit a Chebyshev series of shape (d_1, .., d_s, q) to `f`, which maps (P, s) points to (P, q) values.

    Each axis starts with `counts` nodes, and doubles until the end of the series is below the absolute
    tolerance `tol`. That end is then dropped. Returns None if this takes more than `most` points.
    """
    counts = list(counts)
    while np.prod(counts, dtype=float) <= most:
        series = f(grid([nodes(count) for count in counts])).reshape(*counts, -1)
        for axis in range(len(counts)):
            series = transform(series, axis)
        size = np.linalg.norm(series, axis=-1)
        needed = [
            1 + np.flatnonzero(np.moveaxis(size, axis, 0).reshape(count, -1).max(axis=1) > tol).max(initial=0)
            for axis, count in enumerate(counts)
        ]
        # Two negligible terms at least, because every other term of an even or odd function is zero.
        short = [axis for axis, count in enumerate(counts) if needed[axis] > count - max(2, count // 8)]
        if not short:
            return series[tuple(slice(count) for count in needed)]
        for axis in short:
            counts[axis] = 2 * counts[axis] - 1
    return None
