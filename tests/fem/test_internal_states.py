"""Keys of `updates` that are interpolated in a space of their own, against the plain DOLFINx loop."""

import basix.ufl
import loops
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from loops import Loop, constant, on_left
from pdes import needs_complex, norm, scalar_space, unit_mesh
from ufl import dev, div, ds, dx, grad, inner, sym, tr

import fem_rom
from fem_rom import FemRomError, Parameter, piecewise, reduce
from fem_rom.algebra.solvers.solver import Solver

DT = 0.05


def function(msh, element, name="strain"):
    return fem.Function(fem.functionspace(msh, element), name=name)


def loop_of(a, L, uh, updates, steps=12, **keywords):
    return Loop(a, L, {"u": uh, "updates": updates, "dt": DT, "steps": steps, **keywords})


class Shear:
    """A standard linear solid in shear, which is held at the left and creeps under a load."""

    def __init__(self, n=4):
        self.V, self.u, self.v, self.x = scalar_space(n)
        self.msh, self.uh = self.V.mesh, fem.Function(self.V, name="uh")
        self.k, self.strain = Parameter(self.msh, "k", 1, 9), function(self.msh, ("DG", 0, (2,)))
        self.held = fem.dirichletbc(constant(self.msh, 0), on_left(self.V), self.V)

    def relaxed(self, w, rate=None):
        rate = self.k if rate is None else rate
        return (self.strain + DT * rate * grad(w)) / (1 + DT * rate)

    def loop(self, update=None, load=None, **keywords):
        update, load = update or self.relaxed, self.x[1] if load is None else load
        stress = (1 + self.x[1]) * grad(self.u) + 3 * (grad(self.u) - update(self.u))
        a, L = ufl.system((inner(stress, grad(self.v)) - inner(load, self.v)) * dx)
        return loop_of(a, L, self.uh, {self.strain: update(self.uh)}, **{"bcs": [self.held]} | keywords)


def solid(element=("DG", 0, (2, 2), True), degree=1, cell="triangle", branches=1, part=lambda e: e, measure=dx):
    """A generalized Maxwell solid, of which one side is pulled more and more."""
    msh = unit_mesh(cell, 3 if cell in ("triangle", "quadrilateral") else 2)
    d = msh.geometry.dim
    V = fem.functionspace(msh, ("Lagrange", degree, (d,)))
    u, v, uh, t = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), constant(msh, 0)
    tau, E = Parameter(msh, "tau", 0.05, 0.5), Parameter(msh, "E", 1, 4)
    strains = [function(msh, element, f"strain{i}") for i in range(branches)]

    def elastic(e):
        return 0.6 * tr(e) * ufl.Identity(d) + 0.8 * e

    def new(i, w):
        return strains[i] + (1 - ufl.exp(-DT / (tau * 3**i))) * part(sym(grad(w)) - strains[i])

    stress = elastic(sym(grad(u))) + sum(E * elastic(sym(grad(u)) - new(i, u)) for i in range(branches))
    a, L = ufl.system(inner(stress, sym(grad(v))) * measure - inner(0.1, v[1]) * ds)
    held = fem.dirichletbc(np.zeros(d, default_scalar_type), on_left(V), V)
    right, pull = fem.locate_dofs_geometrical(V, lambda x: x[0] > 1 - 1e-9), fem.Function(V)
    pulled = fem.dirichletbc(np.eye(d, dtype=default_scalar_type)[0], right, V)
    updates = {strain: new(i, uh) for i, strain in enumerate(strains)}
    loop = loop_of(a, L, uh, updates, time=t, bcs=[held, (ufl.sin(3 * t), pulled)])
    loop.plain_bcs = [held, fem.dirichletbc(pull, right)]
    loop.before_step = [(pull, ufl.as_vector([ufl.sin(3 * t), *[0 * t] * (d - 1)]))]
    return loop


def at_quadrature_points(symmetry=None):
    element = basix.ufl.quadrature_element("triangle", (2, 2), degree=2, symmetry=symmetry)
    return solid(element, 2, measure=dx(degree=2))


