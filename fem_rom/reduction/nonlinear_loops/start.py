"""The start of a nonlinear loop's build: the sampler, the first simulation, and a model with its scales."""

from dataclasses import replace

import numpy as np

from fem_rom.algebra.evolution import Twins
from fem_rom.algebra.nonlinear.jacobians import Jacobian, Jacobians
from fem_rom.algebra.nonlinear.loop import NonlinearEvolution
from fem_rom.algebra.nonlinear.solving import NewtonSolver
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.errors import SingularError
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import field_scales
from fem_rom.reduction.driven.trials import HeldSteps
from fem_rom.reduction.nonlinear_loops.estimator import NonlinearLoopEstimator
from fem_rom.reduction.nonlinear_loops.projection import LoopProjection
from fem_rom.reduction.nonlinear_loops.simulations import FullOrderSimulator, Simulation
from fem_rom.reduction.nonlinear_loops.trials import TrialRun, TrialRuns
from fem_rom.reduction.transient.features import features_of
from fem_rom.runtime.arrays import Array, in_rows
from fem_rom.runtime.parallel import norms


def _with_fluxes(coefficients: Coefficients, evolution: NonlinearEvolution) -> Coefficients:
    in_fluxes = (expression for own in evolution.integrals for expression in own.integrand.coefficients.expressions)
    return Coefficients([*coefficients.expressions, *in_fluxes], coefficients.box)


def sampler_for(evolution: NonlinearEvolution, trials: TrialRuns) -> Sampler:
    """Return a sampler that follows the coefficients of the affine matrix and of the fluxes, in a few steps."""
    coefficients = _with_fluxes(evolution.affine.scheme.theta, evolution)
    steps = np.linspace(0, trials.length - 1, tuning.FEW_SOLVES).astype(int)

    def values(points: Array) -> Array:
        table = coefficients.unchecked(in_rows(trials.held(points, steps)))
        return np.nan_to_num(table, posinf=0, neginf=0).reshape(len(points), -1)

    return Sampler(trials.box, values)


def features(evolution: NonlinearEvolution, trials: TrialRuns, rng: np.random.Generator) -> Array:
    """Return points of the search on the narrow features of all coefficients, with any inputs held. Collective."""
    affine, scheme = evolution.affine, evolution.affine.scheme
    scheme = replace(scheme, g=_with_fluxes(scheme.g, evolution))
    scheme = replace(scheme, timeline=HeldSteps(scheme)) if scheme.timeline.inputs.names else scheme
    return trials.points_with(features_of(replace(affine, scheme=scheme), rng))


def first_simulation(
    simulator: FullOrderSimulator, trials: TrialRuns, sampler: Sampler, rng: np.random.Generator, accuracy: float
) -> tuple[Array, Simulation]:
    """Simulate near the middle of the box; or, if the solution stays zero there, at a corner where it does not.

    The very middle is avoided, as a load or a coupling with a symmetric range vanishes there. Collective.
    """
    for point in [sampler.off_centre(tuning.OFF_CENTRE), *trials.box.corners(tuning.FEW_SOLVES, rng)]:
        if (simulation := simulator(TrialRun(trials.signals_at(point)[0]), accuracy)).sizes.any():
            break
    return point, simulation


def first_estimator(
    evolution: NonlinearEvolution,
    jacobians: Jacobians,
    trials: TrialRuns,
    sampler: Sampler,
    rng: np.random.Generator,
    simulation: Simulation,
) -> NonlinearLoopEstimator:
    """Return the estimator of a model that has only the Dirichlet values and the initial state. Collective."""
    system, residual, step = evolution.affine.system, evolution.loop.residual, simulation.middle
    residual.recall(step.states)
    if (jacobian := jacobians.at(step.frame, step.x)) is None:
        raise SingularError(f"The Jacobian of the step at {residual.box.describe(step.frame)} is singular.")
    jacobians.kept.remove(jacobian)  # so that it is never displaced: it preconditions the sketch
    has_fields = system.unknowns.field_count > 1
    scales, vanishing = field_scales(jacobian.solver, simulation.magnitude) if has_fields else (np.ones(1), np.zeros(1))
    twins = tuple(own for own in evolution.affine.twins if _are_coupled_by_derivatives(own, jacobian))
    evolution = replace(evolution, affine=replace(evolution.affine, twins=twins))
    basis = ReducedBasis(system, jacobian.solver, scales, rng)
    basis.widen_sketch(tuning.SKETCH)
    estimator = NonlinearLoopEstimator(
        LoopProjection(evolution, basis, step, jacobian), trials, sampler, rng, vanishing
    )
    noise, sizes = (
        NewtonSolver(residual, jacobians).rounding(jacobian, simulation.magnitude),
        np.maximum(simulation.sizes, vanishing),
    )
    estimator.rounding = trials.length**0.5 * float(np.max(noise[sizes > 0] / sizes[sizes > 0], initial=tuning.EPSILON))
    return estimator


def _are_coupled_by_derivatives(twins: Twins, jacobian: Jacobian) -> bool:
    """Tell whether either field's equation differentiates the other, so that its Jacobian nearly cancels on a constant.

    A displacement and its rate then need one basis, to be stable. Two species that merely react do not. Collective.
    """
    matrices, ones = jacobian.solver.matrices, np.zeros((2, len(jacobian.x)))
    ones[0, twins.source] = ones[1, twins.target] = 1
    sums = abs(matrices.apply(0, ones)) * ones[::-1]
    magnitudes = np.array([matrices.absolute_products(own)[0] for own in ones]) * ones[::-1]
    return bool((norms(matrices.comm, sums) < norms(matrices.comm, magnitudes) / tuning.SAFETY).any())
