"""The queries of an eigenproblem's model."""

import csv
import io
import pickle
from xml.etree import ElementTree

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import mesh
from pencils import functions, held, membrane, patched
from ufl import dx, grad, inner

from fem_rom import (
    EigenProblem,
    FemRomError,
    Parameter,
    estimate,
    hopgd,
    load,
    place_sensors,
    plots,
    reduce,
    sensitivity,
)
from fem_rom.cli.main import main

MU, SENSORS = np.array([1.7, 2.4]), [[0.3, 0.4], [0.7, 0.2], [0.6, 0.8]]


@pytest.fixture(scope="module")
def problem():
    return patched()


@pytest.fixture(scope="module")
def model(problem):
    return reduce(problem, tol=1e-6)


@pytest.fixture(scope="module")
def crossing():
    """Its second and third modes cross where the tension is 1."""
    return reduce(membrane(count=3), tol=1e-4)


def differences(function):
    return np.array([function(MU + step) - function(MU - step) for step in 1e-5 * np.eye(2)]) / 2e-5


@pytest.mark.any_ranks
def test_gradients_against_finite_differences(problem, model):
    assert model.eigenvalue_gradient(MU) == pytest.approx(differences(problem.eigenvalues), rel=1e-5)
    assert model.output_gradient("eigenvalue", MU) == pytest.approx(model.eigenvalue_gradient(MU))
    assert model.gradient(MU) == pytest.approx(differences(model), abs=1e-6)
    followed = model.mode(like=-model(MU)[2])
    assert followed.gradient(MU) == pytest.approx(differences(followed), abs=1e-6)
    assert followed.eigenvalue_gradient(MU) == pytest.approx(model.eigenvalue_gradient(MU)[:, 2])
    assert model.check(problem, MU) <= model.error <= 1e-6


@pytest.mark.any_ranks
def test_a_model_comes_back_from_its_file_with_its_signs(problem, model, shared_path):
    model.save(shared_path / "modes.h5")
    assert load(shared_path / "modes.h5", problem)([MU, [3, 1]]) == pytest.approx(model([MU, [3, 1]]), abs=1e-12)
    with pytest.raises(FemRomError, match="Save the model itself"):
        model.mode(0).save(shared_path / "modes.h5")
    assert load(shared_path / "modes.h5").eigenvalues(MU) == pytest.approx(problem.eigenvalues(MU))


def test_each_query_has_an_axis_for_the_modes_and_takes_one(problem, model):
    assert model([MU] * 2).shape == (2, 4, 81) and model.eigenvalues([MU] * 2).shape == (2, 4)
    assert model.output("eigenvalue", MU) == pytest.approx((2 * np.pi * model.frequencies(MU)) ** 2)
    assert model([1.75, 2.5]) == pytest.approx(problem.solve([1.75, 2.5]), abs=1e-5)
    third, exact = pickle.loads(pickle.dumps(model.mode(2))), problem.function(model(MU)[2])
    assert third.output("volume", MU) == pytest.approx(exact.x.array.sum() / 64)
    assert third.eigenvalues(MU) == model.eigenvalues(MU)[2]
    for query in (lambda m, **k: m.probe(SENSORS, MU, "slope", **k), lambda m, **k: m.maximum("w", MU, **k)):
        assert query(third) == pytest.approx(query(model)[2])
        assert query(third) == pytest.approx(query(model, steps=2))
    assert third.check(problem, MU) <= model.check(problem, MU)
    assert "4 modes" in repr(model)


def test_no_shape_flips_along_a_sweep_although_its_largest_entry_changes_sign():
    V, u, v, x = functions(msh := mesh.create_unit_interval(MPI.COMM_WORLD, 30), ("P", 1))
    mass = (1 + Parameter(msh, "tilt", -0.9, 0.9) * (2 * x[0] - 1)) * inner(u, v) * dx
    model = reduce(EigenProblem(inner(grad(u), grad(v)) * dx, mass, count=4, bcs=[held(V)]), tol=1e-4)
    shapes = model(np.linspace(-0.9, 0.9, 60)[:, None]).real
    assert abs(np.diff(shapes, axis=0)).max() < 0.3
    assert {np.sign(shape[abs(shape).argmax()]) for shape in shapes[:, 1]} == {-1, 1}


def test_a_mode_is_followed_through_a_crossing(crossing):
    points = np.column_stack([tensions := np.linspace(0.5, 2, 8), np.ones(8)])
    followed = crossing.mode(like=crossing(points[0])[1])
    assert followed.eigenvalues(points) == pytest.approx(np.pi**2 * (1 + 4 * tensions), rel=5e-3)
    assert crossing.mode(1).eigenvalues(points[-1]) == pytest.approx(np.pi**2 * 6, rel=5e-3)
    assert abs(followed(points[-1]) - followed(points[0])).max() < 0.05
    with pytest.raises(FemRomError, match="none of the model's 3 modes"):
        crossing.mode(like=np.random.default_rng(0).standard_normal(289))(points[0])


