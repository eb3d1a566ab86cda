"""The public class of reduced models, x(mu) = y(mu) @ basis, and the function that loads one."""

import copy
import dataclasses
import itertools
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fem_rom.api.checking import aligned, full_order_frames, require_alike, true_errors
from fem_rom.api.full_order import ProblemBase, full_order_model
from fem_rom.errors import FemRomError
from fem_rom.formats import storage, xdmf
from fem_rom.formats.portable import pickled
from fem_rom.model.bounds.evaluation import PointBounds
from fem_rom.model.data import ModelData
from fem_rom.model.matching import matched
from fem_rom.model.modes import eigen_system, has_modes, in_hertz, mode_labels, one_mode, whole_system
from fem_rom.model.report import Report
from fem_rom.model.sensors import Sensors
from fem_rom.model.systems.eigen.system import EIGENVALUE
from fem_rom.model.twin import runs
from fem_rom.model.twin.balancing import truncated
from fem_rom.model.twin.continuous import continuous_form
from fem_rom.model.twin.runs import RunState, driven
from fem_rom.model.twin.simulator import Simulator, simulator_of
from fem_rom.model.twin.state_space import state_space_of
from fem_rom.model.values import WholeField, largest
from fem_rom.parameters.box import Point, Points, agreed_points
from fem_rom.parameters.checks import checked_count
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array, in_rows
from fem_rom.runtime.files import PathLike

type Steps = int | slice | Sequence[int] | Array | None
type Signals = Mapping[str, Any] | None


