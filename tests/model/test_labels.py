"""Units and descriptions: from a problem to its model, its file and its figures."""

import pickle
from pathlib import Path

from mpi4py import MPI  # noqa: F401  before DOLFINx

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
from dolfinx import fem
from pdes import IS_COMPLEX, scalar_space
from ufl import dx, grad, inner

import fem_rom
from fem_rom import ConvergenceError, Cross, FemRomError, Parameter, Problem, System, plots

DATA = Path(__file__).parents[1] / "data"
UNITS = {"k": "W/(m K)", "T": "K", "mean": "K", "x": "mm"}


def plate(kind=Problem, **keywords):
    V, u, v, x = scalar_space(3)
    k, c, uh = Parameter(V.mesh, "k", 1, 9, unit=" W/(m  K) "), Parameter(V.mesh, "c", 1, 2), fem.Function(V, name="T")
    a = k * inner(grad(u), grad(v)) * dx + c * inner(u, v) * dx
    if kind is fem_rom.EigenProblem:
        return kind(a, inner(u, v) * dx, count=1, **keywords)
    if kind is fem_rom.TransientProblem:
        keywords |= {"updates": {(old := fem.Function(V)): uh}, "dt": 1, "steps": 2}
        return kind(a, inner(old + fem_rom.Input(V.mesh, "q", 0, 1, unit="W"), v) * dx, u=uh, **keywords)
    return kind(a, inner(x[0], v) * dx, u=uh, derived={"twice": 2 * uh}, **{"outputs": {"mean": uh * dx}} | keywords)


def test_labels_reach_every_model_of_a_problem_and_its_file(tmp_path):
    problem = plate(units={"T": "K", "mean": "K", "x": "mm"}, description="\n    A plate.\n    In 2D.\n    ")
    model, sampled = fem_rom.reduce(problem, tol=1e-4), fem_rom.reduce(problem.system, sampling=Cross(3))
    with pytest.raises(ConvergenceError) as failure:
        fem_rom.reduce(problem, max_rank=1)
    model.save(tmp_path / "plate.h5")
    loaded = fem_rom.load(tmp_path / "plate.h5"), fem_rom.load(tmp_path / "plate.h5", problem)
    for own in (model, sampled.resample(Cross(4)), failure.value.best, pickle.loads(pickle.dumps(model)), *loaded):
        assert (own.units, own.description, own.fields) == (UNITS, "A plate.\nIn 2D.", ("T", "twice"))
    with h5py.File(tmp_path / "plate.h5") as file:
        assert file.attrs["format_version"] == 4

    ax = plots.field(model, [2, 1])
    assert (ax.get_xlabel(), ax.collections[0].colorbar.ax.get_ylabel()) == ("x [mm]", f"T{'_real' * IS_COMPLEX} [K]")
    assert (plots.nodes(sampled).get_xlabel(), plots.nodes(sampled).get_ylabel()) == ("k [W/(m K)]", "c")
    assert str(fem_rom.sensitivity(model, "mean")).startswith("mean [K]: ")
    assert str(fem_rom.estimate(model, model([2, 1.5]), noise=1e-3)).splitlines()[0].endswith(" W/(m K)")
    plt.close("all")


@pytest.mark.soak
def test_the_names_that_other_kinds_add():
    modes = fem_rom.reduce(plate(fem_rom.EigenProblem, units={"frequency": "Hz"}), tol=1e-2)
    assert plots.eigenvalues(modes.mode(0), as_frequencies=True).get_ylabel() == "frequency [Hz]"
    twin = fem_rom.reduce(plate(fem_rom.TransientProblem, units={"time": "h"}), tol=1e-2)
    assert twin.with_inputs({"q": 1}).units == {"k": "W/(m K)", "q": "W", "time": "h"}


def test_matrices_snapshots_and_older_files_take_labels(tmp_path):
    system = System([(lambda mu: mu["k"], np.eye(2))], np.ones(2), parameters={"k": (1, 2)}, units={"k": "N/m"})
    assert (model := fem_rom.reduce(system)).units == {"k": "N/m"} and model.fields == ()
    assert fem_rom.hopgd([0, 1], np.eye(2), units={"mu1": "s"}, description="Two").description == "Two"
    model = fem_rom.load(DATA / "v4_derived.h5")
    model.units, model.description = {"flux": "W/m²"}, "Old"
    model.save(tmp_path / "again.h5")
    assert ((again := fem_rom.load(tmp_path / "again.h5")).units, again.description) == ({"flux": "W/m²"}, "Old")


def test_an_output_may_have_the_name_of_a_parameter_and_another_unit():
    model = fem_rom.reduce(plate(outputs={"k": np.ones(16)}, units={"k": "J"}), tol=1e-2)
    assert model.units == {"k": "W/(m K)"}
    assert str(fem_rom.sensitivity(model, "k")).startswith("k [J]: ")


def test_bad_labels():
    for keywords, cause in [
        ({"units": {"stress": "Pa"}}, "unknown name 'stress'. The names are: k, c, mean, T, twice, x"),
        ({"units": {"k": "W"}}, r"'k' has the unit 'W/\(m K\)' already"),
        ({"units": {"T": 1}}, "unit of 'T' must be a printable string"),
        ({"units": "SI"}, "units must be a mapping"),
        ({"description": 3}, "description must be a string"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            plate(**keywords)
    with pytest.raises(FemRomError, match="unit of 'k' must be a printable string"):
        Parameter(scalar_space(1)[0].mesh, "k", 0, 1, unit="\x1b[0m")
