"""The pool of quadrature points of each nonlinear integral, with its integrand and its data as plain arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from fem_rom.algebra.nonlinear.residual import PooledIntegral
from fem_rom.fem.assembly.setting import Setting
from fem_rom.fem.compilation.lowering import in_physical_terms
from fem_rom.fem.eim.samples import PointValues, QuadratureSample, quadrature_points
from fem_rom.fem.residual.fluxes import FluxIntegral
from fem_rom.fem.script.varying import Iterate, Recalled
from fem_rom.fem.symbolic.pointwise import Datum, Pointwise
from fem_rom.model.systems.nonlinear.integrand import Integrand
from fem_rom.parameters.expressions import ZERO
from fem_rom.runtime.arrays import Array, batches, evenly_spread
from fem_rom.runtime.parallel import total

_FLUXES, _FLUXES_PER_UNKNOWN = 2**15, 2  # the values in the pools of a form: at least these, and more on a fine mesh
_FEWEST_POINTS = 4096  # in a pool, if the integral has as many
_AT_ONCE = 2**22  # values that DOLFINx evaluates in one call


def pooled(
    integrals: Sequence[FluxIntegral], iterates: Sequence[Iterate], recalled: Recalled, setting: Setting, what: str
) -> list[PooledIntegral]:
    """Give each integral that is not empty a pool. Collective."""
    samples = [quadrature_points(own.integral) for own in integrals]
    counts = total(setting.blocks.comm, np.array([sample.count for sample in samples], float))
    values = counts * [len(own.fluxes) for own in integrals]
    common_share = max(_FLUXES, _FLUXES_PER_UNKNOWN * setting.blocks.size) / max(values.sum(), 1)
    return [
        _pooled(own, _Pool.of(sample, max(common_share, _FEWEST_POINTS / count)), iterates, recalled, setting, what)
        for own, sample, count in zip(integrals, samples, counts, strict=True)
        if count
    ]


@dataclass(frozen=True, eq=False)
class _Pool:
    """A `share` of a sample's points: for each, the number of its entity on this rank, and its number within that."""

    sample: QuadratureSample
    entities: Array
    points: Array
    share: float

    @classmethod
    def of(cls, sample: QuadratureSample, share: float) -> "_Pool":
        numbers = np.arange(sample.count) if sample.wanted is None else np.flatnonzero(sample.wanted)
        entities, points = np.divmod(numbers[evenly_spread(len(numbers)) < share], len(sample.points))
        return cls(sample, entities, points, min(share, 1.0))

    def values(self, evaluate: PointValues, chosen: Array | None = None) -> Array:
        """Evaluate data at the pool's points, or at those with the rising numbers `chosen`: (M, data). Collective."""
        entities, points = (
            (self.entities, self.points) if chosen is None else (self.entities[chosen], self.points[chosen])
        )
        is_first = np.diff(entities, prepend=-1) > 0
        distinct, rows, parts = entities[is_first], np.cumsum(is_first) - 1, []
        # DOLFINx evaluates a function on another mesh collectively, so all ranks take as many batches.
        most = max(self.sample.mesh.comm.allgather(len(distinct)))
        for batch in batches(most, _AT_ONCE // (len(self.sample.points) * len(evaluate))):
            here = slice(*np.searchsorted(rows, [batch.start, batch.stop]))
            parts.append(evaluate(distinct[batch])[rows[here] - batch.start, points[here]])
        return np.concatenate(parts).real


def _pooled(
    own: FluxIntegral, pool: _Pool, iterates: Sequence[Iterate], recalled: Recalled, setting: Setting, what: str
) -> PooledIntegral:
    modes = setting.motion.modes_on(pool.sample.mesh) if setting.motion else ()
    reader = Pointwise([coefficient for coefficient, _ in modes], what)
    fluxes = [own.factor * (reader.factors(flux) or [ZERO])[0] for flux in own.fluxes]
    # Each operand is of one function: of the solution, which is numbered -1 here and comes first, or of a state.
    numbers = dict.fromkeys(iterates, -1) | {iterate: state for state, (_, iterate) in enumerate(recalled)}
    held = (ufl.algorithms.extract_type(datum.scalar, Iterate) for datum in reader.data)
    sources = {i: numbers[iterate] for i, own_iterates in enumerate(held) for iterate in own_iterates}
    operands, data = sorted(sources, key=sources.__getitem__), [i for i in range(len(reader.data)) if i not in sources]

    def evaluator(items: Sequence[Datum], stand_ins: Mapping[Any, Any]) -> PointValues:
        scalars = [ufl.replace(item.scalar, stand_ins) if stand_ins else item.scalar for item in items]
        scalars = list(map(in_physical_terms, scalars)) if setting.motion else scalars
        listed = [Datum(scalar, item.side, item.mode) for scalar, item in zip(scalars, items, strict=True)]
        return PointValues(listed, pool.sample, setting.compiler, modes, what)

    # With a moving mesh, the measure is a factor of the fluxes.
    measure = Datum(ufl.as_ufl(1) if setting.motion else _measure(own.integral), None)
    position = Datum(ufl.SpatialCoordinate(own.integral.ufl_domain())[0], None)  # which tells DOLFINx the mesh
    with setting.at_rest():
        *table, measures, _ = pool.values(evaluator([*(reader.data[i] for i in data), measure, position], {})).T
    tests = {v: iterates[own.block] for test in own.tests for v in ufl.algorithms.extract_arguments(test.scalar)}
    of_vector = evaluator([*(reader.data[i] for i in operands), *own.tests] or [position], tests)

    def tabulate(vectors: Array, chosen: Array | None) -> tuple[Array, Array]:
        result = np.empty((len(vectors), len(pool.points if chosen is None else chosen), len(of_vector)))
        with setting.at_rest():
            for values, vector in zip(result, vectors, strict=True):
                for block, iterate in (*enumerate(iterates), *recalled):
                    setting.blocks.filled(block, vector, iterate)
                values[:] = pool.values(of_vector, chosen)
        in_tests = result[..., len(operands) :] if own.tests else np.ones((*result.shape[:2], 1))
        return result[..., : len(operands)], in_tests

    weights = measures * pool.sample.weights[pool.points] / pool.share
    of_states = tuple(sources[i] for i in operands if sources[i] >= 0)
    integrand = replace(Integrand.of(fluxes, operands, data, setting.box), recalled=of_states)
    return PooledIntegral(integrand, weights, np.reshape(table, (len(data), len(weights))), tabulate, pool.share)


def _measure(integral: ufl.Integral) -> Any:
    """Return the factor that takes a weight on the reference cell or facet to one on the mesh."""
    factor = ufl.as_ufl(compute_integrand_scaling_factor(integral)[0])
    factor = ufl.replace(factor, dict.fromkeys(ufl.algorithms.extract_type(factor, ufl.classes.QuadratureWeight), 1))
    return factor.ufl_operands[0] if isinstance(factor, ufl.classes.Restricted) else factor