def test_parameters_from_frequencies_of_which_one_is_missing(problem, model):
    measured = np.sqrt(problem.eigenvalues(MU)) / (2 * np.pi) + [1e-4, np.nan, -1e-4, 1e-4]
    found = estimate(model, measured, field="frequency", noise=1e-4)
    assert (abs(found.mu - MU) < 3 * found.std).all() and (found.std < 0.02).all()
    assert (found.used, found.missing, found.warnings) == (3, 1, {})
    assert estimate(model, problem.eigenvalues(MU)[:3]).mu == pytest.approx(MU, rel=1e-5)
    assert "no_fit" in estimate(model, measured, noise=1e-4).warnings


@pytest.mark.extended
def test_the_sensitivity_of_an_eigenvalue_and_sensors_for_a_shape(crossing, model):
    first, second = 1 + np.linspace(0.5, 2, 2001), 1 / np.linspace(1, 3, 2001)  # its two factors
    variance = (first**2).mean() * (second**2).mean() - (first.mean() * second.mean()) ** 2
    exact = [first.var() * second.mean() ** 2 / variance, second.var() * first.mean() ** 2 / variance]
    assert sensitivity(crossing, "eigenvalue", step=0).first == pytest.approx(exact, abs=0.01)
    assert sensitivity(crossing.mode(0), "eigenvalue").first == pytest.approx(exact, abs=0.01)
    sensors = place_sensors(model.mode(0), 4)
    assert estimate(model.mode(0), model.probe(sensors, MU)[0], points=sensors).mu == pytest.approx(MU, rel=1e-4)


def test_xdmf_has_a_step_for_each_mode(problem, model, tmp_path):
    model.write_xdmf(tmp_path / "modes.xdmf", MU, compare=problem)
    tree = ElementTree.parse(tmp_path / "modes.xdmf")
    values = [float(item.text) for item in tree.findall(".//Attribute[@Name='eigenvalue']/DataItem")]
    assert values == pytest.approx(model.eigenvalues(MU))
    with h5py.File(tmp_path / "modes.xdmf.h5") as file:
        errors = [
            file[item.text.split(":")[1]][()] for a in tree.iter("Attribute") for item in a if "_diff" in a.get("Name")
        ]
    assert errors and max(abs(error).max() for error in errors) < 1e-4
    model.mode(1).write_xdmf(tmp_path / "sweep.xdmf", [MU, [3, 1]])
    with pytest.raises(FemRomError, match="one point, for its modes"):
        model.write_xdmf(tmp_path / "sweep.xdmf", [MU, [3, 1]])


def test_the_plot_has_a_curve_for_each_eigenvalue(model):
    curves = plots.eigenvalues(model, "heavy", mu=MU).lines
    assert [curve.get_ydata()[-1] for curve in curves] == pytest.approx(model.eigenvalues([MU[0], 4]))


def test_the_command_line(model, tmp_path, capsys):
    model.save(path := str(tmp_path / "modes.h5"))
    assert main(["eval", path, "--at", "1.7,2.4", "--at", "3,1", "--steps", "1,3", "--gradients"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [(float(row["k"]), float(row["mode"])) for row in rows] == [(1.7, 1), (1.7, 3), (3, 1), (3, 3)]
    assert float(rows[1]["frequency"]) == pytest.approx(model.frequencies(MU)[3])
    assert float(rows[1]["d eigenvalue / d k"]) == pytest.approx(model.eigenvalue_gradient(MU)[0, 3])

    lines = [f"{mode},{model.frequencies(MU)[mode]},1e-4" for mode in (3, 0, 2)]
    (table := tmp_path / "test.csv").write_text("\n".join(["Mode,Frequency [Hz],noise", *lines]))
    assert main(["estimate", path, str(table)]) == 0
    assert "heavy = 2.4 ±" in capsys.readouterr().out
    table.write_text("mode,frequency\n1,0.5\n4,0.9\n")
    assert main(["estimate", path, str(table)]) == 1
    assert "line 3" in capsys.readouterr().err


def test_what_is_refused(problem, model):
    for call, cause in [
        (lambda: model.mode(4), "There is no mode 4"),
        (lambda: model.mode(), "either by its number"),
        (lambda: model.mode(like=np.ones(5)), "one shape of 81"),
        (lambda: model.mode(model(MU)[0]), "like=shape"),
        (lambda: model.eigenvalues([9, 1]), "k"),
        (lambda: model.simulator(MU), "TransientProblem"),
        (lambda: model.check(patched(count=3), MU), "4 eigenmode.*problem 3"),
        (lambda: estimate(model, np.ones(5)), "up to 4 real eigenvalues"),
        (lambda: hopgd([0, 1], np.eye(2)).eigenvalues([0.5]), "model of an EigenProblem"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            call()
