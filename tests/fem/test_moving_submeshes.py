"""A displacement of a mesh with submeshes, against plain DOLFINx on a mesh that was moved before they were cut."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import h5py
import numpy as np
import pytest
import scripts
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from pdes import distance, evaluate, owned, unit_mesh
from ufl import grad, inner

from fem_rom import FemRomError, Parameter, Problem, load, reduce

pytestmark = pytest.mark.any_ranks


def bulge(x, p):
    return [p * x[1] ** 2 / 3 + p * x[0], p * p * x[1] * x[0]]


def coupled(kind, p=0.0):
    """A field on the square, and one on its left half or its top edge. The mesh is moved by `p` first."""
    msh = unit_mesh("triangle", 3)
    dim, inside = (2, lambda x: x[0] < 0.51) if kind == "cells" else (1, lambda x: x[1] > 0.99)
    entities = mesh.locate_entities(msh, dim, inside)
    msh.geometry.x[:, :2] += np.transpose(bulge(msh.geometry.x.T, p))
    part, to_parent = mesh.create_submesh(msh, dim, entities)[:2]
    V, W = fem.functionspace(msh, ("Lagrange", 1)), fem.functionspace(part, ("Lagrange", 1))
    u, v, w, z = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(W), ufl.TestFunction(W)
    shared = ufl.Measure("dx" if dim == 2 else "ds", msh, subdomain_data=mesh.meshtags(msh, dim, entities, 1))(1)
    data = fem.Function(W)
    data.x.array[:] = 1 + np.arange(len(data.x.array)) % 3
    data.x.scatter_forward()
    x, y, whole, own = ufl.SpatialCoordinate(msh), ufl.SpatialCoordinate(part), ufl.dx(msh), ufl.dx(part)
    exchange = inner(grad(u), grad(z)) / 4 + inner(grad(data)[0] * u, z) / 9 if dim == 2 else inner(u, z)
    a = [
        [(inner(grad(u), grad(v)) + inner(u, v)) * whole, -inner(data * w, v) * shared],
        [exchange * shared, (inner(grad(w), grad(z)) + inner(w, z)) * own],
    ]
    L = [inner(x[1], v) * whole, inner(y[0] * data, z) * own]
    return a, L, {"u": [fem.Function(V, name="u"), fem.Function(W, name="w")], "entity_maps": [to_parent]}


@pytest.mark.parametrize("kind", ["facets", "cells"])
@pytest.mark.slow_cases
def test_submeshes_move_with_their_parent(kind, shared_path):
    a, L, keywords = coupled(kind)
    msh, part = (f.function_space.mesh for f in keywords["u"])
    p, rest, wh = Parameter(msh, "p", -0.2, 0.3), part.geometry.x.copy(), keywords["u"][1]
    displacement = ufl.as_vector(bulge(ufl.SpatialCoordinate(msh), p))
    problem = Problem(a, L, displacement=displacement, derived={"slope": grad(wh)}, **keywords)
    reduce(problem, tol=1e-7).save(shared_path / "model.h5")
    model = load(shared_path / "model.h5", problem)

    a, L, twin = coupled(kind, 0.25)
    uh, wh = LinearProblem(a, L, kind="mpi", **twin, **scripts.OPTIONS).solve()
    exact, W = np.concatenate([owned(uh), owned(wh)]), wh.function_space
    assert distance(problem.solve([0.25]), exact) < 1e-11
    assert distance(model([0.25]), exact) < 1e-7
    with problem.at([0.25]):
        assert part.geometry.x == pytest.approx(W.mesh.geometry.x, abs=1e-14)
        assert distance(owned(problem.solve()[1]), owned(wh)) < 1e-11
    assert np.array_equal(part.geometry.x, rest)

    # A sensor in the middle of the top left edge, which stays straight.
    ends = np.array([[0, 1, 0], [0.25, 1, 0]])
    place = np.append(ends.mean(axis=0)[:2] + np.mean(bulge(ends.T, 0.25), axis=1), 0)[None]
    slope = fem.Function(fem.functionspace(W.mesh, ("DG", 0, (2,))), dtype=default_scalar_type)
    slope.interpolate(fem.Expression(grad(wh), slope.function_space.element.interpolation_points))
    alone = load(shared_path / "model.h5")
    for name, function in ("w", wh), ("slope", slope):
        reading = alone.probe([[0.125, 1]], [0.25], field=name)
        assert reading.ravel() == pytest.approx(evaluate(function, place).ravel(), abs=1e-5)

    model.write_xdmf(shared_path / "moved.xdmf", [0.25])
    with h5py.File(shared_path / "moved.xdmf.h5") as shown, h5py.File(shared_path / "model.h5") as file:
        gaps = np.linalg.norm(shown["steps/0/points1"][:] - W.mesh.geometry.x[:, None], axis=2)
        assert gaps.min(axis=1).max(initial=0) < 1e-12 and file.attrs["format_version"] == 7


def test_a_rank_may_have_no_cell_of_a_submesh():
    msh = unit_mesh("triangle", 3)
    cells = np.arange(int(msh.comm.rank == 0), dtype=np.int32)
    part, to_parent = mesh.create_submesh(msh, 2, cells)[:2]
    V, data = fem.functionspace(msh, ("Lagrange", 1)), fem.Function(fem.functionspace(part, ("Lagrange", 1)))
    u, v, p = ufl.TrialFunction(V), ufl.TestFunction(V), Parameter(msh, "p", 0, 1)
    data.x.array[:], there = 1, ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, cells, 1))(1)
    a, L, growth = inner(u, v) * ufl.dx(msh), inner(data, v) * there, p * ufl.SpatialCoordinate(msh)
    model = reduce(Problem(a, L, displacement=growth, entity_maps=[to_parent]))
    # Both sides grow by the same factor.
    assert distance(model([0.7]), owned(LinearProblem(a, L, entity_maps=[to_parent], **scripts.OPTIONS).solve())) < 1e-6


def test_a_problem_on_a_submesh_alone_reads_the_position_of_its_parent():
    _, _, keywords = coupled("cells")
    msh, W = keywords["u"][0].function_space.mesh, keywords["u"][1].function_space
    w, z, x, p = ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(msh), Parameter(msh, "p", 0, 1)
    a, L = inner(w, z) * ufl.dx(W.mesh), inner(x[0], z) * ufl.dx(W.mesh)
    model = reduce(Problem(a, L, displacement=p * x, entity_maps=keywords["entity_maps"]))
    assert model.probe([[0.4, 0.3]], [0.5]).item() == pytest.approx(0.6)


def test_the_displacement_must_be_on_the_parent():
    a, L, keywords = coupled("cells")
    msh, part = (f.function_space.mesh for f in keywords["u"])
    p = Parameter(msh, "p", 0, 1)
    for moved, maps in (part, keywords["entity_maps"]), (msh, []):
        with pytest.raises(FemRomError, match="on the parent mesh, and pass the map"):
            Problem(a, L, displacement=p * ufl.SpatialCoordinate(moved), entity_maps=maps)
