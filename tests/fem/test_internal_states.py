"""Keys of `updates` that are interpolated in a space of their own, against the plain DOLFINx loop."""

import basix.ufl
import loops
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from loops import Loop, constant, on_left
from pdes import COMM, needs_complex, norm, scalar_space, unit_mesh
from ufl import dev, div, ds, dx, grad, inner, sym, tr

import fem_rom
from fem_rom import FemRomError, Parameter, piecewise, reduce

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


def standard_solid():
    return Shear().loop()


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


CASES = {
    "a standard solid": standard_solid,
    "a symmetric tensor": solid,
    "a full tensor of degree 1": lambda: solid(("DG", 1, (2, 2)), 2),
    "quadrature points": at_quadrature_points,
    "symmetric at quadrature points": lambda: at_quadrature_points(True),
    "three branches": lambda: solid(branches=3),
    "deviatoric creep": lambda: solid(("DG", 0, (3, 3), True), cell="tetrahedron", part=dev),
    "quadrilaterals": lambda: solid(("DG", 1, (2, 2), True), cell="quadrilateral", part=dev),
    "an entropy": thermoelastic,
    "an entropy from blocks": lambda: thermoelastic(in_blocks=True),
    **{f"regions by {kind}": lambda kind=kind: by_region(kind) for kind in ("piecewise", "conditional", "data", "numbers")},
    "keys that feed each other": chained,
    "a pre-strain": prestrained,
    "only a constant part": only_a_constant_part,
    "initial": through_initial,
    "the solution's space": on_the_solutions_space,
    "u as a state": solved_into_its_state,
    "a null space": floating,
    "an interpolated modulus": interpolated_modulus,
    "Legendre polynomials": lambda: on_element("DG", 1, shape=(2,), lagrange_variant=basix.LagrangeVariant.legendre),
    "edge elements": lambda: on_element("N1curl", 2),
}
