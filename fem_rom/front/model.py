"""The reduced model: x(mu) = y(mu) @ basis."""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.formats import reading, storage, xdmf
from fem_rom.formats.pickling import pickled
from fem_rom.front.full_order import FullOrder, source_of
from fem_rom.model.data import ModelData
from fem_rom.model.matching import matched
from fem_rom.model.outputs import Output
from fem_rom.model.report import Report
from fem_rom.model.sensors import Sensors
from fem_rom.model.separated import Separated
from fem_rom.model.values import WholeField, largest, root_mean_square
from fem_rom.parameters.box import Point, Points, agreed_points
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike
from fem_rom.runtime.parallel import together


class Model:
    """A reduced model, as `reduce`, `hopgd` and `load` return it.

    A point `mu` is a sequence in the order of `parameters`, or a mapping from name to value. Under MPI a
    solution is this rank's entries. Solutions, outputs and their gradients need no messages; all else is collective.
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
    def error(self) -> float | None:
        """The estimated largest relative error over the box; None for a model made from data alone."""
        return self._data.report.error

    @property
    def report(self) -> Report:
        """How the model was built."""
        return self._data.report

    def __repr__(self) -> str:
        error = "unknown" if self.error is None else f"{self.error:.1e}"
        return f"<Model of ({', '.join(self.parameters)}): n={self.report.size}, r={self.report.rank}, error {error}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickled(self._data),)

    def __copy__(self) -> Self:
        """Unlike pickling, this keeps the communicator."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __call__(self, mu: Points) -> Array:
        """The solution: shape (n,) for one point, (P, n) for (P, s) points."""
        data = self._data
        if isinstance(mu, np.ndarray) and mu.ndim == 2:
            self._require_room(len(mu))  # before the points are checked, which copies them
        points = data.box.points(mu)
        if points.ndim == 1:
            return data.coordinates.times(points[None], data.basis)[0]
        self._require_room(len(points))
        return data.coordinates.times(points, data.basis)

    def _require_room(self, count: int) -> None:
        remedy = "Evaluate it in pieces, or use model.output or model.write_xdmf, which hold one at a time."
        basis = self._data.basis
        memory.require(count * basis.shape[1] * basis.itemsize, f"A batch of {count:,} solutions", remedy)

    def gradient(self, mu: Point) -> Array:
        """The derivatives of the solution by each parameter, with shape (s, n)."""
        return self._data.coordinates.jacobian(self._data.box.point(mu)) @ self._data.basis

    def _output(self, name: str) -> Output:
        if name not in self.outputs:
            raise FemRomError(f"Unknown output {name!r}. The model has: {', '.join(self.outputs) or 'none'}.")
        return self._data.outputs[name]

    def output(self, name: str, mu: Points) -> Any:
        """An output: a number, or shape (P,). Its cost does not depend on n."""
        output, points = self._output(name), self._data.box.points(mu)
        return self._at_each(points, lambda batch: output(self._data.coordinates(batch), batch))

    def _at_each(self, points: Array, work: Callable[[Array], Array], step: int = 4096) -> Any:
        """For one point or several, what `work` gives for batches of them."""
        if points.ndim == 1:
            return work(points[None])[0]
        return np.concatenate([work(points[i : i + step]) for i in range(0, max(1, len(points)), step)])

    def output_gradient(self, name: str, mu: Point) -> Array:
        """The derivatives of an output by each parameter, with shape (s,)."""
        output, point, y = self._output(name), self._data.box.point(mu), self._data.coordinates
        return output.slopes(y(point[None])[0], y.jacobian(point), point)

    def output_error(self, name: str) -> float:
        """The estimated largest absolute error of an output over the box."""
        if (error := self._output(name).error) is None:
            raise FemRomError(f"The error of output {name!r} is not known: its file holds none. Build the model again.")
        return error

    def probe(self, points: Any, mu: Points, field: str | None = None) -> Array:
        """A field or a derived field at m coordinates: (m,), or (m, components). P points give a leading axis.

        By default it reads all fields of the solution, in order. A tensor's components come row by row.
        """
        data = self._data
        mus, sensors = agreed_points(data.comm, data.box, mu), Sensors(data, points, field)
        readings = self._at_each(mus, lambda batch: sensors(data.coordinates(batch), batch))
        return readings[..., 0] if readings.shape[-1] == 1 else readings

    def maximum(self, field: str, mu: Points) -> Any:
        """The largest value of a field or a derived field at the nodes: a number, or shape (P,).

        If it has components or is complex, that is its largest magnitude.
        """
        data = self._data
        mus = agreed_points(data.comm, data.box, mu)
        if not isinstance(field, str):
            raise FemRomError(f"maximum takes a field's name and then the point, not {field!r:.60} first.")
        over = WholeField(data, field)
        return self._at_each(mus, lambda batch: np.array([over(largest, point, self(point)) for point in batch]))

    def check(self, problem: FullOrder, mus: Points) -> Array:
        """The true relative error at each point, (P,), from one direct solve each.

        It is that of the worst field or derived field. The problem may number its unknowns differently.
        """
        data = _aligned(self._data, problem)
        model, errors = Model(data), []
        derived = [(WholeField(data, name), floor) for name, floor in data.derived.items()]
        for point in np.atleast_2d(agreed_points(data.comm, data.box, mus)):
            x, reduced = problem.solve(point), model(point)
            wrong, sizes = data.unknowns.field_norms(np.array([reduced - x, x]))
            own = list(wrong / np.maximum(sizes, np.maximum(data.floors, 1e-300)))
            own += [over(functools.partial(_relative, floor), point, reduced, x) for over, floor in derived]
            errors.append(max(own))
        return np.array(errors)

    def write_xdmf(self, path: PathLike, mus: Points, *, compare: FullOrder | None = None) -> None:
        """Write one ParaView step per point, to `path` and an .h5 file beside it.

        With a problem as `compare`, each step also holds its direct solution and the difference.
        """
        data = self._data if compare is None else _aligned(self._data, compare)
        model, points = Model(data), np.atleast_2d(agreed_points(data.comm, data.box, mus))

        def step(point: Array) -> xdmf.Step:
            labels = dict(zip(self.parameters, point, strict=True))
            return xdmf.Step(model(point), labels, point, None if compare is None else compare.solve(point))

        xdmf.write(path, data.display(), map(step, points), len(points), data.comm)

    def write_modes(self, path: PathLike) -> None:
        """Write one ParaView step per HOPGD mode; per basis vector, if the model keeps the projected system."""
        data = self._data
        modes = data.coordinates.modes if isinstance(data.coordinates, Separated) else np.eye(len(data.basis))
        steps = (xdmf.Step(mode @ data.basis, {"mode": k + 1.0}) for k, mode in enumerate(modes))
        xdmf.write(path, dataclasses.replace(data, derived={}).display(), steps, len(modes), data.comm)

    def save(self, path: PathLike) -> None:
        """Write the model to one HDF5 file. If this fails, an earlier file at `path` stays whole."""
        storage.write(path, self._data)


