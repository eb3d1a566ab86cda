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
from fem_rom.api.full_order import full_order_model
from fem_rom.api.model import Model, data_of, load
from fem_rom.cli import exports, inputs, readings, resonances, signals, sweeps
from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.model.labels import POSITION, in_unit, printable
from fem_rom.model.modes import has_modes
from fem_rom.model.twin.runs import loop_of
from fem_rom.parameters.checks import checked_tolerance
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import check_writable, replacing
from fem_rom.runtime.parallel import together

type Result = tuple[dict[str, Any], str]

_MOST_CHECKS = 100_000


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
    comm = full_order_model(problem).unknowns.comm
    with together(comm):
        if comm.rank == 0:
            check_writable(arguments.output)
    try:
        model = fem_rom.reduce(
            problem, sampling=sampling, tol=tol, max_rank=arguments.max_rank, certify=arguments.certify
        )
    except ConvergenceError as error:
        if not isinstance(error.best, Model):
            raise
        kept = Path(arguments.output).with_suffix(".best.h5")
        error.best.save(kept)
        raise FemRomError(f"{error} The best model is saved as {kept}.") from error
    model.save(arguments.output)
    return {"file": arguments.output, **_described(model)}, f"{model.report}\nSaved {arguments.output}"


def _described(model: Model) -> dict[str, Any]:
    of_inputs = {}
    if model.inputs:
        of_inputs = {"inputs": model.inputs, "longest_run": loop_of(data_of(model)).scheme.longest_run}
    return {
        "description": model.description,
        "units": model.units,
        "parameters": model.parameters,
        **({} if model.times is None else {"times": model.times.tolist()}),
        **({"eigenmodes": data_of(model).steps().size} if has_modes(data_of(model)) else {}),
        **of_inputs,
        "outputs": model.outputs,
        "output_errors": {name: output.error for name, output in data_of(model).outputs.items()},
        "error": model.error,
        "certified": data_of(model).certificate is not None,
        "report": dataclasses.asdict(model.report),
    }


def info(arguments: argparse.Namespace) -> Result:
    model = load(arguments.model)
    data, labels = _described(model), data_of(model).labels
    rows = [("" if i else "description", line) for i, line in enumerate(model.description.splitlines())]
    for kind, ranges in (("parameter", model.parameters), ("input", model.inputs)):
        for name, (lower, upper) in ranges.items():
            rows.append((kind, in_unit(f"{name} in [{lower:g}, {upper:g}]", labels.of_parameters.get(name))))
    if (times := model.times) is not None:
        unit = data_of(model).time_unit
        rows.append(("time", in_unit(f"{len(times):,} steps, from {times[0]:g} to {times[-1]:g}", unit)))
    if "eigenmodes" in data:
        rows.append(("eigenmodes", f"{data['eigenmodes']}, numbered from 0"))
    if model.inputs:
        size, most = loop_of(data_of(model)).scheme.timeline.schedule.step_size, data["longest_run"]
        length = f"up to {most:,} steps" if most else "any length"
        rows.append(("runs", f"in steps of {f'{size:g}' if size else 'several sizes'}; the error holds for {length}"))
    rows += [
        ("output", labels.result(name) + (f", within {e:.2g}" if e else ""))
        for name, e in data["output_errors"].items()
    ]
    if data["certified"]:
        rows.append(("bounds", "proven at each point, in the energy norm and for outputs; eval prints them"))
    if data_of(model).unknowns.mesh and (nodal_mesh := data_of(model).nodal_mesh()):
        data["mesh"] = {"cell": nodal_mesh.cell, "cells": len(nodal_mesh.cells), "element": nodal_mesh.element}
        data["fields"] = {field.name: field.shape for field in nodal_mesh.all_fields}
        data["derived"] = {field.name: field.shape for part in nodal_mesh.meshes for field in part.derived}
        for part in nodal_mesh.meshes:
            rows += [("mesh", f"{len(part.cells):,} {part.cell} cells; {part.element}")]
            for kind, fields in (("field", part.fields), ("derived field", part.derived)):
                rows += [(kind, f"{labels.result(field.name)}, {field.components} component(s)") for field in fields]
        if unit := labels.of_results.get(POSITION):
            rows.append(("coordinates", f"in {unit}"))
    return data, "".join(f"{label:<16}{printable(text.expandtabs())}\n" for label, text in rows) + str(model.report)


