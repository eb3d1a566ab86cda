"""Time loops as users write them, and their run in plain DOLFINx."""

from dataclasses import dataclass, field

from mpi4py import MPI  # noqa: F401  before DOLFINx

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem
from pdes import COMM, MUMPS, owned, scalar_space, zero_on_boundary
from ufl import div, dot, ds, dx, grad, inner, sym

from fem_rom import Parameter, TransientProblem


@dataclass
class Loop:
    """`plain_bcs` and `before_step` are what the loop itself has in place of (expression, bc) pairs."""

    a: object
    L: object
    keywords: dict
    plain_bcs: list | None = None
    before_step: list = field(default_factory=list)
    start: object = None

    def problem(self, **more):
        return TransientProblem(self.a, self.L, **self.keywords | more)

    def run(self, problem, mu, each=None, signals=None):
        """The (steps, n) solutions; or what `each` gives after each solve. It leaves the states as they were."""
        given = self.keywords
        time, updates, u = given.get("time"), given["updates"], given["u"]
        functions, keys = u if isinstance(u, list) else [u], list(updates)
        earlier = [(f, f.x.array.copy()) for f in [*keys, *functions]]
        bcs = given.get("bcs", []) if self.plain_bcs is None else self.plain_bcs
        options = {**MUMPS, "mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": int("nullspace" in given)}
        solver = LinearProblem(self.a, self.L, bcs=bcs, u=u, petsc_options_prefix="loop_", petsc_options=options)
        rows, start = [], None if time is None else time.value.copy()
        with problem.at(mu):
            if self.start:
                self.start()
            moves = [(fem.Function(key.function_space), compiled(value, key)) for key, value in updates.items()]
            fills = [(f, compiled(value, f)) for f, value in self.before_step]
            for step in range(len(next(iter(signals.values()))) if signals else given["steps"]):
                for item in problem.inputs:
                    item.value = signals[item.name][step]
                if time is not None:
                    time.value += float(np.real(getattr(given["dt"], "value", given["dt"])))
                for f, value in fills:
                    f.interpolate(value)
                solver.solve()
                rows.append(each() if each else np.concatenate([owned(f) for f in functions]))
                for new, value in moves:
                    new.interpolate(value)
                for key, (new, _) in zip(keys, moves, strict=True):
                    key.x.array[:] = new.x.array
        for f, values in earlier:
            f.x.array[:] = values
        if time is not None:
            time.value = start
        rows = np.array(rows)
        for null in [] if each else given.get("nullspace", []):
            z = owned(null)
            rows -= np.outer(COMM.allreduce(rows @ z.conj()) / COMM.allreduce(np.vdot(z, z)), z)
        return rows


def compiled(value, target):
    is_function = isinstance(value, fem.Function)
    return value if is_function else fem.Expression(value, target.function_space.element.interpolation_points)


def constant(msh, value):
    return fem.Constant(msh, default_scalar_type(value))


def bump(x, centre=(0.4, 0.45), width=40):
    return np.exp(-width * ((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2))


def on_left(V):
    return fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12)


def heat(scheme="euler", n=12, steps=25, lower=0.1):
    """Two materials, a load and a wall temperature that change with time, and a start that is not smooth."""
    V, u, v, x = scalar_space(n)
    msh, (uh, old, older) = V.mesh, (fem.Function(V, name=name) for name in ("T", "old", "older"))
    k = [Parameter(msh, f"k{i}", lower, 1) for i in range(2)]
    t, dt = constant(msh, 0), 0.5 / steps
    for f in (old, older):
        f.interpolate(lambda x: 0.1 * (x[1] > 0.61))

    def flow(w):
        return ufl.conditional(ufl.lt(x[0], 0.5), *k) * inner(grad(w), grad(v))

    def source(time):
        return inner(ufl.sin(9 * time) * x[1], v)

    updates = {old: uh}
    if scheme == "euler":
        F = inner(u - old, v) / dt + flow(u) - source(t)
    elif scheme == "crank-nicolson":
        F = inner(u - old, v) / dt + flow(u + old) / 2 - (source(t) + source(t - dt)) / 2
    else:
        F, updates = inner(3 * u - 4 * old + older, v) / (2 * dt) + flow(u) - source(t), {old: uh, older: old}
    wall, value = fem.Function(V), t * ufl.cos(3 * x[1] + t)
    bcs = [(value, fem.dirichletbc(default_scalar_type(1), on_left(V), V))]
    keywords = {"u": uh, "updates": updates, "dt": dt, "steps": steps, "time": t, "bcs": bcs}
    return Loop(*ufl.system(F * dx), keywords, [fem.dirichletbc(wall, on_left(V))], [(wall, value)])


