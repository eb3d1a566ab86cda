"""The first basis of a time loop, from the factors at σ."""

import functools

import numpy as np

from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.errors import SingularError
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.estimator import field_scales
from fem_rom.reduction.reductor import Subbox
from fem_rom.reduction.transient.estimator import TransientEstimator
from fem_rom.reduction.transient.regimes import Regimes, regimes_at
from fem_rom.reduction.transient.structure import StructuredBasis
from fem_rom.runtime.arrays import Array, batches, in_rows
from fem_rom.runtime.parallel import norms


def first_estimator(
    kind: type[TransientEstimator],
    tested: AffineEvolution,
    evolution: AffineEvolution,
    solver: Solver,
    subbox: Subbox,
    rng: np.random.Generator,
) -> TransientEstimator:
    """Start a basis in the middle, or beside it if the matrix is singular there or a field may vanish only there.

    The estimator is for the loop `tested`, and `evolution` is the same loop with any inputs held.
    """
    sampler = Sampler(subbox.box, functools.partial(_thetas, evolution))
    for attempt, sigma in enumerate(sampler.middles(rng)):
        regimes = regimes_at(evolution, sigma, tuning.DECAY * (1 + attempt / 10))
        try:
            first = [_first_vectors(evolution, solver, sampler, sigma, regimes, i, rng) for i in range(len(regimes))]
        except SingularError as error:
            failure = error
            continue
        scales, vanishing = field_scales(solver, abs(np.vstack(first)).sum(axis=0))
        if attempt or not vanishing.any():
            basis = ReducedBasis(evolution.system, solver, scales, rng)
            # The sketches need the scales, and so come on the way back.
            for regime in reversed(range(len(regimes))):
                evolution.factorize(solver, sigma, regimes.zetas[regime], regimes.typical[regime])
                basis.widen_sketch(basis.sketch_width + tuning.WIDE_SKETCH)
            structure = StructuredBasis(tested, basis)
            seed = np.vstack(first) if subbox.seed is None else subbox.seed
            for rows in batches(len(seed), tuning.WIDE_SKETCH):
                structure.add(seed[rows])
            if basis.rank == structure.boundary:  # nothing moves, and any vector will do
                structure.add(basis.random(1))
            return kind(structure, regimes, sampler, rng, vanishing, subbox.floors)
    raise failure


def _thetas(evolution: AffineEvolution, points: Array) -> Array:
    """Return the coefficients of the matrix at (P, s) points: side by side for a few steps, if they change."""
    scheme = evolution.scheme
    steps = np.linspace(0, len(scheme.times) - 1, tuning.SKETCH if scheme.changing else 1).astype(int)
    return evolution.system.weights(in_rows(scheme.clocked(points, steps)))[0].reshape(len(points), -1)


def _first_vectors(
    evolution: AffineEvolution,
    solver: Solver,
    sampler: Sampler,
    sigma: Array,
    regimes: Regimes,
    regime: int,
    rng: np.random.Generator,
) -> Array:
    """Solve with one regime's P for each load at its typical size, and for the initial state's.

    Of many loads, take the largest of each run.
    """
    system, zeta, step = evolution.system, regimes.zetas[regime], regimes.typical[regime]
    evolution.factorize(solver, sigma, zeta, step)
    weights = evolution.weights(sampler.typical(tuning.SKETCH, rng))
    g, own = weights.g[:, regimes.steps(regime)], weights.of_step(step)[0]
    if len(system.load.rows) <= len(g):
        g = np.diag(abs(g).max(axis=1).mean(axis=0))
    else:
        g = g[np.arange(len(g)), (abs(g) @ norms(system.comm, system.load.rows)).argmax(axis=1)]
    recalled = system.matrices.combined(own.recall, own.mix @ weights.initial[0] @ evolution.starts)
    vectors = solver.solve(np.vstack([g @ system.load.rows, (1 - zeta) * recalled.sum(axis=0)]))
    solver.verify()
    return vectors
