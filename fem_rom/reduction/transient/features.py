"""The parameter values at which a coefficient of a time loop has a narrow feature, in any of its steps."""

import numpy as np

from fem_rom.algebra.affine.earlier import with_models_frozen
from fem_rom.algebra.evolution import AffineEvolution
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import Expr, holders
from fem_rom.parameters.features import narrow_features
from fem_rom.parameters.roots import points_on_roots
from fem_rom.reduction import tuning
from fem_rom.runtime.arrays import Array, in_rows
from fem_rom.runtime.parallel import on_first_rank


def features_of(evolution: AffineEvolution, rng: np.random.Generator) -> Array:
    """Return (F, s) points on the features of the matrix, the loads, the updates and the initial state. Collective."""
    scheme, eim, comm = evolution.scheme, evolution.eim, evolution.system.comm
    box, interpolated = scheme.theta.box, eim.coefficients if eim else frozenset()
    every = Coefficients(dict.fromkeys(e for own in scheme.coefficients.values() for e in own.expressions), box)
    in_time = Coefficients([e for own in (scheme.g, *scheme.changing) for e in own.expressions], box)
    groups = every.expressions, *_factors(in_time, interpolated)
    at_end, timeless, mixed = (with_models_frozen(Coefficients(parts, box)) for parts in groups)
    steps = np.unique(np.linspace(0, len(scheme.times) - 1, 2 * tuning.FEW_POINTS).round().astype(int))
    weights = np.random.default_rng(0).uniform(1, 2, len(steps))

    def scanned(points: Array) -> Array:
        """Return all coefficients at the last step, their timeless factors, and the others summed over steps."""
        last = scheme.clocked(points, slice(-1, None))[:, 0]
        columns = [at_end.unchecked(last), timeless.unchecked(last)]
        if len(mixed):
            values = mixed.unchecked(in_rows(scheme.clocked(points, steps)))
            columns.append(weights @ values.reshape(len(points), len(steps), -1))
        return np.nan_to_num(np.hstack(columns), posinf=0, neginf=0)

    on_chords = on_first_rank(comm, lambda: narrow_features(scanned, scheme.box, [every], may_thin=bool(eim)))
    on_roots = on_first_rank(comm, lambda: points_on_roots(every, interpolated, scheme.times))
    most = 2 * tuning.TRANSIENT_POINTS  # each costs a history in every search
    in_forms = [eim.features[: 2 * most]] if eim else []
    return np.vstack([rng.permutation(on_chords)[:most], *map(scheme.timeline.points_of, [on_roots, *in_forms])])


def _factors(coefficients: Coefficients, interpolated: frozenset[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Sort the factors and summands of what changes in time: those in parameters alone, and those in both.

    A feature in the first kind shows whenever it is switched on, and so one scan finds it for all steps.
    """
    nodes, time = coefficients.nodes, Expr("parameter", data=coefficients.box.names[-1])
    of_time = {time, *(node for node in nodes if node.op == "entry" and node.data[0].names == (time.data,))}
    holds_time = holders(nodes, lambda node: node.op == "callable" or node in of_time)
    holds_parameter = holders(nodes, lambda node: not node.args and node.op != "number" and node not in of_time)
    reached, timeless, mixed = holds_time.intersection(coefficients.expressions), [], []
    for node in reversed(nodes):
        if node not in reached or node not in holds_parameter or node in interpolated:
            continue
        if node not in holds_time:
            timeless.append(node)
        elif node.op in ("add", "multiply", "where", "conj", "real", "imag"):
            reached.update(node.args)
        else:
            mixed.append(node)
    return timeless, mixed
