"""Checks on the numbers, arrays and mappings that users pass."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.runtime.arrays import Array


def checked_range(name: object, bounds: Any) -> tuple[float, float]:
    """Return the range of one parameter, as two finite floats in increasing order."""
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise FemRomError(f"A parameter's name must be a non-empty, printable string, not {name!r}.")
    try:
        lower, upper = (float(bound) for bound in bounds)
    except (TypeError, ValueError):
        raise FemRomError(f"The range of '{name}' must be two real numbers, not {bounds!r}.") from None
    if not np.isfinite(upper - lower):
        raise FemRomError(f"The range of '{name}' must be finite, not [{lower}, {upper}].")
    if lower >= upper:
        fault = "empty" if lower == upper else "reversed"
        raise FemRomError(f"The range of '{name}' is {fault}: [{lower}, {upper}]. Give lower < upper.")
    return lower, upper


def checked_unit(name: str, unit: Any) -> str | None:
    """Return the label of a unit without its padding, or None if there is none."""
    if unit is not None and not (isinstance(unit, str) and " ".join(unit.split()).isprintable()):
        raise FemRomError(f"The unit of '{name}' must be a printable string, such as 'W/(m K)'; not {unit!r:.60}.")
    return " ".join((unit or "").split()) or None


def checked_tolerance(tol: Any) -> float:
    if not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise FemRomError(f"tol is a relative error and must lie between 0 and 1, not {tol!r}.")
    return float(tol)


def checked_count(name: str, count: Any) -> int:
    if not isinstance(count, numbers.Integral) or count < 1:
        raise FemRomError(f"{name} must be a positive whole number, not {count!r}.")
    return int(count)


def checked_mapping(name: str, mapping: Any) -> Mapping[Any, Any]:
    """Check that an optional argument is a mapping. None gives an empty one."""
    if not isinstance(mapping, Mapping | None):
        raise FemRomError(f"{name} must be a mapping from names, such as a dict, not a {type(mapping).__name__}.")
    return mapping or {}


def checked_names(name: str, names: Any) -> list[str]:
    """Check an argument that is one name or several, and return each of them once."""
    given = [names] if isinstance(names, str) else list(names) if isinstance(names, Iterable) else [None]
    if not all(isinstance(own, str) for own in given):
        raise FemRomError(f"{name} must be a list of names, not {names!r:.60}.")
    return list(dict.fromkeys(given))  # type: ignore[arg-type]


def numeric(values: Any, what: str, *, real: bool = False) -> Array:
    """Convert `values` to float64, or to complex128 where they are complex and may be. Masked values become NaN."""
    if holds_ufl(values):
        raise FemRomError(
            f"{what} must be numbers, not UFL objects. For a Parameter pass its value; for a fem.Function u, "
            "u.x.petsc_vec.array."
        )
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.where(values.mask, np.nan, values.data)
        array = np.asarray(values)
        if array.dtype.kind not in "SU" and not (real and array.dtype.kind == "c"):
            return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    except (TypeError, ValueError):
        pass
    kind = "real numbers" if real else "numbers"
    raise FemRomError(f"{what} must be {kind}, in rows of equal length, not {values!r:.80}.")


def holds_ufl(values: Any) -> bool:
    """Tell whether a value or a nested list holds a UFL object, which NumPy would index for ever."""
    if not isinstance(values, list | tuple):
        return hasattr(values, "ufl_shape")
    return any(not isinstance(value, float) and holds_ufl(value) for value in values)
