"""pyMOR's POD-greedy on the matrices of a backward Euler loop, stopped as soon as it is accurate enough."""

import contextlib
import itertools
import time
from typing import Any

import numpy as np
from greedy import DoneError, Mumps, coefficient
from pymor.algorithms.greedy import rb_greedy
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.bindings.fenicsx import FenicsxMatrixOperator, FenicsxVectorSpace
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator, VectorOperator
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.reductors.parabolic import ParabolicRBReductor
from stepped import evolution
from timing import AMF

from fem_rom import TransientProblem
from fem_rom.algebra.affine.matrices import petsc_matrix
from fem_rom.parameters.coefficients import Coefficients

MODES = 3  # from each simulation. More add vectors of little use, and fewer need more simulations.
EVERY = 10  # of the steps, at which its error is measured


def pod_greedy(
    problem: TransientProblem, points: Any, exact: Any, tol: float, most_seconds: float
) -> tuple[float, float, int]:
    """The time to a model within `tol` of the (P, steps / EVERY, n) `exact`; its error; and its rank."""
    loop, V = evolution(problem), problem.V
    scheme, matrices, space = loop.scheme, loop.inner.matrices, FenicsxVectorSpace(V)
    box, dt, centre = scheme.box, scheme.times[0], loop.step_weights(scheme.box.centre[None])

    def operator(weights: Any, **solver: Any) -> Any:
        return FenicsxMatrixOperator(petsc_matrix(matrices.summed(weights), matrices.comm), V, V, **solver)

    def in_time(expression: Any) -> Any:
        f = Coefficients([expression], scheme.g.box)
        return GenericParameterFunctional(lambda mu: f(np.append(box.centre, mu["t"])[None])[0, 0] / dt, {"t": 1})

    # The step's matrix is mass + dt × stiffness, and its parameters are all in the second.
    is_fixed = np.array([expression.op == "number" for expression in scheme.theta.expressions])
    varying, each = np.flatnonzero(~is_fixed), np.eye(len(matrices))
    mass, load = (
        operator(centre.theta[0] * is_fixed, solver=Mumps(AMF)),
        space.from_numpy(loop.system.load.rows.T.copy()),
    )
    full = InstationaryModel(
        T=scheme.times[-1],
        initial_data=space.zeros(),
        operator=LincombOperator(
            [operator(each[q] / dt) for q in varying], [coefficient(scheme.theta.expressions[q], box) for q in varying]
        ),
        rhs=LincombOperator([VectorOperator(load[j]) for j in range(len(load))], [*map(in_time, scheme.g.expressions)]),
        mass=mass,
        products={"l2": mass},
        time_stepper=ImplicitEulerTimeStepper(len(scheme.times), solver=Mumps(AMF)),
    )
    product = operator(centre.theta[0] * ~is_fixed / dt + centre.theta[0] * is_fixed, solver=Mumps(AMF))
    training = [
        full.parameters.parse(mu)
        for mu in box.from_unit(np.array(list(itertools.product([0, 0.3, 1], repeat=len(box)))))
    ]
    found: dict[str, Any] = {"paused": 0.0}

    class Watched(ParabolicRBReductor):
        def reduce(self, dims: Any = None) -> Any:
            model, pause = super().reduce(dims), time.perf_counter()
            found["time"], found["rank"], errors = pause - start - found["paused"], model.order, []
            for mu, x in zip(points, exact, strict=True):
                reduced = self.reconstruct(model.solve(mu)[1::EVERY]).to_numpy().T
                errors.append(np.linalg.norm(reduced - x, axis=1).max() / np.linalg.norm(x, axis=1).max())
            found["error"] = max(errors)
            if found["error"] <= tol or found["time"] > most_seconds:
                raise DoneError
            found["paused"] += time.perf_counter() - pause
            return model

    start = time.perf_counter()
    with contextlib.suppress(DoneError):
        extension = {"method": "pod", "pod_modes": MODES}
        rb_greedy(full, Watched(full, product=product), training, max_extensions=1000, extension_params=extension)
    return found["time"], found["error"], found["rank"]
