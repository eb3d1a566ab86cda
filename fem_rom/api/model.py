"""The public class of reduced models, x(mu) = y(mu) @ basis, and the function that loads one."""

import copy
import dataclasses
import itertools
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from fem_rom.api.checking import aligned, full_order_frames, require_alike, true_errors
from fem_rom.api.full_order import ProblemBase, full_order_model
from fem_rom.errors import FemRomError
from fem_rom.formats import storage, xdmf
from fem_rom.formats.portable import pickled
from fem_rom.model.data import ModelData
from fem_rom.model.matching import matched
from fem_rom.model.outputs import Output
from fem_rom.model.report import Report
from fem_rom.model.sensors import Sensors
from fem_rom.model.values import WholeField, largest
from fem_rom.parameters.box import Point, Points, agreed_points
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array, in_rows
from fem_rom.runtime.files import PathLike

type Steps = int | slice | Sequence[int] | Array | None


class Model:
    """A reduced model, as `reduce`, `hopgd` and `load` return it.

    A point `mu` is a sequence in the order of `parameters`, or a mapping from name to value. Under MPI a
    solution is this rank's entries. Solutions, outputs and their gradients need no messages; all else is collective.

    A transient model's results are histories. They have an axis for the steps, after any for points or parameters.
    `steps` chooses among them as an index does.

    Example:
        >>> import numpy as np, fem_rom
        >>> k = np.linspace(1, 2, 9)
        >>> model = fem_rom.hopgd(k, np.outer(k**2, [1, 2]), names=["k"])
        >>> model({"k": 1.5}).round(6).tolist()
        [2.25, 4.5]
        >>> model([[1.0], [1.2], [2.0]]).shape
        (3, 2)
        >>> model.gradient([1.5]).round(6).tolist()
        [[3.0, 6.0]]
    """

    def __init__(self, data: ModelData) -> None:
        self._data = data

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's (lower, upper), in order."""
        return dict(self._data.box.ranges)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names that `output` accepts."""
        return tuple(self._data.outputs)

    @property
    def times(self) -> Array | None:
        """The time of each step; None for a steady model."""
        return copy.copy(self._data.times)

    @property
    def error(self) -> float | None:
        """The estimated largest relative error over the box; None for a model made from data alone."""
        return self._data.report.error

    @property
    def report(self) -> Report:
        """The report of how the model was built."""
        return self._data.report

    def __repr__(self) -> str:
        error = "unknown" if self.error is None else f"{self.error:.1e}"
        sizes = f"n={self.report.size}, r={self.report.rank}"
        steps = "" if self.times is None else f", {len(self.times)} steps"
        return f"<Model of ({', '.join(self.parameters)}): {sizes}{steps}, error {error}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickled(self._data),)

    def __copy__(self) -> Self:
        """Return a shallow copy, which unlike a pickle keeps the communicator."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __call__(self, mu: Points, steps: Steps = None) -> Array:
        """Return the solution: shape (n,) for one point, (P, n) for (P, s) points."""
        data = self._data
        if isinstance(mu, np.ndarray) and mu.ndim == 2:
            self._require_room(len(mu) * data.steps(steps).size)  # before the points are checked, which copies them
        points, chosen = data.box.points(mu), data.coordinates.timeline.chosen(steps)
        if points.ndim == 1 and not chosen.ndim:  # one solution, which takes microseconds
            y = data.coordinates.at(points)
            return data.solution(y if data.times is None else y[chosen], points)
        shape = *points.shape[:-1], *chosen.shape
        self._require_room(math.prod(shape))
        return data.coordinates.expand(np.atleast_2d(points), data.basis, chosen).reshape(*shape, data.basis.shape[1])

    def _require_room(self, count: int) -> None:
        """Raise unless `count` solutions fit in memory."""
        basis, pieces = self._data.basis, "in pieces" if self.times is None else "at fewer steps"
        what = f"A {'batch' if self.times is None else 'history'} of {count:,} solutions"
        remedy = f"Evaluate it {pieces}, or use model.output or model.write_xdmf, which hold one at a time."
        memory.require(count * (basis.shape[1] + 2 * len(basis)) * basis.itemsize, what, remedy)  # with coordinates

    def gradient(self, mu: Point, steps: Steps = None) -> Array:
        """Return the derivatives of the solution by each parameter, with shape (s, n)."""
        data = self._data
        point, chosen = data.box.point(mu), data.steps(steps)
        self._require_room(len(point) * chosen.size)
        slopes = data.solution(in_rows(data.slopes(point, chosen)), point)
        return slopes.reshape(len(point), *chosen.shape, data.basis.shape[1])

    def _output(self, name: str) -> Output:
        if name not in self._data.outputs:
            raise FemRomError(f"Unknown output {name!r}. The model has: {', '.join(self.outputs) or 'none'}.")
        return self._data.outputs[name]

    def output(self, name: str, mu: Points, steps: Steps = None) -> Any:
        """Return an output: a number, or shape (P,). Its cost does not depend on n."""
        data = self._data
        points, output = data.box.points(mu), self._output(name)
        if points.ndim == 1 and steps is None and data.times is None:  # one number, which takes microseconds
            return output.at(data.coordinates.at(points), points)
        return self._at_each(points, steps, output)

    def _at_each(self, points: Array, steps: Steps, work: Callable[[Array, Array], Array]) -> Any:
        """Apply `work` to the coordinates and points of batches of frames, and shape the result as the query was."""
        data, rows = self._data, np.atleast_2d(points)
        chosen, size = data.steps(steps), data.coordinates.timeline.batch
        parts = [work(*data.frames(rows[:size], chosen))]
        if len(rows) > size:
            what = f"The results at {len(rows):,} points"
            memory.require(2 * parts[0].nbytes * len(rows) / size, what, "Evaluate them in pieces.")
            parts += [work(*data.frames(rows[i : i + size], chosen)) for i in range(size, len(rows), size)]
        result = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return result.reshape((*points.shape[:-1], *chosen.shape, *result.shape[1:]))[()]

    def output_gradient(self, name: str, mu: Point, steps: Steps = None) -> Array:
        """Return the derivatives of an output by each parameter, with shape (s,)."""
        data = self._data
        output, point, chosen = self._output(name), data.box.point(mu), data.steps(steps)
        y, at = data.frames(point[None], chosen)
        return output.slopes(y, data.slopes(point, chosen), at).reshape(len(point), *chosen.shape)

    def output_error(self, name: str) -> float:
        """Return the estimated largest absolute error of an output over the box."""
        if (error := self._output(name).error) is None:
            raise FemRomError(f"The error of output {name!r} is not known: its file holds none. Build the model again.")
        return error

    def probe(self, points: Any, mu: Points, field: str | None = None, steps: Steps = None) -> Array:
        """Return a field or a derived field at m coordinates, with shape (m,) or (m, components).

        P points give a leading axis. By default all fields of the solution are read, in order. A tensor's components
        come row by row.
        """
        data = self._data
        mus, sensors = agreed_points(data.comm, data.box, mu), Sensors(data, points, field)
        readings = self._at_each(mus, steps, sensors)
        return readings[..., 0] if readings.shape[-1] == 1 else readings

    def maximum(self, field: str, mu: Points, steps: Steps = None) -> Any:
        """Return the largest value of a field or a derived field at the nodes: a number, or shape (P,).

        If the field has components or is complex, this is its largest magnitude.
        """
        data = self._data
        mus = agreed_points(data.comm, data.box, mu)
        if not isinstance(field, str):
            raise FemRomError(f"maximum takes a field's name and then the point, not {field!r:.60} first.")
        measure = WholeField(data, field)

        def maxima(ys: Array, points: Array) -> Array:
            return np.array([measure(largest, at, data.solution(y, at)) for y, at in zip(ys, points, strict=True)])

        return self._at_each(mus, steps, maxima)

    def check(self, problem: ProblemBase, mus: Points) -> Array:
        """Return the true relative error at each point, (P,), from one full-order solve each.

        The error is that of the worst field or derived field. The problem may number its unknowns differently.
        """
        data = aligned(self._data, problem)
        return true_errors(data, problem, np.atleast_2d(agreed_points(data.comm, data.box, mus)))

    def write_xdmf(
        self, path: PathLike, mus: Points, *, compare: ProblemBase | None = None, steps: Steps = None
    ) -> None:
        """Write one ParaView step per point, to `path` and an .h5 file beside it.

        A transient model writes the steps of one point, at their times; or one step of several points. With a problem
        as `compare`, each step also holds its direct solution and the difference.
        """
        data = self._data if compare is None else aligned(self._data, compare)
        points, chosen = np.atleast_2d(agreed_points(data.comm, data.box, mus)), np.unique(data.steps(steps))
        if len(points) > 1 and len(chosen) > 1:
            raise FemRomError(
                "A file has one time axis: give one point, for its history; or one step, as steps=-1, for a sweep."
            )

        def frames(point: Array) -> Iterator[xdmf.Step]:
            full = itertools.repeat(None) if compare is None else full_order_frames(compare, point, chosen)
            for y, at, x in zip(*data.frames(point[None], chosen), full, strict=compare is not None):
                time = float(at[-1]) if data.times is not None and len(points) == 1 else None
                yield xdmf.Step(data.solution(y, at), dict(zip(data.frame_box.names, at, strict=True)), at, x, time)

        series = itertools.chain.from_iterable(map(frames, points))
        xdmf.write(path, data.nodal_mesh(), series, len(points) * len(chosen), data.comm)

    def write_modes(self, path: PathLike) -> None:
        """Write one ParaView step per HOPGD mode; per basis vector, if the model keeps the projected system."""
        data = self._data
        modes = data.coordinates.mode_coordinates()
        steps = (xdmf.Step(mode @ data.basis, {"mode": k + 1.0}) for k, mode in enumerate(modes))
        xdmf.write(path, dataclasses.replace(data, derived={}).nodal_mesh(), steps, len(modes), data.comm)

    def save(self, path: PathLike) -> None:
        """Write the model to one HDF5 file. If this fails, an earlier file at `path` stays whole."""
        storage.write(path, self._data)