def thermoelastic(in_blocks=False):
    """An entropy on cells, from a displacement and a temperature, with aluminium's data in millimetres."""
    msh = unit_mesh("triangle", 3)
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    if in_blocks:
        spaces = [fem.functionspace(msh, element) for element in elements]
        W, wh = ufl.MixedFunctionSpace(*spaces), [fem.Function(V) for V in spaces]
        uh, Th = wh
    else:
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
        spaces, wh = [W.sub(0), W.sub(1)], fem.Function(W)
        uh, Th = ufl.split(wh)
    (u, T), (v, q), entropy = ufl.TrialFunctions(W), ufl.TestFunctions(W), function(msh, ("DG", 1), "entropy")
    kappa, k, rho, T0 = Parameter(msh, "kappa", 2, 6), Parameter(msh, "k", 0.5, 3), 2700, 293

    def s(u, T):
        return 910e-6 / T0 * T + kappa / rho * tr(sym(grad(u)))

    stress = (4e4 * div(u) - kappa * T) * ufl.Identity(2) + 5.4e4 * sym(grad(u))
    heat = inner(rho * T0 * s(u, T) / DT, q) + inner(k * grad(T), grad(q))
    a, L = (inner(stress, sym(grad(v))) + heat) * dx, inner(rho * T0 * entropy / DT, q) * dx
    facets, bcs = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-9), []
    for V, value in zip(spaces, (0, 10), strict=True):
        g = fem.Function(V if in_blocks else V.collapse()[0])
        g.x.array[:] = value
        dofs = fem.locate_dofs_topological(V if in_blocks else (V, g.function_space), 1, facets)
        bcs.append(fem.dirichletbc(g, dofs, *[V] * (not in_blocks)))
    if in_blocks:
        a, L = ufl.extract_blocks(a), ufl.extract_blocks(L + inner(constant(msh, 0), v[0]) * dx)
    return loop_of(a, L, wh, {entropy: s(uh, Th)}, bcs=bcs)


