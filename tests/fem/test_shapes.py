"""A displacement, against plain DOLFINx on a mesh whose nodes have been moved."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest
import scripts
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from pdes import COMM, distance, evaluate, owned, unit_mesh
from ufl import curl, div, dot, ds, dx, grad, inner

from fem_rom import FemRomError, Parameter, Problem, load, reduce
from fem_rom.api.model import data_of
from fem_rom.model.fields.motion import moved

pytestmark = pytest.mark.any_ranks


def bulge(x, p, sin):
    return [p * x[1] ** 2 / 3, p * x[1] * sin(3 * x[0] + p), p * x[0] * x[1]][: len(x)]


def forms(msh, element):
    V = fem.functionspace(msh, element)
    u, v, x, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
    if u.ufl_shape:
        derivative = {"RT": div, "N1curl": curl}.get(element[0], grad)
        return (inner(u, v) + inner(derivative(u), derivative(v))) * dx, inner(x, v) * dx + inner(n, v) * ds
    data = fem.Function(V)
    data.interpolate(lambda x: 1 + x[0] * x[1])
    a = (data * inner(grad(u), grad(v)) + inner(dot(grad(data), grad(u)), v)) * dx
    return a + inner(u / ufl.CellDiameter(msh), v) * ds, inner(x[1], v) * dx + inner(n[1], v) * ds


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("Lagrange", 2)),
        ("quadrilateral", ("Lagrange", 1, (2,))),
        ("triangle", ("RT", 1)),
        ("tetrahedron", ("N1curl", 1)),
    ],
)
@pytest.mark.slow_cases
def test_the_model_is_that_of_the_moved_mesh(cell, element, shared_path):
    msh, twin = unit_mesh(cell, 3), unit_mesh(cell, 3)
    p, gdim, rest = Parameter(msh, "p", -0.2, 0.3), msh.geometry.dim, msh.geometry.x.copy()
    problem = Problem(*forms(msh, element), displacement=ufl.as_vector(bulge(ufl.SpatialCoordinate(msh), p, ufl.sin)))
    with problem.at([0.3]):  # the file must not depend on where the mesh happens to be
        reduce(problem, tol=1e-6).save(shared_path / "model.h5")
    model, plain = load(shared_path / "model.h5", problem), LinearProblem(*forms(twin, element), **scripts.OPTIONS)
    for value in (-0.2, 0.3, 0.11):
        twin.geometry.x[:, :gdim] = rest[:, :gdim] + np.transpose(bulge(rest[:, :gdim].T, value, np.sin))
        uh = plain.solve()
        assert distance(problem.solve([value]), owned(uh)) < 1e-11
        assert distance(model([value]), owned(uh)) < min(1e-6, 3 * model.error)
        with problem.at([value]):
            assert msh.geometry.x == pytest.approx(twin.geometry.x, abs=1e-14)
            assert distance(owned(problem.solve()), owned(uh)) < 1e-11
    assert np.array_equal(msh.geometry.x, rest)

    alone = load(shared_path / "model.h5")
    shown = moved(data_of(alone).unknowns.nodal_mesh(), np.array([value]))
    nodes, values = shown.cells[:, 0], (shown.fields[0].matrix @ alone([value])).reshape(len(shown.points), -1)
    expected = evaluate(uh, shown.points_3d[nodes], within=shown.points_3d[shown.cells].mean(axis=1))
    assert values[nodes] == pytest.approx(expected, abs=1e-5 * abs(expected).max())


def test_an_inverted_cell_is_named():
    msh = unit_mesh("triangle", 4)
    d = fem.Function(fem.functionspace(msh, ("Lagrange", 1, (2,))))
    d.interpolate(lambda x: [0 * x[0], np.isclose(x[0], 0.4) & np.isclose(x[1], 0.5)])
    a, L = forms(msh, ("Lagrange", 1))
    with pytest.raises(FemRomError, match=r"inverts the cell at x = \(0\.[2-5]\d*, 0\.[56]\d*\) when p=0\.3"):
        Problem(a, L, displacement=Parameter(msh, "p", 0, 0.3) * d)
    for given, cause in [(d, "holds a Parameter"), (Parameter(msh, "p", 0, 1) * ufl.as_vector([1, 0, 0]), "shape")]:
        with pytest.raises(FemRomError, match=cause):
            Problem(a, Parameter(msh, "q", 0, 1) * L, displacement=given)
    with pytest.raises(FemRomError, match="one mesh and its submeshes"):
        scripts.hybridized(Parameter, lambda a, L, **options: Problem(a, L, displacement=d, **options))
    assert COMM.allreduce(msh.geometry.x[:, 1].max(), max) == 1
