"""Exports of models that are built here: derived fields on solids, shells and meshes that move, and several ranks."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import basix.ufl
import numpy as np
import pytest
import ufl
from browser import assert_shows
from dolfinx import fem, mesh
from exported import CompiledSource, error_of_source, expected, largest_error, some_points
from goal_problems import blocks, heat, moving_darcy, solid
from pdes import COMM
from ufl import dx, grad, inner

from fem_rom import Parameter, Problem, reduce


def on_a_manifold(cell, points, cells):
    element = basix.ufl.element("Lagrange", cell, 1, shape=(3,))
    msh = mesh.create_mesh(COMM, np.array(cells), ufl.Mesh(element), np.array(points, float))
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, uh, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), Parameter(msh, "k", 0.1, 1)
    a, L = (k * inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(ufl.SpatialCoordinate(msh)[0], v) * dx
    return a, L, {"u": uh, "derived": {"flux": k * grad(uh)}}


def shell():
    return on_a_manifold("triangle", [[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0.5]], [[0, 1, 2], [1, 2, 3]])


def bars():
    return on_a_manifold("interval", [[0, 0, 0], [1, 0, 0], [1, 1, 1], [0, 0, 1]], [[0, 1], [1, 2], [1, 3]])


def model_of(case):
    a, L, more = case()
    return reduce(Problem(a, L, **more), tol=1e-4)


@pytest.mark.extended
@pytest.mark.parametrize(
    "case", [moving_darcy, shell, *(pytest.param(case, marks=pytest.mark.soak) for case in (heat, blocks, bars))]
)
def test_probes_and_pictures_of_derived_fields(case, opened, tmp_path):
    model = model_of(case)
    assert error_of_source(model, tmp_path) < 1e-9
    with opened(model) as page:
        page.enter(some_points(model, 5)[-1])
        assert_shows(page, model, tol=1e-5)


@pytest.mark.extended
def test_a_solid_is_moved_turned_and_read(opened, tmp_path):
    model = model_of(solid)
    assert error_of_source(model, tmp_path) < 1e-9
    with opened(model, deform=model.fields[0]) as page:
        assert_shows(page, model, tol=1e-5)
        pictures = [page.picture()]
        page.view.uncheck("#deform")
        pictures.append(page.picture())
        page.view.press("#picture", "ArrowLeft")
        pictures.append(page.picture())
        page.view.drag_and_drop("#picture", "#picture", target_position={"x": 150, "y": 250})
        assert len({*pictures, page.picture()}) == 4
        place, value = page.pointed()
        assert min(place.min(), 1 - place.max()) == pytest.approx(0, abs=1e-6)  # it is on the cube's surface
        assert value == pytest.approx(np.linalg.norm(model.probe([place], page.values())), rel=1e-4)


@pytest.mark.extended
@pytest.mark.sample
@pytest.mark.any_ranks
def test_the_first_rank_writes_for_all(shared_path):
    model, probes = model_of(heat), {"flux": ("flux", [0.31, 0.62])}
    (mu,) = some_points(model, 1)
    wanted = expected(model, mu, probes)
    model.write_c(shared_path / "plant.c", probes=probes)
    if COMM.rank == 0:
        assert largest_error(CompiledSource(shared_path)(mu), wanted) < 1e-9