class Model:
    """A reduced model, as `reduce`, `hopgd` and `load` return it.

    A point `mu` is a sequence in the order of `parameters`, or a mapping from name to value. Under MPI a
    solution is this rank's entries. Solutions, outputs and their gradients need no messages; all else is collective.

    A transient model's results are histories. They have an axis for the steps, after any for points or parameters.
    `steps` chooses among them as an index does.

    An eigenproblem's results have such an axis for its modes, and `mode` gives the model of a single one.

    A model with inputs needs `inputs`, which maps each one's name to its signal: an array whose entry k is the value
    during step k, a number, or a function of the time. The history is as long as the arrays. It begins in the problem's
    initial state, or at `start`: the steady state of a value for each input, or the `final_state` of another run.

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
    def inputs(self) -> dict[str, tuple[float, float]]:
        """Each input's (lower, upper), in order."""
        return dict(self._data.inputs.ranges)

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
        steps = f", {self._data.steps().size} modes" if has_modes(self._data) else steps
        inputs = f" with the inputs ({', '.join(self.inputs)})" if self.inputs else ""
        return f"<Model of ({', '.join(self.parameters)}){inputs}: {sizes}{steps}, error {error}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (pickled(self._data),)

    def __copy__(self) -> Self:
        """Return a shallow copy, which unlike a pickle keeps the communicator."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __call__(self, mu: Points = (), steps: Steps = None, *, inputs: Signals = None, start: Any = None) -> Array:
        """Return the solution: shape (n,) for one point, (P, n) for (P, s) points."""
        data = driven(self._data, inputs, start)
        if isinstance(mu, np.ndarray) and mu.ndim == 2:
            self._require_room(len(mu) * data.steps(steps).size)  # before the points are checked, which copies them
        points, chosen = data.box.points(mu), data.coordinates.timeline.chosen(steps)
        if points.ndim == 1 and not chosen.ndim:  # one solution, which takes microseconds
            system = data.coordinates
            y = system.frames(points[None], chosen)[0] if system.timeline.steps.ndim else system.at(points)
            return data.solution(y, points)
        shape = *points.shape[:-1], *chosen.shape
        self._require_room(math.prod(shape))
        return data.coordinates.expand(np.atleast_2d(points), data.basis, chosen).reshape(*shape, data.basis.shape[1])

    def _require_room(self, count: int) -> None:
        """Raise unless `count` solutions fit in memory."""
        basis, pieces = self._data.basis, "in pieces" if self.times is None else "at fewer steps"
        what = f"A {'batch' if self.times is None else 'history'} of {count:,} solutions"
        remedy = f"Evaluate it {pieces}, or use model.output or model.write_xdmf, which hold one at a time."
        memory.require(count * (basis.shape[1] + 2 * len(basis)) * basis.itemsize, what, remedy)  # with coordinates

    def gradient(self, mu: Point, steps: Steps = None, *, inputs: Signals = None, start: Any = None) -> Array:
        """Return the derivatives of the solution by each parameter, with shape (s, n)."""
        data = driven(self._data, inputs, start)
        point, chosen = data.box.point(mu), data.steps(steps)
        self._require_room(len(point) * chosen.size)
        slopes = data.solution(in_rows(data.slopes(point, chosen)), point)
        return slopes.reshape(len(point), *chosen.shape, data.basis.shape[1])

    def output(
        self, name: str, mu: Points = (), steps: Steps = None, *, inputs: Signals = None, start: Any = None
    ) -> Any:
        """Return an output: a number, or shape (P,). Its cost does not depend on n."""
        data = driven(self._data, inputs, start)
        points, output = data.box.points(mu), data.output(name)
        if name == EIGENVALUE and whole_system(data):  # which needs no shapes
            values, chosen = self.eigenvalues(points), data.steps(steps)
            return np.take(values, chosen, axis=-1) if has_modes(data) else values
        if points.ndim == 1 and steps is None and not data.coordinates.timeline.steps.ndim:  # this takes microseconds
            return output.at(data.coordinates.at(points), points)
        return _at_each(data, points, steps, output)

    def output_gradient(
        self, name: str, mu: Point, steps: Steps = None, *, inputs: Signals = None, start: Any = None
    ) -> Array:
        """Return the derivatives of an output by each parameter, with shape (s,)."""
        data = driven(self._data, inputs, start)
        output, point, chosen = data.output(name), data.box.point(mu), data.steps(steps)
        y, at = data.frames(point[None], chosen)
        return output.slopes(y, data.slopes(point, chosen), at).reshape(len(point), *chosen.shape)

    def output_error(self, name: str) -> float:
        """Return the estimated largest absolute error of an output over the box."""
        if (error := self._data.output(name).error) is None:
            raise FemRomError(f"The error of output {name!r} is not known: its file holds none. Build the model again.")
        return error

    def bound(self, mu: Points) -> Any:
        """Return a proven bound on the absolute error in the energy norm √a(e, e; mu): a number, or shape (P,).

        The model must come from `reduce(problem, certify=True)`. The cost does not depend on n.
        """
        return _bounds(self._data, mu, None)

    def output_bound(self, name: str, mu: Points) -> Any:
        """Return a proven bound on the absolute error of an output, as `bound` does for the solution."""
        self._data.output(name)
        return _bounds(self._data, mu, name)

    def probe(
        self,
        points: Any,
        mu: Points = (),
        field: str | None = None,
        steps: Steps = None,
        *,
        inputs: Signals = None,
        start: Any = None,
    ) -> Array:
        """Return a field or a derived field at m coordinates, with shape (m,) or (m, components).

        P points give a leading axis. By default all fields of the solution are read, in order. A tensor's components
        come row by row.
        """
        data = driven(self._data, inputs, start, is_collective=True)
        mus, sensors = agreed_points(data.comm, data.box, mu), Sensors(data, points, field)
        readings = _at_each(data, mus, steps, sensors)
        return readings[..., 0] if readings.shape[-1] == 1 else readings

    def maximum(
        self, field: str, mu: Points = (), steps: Steps = None, *, inputs: Signals = None, start: Any = None
    ) -> Any:
        """Return the largest value of a field or a derived field at the nodes: a number, or shape (P,).

        If the field has components or is complex, this is its largest magnitude.
        """
        data = driven(self._data, inputs, start, is_collective=True)
        mus = agreed_points(data.comm, data.box, mu)
        if not isinstance(field, str):
            raise FemRomError(f"maximum takes a field's name and then the point, not {field!r:.60} first.")
        measure = WholeField(data, field)

        def maxima(ys: Array, points: Array) -> Array:
            return np.array([measure(largest, at, data.solution(y, at)) for y, at in zip(ys, points, strict=True)])

        return _at_each(data, mus, steps, maxima)

    def eigenvalues(self, mu: Points) -> Array:
        """Return an eigenproblem's eigenvalues, ascending: shape (count,), or (P, count). No cost depends on n."""
        system, points = eigen_system(self._data, "eigenvalues"), self._data.box.points(mu)
        return system.eigenvalues(points) if points.ndim == 2 else system.eigenvalues(points[None])[0]

    def frequencies(self, mu: Points) -> Array:
        """Return √λ / 2π for each of the `eigenvalues`, with the sign of λ. In SI units these are in hertz."""
        eigen_system(self._data, "frequencies")
        return in_hertz(self.eigenvalues(mu))

    def eigenvalue_gradient(self, mu: Point) -> Array:
        """Return the derivatives of the `eigenvalues` by each parameter, with shape (s, count).

        Two ascending eigenvalues have a kink where they cross. Exactly there, only the sum of their slopes is defined.
        """
        return eigen_system(self._data, "eigenvalue_gradient").eigenvalue_jacobian(self._data.box.point(mu))

    def mode(self, number: int | None = None, *, like: Any = None) -> "Model":
        """Return the model of one mode of an eigenproblem. It is used like a steady model, and has one eigenvalue.

        Args:
            number: The mode's place among the ascending eigenvalues, counted from 0.
            like: A shape, such as `model(mu)[2]`. At each point the mode is then the one that is most like it, and so
                is followed through crossings. With this the call is collective.
        """
        return Model(one_mode(self._data, number, like))

    def with_inputs(self, inputs: Mapping[str, Any], start: Any = None) -> "Model":
        """Return the model of one run: a transient model whose signals are these, for plots, the viewer or a study."""
        return Model(driven(self._data, {} if inputs is None else inputs, start))

    def final_state(self, mu: Point = (), *, inputs: Signals = None, start: Any = None) -> RunState:
        """Return the state in which a run ends, as the `start` of another."""
        return runs.final_state(self._data, self._data.box.point(mu), inputs, start)

    def simulator(self, mu: Point = (), *, start: Any = None) -> Simulator:
        """Return a simulator at one point, whose `step(inputs)` makes one step. Its queries are about the last one."""
        return simulator_of(self._data, mu, start, pickled)

    def state_space(
        self,
        mu: Point = (),
        outputs: Sequence[str] | None = None,
        *,
        order: int | None = None,
        continuous: bool = False,
        points: Any = None,
        field: str | None = None,
        inputs: Signals = None,
        start: Any = None,
    ) -> tuple[Any, Array]:
        """Return a discrete `scipy.signal.StateSpace` at one point, and its first state `x0`.

        `dlsim(system, U, x0=x0)[1][k]` holds the outputs of step k, where the columns of U follow `self.inputs`. The
        order is the rank times the lags. A constant load is a last state, which stays 1.

        Args:
            outputs: Their names. The default is all.
            order: The most states to keep, by balanced truncation. Steady states stay exact, and `error` does not cover
                what else changes.
            continuous: Whether to give the continuous-time system that has these outputs at the end of each step, if
                the inputs are held during it.
            points, field: Sensors, as for `probe`. Their readings follow the outputs, sensor by sensor. With these, the
                call is collective.
            inputs: Values about whose steady state to linearize, where an input stands in `a`, or an input or an
                output is nonlinear. Inputs that enter linearly may be left out, and are then in mid-range.
        """
        data, sensors = self._data, None if points is None else Sensors(self._data, points, field)
        system = state_space_of(data, data.box.point(mu), outputs, sensors, inputs, start)
        count = None if order is None else checked_count("order", order)
        system = continuous_form(system, data.inputs) if continuous else system
        return (system if count is None else truncated(system, count, data.inputs)).as_scipy()

    def check(self, problem: ProblemBase, mus: Points = (), *, inputs: Signals = None) -> Array:
        """Return the true relative error at each point, (P,), from one full-order solve each.

        The error is that of the worst field or derived field. The problem may number its unknowns differently.
        """
        data = driven(aligned(self._data, problem), inputs, is_collective=True)
        return true_errors(data, problem, np.atleast_2d(agreed_points(data.comm, data.box, mus)))

    def write_xdmf(
        self,
        path: PathLike,
        mus: Points = (),
        *,
        compare: ProblemBase | None = None,
        steps: Steps = None,
        inputs: Signals = None,
        start: Any = None,
    ) -> None:
        """Write one ParaView step per point, to `path` and an .h5 file beside it.

        A transient model writes the steps of one point, at their times; or one step of several points. Modes are
        written as steps are. With a problem as `compare`, each step also holds its direct solution and the difference.
        """
        data = self._data if compare is None else aligned(self._data, compare)
        data = driven(data, inputs, start, is_collective=True)
        points, chosen = np.atleast_2d(agreed_points(data.comm, data.box, mus)), np.unique(data.steps(steps))
        if len(points) > 1 and len(chosen) > 1:
            whole, one = ("modes", "mode, as steps=0") if has_modes(data) else ("history", "step, as steps=-1")
            raise FemRomError(f"A file has one time axis: give one point, for its {whole}; or one {one}, for a sweep.")

        def frames(point: Array) -> Iterator[xdmf.Step]:
            full = itertools.repeat(None) if compare is None else full_order_frames(compare, data, point, chosen)
            ys, ats = data.frames(point[None], chosen)
            for y, at, more, x in zip(ys, ats, mode_labels(data, point, chosen), full, strict=compare is not None):
                time = float(at[-1]) if data.times is not None and len(points) == 1 else None
                labels = more | dict(zip(data.frame_box.names, at, strict=True))
                yield xdmf.Step(data.solution(y, at), labels, at, x, time)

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
        runs.require_undriven(self._data, "save")
        storage.write(path, self._data)