def check(arguments: argparse.Namespace) -> Result:
    if arguments.count > _MOST_CHECKS:
        raise FemRomError(
            f"--count {arguments.count:,} is above the limit of {_MOST_CHECKS:,}. Each point takes a full solve, and "
            "some tens usually find the largest error."
        )
    problem = inputs.problem(arguments.problem, arguments.set)
    model, log = signals.run(arguments, load(arguments.model, problem), arguments.csv)
    box = data_of(model).box
    points = inputs.points(arguments, box, log, data_of(model).labels.of_parameters)
    if not len(points):
        worst = [box.point(model.report.worst)] if model.report.worst else []
        points = np.vstack([*worst, box.sample(max(arguments.count - len(worst), 0), np.random.default_rng(1))])
    errors = model.check(problem, points)
    # The estimate may be a third of the truth. A model from data alone claims nothing.
    limit = arguments.tol or (None if model.error is None else max(3 * model.error, model.report.tol))
    passed = limit is None or bool(errors.max() <= limit)
    data = dict(points=points.tolist(), errors=errors.tolist(), largest=errors.max(), limit=limit, passed=passed)
    lines = [f"{error:.2e}  at {box.describe(point)}" for point, error in zip(points, errors, strict=True)]
    estimate = "" if model.error is None else f"; the model's estimate is {model.error:.2e}"
    result = data, "\n".join([*lines, f"Largest error {errors.max():.2e}{estimate}."])
    if not passed:
        raise CheckFailedError(f"The error {errors.max():.2e} is above {limit:.2e}.", result)
    return result


def evaluate(arguments: argparse.Namespace) -> Result:
    model, log = load(arguments.model), None
    if arguments.output or not arguments.modes:  # the modes depend on no signal
        model, log = signals.run(arguments, model, arguments.csv)
    points = inputs.points(arguments, data_of(model).box, log, data_of(model).labels.of_parameters)
    probes = list(map(inputs.coordinates, arguments.probe))
    asked = arguments.gradients, arguments.maximum, probes, arguments.field, arguments.steps
    quantities = sweeps.Quantities(
        model, *asked, log.clock if log and log.clock.is_shifted else None, _region(arguments)
    )
    written = [path for path in (arguments.modes, *arguments.output) if path]
    for path in filter(os.path.exists, written):
        if any(os.path.samefile(path, given) for given in (arguments.model, arguments.csv, arguments.inputs) if given):
            raise FemRomError(f"{path} is one of the inputs, and would be overwritten. Choose another name.")
    if not len(points) and (arguments.output or not arguments.modes):
        raise FemRomError("Give the points to evaluate, with --at or --csv.")
    if arguments.modes:
        model.write_modes(arguments.modes)
    for path in arguments.output:
        sweeps.write(path, quantities, points)
    if written:
        return {"files": written, "points": len(points)}, "\n".join(f"Wrote {path}" for path in written)
    quantities.require_some()
    if not arguments.json:
        sweeps.write_table(sys.stdout, quantities, points)
        return {}, ""
    count, steps = len(data_of(model).frame_box), data_of(model).steps(arguments.steps)
    outputs: dict[str, list[Any]] = {}
    for piece in quantities.columns(points):
        for name, _, values in piece[count:]:
            outputs.setdefault(name, []).extend(values.reshape(-1, *steps.shape).tolist())
    times: dict[str, Any] = {} if model.times is None else {"times": model.times[steps].tolist()}
    if quantities.clock:
        times["log_times"] = quantities.clock.spelled(times["times"])
    if model.inputs:
        table = np.asarray(loop_of(data_of(model)).scheme.timeline.signals)[steps]
        times["inputs"] = dict(zip(model.inputs, table.T.tolist(), strict=True))
    units = {"units": model.units} if model.units else {}
    return {"parameters": list(model.parameters), "points": points.tolist(), **times, "outputs": outputs, **units}, ""


def export(arguments: argparse.Namespace) -> Result:
    written = exports.write_all(arguments)
    return {"files": written}, "\n".join(f"Wrote {path}" for path in written)


def _region(arguments: argparse.Namespace) -> Any:
    if arguments.region and not arguments.maximum:
        raise FemRomError("--region says where --maximum looks, and there is no --maximum.")
    return inputs.region(arguments.region)


def _as_data(result: Any) -> dict[str, Any]:
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in vars(result).items()}


def _estimate_as_data(result: Any) -> dict[str, Any]:
    """Return an estimate for --json, where "units" are those of the table."""
    return {"parameter_units" if name == "units" else name: value for name, value in _as_data(result).items()}


