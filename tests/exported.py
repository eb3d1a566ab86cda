"""What the tests of the exports share: the sample models, Python's values for an export, and a runner for C source."""

import dataclasses
import functools
import re
import subprocess
from pathlib import Path

import numpy as np

import fem_rom
from fem_rom.api.model import data_of, with_data

DATA = Path(__file__).with_name("data")
# One sample of each kind of reduced system, and of each kind of coefficient and derived field.
KINDS = {
    "inputs": "v8_labels",
    "projected": "v1_mixed",
    "nonlinear": "v9_nonlinear",
    "nonlinear loop": "v10_nonlinear_loop",
    "modes": "v11_modes",
    "series": "v4_derived",
    "splines": "v1_spline",
    "line": "v1_chebyshev",
    "pieces": "v2_pieces",
    "shape": "v3_shape",
    "loop in pieces": "v6_time_pieces",
    "chain": "v7_chain",
}


@functools.cache
def sample(kind):
    return fem_rom.load(DATA / f"{KINDS[kind]}.h5")


def changed(model, **data):
    return with_data(model, dataclasses.replace(data_of(model), **data))


def probes_of(model):
    """A probe of each field, inside some cell."""
    pairs = data_of(model).nodal_mesh().every_field if model.fields else []
    return {f"at_{field.name}": (field.name, part.centres[len(part.cells) // 3]) for part, field in pairs}


def some_points(model, count):
    return data_of(model).box.sample(count, np.random.default_rng(1))


def some_signals(model, steps=None):
    rng, steps = np.random.default_rng(2), steps or np.size(model.times)
    return {name: rng.uniform(*ends, steps) for name, ends in model.inputs.items()}


def expected(model, mu, probes=None, inputs=None):
    """Python's value of each of an export's outputs, by its name there. A loop's has one for each step."""
    run = model.with_inputs(inputs) if inputs else model
    has_modes = model.times is None and data_of(run).steps().ndim
    values = {name: run.output(name, mu)[..., None] for name in model.outputs}
    if "eigenvalue" in values:
        values["frequency"] = np.asarray(run.frequencies(mu))[..., None]
    for name, (field, place) in (probes or {}).items():
        values[name] = run.probe([place], mu, field).reshape(*data_of(run).steps().shape, -1)
    result = {}
    for name, array in values.items():
        for i, column in enumerate(np.moveaxis(array, -1, 0)):
            label = f"{name}[{i}]" if array.shape[-1] > 1 else name
            for ending, part in (("", column), ("_real", column.real), ("_imag", column.imag)):
                named = {f"[{k}]": own for k, own in enumerate(part)} if has_modes else {"": part}
                result |= {label + ending + mode: (own, abs(array).max()) for mode, own in named.items()}
    return result


def largest_error(found, wanted):
    """The largest error of some named values, relative to the size of the quantity that each is a part of."""
    assert found
    return np.max([abs(values - wanted[name][0]).max() / (wanted[name][1] or 1) for name, values in found.items()])


class CompiledSource:
    """A model's C source in a program, under the sanitizers that find any access outside its memory."""

    @classmethod
    def of(cls, model, folder, **choices):
        model.write_c(folder / "plant.c", **choices)
        return cls(folder)

    def __init__(self, folder):
        self.names = re.findall(r'PLANT_OUTPUT_\w+ = \d+, // "([^"]*)"', (folder / "plant.h").read_text())
        self._program = folder / "plant"
        flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-fsanitize=address", f"-I{folder}"]
        sources = folder / "plant.c", Path(__file__).parent / "export/run_plant.c"
        subprocess.run(["gcc", *flags, *sources, "-o", self._program, "-lm"], check=True)

    def lines(self, mu, inputs, steps):
        """Return a line for the start and for each step: its outputs, or the message of its failure."""
        rows = np.column_stack([np.zeros((steps, 0)), *(inputs or {}).values()])
        numbers = " ".join(map(repr, [steps, *map(float, [*mu, *rows[:1].ravel(), *rows.ravel()])]))
        done = subprocess.run(self._program, input=numbers, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    def __call__(self, mu, inputs=None, steps=0):
        table = np.array([line.split() for line in self.lines(mu, inputs, steps)[bool(steps) :]], float)
        return dict(zip(self.names, table.T, strict=True))


def error_of_source(model, folder, count=3, inputs=None, probes=None):
    """Return the largest error of a model's C source at some points, with a probe of each field."""
    probes, inputs = probes or probes_of(model), inputs or some_signals(model)
    source = CompiledSource.of(model, folder, probes=probes or None)
    steps = 0 if model.times is None else len(next(iter(inputs.values()), model.times))
    points = some_points(model, count)
    return np.max([largest_error(source(mu, inputs, steps), expected(model, mu, probes, inputs)) for mu in points])