def transport(n=14, steps=25):
    """Crank-Nicolson with SUPG in a wind that turns with a parameter, from a cloud whose size is another."""
    V, u, v, _ = scalar_space(n)
    uh, old, cloud = (fem.Function(V) for _ in range(3))
    angle, size = Parameter(V.mesh, "angle", 0, 1), Parameter(V.mesh, "size", 0.5, 2)
    cloud.interpolate(lambda x: bump(x, (0.3, 0.3)))
    wind, dt, middle = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)]), constant(V.mesh, 0.4 / steps), (u + old) / 2
    F = inner((u - old) / dt + dot(wind, grad(middle)), v + 0.2 / n * dot(grad(v), wind))
    F += 2e-3 * inner(grad(middle), grad(v))

    def start():
        old.interpolate(compiled(size**2 * cloud, old))

    keywords = {"u": uh, "updates": {old: uh}, "dt": dt, "steps": steps, "bcs": [zero_on_boundary(V)]}
    return Loop(*ufl.system(F * dx), keywords | {"initial": {old: [(size**2, cloud)]}}, start=start)


def newmark(V, stiffness, load, dt, steps, damping=0):
    """Average acceleration."""
    u, v, (uh, old, speed, rate) = ufl.TrialFunction(V), ufl.TestFunction(V), (fem.Function(V) for _ in range(4))

    def acceleration(w):
        return (w - old - dt * speed) * (4 / dt**2) - rate

    def velocity(w):
        return speed + dt / 2 * (rate + acceleration(w))

    F = (inner(acceleration(u), v) + stiffness(u, v)) * dx - load
    if damping != 0:
        F += damping * stiffness(velocity(u), v) * dx
    updates = {old: uh, speed: velocity(uh), rate: acceleration(uh)}
    return Loop(*ufl.system(F), {"u": uh, "updates": updates, "dt": dt, "steps": steps})


def waves(n=12, steps=30, end=1.0):
    V, _, v, x = scalar_space(n)
    c, t = [Parameter(V.mesh, f"c{i}", 0.8, 1.25) for i in range(2)], constant(V.mesh, 0)
    pulse = ufl.exp(-60 * (t - 0.3) ** 2 - 40 * ((x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2))
    speed = ufl.conditional(ufl.lt(x[0], 0.5), *c)
    loop = newmark(V, lambda u, v: speed * inner(grad(u), grad(v)), inner(pulse, v) * dx, end / steps, steps)
    loop.keywords |= {"time": t, "bcs": [zero_on_boundary(V)]}
    return loop


def beam(n=3, steps=30):
    """Elastodynamics with damping, under a ramp that ends at once."""
    msh = mesh.create_rectangle(COMM, [[0, 0], [1, 0.2]], [4 * n, n])
    V, t, x = fem.functionspace(msh, ("Lagrange", 2, (2,))), constant(msh, 0), ufl.SpatialCoordinate(msh)
    E, nu, eta = Parameter(msh, "E", 500, 1000), Parameter(msh, "nu", 0.2, 0.35), Parameter(msh, "eta", 0, 0.002)

    def stiffness(u, v):
        return E / (1 + nu) * (inner(sym(grad(u)), sym(grad(v))) + nu / (1 - 2 * nu) * inner(div(u), div(v)))

    ramp = ufl.conditional(ufl.le(ufl.real(t), 0.3), t, 0) * ufl.conditional(ufl.gt(x[0], 0.999), 1, 0)
    loop = newmark(V, stiffness, inner(ramp, ufl.TestFunction(V)[1]) * ds, 1.5 / steps, steps, eta)
    loop.keywords |= {"time": t, "bcs": [fem.dirichletbc(fem.Function(V), on_left(V))]}
    return loop


def stokes(kind="mixed", n=6, steps=15):
    """A lid that starts and reverses. The state is the mixed function, its velocity alone, or a block."""
    msh = mesh.create_unit_square(COMM, n, n)
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    nu, drag, t = Parameter(msh, "nu", 0.02, 0.2), Parameter(msh, "drag", 0, 5), constant(msh, 0)
    x, dt, (V, Q) = ufl.SpatialCoordinate(msh), 1 / steps, (fem.functionspace(msh, e) for e in elements)
    lid, wall = ufl.as_vector([ufl.sin(5 * t) * x[1] * 4 * x[0] * (1 - x[0]), 0]), fem.Function(V)
    ones, keywords = fem.Function(V), {"dt": dt, "steps": steps, "time": t}
    ones.x.array[:] = 1
    if kind == "blocks":  # open on the right
        W, old, uh = ufl.MixedFunctionSpace(V, Q), fem.Function(V), [fem.Function(V), fem.Function(Q)]
        where = [fem.locate_dofs_geometrical(V, lambda x: (x[0] < 1e-12) | (abs(x[1] - 0.5) > 0.499))]
        before, keywords["updates"] = old, {old: uh[0]}
    else:
        W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
        msh.topology.create_connectivity(1, 2)
        where = [fem.locate_dofs_topological((W.sub(0), V), 1, mesh.exterior_facet_indices(msh.topology)), W.sub(0)]
        uh, level, old = fem.Function(W), fem.Function(W), fem.Function(W if kind == "mixed" else V)
        level.sub(1).interpolate(lambda x: 1 + 0 * x[0])
        before = ufl.split(old)[0] if kind == "mixed" else old
        keywords |= {"updates": {old: uh if kind == "mixed" else uh.sub(0)}, "nullspace": [level]}
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(u / dt + drag * x[0] * u, v) + nu * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)
    a, L = a * dx, inner(before / dt, v) * dx
    if kind == "blocks":
        a, L = ufl.extract_blocks(a), [inner(before / dt, ufl.TestFunction(V)) * dx, ufl.ZeroBaseForm((q,))]
    keywords |= {"u": uh, "bcs": [(lid, fem.dirichletbc(ones, *where))]}
    return Loop(a, L, keywords, [fem.dirichletbc(wall, *where)], [(wall, lid)])


