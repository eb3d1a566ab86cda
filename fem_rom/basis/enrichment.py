"""Enrichment: grow the basis until the projected solution is accurate over the whole box.

Each round surveys fresh points, and adds P⁻¹ times the dominant directions of their residuals, in one block
solve. A random vector is iterated alongside, so that the basis also finds resonances that the load barely
excites. The matrix is factorized elsewhere than at σ only when progress stalls, or to check the estimate where
A(mu) differs too much from A(σ) to trust it.
"""

import logging

import numpy as np

from fem_rom.algebra.assembled import Assembled
from fem_rom.algebra.factorization import Factorization
from fem_rom.algebra.matrices import SCALAR
from fem_rom.basis.reference import Reference
from fem_rom.basis.resonances import Peaks
from fem_rom.basis.survey import Survey, search
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import inner
from fem_rom.runtime.progress import progress_bar

logger = logging.getLogger(__name__)

_TRUSTED_GAIN = 20


class Enrichment(Reference):
    """A reference solution that can be improved. It repeats exactly from run to run.

    Args:
        other: Serves for direct solves at other points. Without it the estimate is rougher: A(σ) stays the
            only factorization, and resonances are not searched for.
        seed: Vectors to start from; by default, the solutions at σ for each term of the load.
    """

    def __init__(
        self,
        system: Assembled,
        factors: Factorization,
        *,
        other: Factorization | None = None,
        seed: Array | None = None,
    ) -> None:
        super().__init__(system, factors)
        space, self.other = self.space, other
        self.rounds = self._earliest_stop = 0
        self._patience = 30  # the solves that A(σ) is given before another factorization is considered
        self._chains = np.zeros((0, system.unknowns.local_size), SCALAR)  # the random vectors being iterated
        self._magnitude: Array | None = None  # a typical |x|, until `rounding` has been measured on it
        if seed is None:
            seed = space.start(system.load.rows, 8)
            self._magnitude = abs(self._interior[1]).mean(axis=0) @ abs(seed)
            self._add_chains(1, rounds=4)
        else:
            space.start(seed[:0], 4)
        space.add(seed, drop=1e-14)
        if not space.rank:  # the load is zero, and any vector will do
            space.add(np.ones((1, system.unknowns.local_size), SCALAR))
        self._rescale()

    def first_round(self) -> None:
        """Enrich once. That also measures `rounding`, and completes the test for a singular A(σ)."""
        self._enrich(self._train(), 1e-12)
        self.factors.verify()

    def _add_chains(self, count: int, rounds: int) -> None:
        rng = np.random.default_rng([int(self.rng.integers(2**31)), self.system.comm.rank])
        self._chains = np.vstack([self._chains, rng.standard_normal((count, self._chains.shape[1]))])
        self._earliest_stop = self.rounds + rounds

    def improve(self, target: float, most: int) -> str | None:
        """Enrich until the error is at most `target` or `rounding`. If it stops short, returns the reason."""
        errors: list[float] = []
        stalls = doubts = 0
        with progress_bar(self.system.comm, "Enriching the basis", "rounds") as bar:
            while True:
                found, goal = self._train(), max(target, self.rounding)
                errors.append(float(found.error.max()))
                logger.debug("rank %d: error %.2e, goal %.2e", self.space.rank, errors[-1], goal)
                bar.set_postfix_str(f"{self.space.rank} vectors, error {errors[-1]:.1e}", refresh=False)
                bar.update()
                if errors[-1] <= goal and self.rounds >= self._earliest_stop:
                    if self.other is None:
                        return None
                    doubts += 1
                    if self._confirm(goal, doubts):
                        return None
                    found, errors = self.survey(self.worst), []
                if self.space.rank >= most:
                    return f"the basis reached {self.space.rank} vectors (max_rank is {most})"
                if doubts > 40 or self.rounds >= 400:
                    return f"enrichment did not settle in {self.rounds} rounds"
                if len(errors) > 4 and min(errors[-4:]) > max(goal, min(errors[:-4]) / 2):
                    stalls += 1
                    if self.other is None or stalls > (2 if min(errors) < 1e-8 else 12):
                        return f"enrichment stalled at {min(errors):.1e}"
                    # Rounding in unbalanced rows can explain a stall at this level.
                    if self.space.is_galerkin and max(1e-10, min(errors)) * self.space.balance < 1e-12:
                        self.space.use_least_squares()
                    else:
                        self._solve_directly(self.worst[: 1 if self.gain_limit else 2], goal)
                    errors = errors[-1:]
                elif self.other and self._is_slow(errors, goal):
                    self._solve_directly(self.worst[:1], goal)
                else:
                    self._enrich(found, goal)

    def _is_slow(self, errors: list[float], goal: float) -> bool:
        """Whether A(σ) has served so badly, for so many solves, that another factorization is cheaper."""
        if len(errors) < 4 or errors[-1] < 10 * goal or self.factors.solves < self._patience + self.factors.cost:
            return False
        self._patience = self.factors.solves if errors[-1] > errors[-4] / 100 else self._patience
        return self._patience == self.factors.solves

    def _enrich(self, found: Survey, goal: float) -> None:
        space = self.space
        self.rounds += 1
        weights = [self._dominant(found, field, goal) for field in range(space.field_count)]
        residuals = space.residuals(np.vstack(weights), found.theta, found.g, found.y)
        corners = self.box.from_unit(self.rng.integers(0, 2, (len(self._chains), len(self.box))))
        change = self.system.weights(corners)[0] - self.factors.weights
        blocks = [residuals, self.system.matrices.combined(change, self._chains)]
        if self._magnitude is not None:
            blocks.append(self.factors.rounding(self._magnitude))
        if not sum(map(len, blocks)):
            return
        solved = self.factors.solve(np.vstack(blocks))
        noise, solved = (None, solved) if self._magnitude is None else (solved[-1], solved[:-1])
        fresh = space.add(solved)
        chains = inner(space.comm, fresh, solved[len(residuals) :]).T
        lengths = np.linalg.norm(chains, axis=1)
        alive = lengths > 0
        self._chains[alive] = (chains[alive] / lengths[alive, None]) @ fresh
        self._rescale()
        if noise is not None and self._magnitude is not None:
            self._note_rounding(noise, self._magnitude)
            self._magnitude = None
        space.widen_sketch(8 if space.rank <= 48 else 16 if space.rank < 100 else 32)

    def _dominant(self, found: Survey, field: int, goal: float) -> Array:
        """Weights (d, P) that combine the points' residuals into those directions that matter most to a field."""
        sketch = found.sketch[:, self.space.sketch.vectors.fields == field]
        # Clipped, so that one point beside a pole does not hide all others.
        scale = np.minimum(found.error, 1) / np.maximum(found.eta, 1e-100) / found.sizes[:, field]
        u, singular, _ = np.linalg.svd(sketch * scale[:, None], full_matrices=False)
        strength = singular * abs(u).max(axis=0)
        keep = strength > max(goal / 4, 3e-3 * strength.max())
        return (u[:, keep].conj() / singular[keep]).T * scale

    def _confirm(self, goal: float, attempt: int) -> bool:
        """Try to refute that the goal is met. Leaves the points that do so in `worst`."""
        spectrum, rank = self.spectrum(), self.space.rank
        starts = self.box.sample(400 if self.gain_limit else 96, self.rng)
        peaks = spectrum.peaks(starts, self.rng)
        settled = self._settle(peaks, goal, attempt)
        candidates = [self.test_points(), peaks.points[~peaks.singular]]
        if self.gain_limit:
            candidates.append(spectrum.beside(peaks, self.gain_limit))
        points, errors = search(lambda p: self.survey(p).error, np.vstack(candidates), self.box, self.rng, goal)
        self.worst = points[:96]
        if not settled or errors[0] > goal or self.space.rank > rank:
            return False
        self._confirmed = rank, float(errors[0]), points[0]
        if self.gain_limit:
            return True
        suspects = np.vstack([points[:32], starts, peaks.points])
        gains = spectrum.gains(suspects)
        if gains.max() < _TRUSTED_GAIN:
            return True
        # Of the points with a gain near the largest, the one that comes first has the largest error.
        steepest = suspects[np.argmax(gains >= gains.max() / 2)]
        return self._solve_directly(np.unique([points[0], points[1], steepest], axis=0), goal)

    def _settle(self, peaks: Peaks, goal: float, attempt: int) -> bool:
        """Tell true resonances from poles that only the projection has. Returns whether none is in doubt."""
        space = self.space
        if not peaks.singular.any():
            return True
        theta, g = self.system.weights(peaks.points[peaks.singular])
        modes = peaks.vectors[peaks.singular] * space.scales[space.fields]
        sketch = space.sketched(theta, 0 * g, modes) / space.scales[space.sketch.vectors.fields]
        doubtful = np.linalg.norm(sketch, axis=1) > 1e-3
        is_new = not doubtful.all() and self.gain_limit is None
        if is_new:
            self.gain_limit = float(np.clip(goal / self.rounding, 300, 1e6))
            self._add_chains(3, rounds=6)
        if not doubtful.any() or (not space.is_galerkin and attempt > 6):
            return not is_new
        if attempt > (20 if self.gain_limit else 5) and space.is_galerkin:
            space.use_least_squares()
            return False
        # One step of inverse iteration sharpens a true mode, and breaks up a false one.
        u, singular, _ = np.linalg.svd(sketch * doubtful[:, None], full_matrices=False)
        weights = u[:, singular > 1e-2 * singular[0]].conj().T * doubtful
        space.add(self.factors.solve(space.residuals(weights, theta, 0 * g, modes)))
        return False

    def _solve_directly(self, points: Array, goal: float) -> bool:
        """Whether direct solves confirm the goal. If not, they join the basis, with their derivatives."""
        system, space = self.system, self.space
        assert self.other is not None
        found, confirmed = self.survey(points), True
        for i, point in enumerate(points):
            self.other.factorize(point)
            x = self.other.refined(found.g[i : i + 1] @ system.load.rows)
            if not self.gain_limit:
                self._note_rounding(self.other.solve(self.other.rounding(x[0]))[0], x[0])
            approximation = found.y[i] @ space.basis[: found.y.shape[1]]
            true = (system.unknowns.field_norms(x - approximation)[0] / found.sizes[i]).max()
            logger.debug("at %s: error %.2e, estimate %.2e", self.box.describe(point), true, found.error[i])
            if true > goal + 2 * self.rounding:
                confirmed = False
                self._distrust = max(self._distrust, min(self._distrust * true / max(found.error[i], goal), 100))
                terms = len(system.matrices)
                blocks = [np.repeat(x, terms, axis=0)]
                for _ in range(max(1, 12 // terms)):
                    blocks.append(self.other.solve(system.matrices.combined(np.eye(terms), blocks[-1])))
                space.add(np.vstack(blocks)[terms - 1 :], drop=1e-13)
        self.rounds += not confirmed
        return confirmed
