"""`mesh_motion`, judged by where the nodes go, and by the volumes of the cells."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.io.gmsh import model_to_mesh
from pdes import COMM, scalar_space, unit_mesh
from ufl import ds, dx, grad, inner

from fem_rom import FemRomError, Input, Parameter, Problem, mesh_motion, reduce

pytestmark = pytest.mark.any_ranks
CURVED, INNER, OUTER = 1, 2, 3
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


def from_gmsh(dim, draw, h, order=1):
    """Mesh what `draw` makes. Flat faces are INNER if they are centred on a coordinate plane, and otherwise OUTER."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    draw(occ := gmsh.model.occ)
    occ.synchronize()
    groups = {}
    for _, face in gmsh.model.getEntities(dim - 1):
        is_flat = gmsh.model.getType(dim - 1, face) in ("Line", "Plane")
        is_inner = min(map(abs, occ.getCenterOfMass(dim - 1, face)[:dim])) < 1e-9
        groups.setdefault((INNER if is_inner else OUTER) if is_flat else CURVED, []).append(face)
    for tag, faces in groups.items():
        gmsh.model.addPhysicalGroup(dim - 1, faces, tag)
    gmsh.model.addPhysicalGroup(dim, [part for _, part in gmsh.model.getEntities(dim)])
    gmsh.option.setNumber("Mesh.MeshSizeMax", h)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12 / h**0.5 / dim)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)
    data = model_to_mesh(gmsh.model, COMM, 0, gdim=dim)
    gmsh.finalize()
    return data.mesh, data.facet_tags


def with_ball(dim, h, is_hole=True, order=1):
    """The unit square or cube, with a ball of radius 0.4 around its corner at the origin."""

    def draw(occ):
        box = occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
        ball = occ.addDisk(0, 0, 0, 0.4, 0.4) if dim == 2 else occ.addSphere(0, 0, 0, 0.4)
        if is_hole:
            occ.cut([(dim, box)], [(dim, ball)])
        else:
            occ.fragment([(dim, box)], occ.intersect([(dim, box)], [(dim, ball)], removeObject=False)[0])

    return from_gmsh(dim, draw, h, order)


