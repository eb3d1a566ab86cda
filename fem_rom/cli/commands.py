"""The subcommands. Each returns its result as data for --json and as text, and imports only what it needs."""

import argparse
import dataclasses
import io
import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

import fem_rom
from fem_rom.cli import inputs, sweeps
from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.front.full_order import source_of
from fem_rom.front.model import Model, data_of, load
from fem_rom.parameters.checks import checked_tolerance
from fem_rom.runtime.files import check_writable, replacing
from fem_rom.runtime.parallel import together

type Result = tuple[dict[str, Any], str]


class CheckFailedError(FemRomError):
    """A model is less accurate than it claims. The arguments are the message and the command's result."""


def build(arguments: argparse.Namespace) -> Result:
    tol = None if arguments.tol is None else checked_tolerance(arguments.tol)
    sampling = None
    if counts := arguments.cross or arguments.grid:
        if not re.fullmatch(r"\d+([,x]\d+)*", counts):
            raise FemRomError(f"Give the numbers of nodes as 7 or 11,7; not {counts!r}.")
        sampling = (fem_rom.Cross if arguments.cross else fem_rom.Grid)(*map(int, re.split("[,x]", counts)))
    problem = inputs.problem(arguments.problem, arguments.set)
    comm = source_of(problem).unknowns.comm
    with together(comm):
        if comm.rank == 0:
            check_writable(arguments.output)
    try:
        model = fem_rom.reduce(problem, sampling=sampling, tol=tol, max_rank=arguments.max_rank)
    except ConvergenceError as error:
        if not isinstance(error.best, Model):
            raise
        kept = Path(arguments.output).with_suffix(".best.h5")
        error.best.save(kept)
        raise FemRomError(f"{error} The best model is saved as {kept}.") from error
    model.save(arguments.output)
    return {"file": arguments.output, **_described(model)}, f"{model.report}\nSaved {arguments.output}"


def _described(model: Model) -> dict[str, Any]:
    return {
        "parameters": model.parameters,
        "outputs": model.outputs,
        "error": model.error,
        "report": dataclasses.asdict(model.report),
    }


def info(arguments: argparse.Namespace) -> Result:
    model = load(arguments.model)
    data = _described(model)
    rows = [("parameter", f"{name} in [{lower:g}, {upper:g}]") for name, (lower, upper) in model.parameters.items()]
    rows += [("output", name) for name in model.outputs]
    if data_of(model).unknowns.mesh and (display := data_of(model).unknowns.display()):
        data["mesh"] = {"cell": display.cell, "cells": len(display.cells), "element": display.element}
        data["fields"] = {field.name: field.shape for field in display.all_fields}
        for part in display.meshes:
            rows += [("mesh", f"{len(part.cells):,} {part.cell} cells; {part.element}")]
            rows += [("field", f"{field.name}, {field.components} component(s)") for field in part.fields]
    return data, "".join(f"{label:<16}{text}\n" for label, text in rows) + str(model.report)


def check(arguments: argparse.Namespace) -> Result:
    problem = inputs.problem(arguments.problem, arguments.set)
    model = load(arguments.model, problem)
    box = data_of(model).box
    points = inputs.points(arguments, box)
    if not len(points):
        worst = [box.point(model.report.worst)] if model.report.worst else []
        points = np.vstack([*worst, box.sample(max(arguments.count - len(worst), 0), np.random.default_rng(1))])
    errors = model.check(problem, points)
    # The estimate may be a third of the truth. A model from data alone claims nothing.
    limit = arguments.tol or (None if model.error is None else max(3 * model.error, model.report.tol))
    passed = limit is None or bool(errors.max() <= limit)
    data = {
        "points": points.tolist(),
        "errors": errors.tolist(),
        "largest": errors.max(),
        "limit": limit,
        "passed": passed,
    }
    lines = [f"{error:.2e}  at {box.describe(point)}" for point, error in zip(points, errors, strict=True)]
    estimate = "" if model.error is None else f"; the model's estimate is {model.error:.2e}"
    result = data, "\n".join([*lines, f"Largest error {errors.max():.2e}{estimate}."])
    if not passed:
        raise CheckFailedError(f"The error {errors.max():.2e} is above {limit:.2e}.", result)
    return result


def evaluate(arguments: argparse.Namespace) -> Result:
    model = load(arguments.model)
    points = inputs.points(arguments, data_of(model).box)
    written = [path for path in (arguments.modes, *arguments.output) if path]
    for path in written:
        if os.path.exists(path) and any(
            os.path.samefile(path, given) for given in (arguments.model, arguments.csv) if given
        ):
            raise FemRomError(f"{path} is one of the inputs, and would be overwritten. Choose another name.")
    if not len(points) and (arguments.output or not arguments.modes):
        raise FemRomError("Give the points to evaluate, with --at or --csv.")
    if arguments.modes:
        model.write_modes(arguments.modes)
    for path in arguments.output:
        sweeps.write(path, model, points)
    if written:
        return {"files": written, "points": len(points)}, "\n".join(f"Wrote {path}" for path in written)
    sweeps.require_outputs(model)
    if not arguments.json:
        sweeps.write_table(sys.stdout, model, points)
        return {}, ""
    count = len(model.parameters)
    outputs: dict[str, list[float]] = {}
    for piece in sweeps.columns(model, points):
        for name, values in piece[count:]:
            outputs.setdefault(name, []).extend(values.tolist())
    return {"parameters": list(model.parameters), "points": points.tolist(), "outputs": outputs}, ""


def estimate(arguments: argparse.Namespace) -> Result:
    model = load(arguments.model)
    if arguments.data.lower().endswith(".npy"):
        data: dict[str, Any] = {"observed": inputs.vector(arguments.data).squeeze()}
    else:
        display = data_of(model).unknowns.display()
        assert display is not None  # a model that was loaded alone has all of its mesh
        data = inputs.sensors(arguments, display)
    if arguments.noise is not None:
        data["noise"] = arguments.noise
    result = fem_rom.estimate(model, **data, field=arguments.field)
    return {name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in vars(result).items()}, str(result)


def view(arguments: argparse.Namespace) -> Result:
    model = load(arguments.model)
    mu = inputs.point(arguments.at, data_of(model).box) if arguments.at else None
    has_screen = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if not has_screen and not arguments.screenshot:
        raise FemRomError("There is no display to open a window on. Use --screenshot, or run this on a desktop.")
    if arguments.screenshot and not arguments.screenshot.lower().endswith(".png"):
        raise FemRomError(f"The screenshot's name must end in .png, not {arguments.screenshot!r}.")
    from fem_rom.viewer import Viewer

    plotter = Viewer(model, mu, arguments.field, off_screen=bool(arguments.screenshot)).plotter
    if not arguments.screenshot:
        plotter.show()
        return {}, ""
    with replacing(arguments.screenshot) as temporary, temporary.open("wb") as file:
        picture = io.BytesIO()
        plotter.screenshot(picture)
        file.write(picture.getvalue())
    plotter.close()
    return {"files": [arguments.screenshot]}, f"Wrote {arguments.screenshot}"
