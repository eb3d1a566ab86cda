"""The paper's successive estimation: a cross model, an estimate, a box half as wide around it, and so on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_rom.algebra.affine.system import AffineSystem
from fem_rom.analysis.estimation import Estimate, estimate
from fem_rom.api.full_order import ProblemBase, labels_of, reducible
from fem_rom.api.model import Model, data_of, with_labels
from fem_rom.basis.hopgd import Decomposition, NodeLayout, anchored
from fem_rom.errors import ConvergenceError
from fem_rom.parameters.box import Box
from fem_rom.parameters.checks import checked_count, checked_tolerance
from fem_rom.reduction.paper.sampled import reduce_sampled
from fem_rom.reduction.paper.sampling import Cross
from fem_rom.reduction.refinement import MAX_RANK, with_fine_enough_interpolation
from fem_rom.reduction.report import Stopwatch
from fem_rom.runtime.arrays import Array

_MOST_RUNS = 40


class _AnchoredCross(Cross):
    """A cross whose model, unlike HOPGD's, becomes exact as the box shrinks."""

    def decompose(self, layout: NodeLayout, snapshots: Array, sizes: Array, tol: float) -> Decomposition:
        return anchored(layout, snapshots)


@dataclass(frozen=True, eq=False)
class Run:
    """One model of the scheme: its box, its (N, s) nodes, and the estimate that it gave."""

    parameters: dict[str, tuple[float, float]]
    nodes: Any
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class SuccessiveEstimate(Estimate):
    """The last estimate, with the `history` of all runs."""

    history: tuple[Run, ...]


def estimate_successively(
    problem: ProblemBase,
    observed: Any,
    *,
    nodes: int = 7,
    tol: float = 1e-6,
    runs: int | None = None,
    points: Any = None,
    noise: Any = None,
    field: str | None = None,
    discrepancy: float = 0.0,
) -> SuccessiveEstimate:
    """Estimate on ever smaller `Cross(nodes)` models, each at the cost of one factorization. Collective.

    An estimate on an inner edge of its box shows that the box has lost the truth. The next box then moves
    there without shrinking, and grows if that happens again.

    Args:
        tol: The scheme stops at the latest when a model's error on its box is about this.
        runs: The number of models; the paper has 3. By default, as many as it takes the estimate to settle.
        observed, points, noise, field, discrepancy: As for `estimate`.
    """
    full_order, tol = reducible(problem), checked_tolerance(tol)
    count = None if runs is None else checked_count("runs", runs)
    data = {"observed": observed, "points": points, "noise": noise, "field": field, "discrepancy": discrepancy}

    def estimator(model: Model) -> Estimate:
        return estimate(with_labels(model, labels_of(problem)), **data)

    scheme = functools.partial(_scheme, estimator=estimator, nodes=nodes, tol=tol, runs=count)
    return with_fine_enough_interpolation(full_order.affine_system, tol, lambda system, _: scheme(system))


def _scheme(
    system: AffineSystem, estimator: Callable[[Model], Estimate], nodes: int, tol: float, runs: int | None
) -> SuccessiveEstimate:
    whole = box = system.box
    history: list[Run] = []
    escapes = 0
    for _ in range(runs or _MOST_RUNS):
        model = reduce_sampled(system.restricted(box), _AnchoredCross(nodes), tol, MAX_RANK, Stopwatch())
        latest = estimator(model)
        history.append(Run(model.parameters, data_of(model).nodes, latest))
        result = SuccessiveEstimate(**vars(latest), history=tuple(history))
        on_edge = abs(box.to_scale(latest.mu) - 0.5) > 0.5 - 1e-6
        escaped = (on_edge & (abs(whole.to_scale(latest.mu) - 0.5) < 0.5 - 1e-6)).any()
        escapes = escapes + 1 if escaped else 0
        if runs is None and not escaped and _settled(history, model.error, tol, whole):
            return result
        width = np.minimum(box.width * (0.5, 1, 2)[min(escapes, 2)], whole.width)
        lower = np.clip(latest.mu - width / 2, whole.lower, whole.upper - width)
        lower, upper = np.maximum(lower, whole.lower), np.minimum(lower + width, whole.upper)
        box = Box(dict(zip(whole.names, zip(lower, upper, strict=True), strict=True)))
    if runs is None:
        raise ConvergenceError(f"The estimate did not settle in {_MOST_RUNS} runs. The last one:\n{result}", result)
    return result


def _settled(history: list[Run], error: float | None, tol: float, whole: Box) -> bool:
    """Return whether a smaller box would gain nothing."""
    last = history[-1].estimate
    if "model_error" not in last.warnings or (error or 0) <= 2 * tol:
        return True
    recent = np.array([run.estimate.mu for run in history[-3:]])
    return len(recent) == 3 and bool((np.ptp(recent, axis=0) < 1e-6 * whole.width).all())