def _at_each(data: ModelData, points: Array, steps: Steps, work: Callable[[Array, Array], Array]) -> Any:
    """Apply `work` to the coordinates and points of batches of frames, and shape the result as the query was."""
    rows, chosen, result = np.atleast_2d(points), data.steps(steps), None
    count = len(rows) * chosen.size
    for where, y, at in data.coordinates.batches_of_frames(rows, chosen):
        part = work(y, at)
        if result is None and len(part) < count:
            memory.require(
                float(part[0].nbytes) * count, f"The results at {len(rows):,} points", "Evaluate them in pieces."
            )
        result = np.empty((count, *part.shape[1:]), part.dtype) if result is None else result
        result = result.astype(np.result_type(result, part), copy=False)
        result[where] = part
    assert result is not None
    return result.reshape((*points.shape[:-1], *chosen.shape, *result.shape[1:]))[()]


def _bounds(data: ModelData, mu: Points, name: str | None) -> Any:
    """Evaluate the bound on the output of that name, or for None on the solution."""
    if (certificate := data.certificate) is None:
        raise FemRomError(
            "This model has no proven bounds. For a steady coercive problem, reduce(problem, certify=True) gives them."
        )
    if name is not None and name in certificate.unbounded:
        raise FemRomError(f"Output {name!r} has no proven bound: {certificate.unbounded[name]}.")

    def bound(y: Array, point: Array) -> float:
        support = data.coordinates.support(point)
        bounds = PointBounds(certificate.pieces[support.start or 0], point, y[support])
        return bounds.energy() if name is None else bounds.output(name)

    return _at_each(data, data.box.points(mu), None, lambda ys, points: np.array(list(map(bound, ys, points)), float))


def with_data[M: Model](model: M, data: ModelData) -> M:
    """Return a model of the same class, and with the same further attributes, that wraps other data."""
    twin = copy.copy(model)
    Model.__init__(twin, data)
    return twin


def data_of(model: Model) -> ModelData:
    """Return the data that a `Model` wraps."""
    return model._data  # noqa: SLF001  an attribute would be public


def checked_model(model: Model, user: str) -> ModelData:
    """Return the data of a `Model` that was passed to the public function named `user`, or raise if it is none."""
    if not isinstance(model, Model):
        raise FemRomError(f"{user} takes a model, as reduce or load give it, not a {type(model).__name__}.")
    return data_of(model)


def with_parameters(data: ModelData, user: str) -> ModelData:
    """Return a model's data for the public function named `user`, which studies parameters; or raise if it has none."""
    if not data.box.names:
        raise FemRomError(f"{user} is about a model's parameters, and this one has only inputs. For those, use track.")
    return data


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
