"""The variables of a run, and the two stages that compute them: one for the parameters, and one for each step.

The first variables are the parameters, the inputs and the time. Every coefficient gets a variable after those. So does
each part of a program that its inputs do not change, which is then computed once and not at every point.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fem_rom.export.tables.arithmetic import complex_of
from fem_rom.export.tables.complex_parts import Parts, applied, pair
from fem_rom.export.tables.programs import compiled, register_count
from fem_rom.export.tables.structs import Struct, integers
from fem_rom.formats.portable import refusal
from fem_rom.model.systems.earlier import EarlierCoordinates
from fem_rom.model.systems.timeline import Timeline
from fem_rom.parameters.box import Box
from fem_rom.parameters.expressions import Expr, in_order, number
from fem_rom.parameters.joint import JointCoefficients, StepTable
from fem_rom.runtime.arrays import Array

_OF_PARAMETERS, _OF_STEP, _OF_INPUTS = range(3)  # how often a value changes


class EarlierTables(NamedTuple):
    """An earlier model's `system`, of `rank` real coordinates, and the `work` area that it needs.

    `places` has, for each of the model's own coordinates, those of its real part and of any imaginary part.
    """

    system: Struct
    rank: int
    work: int
    places: list[range]


@dataclass
class _Stage:
    tables: list[Struct] = field(default_factory=list)
    series: list[Struct] = field(default_factory=list)
    earlier: list[Struct] = field(default_factory=list)
    targets: dict[Expr, int] = field(default_factory=dict)


class Scope:
    """The variables of one reduced system on the parameters' `box`.

    Where the `timeline` has its signals, the inputs are looked up in a table. `tables_of` translates an earlier model.

    Attributes:
        work: The size of the work area that the stages need, once `struct` has been called.
    """

    def __init__(self, box: Box, timeline: Timeline, tables_of: Callable[[EarlierCoordinates], EarlierTables]) -> None:
        self._box, self._tables_of = timeline.frame_box(box), tables_of
        self._stages, self.work = (_Stage(), _Stage()), 0
        self._levels: dict[Expr, int] = {}
        self._parts: dict[Expr, Parts] = {}
        self._joints: dict[str, list[Expr]] = {}
        self.size = 0
        signals = timeline.signals
        looked_up = () if signals is None else timeline.inputs.names
        self._named = {
            name: self._new_variables(1, _OF_PARAMETERS if name in box.names else _OF_STEP)[0]
            for name in self._box.names
            if name not in looked_up
        }
        if signals is not None and timeline.times is not None:
            table = StepTable(self._box.names[-1], timeline.times, signals)
            self._named |= zip(looked_up, self._entries(table), strict=True)

    def parts(self, expressions: Iterable[Expr]) -> list[Parts]:
        """Return the real and imaginary parts of expressions, in variables, inputs and numbers alone."""
        roots, known = list(expressions), self._parts
        for node in in_order(roots, known):
            if node not in known:
                known[node] = applied(node, [known[arg] for arg in node.args]) if node.args else self._leaf(node)
        return [known[root] for root in roots]

    def variables(self, reals: Sequence[Expr]) -> Array:
        """Return the numbers of the variables that hold some real expressions without inputs."""
        self._note_levels(reals)
        return integers(self._held(real).data for real in reals)

    def changes(self, variables: Iterable[int]) -> bool:
        """Tell whether some variables may differ from step to step."""
        return any(self._levels[Expr("variable", data=int(i))] == _OF_STEP for i in variables)

    def program(self, reals: Sequence[Expr], inputs: Sequence[Expr]) -> Struct:
        """Compile real expressions. Their parts that hold none of the inputs become variables."""
        return compiled(self._hoisted(reals, _OF_INPUTS), inputs)

    def struct(self) -> Struct:
        """Compile the stages. No variable may be added after this."""
        of_step = self._stage_struct(_OF_STEP)  # first, since it adds to the other
        return Struct("Scope", size=self.size, of_parameters=self._stage_struct(_OF_PARAMETERS), of_step=of_step)

    def piecewise_polynomials(self, name: str, borders: Array, origins: Array, coefficients: Array) -> list[Expr]:
        """Add functions of one axis, given as (intervals, order, count) coefficients with the highest power first."""
        axis, columns = self._named[name], _in_real_columns(coefficients)
        variables = self._new_variables(columns.shape[-1], level := self._levels[axis])
        shape = dict(zip(("intervals", "order", "count"), columns.shape, strict=True))
        arrays = {"borders": borders, "origins": origins, "coefficients": columns}
        self._stages[level].tables.append(
            Struct("Table", first=self.size - len(variables), axis=axis.data, **shape, **arrays)
        )
        return _joined(variables, coefficients.shape[-1])

    def chebyshev_series(self, box: Box, coefficients: Array) -> list[Expr]:
        """Add series in the axes of a box, given as (lengths..., count) coefficients."""
        axes, columns = [self._named[name] for name in box.names], _in_real_columns(coefficients)
        variables = self._new_variables(columns.shape[-1], level := max(self._levels[axis] for axis in axes))
        series = Struct(
            "Series",
            first=self.size - len(variables),
            count=len(variables),
            dimension=len(axes),
            size=columns.size,
            axes=integers(axis.data for axis in axes),
            lengths=integers(columns.shape[:-1]),
            lower=box.lower,
            upper=box.upper,
            coefficients=columns,
        )
        self._stages[level].series.append(series)
        self.work = max(self.work, sum(columns.shape) + len(axes) * columns[0].size)
        return _joined(variables, coefficients.shape[-1])

    def _new_variables(self, count: int, level: int) -> list[Expr]:
        variables = [Expr("variable", data=i) for i in range(self.size, self.size + count)]
        self._levels |= dict.fromkeys(variables, level)
        self.size += count
        return variables

    def _leaf(self, node: Expr) -> Parts:
        match node.op:
            case "number" if not node.is_real:
                return pair(number(node.data.real), number(node.data.imag))
            case "parameter":
                return Parts(self._named[node.data])
            case "entry":
                return self.parts([self._entries(node.data[0])[node.data[1]]])[0]
            case "series":
                box = Box({name: self._box.ranges[name] for name in node.data[0]})
                return self.parts(self.chebyshev_series(box, node.data[1][..., None]))[0]
            case "callable":
                raise refusal(node, "it belongs to an earlier problem")
        return Parts(node)

    def _entries(self, joint: JointCoefficients) -> list[Expr]:
        if joint.key in self._joints:
            return self._joints[joint.key]
        if isinstance(joint, StepTable):
            entries = self.piecewise_polynomials(joint.names[0], joint.borders, np.zeros(0), joint.values[:, None])
        else:
            assert isinstance(joint, EarlierCoordinates)
            entries = self._coordinates_of(joint)
        return self._joints.setdefault(joint.key, entries)

    def _coordinates_of(self, joint: EarlierCoordinates) -> list[Expr]:
        earlier, axes = self._tables_of(joint), [self._named[name] for name in joint.names]
        level = max((self._levels[axis] for axis in axes), default=_OF_PARAMETERS)
        variables = self._new_variables(earlier.rank, level)
        fields = {"first": self.size - earlier.rank, "axes": integers(axis.data for axis in axes)}
        self._stages[level].earlier.append(Struct("Earlier", **fields, system=[earlier.system]))
        self.work = max(self.work, earlier.work)
        return [_joined([variables[i] for i in places], 1)[0] for places in earlier.places]

    def _note_levels(self, roots: Sequence[Expr]) -> None:
        levels = self._levels
        for node in in_order(roots, levels):
            if node not in levels:
                of_leaf = _OF_INPUTS if node.op == "input" else _OF_PARAMETERS
                levels[node] = max((levels[arg] for arg in node.args), default=of_leaf)

    def _held(self, real: Expr) -> Expr:
        """Return the variable that holds an expression whose level is known."""
        if real.op == "variable":
            return real
        targets = self._stages[self._levels[real]].targets
        if real not in targets:
            targets[real] = self._new_variables(1, self._levels[real])[0].data
        return Expr("variable", data=targets[real])

    def _hoisted(self, roots: Sequence[Expr], level: int) -> list[Expr]:
        """Replace the largest parts of expressions that change less often than `level` by variables."""
        self._note_levels(roots)
        rarer, done = {node for node in in_order(roots) if self._levels[node] < level}, dict[Expr, Expr]()
        for node in in_order(roots, rarer):
            if not node.args:
                done[node] = node
            else:
                done[node] = self._held(node) if node in rarer else Expr(node.op, tuple(done[a] for a in node.args))
        return [done[root] for root in roots]

    def _stage_struct(self, level: int) -> Struct:
        stage = self._stages[level]
        program = compiled(self._hoisted(list(stage.targets), level))
        self.work = max(self.work, register_count(program))
        counts = {
            "table_count": len(stage.tables),
            "series_count": len(stage.series),
            "earlier_count": len(stage.earlier),
        }
        sources: dict[str, Any] = {"tables": stage.tables, "series": stage.series, "earlier": stage.earlier}
        return Struct("Stage", **counts, **sources, program=program, targets=integers(stage.targets.values()))


def _in_real_columns(array: Array) -> Array:
    """Put any imaginary parts after the real ones, along the last axis."""
    return np.concatenate([array.real, array.imag], axis=-1) if array.imag.any() else array.real.astype(float)


def _joined(variables: list[Expr], count: int) -> list[Expr]:
    """Return `count` values, from their real parts and any imaginary ones after those."""
    return list(map(complex_of, variables[:count], variables[count:])) if len(variables) > count else variables
