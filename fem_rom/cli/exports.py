"""The command `export`, which writes each file in the form that its name's ending tells."""

import argparse
import os
import warnings
from pathlib import Path
from typing import Any

from fem_rom.api.model import Model, data_of, load
from fem_rom.cli import inputs, signals
from fem_rom.errors import FemRomError

_FORMS = {".fmu": ".fmu", ".html": ".html", ".htm": ".html", ".c": ".c"}
# The flags that only some forms take.
_ONLY_FOR = {
    "at": (".fmu", ".html"),
    "platform": (".fmu",),
    **dict.fromkeys(("show", "deform", "title", "max_mb"), (".html",)),
}


def write_all(arguments: argparse.Namespace) -> list[str]:
    """Write the files of --output, and return their paths."""
    forms = [_form_of(path) for path in arguments.output]
    for flag, own in _ONLY_FOR.items():
        if getattr(arguments, flag) not in (None, []) and not set(own) & set(forms):
            raise FemRomError(f"--{flag.replace('_', '-')} is for {' or '.join(own)} files, and none is written.")
    model, first_inputs = _with_signals(arguments, load(arguments.model))
    shared = {"outputs": _listed(arguments.outputs), "probes": _probes(arguments.probe), "field": arguments.field}
    point = inputs.point(arguments.at, data_of(model).box) if arguments.at else None
    of_page = {"fields": _listed(arguments.show), "deform": arguments.deform, "title": arguments.title}
    of_page |= {} if arguments.max_mb is None else {"max_bytes": 1e6 * arguments.max_mb}
    written = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for path, form in zip(arguments.output, forms, strict=True):
            if os.path.exists(path) and os.path.samefile(path, arguments.model):
                raise FemRomError(f"{path} is the model's file, and would be overwritten. Choose another name.")
            if form == ".fmu":
                model.write_fmu(path, point, inputs=first_inputs, platforms=_listed(arguments.platform), **shared)
            elif form == ".html":
                model.write_html(path, point, inputs=first_inputs, **shared, **of_page)
            else:
                model.write_c(path, **shared)
            written += [path, str(Path(path).with_suffix(".h"))] if form == ".c" else [path]
    inputs.tell(dict.fromkeys(f"Warning: {warning.message}" for warning in caught or ()))
    return written


def _form_of(path: str) -> str:
    if (ending := Path(path).suffix.lower()) not in _FORMS:
        raise FemRomError(f"The name of {path!r} must end in .fmu, .html or .c, to say what is written.")
    return _FORMS[ending]


def _listed(names: list[str]) -> list[str] | None:
    """Return the names of a repeated flag: None if it was not given, and no names for the word "none"."""
    return None if not names else [] if names == ["none"] else names


def _with_signals(arguments: argparse.Namespace, model: Model) -> tuple[Model, dict[str, Any] | None]:
    """With a log, return the model of that run. Otherwise return the model, and the first values of its inputs."""
    if arguments.inputs or not model.inputs:
        return signals.run(arguments, model)[0], None
    return model, signals.first_values(arguments, data_of(model).inputs)


def _probes(texts: list[str]) -> dict[str, Any] | None:
    """Parse probes that are written as `0.5,0.25`, `tip=0.5,0.25` or `tip=stress@0.5,0.25`."""
    probes: dict[str, Any] = {}
    for i, text in enumerate(texts):
        name, _, rest = text.rpartition("=")
        field, _, place = rest.rpartition("@")
        if (name := name or f"probe{i}") in probes:
            raise FemRomError(f"Two probes have the name {name!r}.")
        coordinates = inputs.coordinates(place)
        point = coordinates[0] if len(coordinates) == 1 else coordinates
        probes[name] = (field, point) if field else point
    return probes or None
