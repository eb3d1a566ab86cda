"""Time loops, and their unit of cost: a full simulation."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from cases import zero_on_boundary
from dolfinx import default_scalar_type, fem, mesh
from petsc4py import PETSc
from timing import AMF
from ufl import conditional, dx, grad, inner, lt

from fem_rom import Parameter, TransientProblem
from fem_rom.algebra.affine.matrices import petsc_matrix
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.api.full_order import TransientFullOrderModel, full_order_model

TOL = 1e-5


def _square(n: int, degree: int = 1) -> tuple[Any, ...]:
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", degree))
    time = fem.Constant(V.mesh, default_scalar_type(0))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh), time


def heat(steps: int = 200, n: int = 335, is_sudden: bool = False) -> TransientProblem:
    """Backward Euler to t = 1, on four blocks of different conductivity, under the source sin t.

    With `is_sudden` it is 1 + sin 10t, whose start leaves thin layers at the walls.
    """
    V, u, v, x, t = _square(n)
    uh, old, dt, k = fem.Function(V), fem.Function(V), 1 / steps, [Parameter(V.mesh, f"k{i}", 0.1, 1) for i in range(4)]
    lower, upper = (conditional(lt(x[0], 0.5), k[i], k[i + 1]) for i in (0, 2))
    a = (inner(u, v) + dt * conditional(lt(x[1], 0.5), lower, upper) * inner(grad(u), grad(v))) * dx
    L, outputs = inner(old + dt * (1 + ufl.sin(10 * t) if is_sudden else ufl.sin(t)), v) * dx, {"mean": uh * dx}
    bcs = [zero_on_boundary(V)]
    return TransientProblem(a, L, u=uh, updates={old: uh}, dt=dt, steps=steps, time=t, bcs=bcs, outputs=outputs)


def waves(steps: int = 200, n: int = 335) -> TransientProblem:
    """Newmark's average acceleration to t = 1, on two halves of different stiffness, after a pulse."""
    V, u, v, x, t = _square(n)
    (uh, old, speed, rate), dt = (fem.Function(V) for _ in range(4)), 1 / steps
    stiffness = conditional(lt(x[0], 0.5), *(Parameter(V.mesh, f"c{i}", 0.8, 1.25) for i in range(2)))
    pulse = ufl.exp(-60 * (t - 0.3) ** 2 - 40 * ((x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2))

    def acceleration(w: Any) -> Any:
        return (w - old - dt * speed) * (4 / dt**2) - rate

    a, L = ufl.system((inner(acceleration(u) - pulse, v) + stiffness * inner(grad(u), grad(v))) * dx)
    updates = {old: uh, speed: speed + dt / 2 * (rate + acceleration(uh)), rate: acceleration(uh)}
    bcs, outputs = [zero_on_boundary(V)], {"mean": uh * dx}
    return TransientProblem(a, L, u=uh, updates=updates, dt=dt, steps=steps, time=t, bcs=bcs, outputs=outputs)


def drift(n: int = 130) -> TransientProblem:
    """Backward Euler for a puff in a uniform wind, whose speed and direction vary, at Péclet numbers up to 375."""
    V, u, v, _, _ = _square(n)
    ranges = {"speed": (0.5, 1.5), "angle": (0, 0.8), "diffusivity": (4e-3, 2e-2)}
    speed, angle, diffusivity = (Parameter(V.mesh, name, *ends) for name, ends in ranges.items())
    uh, old, dt = fem.Function(V), fem.Function(V), 0.005
    old.interpolate(lambda x: np.exp(-100 * ((x[:2] - 0.25) ** 2).sum(axis=0)))
    carried = speed * (ufl.cos(angle) * u.dx(0) + ufl.sin(angle) * u.dx(1))
    a = (inner(u / dt + carried, v) + diffusivity * inner(grad(u), grad(v))) * dx
    inflow = fem.locate_dofs_geometrical(V, lambda x: x[:2].min(axis=0) < 1e-9)
    bcs = [fem.dirichletbc(default_scalar_type(0), inflow, V)]
    return TransientProblem(a, inner(old / dt, v) * dx, u=uh, updates={old: uh}, dt=dt, steps=150, bcs=bcs)


def vortex(n: int = 18) -> TransientProblem:
    """BDF2 for a decaying puff in a closed vortex, on quadratic elements that barely resolve it."""
    V, u, v, x, _ = _square(n, degree=2)
    ranges = {"speed": (0.5, 1.5), "diffusivity": (3e-3, 3e-2), "decay": (0, 1)}
    speed, diffusivity, decay = (Parameter(V.mesh, name, *ends) for name, ends in ranges.items())
    (uh, old, older), dt = (fem.Function(V) for _ in range(3)), 0.02
    old.interpolate(lambda x: np.exp(-80 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2)))
    older.x.array[:] = old.x.array
    (sin_x, sin_y), (cos_x, cos_y) = ([f(np.pi * coordinate) for coordinate in x] for f in (ufl.sin, ufl.cos))
    carried = speed * (sin_x * cos_y * u.dx(0) - cos_x * sin_y * u.dx(1))
    a = (inner((1.5 / dt + decay) * u + carried, v) + diffusivity * inner(grad(u), grad(v))) * dx(degree=4)
    L = inner((2 * old - older / 2) / dt, v) * dx(degree=4)
    return TransientProblem(a, L, u=uh, updates={old: uh, older: old}, dt=dt, steps=150)


TRANSPORT = {"drift": (drift, 1e-4), "coarse vortex": (vortex, 1e-6)}
LOOPS: dict[str, Callable[..., TransientProblem]] = {
    "heat": heat,
    "waves": waves,
    "sudden": functools.partial(heat, is_sudden=True),
}


def evolution(problem: TransientProblem) -> AffineEvolution:
    source = full_order_model(problem)
    assert isinstance(source, TransientFullOrderModel)
    return source.evolution(TOL)


class Simulator:
    """Plain PETSc on assembled terms: one factorization with the analysis reused, and a solve for each step."""

    def __init__(self, problem: TransientProblem) -> None:
        self.loop = evolution(problem)
        self.matrix = petsc_matrix(self.loop.inner.matrices.pattern.copy(), MPI.COMM_WORLD)
        self.pc = PETSc.PC().create(MPI.COMM_WORLD)
        self.pc.setOperators(self.matrix)
        self.pc.setType("cholesky" if all(self.loop.inner.matrices.symmetric) else "lu")
        self.pc.setFactorSolverType("mumps")
        self.pc.setFactorSetUpSolverType()
        self.pc.getFactorMatrix().setMumpsIcntl(7, AMF)

    def __call__(self, point: Any) -> Any:
        """The last step."""
        matrices, weights = self.loop.inner.matrices, self.loop.weights(np.array([point]))
        step = weights.of_step(0)[0]
        self.matrix.zeroEntries()
        for weight, term in zip(step.theta[: len(matrices)], matrices.petsc, strict=True):
            self.matrix.axpy(weight, term, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self.pc.setUp()
        (recall,), (mix,) = step.recall, step.mix
        mass, (x, b) = petsc_matrix(self.loop.system.matrices.summed(recall), MPI.COMM_WORLD), self.matrix.createVecs()
        states = weights.initial[0] @ self.loop.starts
        for g in weights.g[0]:
            x.array[:], b.array[:] = mix @ states, g @ self.loop.system.load.rows
            mass.multAdd(x, b, b)
            self.pc.apply(b, x)
            states = step.updates @ np.vstack([states, x.array])
        return x.array
