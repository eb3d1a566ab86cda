"""Tests of whether the user's own time scheme is stable. The reduced scheme can be stable where the full one is not."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_rom.algebra.affine.matrices import multiply
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.reduction import tuning
from fem_rom.reduction.transient.corrections import corrections_pay
from fem_rom.reduction.transient.estimator import TransientEstimator
from fem_rom.runtime.arrays import Array, squared_norms
from fem_rom.runtime.orthogonalization import new_directions
from fem_rom.runtime.parallel import inner


def is_conditional(evolution: AffineEvolution, point: Array) -> bool:
    """Return whether the scheme may be unstable: whether it would be, if any one of its terms outweighed all others.

    That errs on the safe side. An implicit scheme counts too, if its mass and a fixed stiffness have become one term.
    """
    steps, count = evolution.weights(point[None], _telling_steps(evolution)).distinct[0], len(evolution.inner.matrices)
    betas = (steps.recall.swapaxes(1, 2) @ steps.mix)[:, :count]
    variants, terms = np.nonzero(betas.any(axis=2))
    if not (theta := steps.theta[variants, terms]).all():
        return True
    updates, gains = steps.updates[variants], betas[variants, terms] / theta[:, None]
    neutral = 1 + tuning.HALF_DIGITS**0.5  # rounding moves a fourfold eigenvalue this far
    return bool(abs(np.linalg.eigvals(updates[..., :-1] + updates[..., -1:] * gains[:, None])).max(initial=0) > neutral)


def _telling_steps(evolution: AffineEvolution) -> slice:
    """Return steps among which all variants occur."""
    return slice(None if evolution.scheme.changing else 1)


def stiffest(estimator: TransientEstimator, points: Array) -> tuple[Array, int]:
    """Return the point and the step in which a rough state changes most, where a conditional scheme fails first."""
    evolution, zeta = estimator.evolution, estimator.regimes.zetas.max()
    matrices, rough = evolution.inner.matrices, estimator.basis.random(1) * ~evolution.fixed
    images = np.vstack([multiply(matrix, rough) for matrix in matrices.petsc])
    gram, largest, steps = inner(matrices.comm, images, images), [], []
    for point in points:
        weights = evolution.weights(point[None], _telling_steps(evolution))
        pair = (theta[0, :, : len(matrices)] for theta in (weights.distinct.transformed(zeta), weights.distinct.theta))
        change, size = (abs(((theta.conj() @ gram) * theta).sum(axis=1)) for theta in pair)
        shares = (change / np.maximum(size, tuning.TINY))[weights.variants]
        largest.append(shares.max())
        steps.append(int(shares.argmax()))
    return points[row := np.argmax(largest)], steps[row]


def may_grow(estimator: TransientEstimator, point: Array, step: int = 0) -> bool:
    """Return whether some state may grow in a run of steps like this one, so that a simulation must look. Collective.

    A scheme fails first at an end of its spectrum, and Arnoldi's method finds those ends fast: about √steps of its
    steps show a mode that would grow a thousandfold in the run. The scheme is projected on the basis and on those
    vectors, which keeps it stable if it is, and is run from a random state with no load.
    """
    evolution, structure = estimator.evolution, estimator.structure
    steps, states = len(evolution.scheme.times), evolution.scheme.states
    count = int(tuning.ARNOLDI_STEPS * np.sqrt(steps))
    fits = count * states <= tuning.GROWTH * max(estimator.basis.rank, tuning.FIRST_CHECKPOINT)
    if not (fits and tuning.FINER * count <= steps and corrections_pay(estimator)):
        return True  # a simulation needs less memory, or little more time
    weights = evolution.weights(point[None], np.full(steps, step))
    with structure.on_trial():
        for block in itertools.batched(_arnoldi_solutions(estimator, point, step, count), tuning.WIDE_SKETCH):
            structure.add(np.array(block))
        system = structure.system()
        starts = estimator.rng.standard_normal((states, system.rank)) * (np.arange(system.rank) >= structure.boundary)
        unloaded = replace(system, loads=0 * system.loads, starts=starts.astype(system.terms.dtype))
        with np.errstate(all="ignore"):
            sizes = np.sqrt(squared_norms(unloaded.run(replace(weights, initial=np.eye(states)[None])).y[0]))
    # The first steps are left out, since a random state may break a constraint, and so cause a huge pressure.
    early, late = sizes[steps // 8 : steps // 2].max(), sizes[-steps // 4 :].max()
    return not (np.isfinite(late) and late <= tuning.FINER * early)


def _arnoldi_solutions(estimator: TransientEstimator, point: Array, step: int, count: int) -> Iterator[Array]:
    """Yield the solutions of `count` steps with no load, each from states that are orthogonal to all earlier ones."""
    evolution, basis = estimator.evolution, estimator.basis
    weights = evolution.weights(point[None], np.array([step]))
    scales = 1 if basis.entry_scales is None else basis.entry_scales
    states = basis.random(evolution.scheme.states) * ~evolution.fixed * scales
    earlier = np.empty((count, states.size), states.dtype)
    evolution.factorize(basis.solver, point, step=step)
    for k in range(count):
        if not len(fresh := new_directions(earlier[:k], (states / scales).reshape(1, -1), basis.comm, tuning.NEW)):
            return
        earlier[k] = fresh[0]
        x, states = evolution.step(basis.solver, weights, fresh.reshape(states.shape) * scales, 0)
        yield x


def has_blown_up(sizes: Array, alternates: bool) -> bool:
    """Tell whether a full history is unstable, from its (steps, fields) norms over those of the reduced one.

    True growth keeps its sign, and an instability often `alternates` from step to step.
    """
    largest = sizes.max(axis=1)
    return bool(largest[-1] > tuning.FAR_APART * max(not alternates, largest[: max(1, len(largest) // 2)].max()))


def has_flared(sizes: Array, flips: Array) -> bool:
    """Tell whether a history has blown up in some steps, although later and smaller ones may have damped it again.

    `flips` tells whether each step has reversed the solution.
    """
    end = 1 + int(sizes.max(axis=1).argmax())
    return bool(flips[max(0, end - tuning.REVERSALS) : end].all()) and has_blown_up(sizes[:end], alternates=True)
