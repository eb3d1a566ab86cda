"""All that a model answers, asked of one nonlinear model and compared with DOLFINx's own Newton solve."""

import json
import pickle
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

from mpi4py import MPI  # noqa: F401  before DOLFINx

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import geometry
from pdes import distance
from residuals import Conduction, integral
from ufl import ds, dx

import fem_rom
from fem_rom import FemRomError, plots
from fem_rom.cli.main import main

SAMPLE = Path(__file__).parents[1] / "data/v9_nonlinear.h5"
MU, TOL = np.array([0.83, 0.71]), 1e-6


@pytest.fixture(scope="module")
def s():
    """A problem and its model; and at `MU`, DOLFINx's solution `x`, its outputs, and its derived field at the nodes."""
    s = Conduction()
    outputs = {"glow": ufl.exp(s.k * s.u) * ds(degree=2), "mixed": [s.u * dx, (s.c, s.u**3 * dx)]}
    problem = s.problem(outputs=outputs, derived={"conductivity": 1 + s.k * s.u**2})
    x = s.plain(MU)
    problem.function(x)
    values = {"glow": integral(outputs["glow"]), "mixed": integral(s.u * dx + s.c * s.u**3 * dx)}
    model, nodes = fem_rom.reduce(problem, tol=TOL), s.V.tabulate_dof_coordinates()[:, :2]
    return SimpleNamespace(problem=problem, model=model, x=x, values=values, nodes=nodes, plain=s.plain)


def differences(function, step=1e-4):
    return np.array([(function(MU + shift) - function(MU - shift)) / (2 * step) for shift in step * np.eye(2)])


def test_the_solution_and_its_gradient(s):
    assert distance(s.model(MU), s.x) <= s.model.error <= TOL
    assert s.model.check(s.problem, MU) == pytest.approx([distance(s.model(MU), s.x)], rel=1e-3)
    assert distance(s.model([MU, [1, 1]])[1], s.plain([1, 1])) < TOL
    assert distance(s.model.gradient(MU), differences(s.plain)) < 1e-4
    assert distance(s.model.gradient(MU), differences(s.model)) < 1e-6


@pytest.mark.parametrize("name", ["glow", "mixed"])
def test_a_nonlinear_output(s, name):
    value = s.model.output(name, MU)
    assert abs(value - s.values[name]) <= s.model.output_error(name) < 100 * TOL * abs(value)
    assert s.model.output(name, [[1, 1], MU])[1] == pytest.approx(value, rel=1e-12)
    assert s.model.output_gradient(name, MU) == pytest.approx(
        differences(lambda mu: s.model.output(name, mu)), rel=1e-5
    )


def test_probes_and_derived_fields(s):
    conductivity = 1 + MU[0] * s.x**2
    assert distance(s.model.probe(s.nodes, MU), s.x) < TOL
    assert distance(s.model.probe(s.nodes, MU, "conductivity"), conductivity) < TOL
    assert s.model.maximum("conductivity", MU) == pytest.approx(conductivity.real.max(), rel=10 * TOL)


def test_parameters_are_estimated_from_all_nodes_and_from_placed_sensors(s):
    assert fem_rom.estimate(s.model, s.x, points=s.nodes).mu == pytest.approx(MU, rel=1e-3)
    sensors = fem_rom.place_sensors(s.model, 3)
    u, points = s.problem.function(s.x), np.pad(sensors, [(0, 0), (0, 1)])
    msh = u.function_space.mesh
    cells = geometry.compute_colliding_cells(
        msh, geometry.compute_collisions_points(geometry.bb_tree(msh, 2), points), points
    )
    readings = u.eval(points, cells.array[cells.offsets[:-1]])[:, 0]
    assert fem_rom.estimate(s.model, readings, points=sensors).mu == pytest.approx(MU, rel=1e-3)


@pytest.mark.soak
def test_sensitivity_agrees_with_a_tensor_quadrature(s):
    nodes, weights = np.polynomial.legendre.leggauss(6)
    points, weights = 1 + np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1).reshape(-1, 2) / 2, weights / 2
    table = s.model.output("glow", points).real.reshape(6, 6)
    table -= weights @ table @ weights
    first = np.array([weights @ (table @ weights) ** 2, weights @ (weights @ table) ** 2])
    assert fem_rom.sensitivity(s.model, "glow").first == pytest.approx(first / (weights @ table**2 @ weights), abs=0.01)


