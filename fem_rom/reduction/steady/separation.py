"""Compression of a smooth steady model into a separated expansion, which is evaluated without any solve.

The reduced system fills a Chebyshev grid, and HOPGD fits a sum of products of one-dimensional factors to that grid.
"""

from collections.abc import Callable

import numpy as np

from fem_rom.basis.hopgd import decompose, grid_layout
from fem_rom.basis.pod import pod
from fem_rom.errors import SingularError
from fem_rom.model.systems.base import ReducedSystem
from fem_rom.model.systems.separated import SeparatedExpansion
from fem_rom.parameters import chebyshev
from fem_rom.reduction import tuning
from fem_rom.reduction.accuracy.assessment import Candidate
from fem_rom.reduction.steady.estimator import SteadyEstimates, SteadyEstimator
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Comm, together


def separated_candidate(
    estimator: SteadyEstimator, validation: SteadyEstimates, project: Callable[[Array], Candidate], level: float
) -> Candidate | None:
    """Return an expansion with about the relative error `level`, if a grid of affordable size gives one. Collective."""
    box, basis, sizes = estimator.sampler.box, estimator.basis, validation.sizes
    # A polynomial cannot keep a relative error where the solution passes through zero, as it may if the load varies.
    may_vanish = (sizes.min(axis=0) < sizes.max(axis=0) / 5).any() and np.ptp(validation.g, axis=0).any()
    if len(box) not in tuning.HOPGD_NODES or may_vanish:
        return None
    fit_error, series_error, filling_error = (level * tuning.HOPGD_SHARE**power for power in (1, 2, 3))
    # The grid has many more nodes than there are validation points, so a smaller system fills it.
    if len(filling := pod(estimator.snapshots(validation))(filling_error)) > tuning.HOPGD_RANK:
        return None
    system, smallest = project(filling).system, (sizes / basis.scales).min()

    def solve(t: Array) -> Array:
        return _evaluated(system, box.from_unit((t + 1) / 2), basis.comm)

    try:
        most = tuning.HOPGD_NODES[len(box)]
        if (series := chebyshev.fit(lambda t: solve(t) / smallest, [9] * len(box), series_error, most)) is None:
            return None
        grid = grid_layout([chebyshev.nodes(count + 1) for count in series.shape[:-1]])
        y = solve(grid.nodes)
    except SingularError:
        return None
    node_sizes = (np.maximum(basis.field_norms(y @ filling), estimator.floors) / basis.scales).min(axis=1)
    modes = pod(y / node_sizes[:, None])(fit_error)
    fit = decompose(grid, y @ modes.conj().T / smallest, node_sizes / smallest, fit_error, tuning.HOPGD_MODES)
    if not fit.error <= fit_error:
        return None
    axes = [box.lower[j] + box.width[j] * (axis + 1) / 2 for j, axis in enumerate(grid.axes)]
    expansion = SeparatedExpansion(box, axes, fit.factors, fit.modes * smallest, "chebyshev")
    return as_candidate(expansion, modes @ filling, basis.comm)


def as_candidate(expansion: SeparatedExpansion, directions: Array, comm: Comm) -> Candidate:
    """Put an expansion on trial. Its distance from the reduced solution is smooth, and needs no safety factor."""
    return Candidate(expansion, directions, lambda estimates: _evaluated(expansion, estimates.points, comm), safety=1)


def _evaluated(system: ReducedSystem, points: Array, comm: Comm) -> Array:
    with together(comm):  # a user's coefficient may fail on one rank only
        y = system(points)
    return y
