"""Periodic conditions, against DOLFINx's own matrix folded onto the torus, closed forms, and dolfinx_mpc."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem import petsc
from pdes import COMM, MUMPS, distance, needs_complex, owned, scalar_space, unit_mesh
from ufl import div, dx, grad, inner

from fem_rom import FemRomError, Parameter, Problem, TransientProblem, periodic, reduce

pytestmark = pytest.mark.any_ranks


def side(axis, at=1):
    return lambda x: np.isclose(x[axis], at)


def shift(axis, by=-1):
    return lambda x: x + by * np.eye(3)[:, [axis]]


def wrapped(V, *scales):
    return [periodic(V, side(axis), shift(axis), scale) for axis, scale in enumerate(scales)]


def held(V, where, value):
    return fem.dirichletbc(default_scalar_type(value), fem.locate_dofs_geometrical(V, where), V)


def components(V):
    return [leaf for i in range(V.num_sub_spaces) for leaf in components(V.sub(i))] or [V]


def folded(a, L, scales, bcs=()):
    """Solve densely among the functions that repeat with these factors along the axes, and have the given values."""
    V = L.arguments()[0].ufl_function_space()
    A, b = petsc.assemble_matrix(fem.form(a)), petsc.assemble_vector(fem.form(L))
    A.assemble()
    b.ghostUpdate(True, True)  # add, and in reverse
    (start, end), size = A.getOwnershipRange(), A.getSize()[0]
    places, values = np.zeros((len(fem.Function(V).x.array), 4)), fem.Function(V)
    for label, W in enumerate(components(V)):
        alone = W.collapse()[0] if W.component() else W
        places[W.dofmap.list, :3], places[W.dofmap.list, 3] = alone.tabulate_dof_coordinates()[alone.dofmap.list], label
    values.x.array[:] = np.nan
    for bc in bcs:
        bc.set(values.x.array)
    own = A.getValues(range(start, end), range(size)), b.array.copy(), places[: end - start].round(9), owned(values)
    A, b, places, values = (np.concatenate(COMM.allgather(part)) for part in own)
    turns = places[:, : len(scales)] == 1
    places[:, : len(scales)] -= turns
    classes = np.unique(places + 0.0, axis=0, return_inverse=True)[1].ravel()
    T = np.eye(classes.max() + 1)[classes] * np.prod(np.where(turns, scales, 1), axis=1)[:, None]
    y, fixed = np.full(T.shape[1], np.nan, A.dtype), np.flatnonzero(~np.isnan(values))
    y[classes[fixed]] = values[fixed] / T[fixed, classes[fixed]]
    free, lifting = T[:, np.isnan(y)], T @ np.nan_to_num(y)
    reduced, load = free.conj().T @ A @ free, free.conj().T @ (b - A @ lifting)
    return (lifting + free @ np.linalg.solve(reduced, load))[start:end]


def reaction(V, lower=0.1, upper=2, name="k"):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    k, f = Parameter(V.mesh, name, lower, upper), fem.Function(V)
    f.x.array[:] = np.random.default_rng(COMM.rank).random(len(f.x.array))
    f.x.scatter_forward()
    return (k * inner(grad(u), grad(v)) + (1 + x[0]) * inner(u, v)) * dx, inner(f, v) * dx, k


def assert_solves(problem, k, exact, values=(0.1, 1.3)):
    model = reduce(problem, tol=1e-7)
    for point in values:
        k.value = point
        expected = exact()
        assert distance(owned(problem.solve()), expected) < 1e-10
        assert distance(problem.solve(point), expected) < 1e-10
        assert distance(model(point), expected) < 1e-7


@pytest.mark.extended_cases
@pytest.mark.parametrize(
    ("cell", "element", "scales"),
    [
        ("triangle", ("Lagrange", 1), (1, 1)),
        ("triangle", ("Lagrange", 1), (-1, 0.5)),
        pytest.param("triangle", ("Lagrange", 1), (np.exp(0.7j), 1j), marks=needs_complex),
        ("triangle", ("Lagrange", 3, (2,)), (1, -1)),
        ("hexahedron", ("Lagrange", 1), (1, -1, 1)),
    ],
)
def test_several_directions_at_once(cell, element, scales):
    V = fem.functionspace(unit_mesh(cell, 3), element)
    a, L, k = reaction(V)
    assert_solves(Problem(a, L, bcs=wrapped(V, *scales)), k, lambda: folded(a, L, scales))


@pytest.mark.parametrize("place", [side(1, 0), side(1, 1), side(0, 0), lambda x: np.isclose(x[0] + x[1], 2)])
def test_a_dirichlet_value_reaches_all_that_are_tied_to_it(place):
    V = scalar_space(4)[0]
    (a, L, k), bc = reaction(V), held(V, place, 3)
    assert_solves(Problem(a, L, bcs=[*wrapped(V, 1, 1), bc]), k, lambda: folded(a, L, (1, 1), [bc]))


def test_a_box_of_twelve_decades():
    V = scalar_space(4)[0]
    (a, L, k), bc = reaction(V, 1e-6, 1e6), held(V, side(1, 0), 0)
    assert_solves(Problem(a, L, bcs=[*wrapped(V, 1), bc]), k, lambda: folded(a, L, (1,), [bc]), (1e-6, 1e6))


def test_a_node_that_is_its_own_negative_is_zero():
    V = scalar_space(4)[0]
    a, L, _ = reaction(V)
    turned = periodic(V, side(0, 0), lambda x: [x[1], x[0]], scale=-1)
    u = Problem(a, L, bcs=turned).solve()
    corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
    assert (u.x.array[corner] == 0).all()
    pinned = Problem(a, L, bcs=[turned, held(V, lambda x: x[0] + x[1] < 1e-9, 0)]).solve()
    assert distance(owned(u), owned(pinned)) < 1e-12


def test_an_iteration_with_a_preconditioning_form():
    V = scalar_space(8)[0]
    a, L, _ = reaction(V)
    problem = Problem(a, L, bcs=wrapped(V, 1, -1), P=a, solver="iterative")
    assert distance(owned(problem.solve()), folded(a, L, (1, -1))) < 1e-10


@pytest.mark.parametrize("in_blocks", [False, True])
def test_flow_in_an_endless_channel(in_blocks):
    """Poiseuille's profile under a body force, and a pressure that balances gravity, at a glacier's viscosity."""
    msh = unit_mesh("triangle", 3)
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    V, Q = (fem.functionspace(msh, element) for element in elements)
    W = ufl.MixedFunctionSpace(V, Q) if in_blocks else fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (u, p), (v, q), nu = ufl.TrialFunctions(W), ufl.TestFunctions(W), Parameter(msh, "nu", 1e13, 1e14)
    a = (nu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    walls = fem.locate_dofs_geometrical(V if in_blocks else (W.sub(0), V), lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    bcs, constant = (
        [fem.dirichletbc(fem.Function(V), walls, *([] if in_blocks else [W.sub(0)]))],
        fem.Function(Q if in_blocks else W),
    )
    (constant if in_blocks else constant.sub(1)).interpolate(lambda x: 1 + 0 * x[0])
    for space in (V, Q) if in_blocks else (W.sub(0).sub(0), W.sub(0).sub(1), W.sub(1)):
        bcs += wrapped(space, 1)
    problem = Problem(a, inner(ufl.as_vector([2, -1]), v) * dx, bcs=bcs, nullspace=[constant])
    points, model = np.array([[0.1, 0.2], [1, 0.7]]), reduce(problem, tol=1e-8)
    y = points[:, 1]
    assert 2e13 * model.probe(points, [2e13], field="u0") == pytest.approx(np.c_[y * (1 - y), 0 * y], abs=1e-7)
    assert model.probe(points, [2e13], field="u1").ravel() == pytest.approx(0.5 - y, abs=1e-7)


def test_a_null_space_and_a_load_that_cancels():
    """Across layers, the cell problem has a zigzag; along them, the loads on the two sides cancel."""
    V, u, v, x = scalar_space(4)
    k, ones = Parameter(V.mesh, "k", 1e-3, 1e3), fem.Function(V)
    ones.x.array[:], conductivity = 1, ufl.conditional(ufl.lt(ufl.real(x[0]), 0.5), k, 1)
    a, direction = (
        conductivity * inner(grad(u), grad(v)) * dx,
        fem.Constant(V.mesh, np.array([1, 0], default_scalar_type)),
    )
    keywords = {"bcs": wrapped(V, 1, 1), "nullspace": [ones]}
    problem = Problem(a, -conductivity * inner(direction, grad(v)) * dx, **keywords)
    ends = reduce(problem, tol=1e-8).probe([[0.5, 0.3], [0, 0.3], [1, 0.8]], [4]).ravel()
    assert ends[0] - ends[1:] == pytest.approx((1.6 / 4 - 1) / 2)
    direction.value = 0, 1
    assert not problem.solve().x.array.any()

    # What quadrature leaves over is removed, and the ties hold all the same.
    load = fem.Function(V)
    load.interpolate(lambda x: np.cos(2 * np.pi * x[0]) + 1e-6)
    ends = reduce(Problem(a, inner(load, v) * dx, **keywords), tol=1e-8).probe([[0, 0.5], [1, 0.5]], [1e3]).ravel()
    assert ends[0] == pytest.approx(ends[1], rel=1e-9, abs=0)


def test_interpolated_coefficients():
    V, u, v, x = scalar_space(4)
    k, bc = Parameter(V.mesh, "k", 0.1, 2), held(V, side(1, 0), 3)
    a, L = ufl.exp(k * x[0]) * inner(grad(u), grad(v)) * dx, inner(ufl.sin(k * x[0]), v) * dx
    assert_solves(Problem(a, L, bcs=[bc, *wrapped(V, 1)]), k, lambda: folded(a, L, (1,), [bc]))


@pytest.mark.parametrize(("waves", "is_affine"), [(2, True), (0.7, True), (0.7, False)])
def test_a_time_loop(waves, is_affine):
    """With 0.7 the first state is not periodic. The wall holds one corner of each side, and the others follow."""
    V, u, v, x = scalar_space(4)
    k, old, uh = Parameter(V.mesh, "k", 0.01, 2), fem.Function(V), fem.Function(V)
    old.interpolate(lambda x: np.sin(waves * np.pi * x[0]) + x[1])
    bc = held(V, lambda x: np.isclose(x[1], 0) & (x[0] > 0.4), 3)
    half = (k if is_affine else ufl.exp(k * x[0])) / 40
    a, L = (inner(u, v) + half * inner(grad(u), grad(v))) * dx, (inner(old, v) - half * inner(grad(old), grad(v))) * dx
    problem = TransientProblem(a, L, u=uh, updates={old: uh}, dt=0.05, steps=5, bcs=[bc, *wrapped(V, 1)])
    k.value, history = 0.4, []
    for _ in range(5):
        history.append(folded(a, L, (1,), [bc]))
        old.x.array[: len(history[-1])] = history[-1]
        old.x.scatter_forward()
    assert distance(problem.solve([0.4]), np.array(history)) < 1e-11
    assert distance(reduce(problem, tol=1e-6)([0.4]), np.array(history)) < 1e-6


def test_what_cannot_be_matched_is_refused():
    V = scalar_space(4)[0]
    msh, (a, L, k) = V.mesh, reaction(V)
    for arguments, cause in [
        ((V, side(0), shift(0, -0.9)), r"to \(0.1, .*no node"),
        ((V, side(0, 2), shift(0)), "holds at no node"),
        ((V, side(0), shift(0, 0)), "leaves every node"),
        ((V, lambda x: x[0], shift(0)), "one truth value"),
        ((V, side(0), lambda x: x[0] - 1), "must return|no node"),
        ((V, side(0), shift(0), k), "cannot vary"),
        ((V, lambda x: side(0)(x) & (x[1] < 0.6), lambda x: [0, 2 * x[1]]), "the nodes match, but the cells do not"),
        ((fem.functionspace(msh, ("N1curl", 1)), side(0), shift(0)), "values at nodes"),
        ((fem.functionspace(msh, ("DG", 1)), side(0), shift(0)), "values at nodes"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            periodic(*arguments)
    for keywords, cause in [
        ({"bcs": wrapped(V.clone(), 1)}, "Entry 0 of bcs must be on one trial function's space"),
        ({"bcs": [(k, *wrapped(V, 1))]}, "takes no coefficient"),
        ({"mpc": wrapped(V, 1)}, "goes into bcs"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            Problem(a, L, **keywords)


@pytest.mark.parametrize("kind", ["periodic", "slip", "general"])
def test_a_constraint_of_dolfinx_mpc(kind):
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
    msh = unit_mesh("triangle", 4)
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    (a, L, k), mpc = reaction(V), dolfinx_mpc.MultiPointConstraint(V)
    bcs = [fem.dirichletbc(np.array([1, 2], default_scalar_type), fem.locate_dofs_geometrical(V, side(1, 0)), V)]
    if kind == "periodic":
        mpc.create_periodic_constraint_geometrical(V, side(0), shift(0), bcs)
    elif kind == "slip":
        normal, top = fem.Function(V), mesh.locate_entities_boundary(msh, 1, side(1))
        normal.interpolate(lambda x: [0.6 + 0 * x[0], 0.8 + 0 * x[0]])
        mpc.create_slip_constraint(V, (mesh.meshtags(msh, 1, top, 1), 1), normal, bcs)
    else:
        slave, first, second = (np.array(x, float).tobytes() for x in ([1, 1], [0, 1], [0.4, 0.5]))
        mpc.create_general_constraint({slave: {first: 0.3, second: -2}}, 0, 1)
    with pytest.raises(FemRomError, match="not finalized"):
        Problem(a, L, bcs=bcs, mpc=mpc)
    mpc.finalize()
    plain = dolfinx_mpc.LinearProblem(a, L, mpc, bcs=bcs, petsc_options=MUMPS)
    problem = Problem(a, L, bcs=bcs, mpc=mpc, u=fem.Function(mpc.function_space))
    assert_solves(problem, k, lambda: owned(plain.solve()))


def test_chains_of_dolfinx_mpc_in_a_block_system():
    """The top right corner follows the top left one, which follows the origin."""
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
    V = scalar_space(4)[0]
    W, (a, L, _), mpc = V.clone(), reaction(V), dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(V, side(0), shift(0), [])
    mpc.create_periodic_constraint_geometrical(V, lambda x: side(1)(x) & ~side(0)(x), shift(1), [], scale=-1.0)
    mpc.finalize()
    other, load, _ = reaction(W, name="c")
    problem = Problem([[other, None], [None, a]], [load, L], mpc=[None, mpc])
    assert distance(owned(problem.solve()[1]), folded(a, L, (1, -1))) < 1e-10
    with pytest.raises(FemRomError, match="slave of mpc has a Dirichlet condition"):
        Problem(a, L, mpc=mpc, bcs=[held(V, side(0), 1)])


def test_a_time_loop_keeps_a_periodic_pressure_stable():
    msh = unit_mesh("triangle", 6)
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    W, nu = fem.functionspace(msh, basix.ufl.mixed_element(elements)), Parameter(msh, "nu", 0.01, 1)
    (u, p), (v, q), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    wh, old, constant = (fem.Function(W) for _ in range(3))
    constant.sub(1).interpolate(lambda x: 1 + 0 * x[0])
    a = (20 * inner(u, v) + nu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    t = fem.Constant(msh, default_scalar_type(0))
    L = inner(20 * ufl.split(old)[0] + x[0] * ufl.as_vector([ufl.sin(6 * x[1] + t), x[1]]), v) * dx
    keywords = {"bcs": wrapped(W, 1, 1), "nullspace": [constant]}
    problem = TransientProblem(a, L, u=wh, updates={old: wh}, dt=0.05, steps=40, time=t, **keywords)
    assert distance(reduce(problem, tol=1e-5)([0.3]), problem.solve([0.3])) < 1e-5