def test_a_model_is_saved_and_pickled(s, tmp_path):
    s.model.save(tmp_path / "model.h5")
    loaded = fem_rom.load(tmp_path / "model.h5"), fem_rom.load(tmp_path / "model.h5", s.problem)
    for back in (*loaded, pickle.loads(pickle.dumps(s.model))):
        assert distance(back(MU), s.model(MU)) < 1e-13
        assert back.output_gradient("mixed", MU) == pytest.approx(s.model.output_gradient("mixed", MU), rel=1e-11)
        assert (back.report, back.output_error("glow")) == (s.model.report, s.model.output_error("glow"))


def test_a_model_is_exported_beside_the_full_solve(s, tmp_path):
    s.model.write_xdmf(tmp_path / "sweep.xdmf", MU, compare=s.problem)
    attributes = ElementTree.parse(tmp_path / "sweep.xdmf").iterfind(".//Attribute[@Center='Node']")
    places = [attribute.findtext("DataItem").split(":") for attribute in attributes]
    with h5py.File(tmp_path / places[0][0]) as file:
        peaks = [abs(file[dataset][()]).max() for _, dataset in places]
    assert sum(peak == pytest.approx(abs(s.x).max(), rel=10 * TOL) for peak in peaks) == 2


def test_a_field_is_drawn(s):
    ax = plots.field(s.model, MU)
    assert ax.collections[0].get_array().max() == pytest.approx(s.x.real.max(), rel=10 * TOL)
    plt.close(ax.figure)


def test_the_command_line(s, tmp_path, capsys):
    def answer(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    s.model.save(path := tmp_path / "model.h5")
    assert answer("info", path)["error"] == s.model.error
    np.save(tmp_path / "seen.npy", s.x)
    assert answer("estimate", path, tmp_path / "seen.npy")["mu"] == pytest.approx(MU, rel=1e-3)
    assert main(["eval", str(path), "--at", "0.83,0.71", "-o", str(tmp_path / "x.npy")]) == 0
    assert distance(np.load(tmp_path / "x.npy")[0], s.x) < TOL


SCRIPT = """
from residuals import Conduction

problem = Conduction().problem()
"""


@pytest.mark.extended
def test_a_script_is_built_and_checked_from_the_command_line(s, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("script.py").write_text(SCRIPT)
    assert main(["build", "script.py", "--tol", "1e-5", "-o", "model.h5"]) == 0
    assert main(["check", "model.h5", "script.py"]) == 0
    assert distance(fem_rom.load("model.h5")(MU), s.x) < 1e-5


def header_changed(change):
    def damage(file):
        header = json.loads(file["header"][()].tobytes())
        change(header)
        replaced("header", lambda _: np.frombuffer(json.dumps(header).encode(), np.uint8))(file)

    return damage


def replaced(name, change):
    def damage(file):
        values = change(file.pop(name)[()])
        file.create_dataset(name, data=values, fletcher32=bool(values.size))

    return damage


DAMAGE = {
    "a missing array": lambda file: file.pop("nonlinear/cubatures/0/tests"),
    "a short array": replaced("nonlinear/cubatures/0/operands", lambda values: values[1:]),
    "too few operands": replaced("output_cubatures/0/operands", lambda values: values[:, :0]),
    "no start": replaced("nonlinear/points", lambda values: values[:0]),
    "a start outside the box": replaced("nonlinear/points", lambda values: values + 9),
    "NaN": replaced("output_cubatures/0/tests", lambda values: np.nan * values),
    "complex weights": replaced("nonlinear/cubatures/0/tests", lambda values: 1j * values),
    "an unknown output": header_changed(lambda header: header["output_cubatures"][0].update(output=7)),
    "no floor": header_changed(lambda header: header["nonlinear"].update(floor=None)),
    "no fluxes": header_changed(lambda header: header["nonlinear"]["cubatures"][0].pop("fluxes")),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_file_is_refused(name, tmp_path):
    with h5py.File(path := shutil.copy(SAMPLE, tmp_path), "r+") as file:
        DAMAGE[name](file)
    with pytest.raises(FemRomError, match="damaged"):
        fem_rom.load(path)
