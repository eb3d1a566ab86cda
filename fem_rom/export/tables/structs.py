"""C's constant data as Python objects, and their text."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_A_LINE = 8  # numbers
_PLAIN = set(range(32, 127)) - set(b'"\\?')  # two question marks may begin a trigraph


class Identifier(str):
    """The name of a function or a constant, as opposed to a string."""


class Struct:
    """A struct of the type `kind`. A field that is an array, `Rows` or a list of structs becomes a pointer to those."""

    def __init__(self, kind: str, /, **fields: Any) -> None:
        self.kind, self.fields = kind, fields


@dataclass(frozen=True)
class Rows:
    """An array of small structs of the type `kind`, each given as its fields in order."""

    kind: str
    rows: Sequence[Sequence[object]]


def integers(values: Iterable[Any]) -> Any:
    """Return an array that is written as one of `int`, even if it is empty."""
    return np.array(list(values), np.int32)


def string_literal(text: str) -> str:
    """Write any text as a C string of its UTF-8 bytes."""
    letters = (chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in text.encode(errors="backslashreplace"))
    return '"' + "".join(letters) + '"'


def _number(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


class Definitions:
    """The text of constant arrays, each after those that it points to. Equal arrays are written once."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, str], str] = {}
        self._functions: list[str] = []

    def publish(self, function: str, structs: list[Struct]) -> None:
        """Add a function that returns the address of some structs."""
        self._functions.append(f"LOCAL const {structs[0].kind} *{function}(void) {{ return {self._value(structs)}; }}")

    def __str__(self) -> str:
        arrays = (f"static const {kind} {name}[] = {{\n{body}\n}};" for (kind, body), name in self._names.items())
        return "\n".join([*arrays, *self._functions, ""])

    def _array(self, kind: str, lines: Iterable[str]) -> str:
        return self._names.setdefault((kind, ",\n".join(lines)), f"table_{len(self._names)}")

    def _value(self, value: Any) -> str:
        match value:
            case Identifier():
                return value
            case str():
                return string_literal(value)
            case Struct():
                return "{" + ", ".join(f".{name} = {self._value(own)}" for name, own in value.fields.items()) + "}"
            case None | [] | Rows(rows=[]):
                return "NULL"
            case Rows():
                return self._array(value.kind, ("{" + ",".join(map(str, row)) + "}" for row in value.rows))
            case list():
                return self._array(value[0].kind, [self._value(struct) for struct in value])
            case np.ndarray():
                return self._numbers(value.ravel())
            case float():
                return _number(float(value))
        return str(int(value))

    def _numbers(self, array: Any) -> str:
        kind = {"f": "double", "i": "int", "b": "int"}[array.dtype.kind]
        numbers = (array + 0).tolist() or [0]  # C has no empty arrays
        words = list(map(repr if np.isfinite(array).all() else _number, numbers))
        return self._array(kind, (",".join(words[i : i + _A_LINE]) for i in range(0, len(words), _A_LINE)))