def torch(n=12, steps=20):
    """A source that moves with time, at a speed that is a parameter. The loop solves into its one function."""
    V, u, v, x = scalar_space(n)
    k, speed, t = Parameter(V.mesh, "k", 0.02, 0.1), Parameter(V.mesh, "speed", 0.3, 0.6), constant(V.mesh, 0)
    uh, dt = fem.Function(V), 1 / steps
    source = ufl.exp(-50 * ((x[0] - 0.2 - speed * t) ** 2 + (x[1] - 0.5) ** 2))
    a = (inner(u, v) + dt * k * inner(grad(u), grad(v))) * dx
    keywords = {"u": uh, "updates": {}, "dt": dt, "steps": steps, "time": t, "bcs": [fem.dirichletbc(t, on_left(V), V)]}
    return Loop(a, inner(uh + dt * source, v) * dx, keywords)


def first_order_waves(n=8, steps=25):
    """The displacement and its rate as two fields, of which only one has a condition."""
    msh = mesh.create_unit_square(COMM, n, n)
    W = fem.functionspace(msh, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2))
    c, uh, old, dt = Parameter(msh, "c", 0.5, 2), fem.Function(W), fem.Function(W), 1 / steps
    old.sub(1).interpolate(bump)
    (u, w), (v, z), (u0, w0) = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.split(old)
    stiffness = 1 + c * ufl.SpatialCoordinate(msh)[0]
    F = inner(u - u0 - dt * (w + w0) / 2, v) + inner(w - w0, z) + dt / 2 * stiffness * inner(grad(u + u0), grad(z))
    msh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(W.sub(0), 1, mesh.exterior_facet_indices(msh.topology))
    bcs = [fem.dirichletbc(default_scalar_type(0), dofs, W.sub(0))]
    return Loop(*ufl.system(F * dx), {"u": uh, "updates": {old: uh}, "dt": dt, "steps": steps, "bcs": bcs})


def leapfrog(n=10, steps=40, dt=0.02):
    """Explicit, from a pulse whose place is a parameter."""
    V, u, v, x = scalar_space(n)
    uh, old, older = (fem.Function(V) for _ in range(3))
    c, place = Parameter(V.mesh, "c", 0.5, 1), Parameter(V.mesh, "place", 0.4, 0.5)
    pulse = ufl.exp(-20 * ((x[0] - place) ** 2 + (x[1] - 0.5) ** 2))
    L = (inner(2 * old - older, v) - (c * dt) ** 2 * inner(grad(old), grad(v))) * dx

    def start():
        for f in (old, older):
            f.interpolate(compiled(pulse, f))

    keywords = {"u": uh, "updates": {old: uh, older: old}, "dt": dt, "steps": steps}
    return Loop(inner(u, v) * dx, L, keywords | {"initial": {old: pulse, older: pulse}}, start=start)


LOOPS = {
    "heat, backward Euler": heat,
    "heat, Crank-Nicolson": lambda **size: heat("crank-nicolson", **size),
    "heat, BDF2": lambda **size: heat("bdf2", **size),
    "transport": transport,
    "waves": waves,
    "elastodynamics": beam,
    "Stokes": stokes,
    "Stokes, velocity as the state": lambda **size: stokes("velocity", **size),
    "Stokes in blocks": lambda **size: stokes("blocks", **size),
    "moving source": torch,
    "first-order waves": first_order_waves,
    "leapfrog": leapfrog,
}