def data_of(model: Model) -> ModelData:
    """The value behind a `Model`."""
    return model._data  # noqa: SLF001  an attribute would be public


def checked_model(model: Model, user: str) -> ModelData:
    """The same, for a public function of that name."""
    if not isinstance(model, Model):
        raise FemRomError(f"{user} takes a model, as reduce or load give it, not a {type(model).__name__}.")
    return data_of(model)


def _relative(floor: float, values: Array, exact: Array) -> float:
    return root_mean_square(values - exact) / max(root_mean_square(exact), floor, 1e-300)


def _unpickled(data: bytes) -> Model:
    return Model(pickle.loads(data))


def _aligned(data: ModelData, problem: FullOrder) -> ModelData:
    """The model in the problem's numbering and partition. Collective."""
    _require_alike(data, problem)
    own, unknowns = data.unknowns, source_of(problem).unknowns
    if own is unknowns:
        return data
    data = dataclasses.replace(data, derived={n: floor for n, floor in data.derived.items() if n in unknowns.derived})
    # Where neither has a mesh, the rows are those of plain matrices, whose numbering does not depend on the ranks.
    if (own.can_display() and unknowns.can_display()) or not (own.mesh or unknowns.mesh):
        return matched(data, unknowns)
    if own.comm.size != unknowns.comm.size or any(own.comm.allgather(own.local_size != unknowns.local_size)):
        raise FemRomError("The problem's unknowns are divided among the ranks differently, and no mesh matches them.")
    return dataclasses.replace(data, unknowns=dataclasses.replace(unknowns, mesh=own.mesh or unknowns.mesh))


def _require_alike(data: ModelData, problem: FullOrder) -> None:
    """Check that the problem can be the one that was reduced."""
    source = source_of(problem)
    if source.box.names != data.box.names:
        raise FemRomError(
            f"The model's parameters are {list(data.box.names)}, and the problem's {list(source.box.names)}."
        )
    if source.unknowns.size != data.report.size:
        raise FemRomError(
            f"The problem has a different mesh or space: {source.unknowns.size:,} unknowns, and the model "
            f"{data.report.size:,}."
        )


def load(path: PathLike, problem: FullOrder | None = None) -> Model:
    """Read a model that `Model.save` wrote.

    Without `problem`, solutions are whole vectors in the numbering of the build. With it, the call is
    collective, and they follow that problem's numbering and partition.
    """
    if problem is None:
        return Model(reading.read(path))
    source = source_of(problem)
    with together(source.unknowns.comm):
        data = reading.read(path) if source.unknowns.comm.rank == 0 else None
        if data is not None:
            _require_alike(data, problem)
            if (data.unknowns.mesh is None) != (source.unknowns.mesh is None):
                raise FemRomError(
                    "Only one of the model and the problem has a mesh, so their unknowns cannot be matched."
                )
            if lacking := [name for name in data.derived if name not in source.unknowns.derived]:
                raise FemRomError(f"The problem lacks the model's derived field {lacking[0]!r}. Add it, or load alone.")
    return Model(matched(data, source.unknowns))