def tagged_box(cell, n=4, others=None):
    """The sides of the unit box have the tags 1, 2, ..., two for each axis; any `others` tag is on all other facets."""
    msh = unit_mesh(cell, n)
    dim = msh.topology.dim - 1
    msh.topology.create_entities(dim)
    index_map = msh.topology.index_map(dim)
    values = np.full(index_map.size_local + index_map.num_ghosts, -1 if others is None else others, np.int32)
    for side in range(2 * dim + 2):
        values[mesh.locate_entities(msh, dim, lambda x, side=side: np.isclose(x[side // 2], side % 2))] = side + 1
    return msh, mesh.meshtags(msh, dim, np.flatnonzero(values >= 0), values[values >= 0])


def moved_nodes(msh, displacement, values):
    """Evaluate a displacement with plain DOLFINx. Return all cells' (C, m, d) nodes, at rest and moved."""
    for parameter, value in values.items():
        parameter.value = value
    d = fem.Function(W := fem.functionspace(msh, msh.ufl_domain().ufl_coordinate_element()))
    d.interpolate(fem.Expression(displacement, W.element.interpolation_points))
    dim = msh.geometry.dim
    x, cells = W.tabulate_dof_coordinates()[:, :dim], W.dofmap.list
    return (np.vstack(COMM.allgather(nodes[cells])) for nodes in (x, x + d.x.array.real.reshape(-1, dim)))


def least_stretch(rest, moved):
    """The least factor on a length in any simplex. It is negative if one is inverted."""
    dim = rest.shape[2]
    F = np.linalg.solve(*(x[:, 1 : dim + 1] - x[:, :1] for x in (rest, moved)))
    return (np.linalg.svd(F, compute_uv=False)[:, -1] * np.sign(np.linalg.det(F))).min()


@pytest.mark.sample
@pytest.mark.parametrize(("dim", "h"), [(2, 0.1), (3, 0.25)])
def test_a_radius_doubles_and_halves(dim, h):
    """The wall beside the hole shrinks to a third. Without the stiffening of cells, some would invert."""
    msh, tags = with_ball(dim, h)
    r, before = Parameter(msh, "r", 0.2, 0.8), msh.geometry.x.copy()
    displacement = mesh_motion(msh, tags, {CURVED: (r / 0.4 - 1) * ufl.SpatialCoordinate(msh)}, sliding=[INNER])
    assert np.array_equal(msh.geometry.x, before)
    for radius, least in [(0.2, 0.3), (0.4, 1 - 1e-12), (0.8, 0.15)]:
        rest, moved = moved_nodes(msh, displacement, {r: radius})
        on_hole, on_outside = np.isclose(np.linalg.norm(rest, axis=2), 0.4), np.isclose(rest.max(axis=2), 1)
        assert moved[on_hole] == pytest.approx(rest[on_hole] * radius / 0.4, abs=1e-12)
        assert moved[on_outside] == pytest.approx(rest[on_outside], abs=1e-12)
        assert abs(moved[abs(rest) < 1e-12]).max() < 1e-12
        assert least_stretch(rest, moved) > least


def test_a_model_of_the_shape_agrees_with_the_formula():
    """Heat is made in a ring whose inside is held at zero. Its outside is insulated, and is the hottest place."""

    def draw(occ):
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], [(2, occ.addDisk(0, 0, 0, 0.4, 0.4))])

    msh, _ = from_gmsh(2, draw, 0.15, order=2)
    inside = mesh.locate_entities_boundary(msh, 1, lambda x: np.hypot(x[0], x[1]) < 0.5)
    tags, r = mesh.meshtags(msh, 1, inside, 7), Parameter(msh, "r", 0.2, 0.8)
    V = fem.functionspace(msh, ("P", 2))
    u, v, bc = ufl.TrialFunction(V), ufl.TestFunction(V), fem.locate_dofs_topological(V, 1, inside)
    L, displacement = inner(1.0, v) * dx(degree=4), mesh_motion(msh, tags, {7: (0.4 - r) * ufl.FacetNormal(msh)})
    held = [fem.dirichletbc(fem.Function(V), bc)]
    problem = Problem(inner(grad(u), grad(v)) * dx(degree=4), L, bcs=held, displacement=displacement)
    model = reduce(problem, tol=1e-4)
    for radius in (0.2, 0.8):
        assert model.maximum("u", [radius]) == pytest.approx((radius**2 - 1) / 4 - np.log(radius) / 2, rel=5e-3)


@pytest.mark.slow_cases
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_sides_that_are_shifted_move_as_planes(cell):
    """The right side and the top disagree at their corner, and a tag on all interior facets holds nothing."""
    msh, tags = tagged_box(cell, others=0)
    w, h, n = Parameter(msh, "w", 0.3, 2), Parameter(msh, "h", 0.5, 3), ufl.FacetNormal(msh)
    vectors = {RIGHT: (w - 1, 0, 0)[: msh.geometry.dim], TOP: (h - 1) * n}
    displacement = mesh_motion(msh, tags, vectors, sliding=(LEFT, BOTTOM, 5, 6)[: 2 * msh.geometry.dim - 2])
    rest, moved = moved_nodes(msh, displacement, {w: 0.3, h: 3})
    assert moved == pytest.approx(rest * [0.3, 3, 1][: msh.geometry.dim], abs=1e-7)


def test_nodes_slide_in_an_oblique_wall():
    msh, tags = tagged_box("triangle")
    msh.geometry.x[:, 1] *= 1 - 0.3 * msh.geometry.x[:, 0]
    w = Parameter(msh, "w", 0.5, 2)
    displacement = mesh_motion(msh, tags, {RIGHT: (w - 1, 0), LEFT: (0, 0)}, sliding=[TOP, BOTTOM])
    rest, moved = moved_nodes(msh, displacement, {w: 2})
    on_top, on_right = np.isclose(rest @ [0.3, 1], 1), np.isclose(rest[..., 0], 1)
    assert moved[on_top] @ [0.3, 1] == pytest.approx(1, abs=1e-12)
    assert moved[on_right][:, 0] == pytest.approx(2, abs=1e-12)
    assert least_stretch(rest, moved) > 0.3


@pytest.mark.soak
@pytest.mark.parametrize("order", [1, 2])
def test_nodes_slide_along_a_cylinder(order):
    msh, tags = from_gmsh(3, lambda occ: occ.addCylinder(0, 0, 0, 0.48, 0.6, 0.64, 0.3), 0.2, order)
    length, axis = Parameter(msh, "length", 0.3, 2), np.array([0.48, 0.6, 0.64])
    displacement = mesh_motion(msh, tags, {OUTER: (length - 1) * ufl.as_vector(axis.tolist())}, sliding=CURVED)
    rest, moved = moved_nodes(msh, displacement, {length: 0.3})
    on_wall = np.isclose(np.linalg.norm(np.cross(rest, axis), axis=2), 0.3)
    assert np.cross((moved - rest)[on_wall], axis) == pytest.approx(0, abs=1e-12)
    assert (moved @ axis).max() == pytest.approx(0.3) and least_stretch(rest, moved) > 0.15


def test_an_interface_moves_or_stays():
    msh, tags = with_ball(2, 0.1, is_hole=False)
    r, x = Parameter(msh, "r", 0.2, 0.8), ufl.SpatialCoordinate(msh)
    for vectors, factor in [({CURVED: (r / 0.4 - 1) * x}, 2), ({OUTER: (r / 0.4 - 1) * x}, 1)]:
        rest, moved = moved_nodes(msh, mesh_motion(msh, tags, vectors, sliding=INNER), {r: 0.8})
        on_interface = np.isclose(np.linalg.norm(rest, axis=2), 0.4)
        assert moved[on_interface] == pytest.approx(factor * rest[on_interface], abs=1e-12)
        assert least_stretch(rest, moved) > 0.15
    on_left = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    values = np.where(np.isin(tags.indices, on_left), 9, tags.values).astype(np.int32)
    with pytest.raises(FemRomError, match=r"tag [19] meets tag [19] at x = \(0, 0.4\).*slide only in a plane"):
        mesh_motion(msh, mesh.meshtags(msh, 1, tags.indices, values), {9: (r / 20, 0)}, sliding=(CURVED, INNER, OUTER))
    with pytest.raises(FemRomError, match="tag 1 lie between cells"):
        mesh_motion(msh, tags, {CURVED: r * ufl.FacetNormal(msh)})


@pytest.mark.soak
def test_a_vector_that_is_not_affine_in_the_parameters():
    msh, tags = tagged_box("triangle", 8)
    c, h, x = Parameter(msh, "c", 0.4, 0.6), Parameter(msh, "h", -0.1, 0.2), ufl.SpatialCoordinate(msh)
    height = ufl.conditional(ufl.lt(ufl.real(h), 0), h, ufl.sin(h))
    displacement = mesh_motion(msh, tags, {TOP: (0, height * ufl.exp(-((x[0] - c) ** 2) / 0.05))}, sliding=(1, 2))
    rest, moved = moved_nodes(msh, displacement, {c: 0.47, h: 0.15})
    along, up = moved[np.isclose(rest[..., 1], 1)].T
    assert up == pytest.approx(1 + np.sin(0.15) * np.exp(-((along - 0.47) ** 2) / 0.05), abs=1e-10)
    _, u, v, _ = scalar_space(msh=msh)
    problem = Problem(inner(grad(u), grad(v)) * dx + inner(u, v) * ds, inner(1.0, v) * dx, displacement=displacement)
    assert reduce(problem, tol=1e-3).check(problem, [0.47, 0.15]) < 1e-3


def test_motions_that_contradict_each_other_and_bad_arguments():
    msh, tags = tagged_box("triangle")
    p, x = Parameter(msh, "p", 0, 0.1), ufl.SpatialCoordinate(msh)
    with pytest.warns(UserWarning, match=r"tag [34] meets tag 2 at x = \(1, [01]\).*slide or move too"):
        mesh_motion(msh, tags, {RIGHT: (p, 0)})
    for vectors, sliding, cause in [
        ({TOP: (p, 0)}, (LEFT, RIGHT), r"tag 1 meets tag 4 at x = \(0, 1\).*slide only in a plane"),
        ({TOP: (0, p * x[0]), RIGHT: (p * x[1], 0)}, (LEFT, BOTTOM), r"at x = \(1, 1\).*vectors that agree"),
        ({9: (p, 0)}, (), "the tag 9. Their tags are: 1, 2, 3, 4"),
        ({TOP: (p, 0)}, [8], "the tag 8"),
        ({TOP: (p, 0)}, [TOP], "both has a vector and is sliding"),
        ({TOP: (p, 0), (TOP, LEFT): (0, p)}, (), "two vectors"),
        ({"top": (p, 0)}, (), "whole number"),
        ({TOP: p}, (), "vector of 2 component"),
        ({TOP: (p, 0, 0)}, (), "vector of 2 component"),
        ({TOP: x}, (), "must hold a Parameter"),
        ({TOP: p * Input(msh, "q", 0, 1) * x}, (), "no Input"),
        ({TOP: p * x, LEFT: Parameter(msh, "p", 0, 1) * x}, (), "Duplicate parameter"),
        ({}, (), "mapping from tags"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            mesh_motion(msh, tags, vectors, sliding=sliding)
    with pytest.raises(FemRomError, match="another mesh"):
        mesh_motion(msh, tagged_box("triangle")[1], {TOP: (p, 0)})
    with pytest.raises(FemRomError, match="tags of facets"):
        mesh_motion(msh, mesh.meshtags(msh, 2, np.zeros(1, np.int32), 1), {TOP: (p, 0)})
