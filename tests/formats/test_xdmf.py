import json
import shutil
from pathlib import Path

from mpi4py import MPI  # noqa: F401  before DOLFINx

import h5py
import meshio
import numpy as np
import processes
import pytest
import pyvista
import scripts
import ufl
from dolfinx import fem
from pdes import IS_COMPLEX, SPACES, evaluate, on_space, reaction_diffusion, scalar_space

from fem_rom import FemRomError, Parameter, Problem, hopgd, reduce
from fem_rom.api.model import data_of
from fem_rom.problems import Brinkman

POINTS = [[0.1, 1.0], [0.3, 2.5]]


def read(path, step):
    reader = pyvista.get_reader(path)
    reader.set_active_time_value(float(step))
    grid = reader.read()
    return grid[0] if isinstance(grid, pyvista.MultiBlock) else grid


def array(grid, name):
    return grid[f"{name}_real"] + 1j * grid[f"{name}_imag"] if IS_COMPLEX else grid[name]


def assert_shows(grid, name, u):
    """The file's values are the function's at the nodes of some forty cells, taken within each cell."""
    chosen = np.arange(0, grid.n_cells, max(1, grid.n_cells // 40))
    cells = grid.cell_connectivity.reshape(grid.n_cells, -1)[chosen]
    is_cellwise = name + "_real" * IS_COMPLEX in grid.cell_data
    written = array(grid, name)[np.repeat(chosen, cells.shape[1]) if is_cellwise else cells.ravel()].reshape(
        cells.size, -1
    )
    centres = np.repeat(grid.points[cells].mean(axis=1), cells.shape[1], axis=0)
    expected = evaluate(u, grid.points[cells.ravel()], within=centres)
    assert abs(written[:, : expected.shape[1]] - expected).max() < 1e-12 * abs(expected).max()
    assert written.shape[1] == (3 if u.ufl_shape else 1)


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", SPACES)
@pytest.mark.slow_cases
def test_vtk_reads_each_space(name, shared_path):
    problem = on_space(name)
    model = reduce(problem)
    model.write_xdmf(shared_path / "sweep.xdmf", POINTS)
    for step, mu in enumerate(POINTS):
        grid = read(shared_path / "sweep.xdmf", step)
        assert_shows(grid, "u", problem.function(model(mu)))
        assert [grid.field_data[parameter][0] for parameter in "kc"] == mu
    sizes = grid.compute_cell_sizes()[("Length", "Area", "Volume")[problem.V.mesh.topology.dim - 1]]
    assert sizes.min() > 0
    assert sizes.sum() == pytest.approx(1)
    if SPACES[name][0] == "triangle":  # VTK's areas have no sign
        corners = grid.points[grid.cell_connectivity.reshape(-1, 3), :2]
        assert np.linalg.det(corners[:, 1:] - corners[:, :1]).min() > 0
    with meshio.xdmf.TimeSeriesReader(shared_path / "sweep.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        time, at_points, in_cells = reader.read_data(1)
    assert (time, len(cells), points.tolist()) == (1, grid.n_cells, grid.points.tolist())
    for field, values in {**at_points, **{field: block for field, (block,) in in_cells.items()}}.items():
        assert np.array_equal(values.squeeze(), grid[field])
    assert {*at_points, *in_cells} == {*grid.point_data, *grid.cell_data}
    if SPACES[name][1] in ("Lagrange", "iso"):
        assert grid.n_points == problem.V.dofmap.index_map.size_global


@pytest.mark.any_ranks
def test_a_mixed_problem_has_one_field_per_subspace(shared_path):
    problem = Brinkman(4)
    model = reduce(problem)
    model.write_xdmf(shared_path / "flow.xdmf", [0.2, 30])
    for name, part in zip(("velocity", "pressure"), problem.function(model([0.2, 30])).split(), strict=True):
        assert_shows(read(shared_path / "flow.xdmf", 0), name, part.collapse())


@pytest.mark.any_ranks
def test_derived_fields_are_written_and_compared(shared_path):
    plain = on_space("P3 triangle")
    uh, (k, c), x = fem.Function(plain.V), plain.parameters, ufl.SpatialCoordinate(plain.V.mesh)
    flux = -k * (1 + c * x[0]) * ufl.grad(uh)
    problem = Problem(plain.a, plain.L, u=uh, derived={"flux": flux})
    model = reduce(problem, tol=1e-3)
    model.write_xdmf(shared_path / "flux.xdmf", POINTS, compare=problem)
    grid, exact = read(shared_path / "flux.xdmf", 1), fem.Function(fem.functionspace(plain.V.mesh, ("DG", 3, (2,))))
    for name, solution in {"flux": model(POINTS[1]), "flux_full": problem.solve(POINTS[1])}.items():
        problem.function(solution)
        with problem.at(POINTS[1]):
            exact.interpolate(fem.Expression(flux, exact.function_space.element.interpolation_points))
        assert_shows(grid, name, exact)
    assert array(grid, "flux_difference") == pytest.approx(array(grid, "flux") - array(grid, "flux_full"), abs=1e-14)


@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["new folder/a & b/my sweep & <more>.xdmf", "12:30 µ.xdmf"])
def test_awkward_paths_and_the_comparison_with_direct_solves(name, shared_path):
    problem = reaction_diffusion()
    model = reduce(problem, tol=1e-2)
    model.write_xdmf(shared_path / name, [[1, 20], [2, 3]], compare=problem)
    grid = read(shared_path / name, 1)
    assert_shows(grid, "u_full", problem.function(problem.solve([2, 3])))
    assert array(grid, "u_difference") == pytest.approx(array(grid, "u") - array(grid, "u_full"), abs=1e-15)
    assert abs(array(grid, "u_difference")).max() > 1e-12


@pytest.mark.parametrize("link", ["sweep.xdmf", "latest.xdmf", "runs/latest.xdmf"])
def test_a_sweep_written_through_a_link_reads_by_either_name(link, tmp_path):
    problem = reaction_diffusion()
    model, real, link = reduce(problem), tmp_path / "runs/sweep.xdmf", tmp_path / link
    model.write_xdmf(real, [1, 1])
    link.symlink_to(real)
    model.write_xdmf(link, [2, 3])
    assert link.is_symlink()
    for path in (link, real):
        assert_shows(read(path, 0), "u", problem.function(model([2, 3])))
    link.unlink()
    model.write_xdmf(tmp_path / "sweep.xdmf", [1, 1])
    assert_shows(read(real, 0), "u", problem.function(model([2, 3])))


def test_the_mesh_is_written_once_and_modes_are_fields(tmp_path):
    problem = reaction_diffusion()
    model = reduce(problem)
    model.write_modes(tmp_path / "modes.xdmf")
    with h5py.File(tmp_path / "modes.xdmf.h5") as file:
        assert (set(file["mesh"]), len(file["steps"])) == ({"points", "cells"}, model.report.modes)
        assert len(file["steps/1"]) == 1 + IS_COMPLEX
    mode = data_of(model).coordinates.modes[1] @ data_of(model).basis
    assert_shows(read(tmp_path / "modes.xdmf", 1), "u", problem.function(mode))


def test_bad_input_leaves_no_files(tmp_path):
    model = reduce(reaction_diffusion())
    for call, cause in [
        (lambda: model.write_xdmf(tmp_path / "a.h5", [1, 1]), "must end in .xdmf"),
        (lambda: model.write_xdmf(tmp_path / "a.xdmf", [[1, 1], [1, 99]]), "outside"),
        (lambda: hopgd([0, 1], np.eye(2)).write_xdmf(tmp_path / "a.xdmf", [0]), "no mesh"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            call()
    assert not list(tmp_path.iterdir())


needs_paraview = pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView: apt install python3-paraview")


def read_by_paraview(folder):
    # Debian's pvpython starts whichever python3 comes first on the path.
    script = Path(__file__).with_name("paraview_dump.py")
    processes.run("pvpython", script, folder, PATH="/usr/bin:/bin", PYTHONPATH="")
    return json.loads((folder / "paraview.json").read_text())


@pytest.mark.extended
@needs_paraview
def test_paraview_reads_each_mesh_of_a_block_system(tmp_path):
    problem, points = scripts.hybridized(Parameter, Problem), [[0.5], [3.0]]
    model = reduce(problem)
    model.write_xdmf(tmp_path / "blocks.xdmf", points)
    for steps in read_by_paraview(tmp_path)["blocks"].values():
        for mu, step in zip(points, steps, strict=True):
            assert step["k"] == mu
            for name, part, u in zip(("u0", "u1"), (step, *step["others"]), problem.function(model(mu)), strict=True):
                assert np.sort(part[name + "_real" * IS_COMPLEX]) == pytest.approx(np.sort(u.x.array.real), abs=1e-10)


@pytest.mark.extended
@needs_paraview
def test_paraview_shows_the_moved_mesh(tmp_path):
    V, u, v, x = scalar_space(3)
    stretch = Parameter(V.mesh, "stretch", 0, 1)
    problem = Problem(ufl.inner(u, v) * ufl.dx, ufl.inner(x[0], v) * ufl.dx, displacement=stretch * x)
    reduce(problem).write_xdmf(tmp_path / "shape.xdmf", [[0.25], [1]])
    for steps in read_by_paraview(tmp_path)["shape"].values():
        assert [np.max(step["points"]) for step in steps] == pytest.approx([1.25, 2])
        for step in steps:
            assert step["u" + "_real" * IS_COMPLEX] == pytest.approx(np.array(step["points"])[:, 0], abs=1e-5)


@needs_paraview
@pytest.mark.extended
def test_paraview_reads_sweeps_with_both_xdmf3_readers(tmp_path):
    sweeps = {
        "scalar": (on_space("P3 triangle"), POINTS, {"u": None}),
        "vector": (on_space("Q2 vector"), POINTS, {"u": None}),
        "solid": (on_space("P2 tetrahedron"), POINTS, {"u": None}),
        "mixed & more": (Brinkman(4), [[0.1, 1.0], [1.0, 50.0]], {"velocity": 0, "pressure": 1}),
    }
    models = {name: reduce(problem) for name, (problem, _, _) in sweeps.items()}
    for name, (_, points, _) in sweeps.items():
        models[name].write_xdmf(tmp_path / f"{name}.xdmf", points)
    written = read_by_paraview(tmp_path)
    for name, (problem, points, fields) in sweeps.items():
        for reader in ("Xdmf3ReaderS", "Xdmf3ReaderT"):
            for mu, step in zip(points, written[name][reader], strict=True):
                assert [step[parameter][0] for parameter in models[name].parameters] == mu
                u = problem.function(models[name](mu))
                for field, i in fields.items():
                    expected = evaluate(u if i is None else u.sub(i).collapse(), np.array(step["points"])[::7])
                    values = np.array(step[field + "_real" * IS_COMPLEX])[::7].reshape(len(expected), -1)
                    assert values[:, : expected.shape[1]] == pytest.approx(expected.real, abs=1e-10)
