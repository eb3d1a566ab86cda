"""The working model of a nonlinear loop: the structured basis of a linear loop, and a cubature on it.

The basis gains the POD modes of what each simulation has outside it, which are more than the simulations need
together. So the model uses only some *directions* of the basis: the POD modes of all simulations so far.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fem_rom.algebra.nonlinear.jacobians import Jacobian
from fem_rom.algebra.nonlinear.loop import FullOrderStep, NonlinearEvolution
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.model.systems.nonlinear.loop import NonlinearLoopSystem, SolvedStep
from fem_rom.model.systems.projected import combine
from fem_rom.reduction import tuning
from fem_rom.reduction.nonlinear.growing_cubature import GrowingCubature
from fem_rom.reduction.nonlinear_loops.trials import TrialRun
from fem_rom.reduction.transient.structure import StructuredBasis
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import inner


@dataclass(frozen=True, eq=False)
class Indicators:
    """Signs of the errors of k steps, which need no work of the full size.

    Attributes:
        sketches: (k, width), those of the preconditioned residuals. Their norms estimate the residuals' own.
        noises: (k, few, r), changes of the reduced residuals that are like the cubature's errors.
    """

    sketches: Array
    noises: Array


class LoopProjection:
    """A nonlinear loop, projected on a growing basis. Its methods are collective.

    Args:
        basis: An empty one for the affine part of the loop, with its sketch drawn.
        reference, jacobian: A typical full-order step, and its Jacobian, which preconditions the sketch.

    Attributes:
        directions: (r', r). The coordinates of `system` and of its steps are on these, and all others on the basis.
        floor: The norm of coordinates below which Newton's steps are no longer relative to it.
        accuracy: The relative error to which the steps of `system` are solved.
        version: A count of the changes to the basis and the cubature.
    """

    def __init__(
        self, evolution: NonlinearEvolution, basis: ReducedBasis, reference: FullOrderStep, jacobian: Jacobian
    ) -> None:
        self._evolution, self._residual, self._reference = evolution, evolution.loop.residual, reference
        self.basis, self.structure = basis, StructuredBasis(evolution.affine, basis)
        most_fluxes = max((len(own.integrand.fluxes) for own in evolution.integrals), default=1)
        oversampling = tuning.LOOP_OVERSAMPLING * most_fluxes**0.25
        self._cubature = GrowingCubature(self._residual, evolution.integrals, basis, jacobian, oversampling)
        self.floor, self.accuracy, self.version = tuning.TINY, tuning.NO_DIGIT, 0
        self.directions, self._snapshots = np.eye(basis.rank), dict[bytes, Array]()
        self._is_weak = np.zeros(basis.rank, bool)  # flags the weakest directions of each field

    @property
    def flux_count(self) -> int:
        return self._cubature.flux_count

    def add(self, vectors: Array) -> None:
        """Extend the basis by (k, n) vectors of length 1, unless it nearly holds them."""
        if len(vectors):
            self.structure.add(vectors, tuning.NEW_MODE)

    def hold(self, point: Array, snapshots: Array) -> None:
        """Keep a point's (k, r) snapshots, in units of their allowed errors. Choose directions that hold all so far."""
        self._snapshots[point.tobytes()], rank = snapshots, self.basis.rank
        every = np.vstack([np.pad(own, ((0, 0), (0, rank - own.shape[1]))) for own in self._snapshots.values()])
        directions = self.structure.pod(self.structure.with_twins(every))(1.0).real
        self.directions = directions if len(directions) > self.structure.boundary else np.eye(rank)
        # A supremizer has no part in any snapshot, and is nothing like an error.
        strengths = abs(every @ self.directions.T).max(axis=0)
        is_used = strengths > tuning.NO_DIGIT * min(strengths.max(), 1) if strengths.any() else strengths == 0
        self._is_weak = np.zeros(len(strengths), bool)
        self._is_weak[is_used] = self.structure.latest(self.directions[is_used], 1 - tuning.LEADING)
        self._cubature.follow_basis(self.directions)
        self.renew()

    def renew(self) -> None:
        """Have the system take the basis, the cubature, the floor and the accuracy as they are now."""
        self.version += 1
        for name in ("system", "rough_residuals", "_untied"):
            vars(self).pop(name, None)

    @functools.cached_property
    def system(self) -> NonlinearLoopSystem:
        """The reduced system on the directions."""
        affine = self.structure.system().on(self.directions)
        typical = self.directions @ self.basis.coordinates(self._reference.x[None])[0].real
        arrays = (np.ascontiguousarray(own.real) for own in (affine.terms, affine.loads, affine.starts))
        return NonlinearLoopSystem(
            affine.scheme,
            *arrays,
            cubatures=self._cubature.cubatures,
            typical=typical,
            floor=self.floor,
            accuracy=self.accuracy,
        )

    @functools.cached_property
    def rough_residuals(self) -> Array:
        """The (width, r) reduced residuals that stand in for the entries of a sketch.

        The true residual is that of a vector outside the basis. These are the residuals, under the sketch's own
        Jacobian, of the vectors that are most like it: random mixtures of the weakest modes of each field.
        """
        reference, is_weak = self._reference, self._is_weak
        mixtures = np.random.default_rng(0).standard_normal((self.basis.sketch_width, len(is_weak))) * is_weak
        run = TrialRun(reference.frame[None], self.basis.coordinates(reference.states).real)
        (step,) = self.replayed(run, self.system.typical[None] @ self.directions)
        with np.errstate(all="ignore"):
            jacobian = np.nan_to_num(step.equations.jacobian(step.root.x), posinf=0, neginf=0)
        return mixtures / max(is_weak.sum(), 1) ** 0.5 @ jacobian.T

    @functools.cached_property
    def _untied(self) -> Array:
        """The orthonormal coordinates in which vectors break the ties, as only an initial state may."""
        if not (ties := self._residual.ties):
            return np.zeros((0, len(self.directions)))
        gaps = np.array([x - ties.filled(x) for x in self.basis.vectors(self.directions)]).real
        values, vectors = np.linalg.eigh(inner(self.basis.comm, gaps, gaps))
        return vectors.T[values > tuning.ROUNDED]

    def solved(self, run: TrialRun) -> Iterator[SolvedStep]:
        """Yield the model's steps in a run."""
        return self.system.run(run.frames, None if run.states is None else run.states @ self.directions.T)

    def replayed(self, run: TrialRun, y: Array) -> Iterator[SolvedStep]:
        """Yield the steps of a run as if their solutions were the (K, r) coordinates y.

        Those are first given exact Dirichlet values and ties. The affine part takes these for granted, and a lesson
        from any other state would be false.
        """
        system, boundary, y = self.system, self.structure.boundary, y @ self.directions.T
        y -= y @ self._untied.T @ self._untied
        theta, g = (own.real for own in self.basis.system.weights(run.frames))
        blocks = combine(theta, system.terms[:, :boundary, :boundary])
        y[:, :boundary] = np.linalg.solve(blocks, (g @ system.loads[:, :boundary])[..., None])[..., 0]
        return system.run(run.frames, None if run.states is None else run.states @ self.directions.T, given=y)

    def indicators(self, steps: Sequence[SolvedStep]) -> Indicators:
        """Return the signs of the errors of some steps. This needs no message."""
        y = self._on_basis(steps)
        with np.errstate(all="ignore"):
            by_step = [[own.fluxes(step.root.x) for own in step.equations.cubatures] for step in steps]
            of_fluxes, noises = self._cubature.indicators(list(map(np.array, zip(*by_step, strict=True))), len(steps))
        theta, g, recall, recalled = self._affine_parts(np.array([step.frame for step in steps]), y[:, 1:])
        of_affine = self.basis.sketched(theta, g, y[:, 0])
        for weights, vectors in zip(recall, recalled, strict=True):
            of_affine -= self.basis.sketched(weights, 0 * g, vectors)
        return Indicators(of_fluxes - of_affine.real, noises)

    def _on_basis(self, steps: Sequence[SolvedStep]) -> Array:
        """Return the (k, 1 + m, r) coordinates of each step's solution, and of the states before it."""
        return np.array([np.vstack([step.root.x, step.states]) for step in steps]) @ self.directions

    def _affine_parts(self, frames: Array, states: Array) -> tuple[Array, Array, Array, Array]:
        """Return θ and g for k steps; and for each of l summands, its (k, q) weights and the (k, r) states in it."""
        weights = self._evolution.affine.scheme.at_frames(frames[None]).converted(np.real)
        own = weights.distinct[0, weights.variants]
        return own.theta, weights.g[0], own.recall.swapaxes(0, 1), (own.mix @ states).swapaxes(0, 1)

    def teach(self, steps: Sequence[SolvedStep], effects: Sequence[Array], least: float) -> bool:
        """Have the cubature learn from some steps, until its errors there are foreseen to be below `least`.

        `effects` has a matrix for each step, which takes a change of the reduced residual to one whose norm is that of
        the relative error. Returns whether anything was learnt.
        """
        frames, y = np.array([step.frame for step in steps]), self._on_basis(steps)
        exact = self._integrals(frames, y)
        tested = self.basis.tested(np.nan_to_num(exact, posinf=0, neginf=0)).real @ self.directions.T
        with np.errstate(all="ignore"):
            own = [sum(cubature(step.root.x) for cubature in step.equations.cubatures) for step in steps]
            errors = [np.linalg.norm(effect @ (a - b)) for effect, a, b in zip(effects, tested, own, strict=True)]
        if has_learnt := self._cubature.learn(frames, y, exact, np.fmin(errors, 1), least):
            self.renew()
        return has_learnt

    def _integrals(self, frames: Array, y: Array) -> Array:
        """Return the (k, n) nonlinear integrals of some steps: the user's residuals, less their affine parts."""
        basis, residual, ties = self.basis, self._residual, self._residual.ties
        theta, g, recall, recalled = self._affine_parts(frames, y[:, 1:])
        exact = basis.residuals(theta, g, basis.vectors(y[:, 0])).real
        for weights, states in zip(recall, recalled, strict=True):
            exact += basis.system.matrices.combined(weights, basis.vectors(states)).real
        for row, frame, vectors in zip(exact, frames, map(basis.vectors, y), strict=True):
            residual.recall(vectors[1:].real)
            assembled = residual(frame, vectors[0].real)
            row += ties.tested(assembled).real if ties else assembled
        return exact * ~residual.fixed
