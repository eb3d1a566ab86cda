"""A model against a problem that numbers its unknowns differently."""

import dataclasses
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from pdes import COMM, distance, evaluate, interior_points, on_space, unit_mesh
from ufl import dx, grad, inner

from fem_rom import FemRomError, Parameter, Problem, load, reduce
from fem_rom.api.model import data_of
from fem_rom.model.matching import matched
from fem_rom.model.unknowns import Unknowns

MU = [0.2, 3]


def shuffled(cell, n=3, comm=COMM):
    """The cells of `unit_mesh`, given in another order."""
    serial = unit_mesh(cell, n, MPI.COMM_SELF)
    points = serial.geometry.x[:, : serial.geometry.dim]
    cells = np.random.default_rng(0).permutation(serial.geometry.dofmaps[0]).astype(np.int64)
    element, own = basix.ufl.element("P", cell, 1, shape=points.shape[1:]), slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[own], ufl.Mesh(element), points[own].copy())


@pytest.mark.any_ranks
@pytest.mark.parametrize(
    ("name", "cell"),
    [("P3 triangle", "triangle"), ("RT 1", "triangle"), ("iso 2", "triangle"), ("iso tetrahedron", "tetrahedron")],
)
@pytest.mark.slow_cases
def test_check_compare_and_load_match_the_numbering(name, cell, shared_path):
    problem, other = on_space(name), on_space(name, msh=shuffled(cell))
    model = reduce(problem, tol=1e-4)
    model.save(shared_path / "model.h5")
    expected = model.check(problem, MU)
    assert 1e-12 < expected < 1e-4
    for same in (model, load(shared_path / "model.h5"), load(shared_path / "model.h5", other)):
        assert same.check(other, MU) == pytest.approx(expected, rel=1e-4)
    assert model.check(on_space(name, msh=shuffled(cell, comm=MPI.COMM_SELF)), MU) == pytest.approx(expected, rel=1e-4)
    model.write_xdmf(shared_path / "sweep.xdmf", MU, compare=other)
    with h5py.File(shared_path / "sweep.xdmf.h5") as file:
        arrays = [abs(array[()]).max() for array in file["steps/0"].values()]
    assert 0 < max(arrays[-len(arrays) // 3 :]) < 1e-3 * arrays[0]


@pytest.mark.extended_cases
@pytest.mark.any_ranks
@pytest.mark.parametrize("name", ["iso 2", "iso tetrahedron", "iso interval", "iso quadrilateral"])
def test_sensors_read_macro_elements(name):
    problem = on_space(name)
    model, points = reduce(problem), interior_points(problem.V.mesh, 60)
    assert model.probe(points, MU).ravel() == pytest.approx(
        evaluate(problem.function(model(MU)), points).ravel(), rel=1e-11
    )


@pytest.mark.any_ranks
def test_a_macro_element_beside_cellwise_constants(shared_path):
    def mixed(msh):
        elements = [basix.ufl.element("iso", "triangle", 1, shape=(2,)), basix.ufl.element("DG", "triangle", 0)]
        W, k = fem.functionspace(msh, basix.ufl.mixed_element(elements)), Parameter(msh, "k", 1, 2)
        (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
        a = (inner(grad(u), grad(v)) + k * inner(u, v) + inner(p - ufl.div(u), q)) * dx
        return Problem(a, inner(x[0] * x, v) * dx, parameters=[k])

    reduce(mixed(unit_mesh("triangle", 3))).save(shared_path / "model.h5")
    other = mixed(shuffled("triangle"))
    assert distance(load(shared_path / "model.h5", other)([1.2]), other.solve([1.2])) < 1e-6


def test_unknowns_that_the_nodes_do_not_determine_are_an_error():
    model = data_of(reduce(on_space("P1 triangle")))
    target = data_of(reduce(on_space("P1 triangle", msh=shuffled("triangle")))).unknowns.nodal_mesh()
    blind = target.fields[0].matrix.tolil()
    blind[:, 5] = 0
    target = dataclasses.replace(target, fields=(dataclasses.replace(target.fields[0], matrix=blind.tocsr()),))
    with pytest.raises(FemRomError, match="leave 1 unknowns undetermined"):
        matched(model, Unknowns.whole(model.report.size, target))


def test_a_released_file_that_holds_a_macro_element_at_its_corners_alone():
    path, problem = Path(__file__).parents[1] / "data/v1_macro.h5", on_space("iso 2")
    assert distance(load(path, problem)(MU), problem.solve(MU)) < 1e-6
    with pytest.raises(FemRomError, match="does not place all of its unknowns"):
        load(path, on_space("iso 2", msh=shuffled("triangle")))