def _with_parameters(arguments: argparse.Namespace) -> Model:
    """Load the model for a command that studies its parameters."""
    if not (model := load(arguments.model)).parameters:
        raise FemRomError(f"{arguments.command} is about a model's parameters, and this one has only inputs.")
    return model


def estimate(arguments: argparse.Namespace) -> Result:
    is_vector = arguments.data.lower().endswith(".npy")
    model, log = signals.run(arguments, _with_parameters(arguments), None if is_vector else arguments.data)
    given = {"field": arguments.field, "discrepancy": arguments.discrepancy}
    if arguments.noise is not None:
        given["noise"] = arguments.noise
    if is_vector:
        result = fem_rom.estimate(model, inputs.vector(arguments.data).squeeze(), **given)
        return _estimate_as_data(result), str(result)
    if has_modes(data_of(model)):
        sensor_table = resonances.read(arguments, data_of(model).steps().size, data_of(model).labels.of_results)
        del given["field"]
    else:
        sensor_table = readings.read(arguments, data_of(model), log)
    inputs.tell(note for note in sensor_table.notes if not log or note not in log.notes)
    try:
        result = fem_rom.estimate(model, **sensor_table.keywords | given)
    except FemRomError as error:
        raise FemRomError(" ".join([str(error), *sensor_table.warnings.values()])) from error
    warnings, table = sensor_table.warnings | result.warnings, sensor_table.table
    for kind, text in log.warnings.items() if log else ():
        warnings[kind] = " ".join(dict.fromkeys([warnings.get(kind, text), text]))
    if result.outliers:
        lines = sensor_table.lines[list(result.outliers)]
        warnings["outlier"] += f" In the table, see line {', '.join(map(str, lines))}."
    result = dataclasses.replace(result, warnings=warnings)
    more = {"units": table.units, "unused_columns": list(table.unused)}
    return _estimate_as_data(result) | more, "\n".join([str(result), *table.notes])


def sensitivity(arguments: argparse.Namespace) -> Result:
    model, _ = signals.run(arguments, _with_parameters(arguments))
    distributions = dict(map(inputs.distribution, arguments.distribution))
    step, region = data_of(model).one_step(arguments.step), _region(arguments)

    def function(points: Array) -> Array:
        if arguments.maximum:
            return model.maximum(arguments.name, points, step, region=region)
        return abs(model.output(arguments.name, points, step))

    function.__name__ = arguments.name
    output = function if arguments.maximum or arguments.magnitude else arguments.name
    result = fem_rom.sensitivity(model, output, distributions=distributions, step=step)
    if arguments.plot:
        from fem_rom import plots

        with replacing(arguments.plot) as temporary:
            plots.sensitivity(result).figure.savefig(temporary, format=Path(arguments.plot).suffix[1:] or "png")
    return _as_data(result), str(result)


def sensors(arguments: argparse.Namespace) -> Result:
    model, _ = signals.run(arguments, _with_parameters(arguments))
    points = fem_rom.place_sensors(model, arguments.count, field=arguments.field).tolist()
    header = [data_of(model).labels.result(POSITION, axis) for axis in "xyz"[: len(points[0])]]
    return {"points": points}, "\n".join(",".join(map(str, row)) for row in [header, *points])


def view(arguments: argparse.Namespace) -> Result:
    model, _ = signals.run(arguments, load(arguments.model))
    mu = inputs.point(arguments.at, data_of(model).box) if arguments.at else None
    has_screen = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if not has_screen and not arguments.screenshot:
        raise FemRomError("There is no display to open a window on. Use --screenshot, or run this on a desktop.")
    if arguments.screenshot and not arguments.screenshot.lower().endswith(".png"):
        raise FemRomError(f"The screenshot's name must end in .png, not {arguments.screenshot!r}.")
    from fem_rom.viewer import Viewer

    settings = arguments.field, bool(arguments.screenshot), arguments.deform, arguments.factor, arguments.step
    plotter = Viewer(model, mu, *settings).plotter
    if not arguments.screenshot:
        plotter.show()
        return {}, ""
    with replacing(arguments.screenshot) as temporary:
        plotter.screenshot(picture := io.BytesIO())
        temporary.write_bytes(picture.getvalue())
    plotter.close()
    return {"files": [arguments.screenshot]}, f"Wrote {arguments.screenshot}"
