"""The start of a nonlinear build: the first solution, the sizes of the fields, and the kind of projection."""

import numpy as np

from fem_rom.algebra.nonlinear.residual import NonlinearDecomposition
from fem_rom.algebra.nonlinear.solving import NewtonSolver
from fem_rom.basis.reduced_basis import ReducedBasis, suits_galerkin
from fem_rom.model.systems.nonlinear.newton import Root
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import field_scales
from fem_rom.reduction.nonlinear.estimator import NonlinearEstimator
from fem_rom.reduction.nonlinear.projection import NonlinearProjection
from fem_rom.runtime.arrays import Array


def sampler_for(problem: NonlinearDecomposition) -> Sampler:
    """Return a sampler of the box that follows the coefficients of the affine matrix, and those in the fluxes."""

    def coefficients(points: Array) -> Array:
        in_fluxes = (own.integrand.coefficients.unchecked(points) for own in problem.integrals)
        return np.nan_to_num(np.hstack([problem.system.weights(points)[0], *in_fluxes]), posinf=0, neginf=0)

    return Sampler(problem.system.box, coefficients)


def first_solution(solver: NewtonSolver, sampler: Sampler, rng: np.random.Generator, tol: float) -> tuple[Array, Root]:
    """Solve near the middle of the box; or, if the solution is zero there, at a corner where it is not. Collective.

    The very middle is avoided, as a load or a coupling with a symmetric range vanishes there.
    """
    box, unknowns = sampler.box, solver.residual.unknowns
    for point in [sampler.off_centre(tuning.OFF_CENTRE), *box.corners(4, rng)]:
        if unknowns.field_norms((root := solver.solution(point, tol)).x[None]).any():
            break
    return point, root


def first_estimator(
    problem: NonlinearDecomposition,
    solver: NewtonSolver,
    sampler: Sampler,
    rng: np.random.Generator,
    point: Array,
    x: Array,
) -> NonlinearEstimator:
    """Return the estimator of a model that has only the Dirichlet values, given the solution x at a point. Collective.

    One field with a definite diagonal gets Galerkin's projection. Several fields get a least-squares one, which is
    stable for a saddle point, and does not depend on how their equations are scaled.
    """
    system, unknowns = problem.system, problem.system.unknowns
    if (jacobian := solver.jacobians.at(point, x)) is None:
        raise solver.failure(point)
    if not (is_galerkin := unknowns.field_count == 1 and suits_galerkin(jacobian.solver)):
        solver.jacobians.kept.remove(jacobian)  # so that it is never displaced: it preconditions the projection
    scales, vanishing = field_scales(jacobian.solver, abs(x)) if unknowns.field_count > 1 else (np.ones(1), np.zeros(1))
    basis = ReducedBasis(system, jacobian.solver, scales, rng, 0 if is_galerkin else tuning.SKETCH)
    basis.widen_sketch(tuning.SKETCH)
    model = NonlinearProjection(problem, basis, jacobian)
    estimator = NonlinearEstimator(model, solver, jacobian, sampler, rng, vanishing)
    sizes, noise = np.maximum(unknowns.field_norms(x[None])[0], vanishing), solver.rounding(jacobian, x)
    estimator.rounding = float(np.max(noise[sizes > 0] / sizes[sizes > 0], initial=tuning.EPSILON))
    if not unknowns.field_norms(x[None] * ~problem.residual.fixed).any():  # a model needs a vector, and any will do
        load, ties = basis.random(1)[0].real * ~problem.residual.fixed, problem.residual.ties
        model.add(jacobian(ties.tested(load).real if ties else load), tuning.ROUNDED)
    return estimator
