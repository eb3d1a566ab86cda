"""Arrays as short texts, which web/unpacking.js reads, and a field's basis as whole numbers."""

import base64
import zlib
from typing import Any

import numpy as np

from fem_rom.runtime.arrays import Array, positive

COARSE = 3e-5
"""The rounding of a large field's picture: the root mean square of its error, over that of its variation."""
_FINEST = 2.0**-29  # the share of a vector's largest entry that one unit stands for, at least
_NO_DIRECTION = 1e-13  # a singular value below this share of the largest is rounding


def packed(array: Array) -> dict[str, Any]:
    """Compress bytes, whole numbers or real numbers without loss.

    Whole numbers are replaced by their differences, with the sign in the lowest bit. Then the first bytes of all
    numbers are put together, and so on, since most of the high bytes are alike.
    """
    kind, flat = {"u": "bytes", "i": "integers", "f": "reals"}[array.dtype.kind], array.ravel()
    if kind == "integers":
        steps: Array = np.diff(flat.astype(np.int32), prepend=np.int32(0))
        flat = ((steps << 1) ^ (steps >> 31)).astype("<i4")
    elif kind == "reals":
        flat = flat.astype("<f8")
    planes = flat.view(np.uint8).reshape(len(flat), flat.itemsize).T
    return {"packed": kind, "count": len(flat), "text": base64.b64encode(zlib.compress(planes.tobytes())).decode()}


def in_units(vectors: Array, unit: float = 0.0) -> tuple[Array, Array]:
    """Round (k, n) vectors to whole multiples of a unit, or as finely as they allow. Return those, and their units."""
    units = positive(np.maximum(unit, _FINEST * abs(vectors).max(axis=1, initial=0)))
    return np.rint(vectors / units[:, None]).astype(np.int32), units


def rounded_basis(values: Array, is_coarse: bool) -> tuple[Array, Array]:
    """Write the (r, components, n) values of a basis as `mix.T @ vectors`, and return the whole vectors and the mix.

    The vectors are a constant for each component, and orthonormal ones that vary about those. So the rounding is the
    same share of the field's variation for any coordinates, and a large mean, as of a temperature, costs no digits.
    """
    count, components, length = values.shape
    if np.iscomplexobj(values):
        vectors, mix = rounded_basis(np.concatenate([values.real, values.imag]), is_coarse)
        return vectors, mix[:, :count] + 1j * mix[:, count:]
    means = values.mean(axis=2)
    varying, sizes, weights = np.linalg.svd((values - means[..., None]).reshape(count, components * length).T, False)
    kept = sizes > _NO_DIRECTION * max(sizes.max(initial=0), abs(means).max(initial=0) * np.sqrt(length))
    vectors, units = in_units(varying.T[kept], is_coarse * COARSE * np.sqrt(12 / len(varying)))
    constants = np.eye(components, dtype=np.int32).repeat(length, axis=1)
    return np.vstack([constants, vectors]), np.vstack([means.T, (units * sizes[kept])[:, None] * weights[kept]])
