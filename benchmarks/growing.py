"""Time loops whose steps grow, beside the DOLFINx script that runs them once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from tables import header, row
from timing import AMF, race
from ufl import conditional, div, ds, dx, grad, inner, lt, sym

import fem_rom
from fem_rom import Parameter
from fem_rom.api.full_order import full_order_model

TOL = 1e-4


@dataclass
class GrowingLoop:
    """Each step sets `dt` to its size, solves F = 0 into `u`, and makes the `updates`. All states begin at zero."""

    F: ufl.Form
    u: fem.Function
    updates: dict[fem.Function, Any]
    dt: fem.Constant
    sizes: Any
    bcs: list[fem.DirichletBC] = field(default_factory=list)

    def problem(self) -> fem_rom.TransientProblem:
        keywords = {"u": self.u, "updates": self.updates, "dt": (self.dt, self.sizes), "bcs": self.bcs}
        return fem_rom.TransientProblem(*ufl.system(self.F), **keywords)

    def script(self) -> Callable[[], None]:
        """The plain loop. It factorizes by LDLᵀ, with the analysis reused, whenever the size changes."""
        a, L = fem.form(ufl.system(self.F))
        A, pc = petsc.create_matrix(a), PETSc.PC().create(MPI.COMM_WORLD)
        pc.setOperators(A)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(7, AMF)
        pc.getFactorMatrix().setMumpsIcntl(14, 100)
        updates = {
            key: item if item is self.u else fem.Expression(item, key.function_space.element.interpolation_points)
            for key, item in self.updates.items()
        }

        def run() -> None:
            for size, is_new in zip(self.sizes, np.diff(self.sizes, prepend=0) != 0, strict=True):
                self.dt.value = size
                if is_new:
                    A.zeroEntries()
                    petsc.assemble_matrix(A, a, self.bcs).assemble()
                    pc.setUp()
                b = petsc.assemble_vector(L)
                petsc.apply_lifting(b, [a], [self.bcs])
                petsc.set_bc(b, self.bcs)
                pc.apply(b, self.u.x.petsc_vec)
                for key, item in updates.items():
                    key.interpolate(item)
            for function in (self.u, *updates):
                function.x.array[:] = 0

        return run


def _decades(count: int, steps: int, end: float = 1) -> Any:
    return end * np.diff(np.logspace(-count, 0, steps + 1))


def _start(msh: mesh.Mesh, element: Any) -> tuple[Any, ...]:
    V, dt = fem.functionspace(msh, element), fem.Constant(msh, default_scalar_type(1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh), fem.Function(V), dt


def _held(V: fem.FunctionSpace, where: Callable[[Any], Any], value: float = 0) -> fem.DirichletBC:
    values = fem.Function(V.collapse()[0] if V.component() else V)
    values.x.array[:] = value
    if not V.component():
        return fem.dirichletbc(values, fem.locate_dofs_geometrical(V, where))
    return fem.dirichletbc(values, fem.locate_dofs_geometrical((V, values.function_space), where), V)


def heat(sizes: Any, n: int = 316) -> GrowingLoop:
    """Two materials with a source and a cooled side. A wall is suddenly hot, so the first steps have thin layers."""
    V, u, v, x, uh, dt = _start(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))
    k, old = conditional(lt(x[1], 0.5), *(Parameter(V.mesh, f"k{i}", 0.1, 1) for i in range(2))), fem.Function(V)
    source = 20 * ufl.exp(-40 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2))
    F = inner(u - old, v) * dx + dt * (k * inner(grad(u), grad(v)) - inner(source, v)) * dx(degree=2)
    F += dt * conditional(lt(0.9999, x[0]), Parameter(V.mesh, "h", 0.1, 10), 0) * inner(u, v) * ds
    return GrowingLoop(F, uh, {old: uh}, dt, sizes, [_held(V, lambda x: x[0] < 1e-9, 1)])


def consolidation(n: int = 60) -> GrowingLoop:
    """Biot's equations under a footing, with a layer whose permeability spans three decades."""
    elements = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [10, 5]], [2 * n, n])
    W, trial, test, x, wh, dt = _start(msh, basix.ufl.mixed_element(elements))
    (u, p), (v, q), (u0, p0) = ufl.split(trial), ufl.split(test), ufl.split(old := fem.Function(W))
    k = conditional(lt(abs(x[1] - 3), 0.6), Parameter(msh, "mobility", 1e-11, 1e-8), 1e-8)
    F = 2 * Parameter(msh, "shear", 2e6, 2e7) * inner(sym(grad(u)), sym(grad(v))) + inner(1e7 * div(u) - p, div(v))
    F -= inner(div(u - u0) + 1e-10 * (p - p0), q) + dt * k * inner(grad(p), grad(q))
    load = inner(conditional(ufl.And(lt(x[0], 2), lt(4.999, x[1])), 1e5, 0), v[1]) * ds
    bcs = [_held(W.sub(0), lambda x: (x[1] < 1e-9) | (x[0] < 1e-9)), _held(W.sub(1), lambda x: x[1] > 4.999)]
    return GrowingLoop(F * dx + load, wh, {old: wh}, dt, _decades(5, 40, 2e6), bcs)


