"""What the error estimators of all kinds of problem have in common."""

import abc
import collections
from typing import ClassVar

import numpy as np

from fem_rom.algebra.solvers.operator import MEASURED
from fem_rom.algebra.solvers.solver import Solver
from fem_rom.basis.reduced_basis import ReducedBasis
from fem_rom.basis.training import Estimates
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.parameters.sampler import Sampler
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array, in_rows


class ErrorEstimator[E: Estimates](abc.ABC):
    """An a posteriori error estimator for the reduced solution on a growing basis. Its methods are collective.

    Errors are relative, and measured in each field on its own.

    Args:
        vanishing: For each field that is zero but for rounding, the size of the terms that cancel in it; otherwise 0.
        highest_floors: The floors of a larger box, which this one's may not exceed.

    Attributes:
        points_per_parameter, batch: The size of a first search, and the number of worst points that are followed.
            They are smaller where an estimate is dear.
        scouts: The number of fresh points that a greedy step tries, in line with the worst ones.
        frames_stand_alone: Whether each kept solution of a point is held to its own size, as a mode is. A history's
            steps are held to the size of the largest.
        floors: For each field, the norm below which its error is no longer relative to its own size.
        rounding: A bound on the relative error that rounding the matrices causes.
    """

    points_per_parameter: ClassVar[int]
    batch: ClassVar[int]
    scouts: ClassVar[int] = 0
    frames_stand_alone: ClassVar[bool] = False

    def __init__(
        self,
        basis: ReducedBasis,
        sampler: Sampler,
        rng: np.random.Generator,
        vanishing: Array,
        highest_floors: Array | None = None,
    ) -> None:
        self.basis, self.sampler, self.rng = basis, sampler, rng
        self.vanishing = vanishing
        self.floors, self.rounding = np.maximum(vanishing, tuning.TINY), tuning.EPSILON
        self._highest_floors = np.inf if highest_floors is None else highest_floors
        self._shortfalls = collections.deque([1.0], tuning.FEW_SOLVES)

    @abc.abstractmethod
    def estimate(self, points: Array) -> E:
        """Solve the reduced system at (P, s) points, and estimate its errors there, times `correction`."""

    @abc.abstractmethod
    def typical_sizes(self) -> Array:
        """Return the `field_sizes` of the reduced solutions at a few points of the interior."""

    @property
    def correction(self) -> float:
        """The factor on all estimates, from the true errors over the estimates in the latest full-order solves.

        It is their geometric mean, whose scatter is left to the safety factor. It is below 1 only if all of them are.
        """
        typical, most = float(np.exp(np.log(self._shortfalls).mean())), max(self._shortfalls)
        return max(typical, min(most, 1.0))

    def calibrate(self, estimated: float, true_error: float) -> None:
        """Correct later estimates by the true error at a point, where the corrected estimate was `estimated`."""
        beyond_rounding = min(true_error, 1) - tuning.SAFETY * self.rounding
        shortfall = beyond_rounding * self.correction / max(estimated, tuning.TINY)
        self._shortfalls.append(float(np.clip(shortfall, tuning.LEAST_CORRECTION, tuning.UNLIKE)))

    @property
    def training_size(self) -> int | None:
        """The number of fresh points in a training set, or None for as many as in a search."""
        return None

    @property
    def largest_search(self) -> int:
        """The most points to which a search grows, after earlier ones have missed an error."""
        return tuning.LATER_SEARCH

    @property
    def watched(self) -> int:
        """The number of the worst training points that a greedy step estimates anew."""
        return self.batch

    def rounding_limit(self) -> tuple[float, str]:
        """Return the most that rounding changes a solution that is held to tol, and any words that say where."""
        return self.rounding, ""

    def suspects(self) -> Array:
        """Return the (F, s) points that every search must include, as the error may have a narrow peak there."""
        return np.zeros((0, len(self.sampler.box)))

    def held_to_tolerance(self, estimates: E) -> E:
        """Return the estimates at those points where the tolerance is to hold."""
        return estimates

    def arguments(self, estimates: E) -> Array:
        """Return the arguments of the coefficients for each kept solution, (P, k, s). A history's end in the time."""
        return estimates.points[:, None]

    def solved_by(self, system: ReducedSystem, estimates: E) -> Array:
        """Return the coordinates that a reduced system gives for each kept solution, in the shape of `estimates.y`."""
        return system(estimates.points)

    def other_error_directions(self, estimates: E) -> list[Array]:
        """Return further vectors like `error_direction`, for an output that happens to be blind to that one."""
        return []

    def field_sizes(self, y: Array) -> Array:
        """Return each field's norm, (P, fields), for (P, r) coordinates; or its largest in (P, k, r) histories."""
        norms = self.basis.field_norms(in_rows(y))
        return norms if y.ndim == 2 else norms.reshape(*y.shape[:2], len(self.basis.scales)).max(axis=1)

    def relative(self, y: Array, sizes: Array) -> Array:
        """Return the (P,) sizes of vectors with coordinates `y`, in the field where each is largest against `sizes`."""
        return (np.minimum(self.field_sizes(y), sizes / tuning.TINY) / sizes).max(axis=1)

    def snapshots(self, estimates: E) -> Array:
        """Return the solutions' coordinates, scaled so that a change of length ε changes no field by more than ε."""
        return self.over_sizes(estimates.y, estimates.sizes)

    def over_sizes(self, y: Array, sizes: Array) -> Array:
        """Scale the coordinates of P solutions as `snapshots` does, given their (P, fields) sizes."""
        return y / (sizes / self.basis.scales).min(axis=1, keepdims=True)

    def update_floors(self) -> None:
        """Take the floors from the basis as it is now."""
        floors = np.minimum(floors_of(self.typical_sizes()), self._highest_floors)
        self.floors = np.maximum(np.maximum(floors, self.vanishing), tuning.TINY)


def field_scales(solver: Solver, magnitude: Array) -> tuple[Array, Array]:
    """Return each field's size over that of the largest, and the estimator's `vanishing`. Collective.

    `magnitude` is the typical size of each entry of a solution.
    """
    vectors = np.vstack([solver.solve(solver.rounding(magnitude), MEASURED), magnitude])
    noises, sizes = solver.system.unknowns.field_norms(vectors)
    vanishing = (sizes < tuning.VANISHING * noises) * noises / tuning.EPSILON
    scales = np.maximum(sizes, vanishing)
    return np.where(scales > 0, scales / (scales.max() or 1), 1), vanishing


def floors_of(sizes: Array) -> Array:
    """Return, for each column of sizes at some points, the size below which errors are no longer relative to it."""
    typical = [np.quantile(column[column > 0], tuning.FLOOR_QUANTILE) if column.any() else 0 for column in sizes.T]
    return tuning.FLOOR * np.array(typical)