def data_of(model: Model) -> ModelData:
    """Return the data that a `Model` wraps."""
    return model._data  # noqa: SLF001  an attribute would be public


def checked_model(model: Model, user: str) -> ModelData:
    """Return the data of a `Model` that was passed to the public function named `user`, or raise if it is none."""
    if not isinstance(model, Model):
        raise FemRomError(f"{user} takes a model, as reduce or load give it, not a {type(model).__name__}.")
    return data_of(model)


def _unpickled(data: bytes) -> Model:
    return Model(pickle.loads(data))


def load(path: PathLike, problem: ProblemBase | None = None) -> Model:
    """Read a model that `Model.save` wrote.

    Without `problem`, solutions are whole vectors in the numbering of the build. With it, the call is
    collective, and they follow that problem's numbering and partition. Each rank then reads only a share of the basis.

    Example:
        >>> import fem_rom
        >>> fem_rom.hopgd([0, 1], [[1.0, 0.0], [3.0, 2.0]]).save("model.h5")
        >>> fem_rom.load("model.h5")([0.5]).round(6).tolist()
        [2.0, 1.0]
    """
    from fem_rom.formats import reading, shared_reading  # h5py is slow to import

    if problem is None:
        return Model(reading.read(path))
    unknowns = full_order_model(problem).unknowns

    def check(data: ModelData) -> None:
        require_alike(data, problem)
        if (data.unknowns.mesh is None) != (unknowns.mesh is None):
            raise FemRomError("Only one of the model and the problem has a mesh, so their unknowns cannot be matched.")
        if lacking := [name for name in data.derived if name not in unknowns.derived]:
            raise FemRomError(f"The problem lacks the model's derived field {lacking[0]!r}. Add it, or load alone.")

    data = shared_reading.read_shared(path, unknowns.comm, unknowns.local_size, check)
    return Model(matched(data, unknowns, in_place=True))