def creep(n: int = 100) -> GrowingLoop:
    """A standard linear solid with a stiff half sags under its weight. Its deviatoric viscous strain is on cells."""
    V, u, v, x, uh, dt = _start(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 2, (2,)))
    strain, tau = fem.Function(fem.functionspace(V.mesh, ("DG", 1, (2, 2)))), Parameter(V.mesh, "tau", 0.01, 1)
    shear = conditional(lt(x[0], 0.5), Parameter(V.mesh, "shear", 1, 5), 1)

    def relaxed(w: Any) -> Any:
        return (strain + dt / tau * ufl.dev(sym(grad(w)))) / (1 + dt / tau)

    stress = shear * sym(grad(u)) + 2 * div(u) * ufl.Identity(2) + 4 * (ufl.dev(sym(grad(u))) - relaxed(u))
    F = (inner(stress, grad(v)) + inner(1, v[1])) * dx
    return GrowingLoop(F, uh, {strain: relaxed(uh)}, dt, _decades(5, 40, 10), [_held(V, lambda x: x[0] < 1e-9)])


GROWING: dict[str, Callable[[], GrowingLoop]] = {
    "heat, 30 steps over 4 decades": functools.partial(heat, _decades(4, 30)),
    "heat, 60 steps over 6 decades": functools.partial(heat, _decades(6, 60)),
    "heat, 100 steps of each of 3 sizes": functools.partial(heat, np.repeat([1e-5, 3e-4, 1e-2], 100)),
    "consolidation, 40 steps over 5 decades": consolidation,
    "creep, 40 steps over 5 decades": creep,
}


def growing() -> None:
    names = "n", "r", "error", "model.error", "factorizations", "script s", "build s", "÷ script", "last field ms"
    header("Steps that grow, from forms to model", "case", *names)
    for name, make in GROWING.items():
        row(name, *growing_case(make()))


def growing_case(loop: GrowingLoop) -> tuple[Any, ...]:
    models = []
    works = {"script": loop.script(), "build": lambda: models.append(fem_rom.reduce(loop.problem(), tol=TOL))}
    (unit, cost), model, problem = race(works, 2).values(), models[0], loop.problem()
    inside = full_order_model(problem).box.spread(1, np.random.default_rng(77))
    points = np.vstack([list(model.report.worst.values()), inside])  # each costs a simulation
    error, report = model.check(problem, points).max(), model.report
    field = race({"field": lambda: model(points[-1], -1)}, 20)["field"]
    return report.size, report.rank, error, model.error, report.factorizations, unit, cost, cost / unit, 1e3 * field