def by_region(kind):
    s = Shear()
    cells = np.arange(len(s.strain.x.array) // 2, dtype=np.int32)
    columns = (4 * mesh.compute_midpoints(s.msh, 2, cells)[:, 0]).astype(np.int32)
    data = function(s.msh, ("DG", 0), "rate")
    data.interpolate(lambda x: 10.0 ** -np.floor(8 * x[0]) if kind == "numbers" else 1 + np.floor(3 * x[0]))
    rate = {
        "piecewise": piecewise(s.msh, mesh.meshtags(s.msh, 2, cells, columns), {0: s.k, 1: 2.0, 2: 1 / s.k, 3: 0.0}),
        "conditional": ufl.conditional(ufl.lt(ufl.real(s.x[0]), 0.5), s.k, 0.3),
        "data": s.k * data,
        "numbers": 30 * data,
    }[kind]
    return s.loop(lambda w: s.relaxed(w, rate), load=1 + s.k * s.x[1])


def chained():
    """Two keys feed each other, and read the old displacement of a body with inertia."""
    s = Shear()
    old, older, other = fem.Function(s.V), fem.Function(s.V), function(s.msh, ("DG", 0, (2,)), "other")
    old.interpolate(lambda x: 0.1 * x[0] * x[1])
    a = (inner(s.u, s.v) / DT**2 + inner(2 * grad(s.u), grad(s.v))) * dx
    L = (inner((2 * old - older) / DT**2 + s.x[1], s.v) + inner(s.strain, grad(s.v))) * dx
    updates = {old: s.uh, older: old, other: 0.5 * (other + s.strain) + 0.1 * grad(s.uh - old)}
    return loop_of(a, L, s.uh, updates | {s.strain: (s.relaxed(0.5 * (s.uh + old)) + other) / 2}, bcs=[s.held])


def prestrained():
    """The only load is a strain at the start, and one that the update adds."""
    s = Shear()
    s.strain.interpolate(lambda x: [x[1] ** 2, np.sin(3 * x[0])])
    return s.loop(lambda w: s.relaxed(w) - DT * s.k * ufl.as_vector([s.x[0], 1]), load=constant(s.msh, 0))


def only_a_constant_part():
    s = Shear()
    return s.loop(lambda w: s.relaxed(w) + ufl.as_vector([s.x[1], 1]), load=constant(s.msh, 0))


def through_initial():
    s = Shear()
    shape, first = function(s.msh, ("DG", 0, (2,)), "shape"), ufl.as_vector([ufl.sin(s.k + s.x[1]), 1])
    shape.interpolate(lambda x: [x[1], x[0] ** 2])
    loop = s.loop(initial={s.strain: [(lambda mu: mu["k"] ** 2 / 9, shape), first]})
    loop.start = lambda: s.strain.interpolate(loops.compiled(s.k**2 / 9 * shape + first, s.strain))
    return loop


def on_the_solutions_space():
    """The update of one key holds position and a constant, and a plain one follows it."""
    s = Shear()
    old, older = fem.Function(s.V), fem.Function(s.V)
    a, L = (inner(s.u, s.v) + DT * s.k * inner(grad(s.u), grad(s.v))) * dx, inner(old - 0.3 * older, s.v) * dx
    return loop_of(a, L, s.uh, {old: s.x[0] * s.uh + 1, older: old}, bcs=[s.held])


def solved_into_its_state():
    s = Shear()
    a = (inner(s.u, s.v) + inner(grad(s.u), grad(s.v))) * dx
    L = (inner(s.uh + s.x[1], s.v) + inner(0.5 * s.strain, grad(s.v))) * dx
    return loop_of(a, L, s.uh, {s.strain: s.relaxed(s.uh)}, bcs=[s.held])


def floating():
    """No condition holds the body, and it starts with a strain."""
    s = Shear()
    one = fem.Function(s.V)
    one.x.array[:] = 1
    s.strain.interpolate(lambda x: [x[1] ** 2, np.sin(3 * x[0])])
    return s.loop(load=s.x[1] - 0.5, bcs=[], nullspace=[one])


def interpolated_modulus():
    s = Shear()
    s.strain.interpolate(lambda x: [x[1], x[0]])
    modulus = 1 / (1 + 0.1 * s.k * s.x[0])
    a = inner((1 + modulus) * grad(s.u), grad(s.v)) * dx
    L = (inner(modulus * s.strain, grad(s.v)) + inner(s.x[1], s.v)) * dx
    return loop_of(a, L, s.uh, {s.strain: s.relaxed(s.uh)}, bcs=[s.held])


def on_element(family, degree, **keywords):
    s = Shear(3)
    s.strain = function(s.msh, basix.ufl.element(family, "triangle", degree, **keywords))
    return s.loop()


def damped():
    s = Shear()
    s.strain.interpolate(lambda x: [1j * x[1], x[0]])
    return s.loop(lambda w: s.relaxed(w, (1 + 0.5j) * s.k) + 0.1j * s.x[0] * grad(w))


def between_cells():
    s = Shear()
    loop = s.loop()
    loop.L += 0.1 * (inner(ufl.jump(s.strain)[0], ufl.avg(s.v)) * ufl.dS + inner(s.strain[1], s.v) * ds)
    return loop


def on_a_moving_mesh():
    s = Shear()
    mean, a = function(s.msh, ("DG", 0)), (inner(s.u, s.v) + inner(grad(s.u), grad(s.v))) * dx
    displacement = 0.01 * s.k * ufl.as_vector([s.x[0] ** 2, 0])
    return loop_of(a, inner(mean + 1, s.v) * dx, s.uh, {mean: (mean + s.uh) / 2}, displacement=displacement)


def anisotropic(e):
    rates = ufl.as_matrix([[0.3, 0.1, 0], [0.1, 0.5, 0.03], [0, 0.03, 0.7]])
    xx, yy, xy = rates * ufl.as_vector([e[0, 0], e[1, 1], e[0, 1]])
    return ufl.as_matrix([[xx, xy], [xy, yy]])


QUICK = {
    "two branches": lambda: solid(branches=2),
    "an entropy": thermoelastic,
    "keys that feed each other": chained,
    "a pre-strain": prestrained,
}
FURTHER = {
    "quadrature points": at_quadrature_points,
    "three branches of deviatoric creep": lambda: solid(branches=3, part=dev),
    "a symmetric tensor at quadrature points": lambda: at_quadrature_points(True),
    "a full tensor of degree 1": lambda: solid(("DG", 1, (2, 2)), 2),
    "tetrahedra": lambda: solid(("DG", 0, (3, 3), True), cell="tetrahedron", part=dev),
    "quadrilaterals": lambda: solid(("DG", 1, (2, 2), True), cell="quadrilateral", part=dev),
    "anisotropic creep": lambda: solid(part=anisotropic),
    "an entropy from blocks": lambda: thermoelastic(in_blocks=True),
    "regions by piecewise": lambda: by_region("piecewise"),
    "regions by a conditional": lambda: by_region("conditional"),
    "regions by data": lambda: by_region("data"),
    "rates over eight decades": lambda: by_region("numbers"),
    "only a constant part": only_a_constant_part,
    "initial": through_initial,
    "the solution's space": on_the_solutions_space,
    "u as a state": solved_into_its_state,
    "a null space": floating,
    "an interpolated modulus": interpolated_modulus,
    "facets": between_cells,
    "a moving mesh": on_a_moving_mesh,
    "Legendre polynomials": lambda: on_element("DG", 1, shape=(2,), lagrange_variant=basix.LagrangeVariant.legendre),
    "edge elements": lambda: on_element("N1curl", 2),
}


def gap(history, exact):
    return max(map(norm, history - exact)) / max(map(norm, exact))


def compare(loop):
    """Both the full-order and the reduced model must give the steps of the plain loop."""
    problem = loop.problem()
    mu = [0.3 * p.lower + 0.7 * p.upper for p in problem.parameters]
    exact = loop.run(problem, mu)
    assert gap(problem.solve(mu), exact) < 1e-11
    assert gap(reduce(problem, tol=1e-6)(mu), exact) < 1e-6


@pytest.mark.extended_cases
@pytest.mark.any_ranks
@pytest.mark.parametrize("name", QUICK)
def test_a_loop_with_an_internal_key(name):
    compare(QUICK[name]())


@pytest.mark.any_ranks
@pytest.mark.slow_cases
@pytest.mark.parametrize("name", FURTHER)
def test_further_kinds_of_keys(name):
    compare(FURTHER[name]())


@needs_complex
def test_complex_rates_and_strains():
    compare(damped())


@pytest.mark.any_ranks
def test_a_model_is_saved_and_leaves_the_keys_as_they_were(shared_path):
    loop = prestrained()
    (strain,) = loop.keywords["updates"]
    before, problem = strain.x.array.copy(), loop.problem()
    reduce(problem, tol=1e-6).save(shared_path / "model.h5")
    assert np.array_equal(strain.x.array, before)
    assert gap(fem_rom.load(shared_path / "model.h5", problem)([2.0]), loop.run(problem, [2.0])) < 1e-6


def test_a_standard_solid_needs_one_state_and_one_symmetric_factorization(monkeypatch):
    symmetries, factorize = [], Solver.factorize

    def noting(solver, *arguments, **keywords):
        symmetries.append(solver.symmetric)
        factorize(solver, *arguments, **keywords)

    monkeypatch.setattr(Solver, "factorize", noting)
    problem = Shear().loop().problem()
    assert reduce(problem, tol=1e-5).report.factorizations == 1 and all(symmetries)
    assert "state 0, 'strain'" in str(problem) and "state 1" not in str(problem)


def test_the_keys_follow_from_a_models_steps():
    s = Shear()
    loop = s.loop()
    problem = loop.problem()
    exact = loop.run(problem, [3], each=lambda: s.strain.x.array.copy())
    history, update = reduce(problem, tol=1e-8)([3]), loops.compiled(s.relaxed(s.uh), s.strain)
    with problem.at([3]):
        for row in history[:-1]:
            problem.function(row)
            s.strain.interpolate(update)
    assert norm(s.strain.x.array - exact[-1]) < 1e-6 * norm(exact[-1])


def test_an_initial_value_of_plain_numbers():
    s = Shear()
    loop = s.loop(initial={s.strain: ufl.as_vector([0.1, 0.2])})
    loop.start = lambda: s.strain.interpolate(lambda x: np.outer([0.1, 0.2], 1 + 0 * x[0]))
    compare(loop)


def filled(s):
    f = function(s.msh, ("DG", 0, (2,)), "new")
    f.x.array[:] = 1
    return f


def on_another_mesh(s):
    other = function(unit_mesh("triangle", 2), ("DG", 0))
    return {"updates": {s.strain: s.strain, other: s.uh}}


def in_a_condition(s):
    old = fem.Function(s.V)
    return {"updates": {s.strain: s.strain, old: s.x[1] * s.uh}, "bcs": [fem.dirichletbc(old, on_left(s.V))]}


def in_a_mixed_key(s):
    both = function(s.msh, basix.ufl.mixed_element([basix.ufl.element("DG", "triangle", 0)] * 2))
    return {"updates": {s.strain: both, both: grad(s.uh)}}


def updated(update):
    return lambda s: {"updates": {s.strain: update(s)}}


FAULTS = {
    "a square": (updated(lambda s: s.uh * s.strain), "not a linear combination.*multiplies"),
    "plasticity": (updated(lambda s: s.strain / (1 + abs(s.uh))), "not a linear combination.*nonlinear"),
    "another shape": (updated(lambda s: s.uh), r"of shape \(2,\)"),
    "the trial function": (updated(lambda s: s.relaxed(s.u)), "no trial or test function"),
    "a normal": (updated(lambda s: s.uh * ufl.FacetNormal(s.msh)), "quantity of facets"),
    "a rate that mixes": (updated(lambda s: s.relaxed(s.uh, s.k * s.x[0])), "mixes Parameters with position"),
    "a smooth rate": (updated(lambda s: s.relaxed(s.uh, s.x[0] * ufl.exp(s.x[1]))), "too many different rates"),
    "a function that the loop fills": (
        updated(lambda s: grad(s.uh) + function(s.msh, ("DG", 0, (2,)), "new")),
        "'new', which is neither u nor a key, and is zero",
    ),
    "a copy of such a function": (updated(filled), "the solution does not reach"),
    "another mesh": (on_another_mesh, "from another mesh"),
    "a mixed key": (in_a_mixed_key, "Give each field a key of its own"),
    "a Dirichlet value": (in_a_condition, "read from a state"),
    "a gradient on a moving mesh": (lambda s: {"displacement": 0.01 * s.k * s.x}, "changes with the displacement"),
    "an output": (lambda s: {"outputs": {"creep": s.strain[0] * dx}}, "'creep' in outputs holds a key"),
    "initial of another shape": (lambda s: {"initial": {s.strain: grad(s.x)}}, r"must have shape \(2,\)"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_bad_input_names_its_cause(name):
    changes, cause = FAULTS[name]
    s = Shear(6)
    with pytest.raises(FemRomError, match=cause):
        s.loop().problem(**changes(s))


def test_a_fixed_function_that_looks_like_a_state_gets_a_warning():
    s = Shear()
    with pytest.warns(UserWarning, match="adds the function 'new'.*counts as fixed data"):
        problem = s.loop().problem(updates={s.strain: s.relaxed(s.uh) + filled(s)})
    assert "the function 'new' (values from 1 to 1), in updates" in str(problem)
