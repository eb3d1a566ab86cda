"""pyMOR's greedy reduced basis on the same matrices, tuned, and stopped as soon as it is accurate enough."""

import contextlib
import itertools
import time
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from pymor.algorithms.greedy import rb_greedy
from pymor.bindings.fenicsx import FenicsxLinearSolver, FenicsxMatrixOperator, FenicsxVectorSpace
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator, VectorFunctional, VectorOperator
from pymor.parameters.functionals import GenericParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor
from solids import cg_with_gamg
from timing import AMF, METIS

from fem_rom import Problem
from fem_rom.algebra.affine.matrices import petsc_matrix
from fem_rom.api.full_order import assembled
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.sampler import Sampler

set_log_levels({"pymor": "ERROR"})


class Mumps(FenicsxLinearSolver):
    """PETSc's "lu" or "cholesky", with the ordering that makes a first factorization fastest."""

    def __init__(self, ordering: int, kind: str = "cholesky") -> None:
        self.ordering, self.kind = ordering, kind
        super().__init__(MPI.COMM_WORLD)

    def _prepare(self, operator: Any, U: Any, mu: Any, adjoint: bool) -> Any:
        solver = super()._prepare(operator, U, mu, adjoint)
        pc = solver.getPC()
        if pc.getType() != self.kind or pc.getFactorSolverType() != "mumps":
            pc.setType(self.kind)
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(7, self.ordering)
        return solver

    def _real_solve_one_vector(self, operator: Any, v: Any, mu: Any, initial_guess: Any, prepare_data: Any) -> Any:
        """A time stepper offers a guess, which a direct solver refuses."""
        return super()._real_solve_one_vector(operator, v, mu, None, prepare_data)


class Multigrid(FenicsxLinearSolver):
    """CG with GAMG, which is set up once for each matrix."""

    def __init__(self) -> None:
        super().__init__(MPI.COMM_WORLD, keep_solver=False)
        self._held: list[Any] = []

    def _prepare(self, operator: Any, U: Any, mu: Any, adjoint: bool) -> Any:
        operator = operator.assemble(mu)
        if not self._held or self._held[0] is not operator:
            self._held[:] = operator, cg_with_gamg(operator.matrix, operator.source.V)
        return self._held[1]


class DoneError(Exception):
    pass


def coefficient(expression: Any, box: Box) -> Any:
    if expression.op == "number":
        return expression.data
    if expression.op == "parameter":
        return ProjectionParameterFunctional("mu", len(box), box.index(expression.data))
    f = Coefficients([expression], box)
    return GenericParameterFunctional(lambda mu: f(mu["mu"][None])[0, 0], {"mu": len(box)})


def greedy(*arguments: Any, **options: Any) -> tuple[float, float, Any]:
    """The results of `greedy_with_reductor`, without the reductor."""
    return greedy_with_reductor(*arguments, **options)[:3]


def greedy_with_reductor(
    problem: Problem,
    points: Any,
    exact: Any,
    tol: float,
    outputs: bool = False,
    most_seconds: float | None = None,
    iterative: bool = False,
) -> tuple[float, float, Any, Any]:
    """The time to a model whose error at `points` is at most `tol`; that error; the model; and its reductor.

    The clock stops while the error is measured, so pyMOR gets the best stopping rule that there could be.
    `most_seconds` is for hard boxes. There it also gets fem_rom's kind of training points, and the energy norm at σ.
    With `iterative`, it solves by CG with GAMG.
    """
    system, V = assembled(problem), problem.V
    box, is_symmetric = system.box, all(system.matrices.symmetric)
    ruler = Sampler(box, system.theta)
    ordering = METIS if V.mesh.topology.dim == 3 else AMF
    if most_seconds and is_symmetric:
        product = petsc_matrix(system.matrices.summed(system.theta(ruler.middle[None])[0]), system.comm)
    else:
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        product = petsc.assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), bcs=problem.bcs)
        product.assemble()
    space = FenicsxVectorSpace(V)

    load = space.from_numpy(system.load.rows.T.copy())
    full = StationaryModel(
        LincombOperator(
            [FenicsxMatrixOperator(matrix, V, V) for matrix in system.matrices.petsc],
            [coefficient(expression, box) for expression in system.theta.expressions],
            solver=Multigrid() if iterative else Mumps(ordering, "cholesky" if is_symmetric else "lu"),
        ),
        LincombOperator(
            [VectorOperator(load[j]) for j in range(len(load))],
            [coefficient(expression, box) for expression in system.load.coefficients.expressions],
        ),
        output_functional=VectorFunctional(load) if outputs else None,
    )
    if most_seconds:
        sample = ruler.sample(400, np.random.default_rng(0))
    else:
        grid = itertools.product(np.linspace(0, 1, {1: 100, 2: 10}.get(len(box), 4)), repeat=len(box))
        sample = box.from_unit(np.array(list(grid)))
    training = [full.parameters.parse(point) for point in sample]
    found: dict[str, Any] = {"paused": 0.0}

    class Watched(CoerciveRBReductor):
        def reduce(self, dims: Any = None) -> Any:
            found["model"] = model = super().reduce(dims)
            pause = time.perf_counter()
            found["time"] = pause - start - found["paused"]
            x = np.array([self.reconstruct(model.solve(mu)).to_numpy()[:, 0] for mu in points])
            found["error"] = (np.linalg.norm(x - exact, axis=1) / np.linalg.norm(exact, axis=1)).max()
            if found["error"] <= tol or found["time"] > (most_seconds or np.inf):
                raise DoneError
            found["paused"] += time.perf_counter() - pause
            return model

    start = time.perf_counter()
    with contextlib.suppress(DoneError):
        reductor = Watched(
            full, product=FenicsxMatrixOperator(product, V, V, solver=Multigrid() if iterative else Mumps(ordering))
        )
        rb_greedy(full, reductor, training, max_extensions=1000)
    return found["time"], found["error"], found["model"], reductor
