"""The flags that describe a run of a model with inputs: its signals, and where it starts."""

import argparse
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_rom.api.model import Model, data_of
from fem_rom.cli.inputs import tell
from fem_rom.cli.tables import logs
from fem_rom.errors import FemRomError
from fem_rom.model.twin.signals import by_name
from fem_rom.parameters.box import Box

_LOG_FLAGS, _TABLE_FLAGS = ("time_format", "origin", "between", "inputs_sheet"), ("time", "scale", "where")


def run(arguments: argparse.Namespace, model: Model, other: str | None = None) -> tuple[Model, logs.Log | None]:
    """Return the model of the run that --inputs, --input and --start describe, and the log if there is one.

    A model without inputs stays as it is. `other` is the command's other table, if it has one.
    """
    if not (box := data_of(model).inputs).names:
        if given := [name for name in ("inputs", "input", "start", "time", *_LOG_FLAGS) if getattr(arguments, name)]:
            raise FemRomError(f"--{given[0].replace('_', '-')} is for a model with inputs, and this one has none.")
        return model, None
    sources = dict(zip(box.names, _named(arguments.input, box, "--input", {n: n for n in box.names}), strict=True))
    columns, log = {name: text for name, text in sources.items() if isinstance(text, str)}, None
    if arguments.inputs:
        if not columns:
            raise FemRomError(
                f"--input gives every input a constant, so nothing would be read from {arguments.inputs}."
            )
        log = logs.read(arguments, columns, data_of(model), other)
        tell([*log.notes, *log.warnings.values()])
    elif columns:
        raise FemRomError(
            f"The model needs a signal for the input(s) {', '.join(columns)}. Pass --inputs FILE, a table with a "
            f"column for each; or a constant, as --input {next(iter(columns))}=NUMBER."
        )
    else:
        _refuse_log_flags(arguments, _LOG_FLAGS + _TABLE_FLAGS * (not other))
    start = _start(arguments.start, box, sources | (log.firsts if log else {})) if arguments.start else None
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = model.with_inputs(sources | (log.signals if log else {}), start)
    tell(f"Warning: {warning.message}" for warning in caught or ())
    return model, log


def first_values(arguments: argparse.Namespace, box: Box) -> dict[str, Any]:
    """Return the numbers that --input gives, where there is no log. Other inputs are in the middle of their ranges."""
    _refuse_log_flags(arguments, _LOG_FLAGS + _TABLE_FLAGS)
    values = _named(arguments.input, box, "--input", dict(zip(box.names, box.centre, strict=True)))
    if columns := [value for value in values if isinstance(value, str)]:
        raise FemRomError(f"--input names the column {columns[0]!r}, and there is no table of --inputs.")
    return dict(zip(box.names, values, strict=True))


def _refuse_log_flags(arguments: argparse.Namespace, flags: Iterable[str]) -> None:
    if unused := [name for name in flags if getattr(arguments, name)]:
        raise FemRomError(f"--{unused[0].replace('_', '-')} is for the table of --inputs, and there is none.")


def _named(pairs: Iterable[str], box: Box, flag: str, defaults: dict[str, Any]) -> list[Any]:
    """Parse `NAME=VALUE` texts into a value for each input: a number in its range, or else the text."""
    given: dict[str, Any] = {}
    for pair in pairs:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (equals and text) or name in given:
            raise FemRomError(f"{flag} takes NAME=VALUE, once for each input; not {pair!r}.")
        try:
            given[name] = float(text)
        except ValueError:
            given[name] = text
            continue
        lower, upper = box.ranges.get(name, (given[name], given[name]))
        if not lower <= given[name] <= upper:
            raise FemRomError(f"{flag} {pair} is outside that input's range [{lower:g}, {upper:g}].")
    return by_name(box, given, flag, defaults)


def _start(text: str, box: Box, firsts: dict[str, Any]) -> dict[str, float]:
    """Parse --start into the inputs' values in the steady state. Those that it does not name have their first ones."""
    values = _named(text.split(",") if "=" in text else (), box, "--start", firsts)
    if not ("=" in text or text == "first") or any(isinstance(value, str) for value in values):
        raise FemRomError(f"--start takes the word first, or values such as {box.names[0]}=NUMBER; not {text!r}.")
    tell([f"The run begins in the steady state of {box.describe(np.array(values))}."])
    return dict(zip(box.names, values, strict=True))
