"""The public class of reduced models, x(mu) = y(mu) @ basis, and the function that loads one."""

import copy
import dataclasses
import itertools
import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fem_rom.api.checking import aligned, full_order_frames, require_alike, true_errors
from fem_rom.api.full_order import ProblemBase, full_order_model
from fem_rom.api.outside import answer, answer_gradient
from fem_rom.errors import FemRomError
from fem_rom.formats import storage, xdmf
from fem_rom.formats.portable import pickled
from fem_rom.model import queries
from fem_rom.model.data import ModelData
from fem_rom.model.labels import Labels, checked_description, result_names
from fem_rom.model.matching import matched
from fem_rom.model.modes import eigen_system, has_modes, in_hertz, mode_labels, one_mode, whole_system
from fem_rom.model.peaks import Peak
from fem_rom.model.queries import Steps
from fem_rom.model.report import Report
from fem_rom.model.sensors import Sensors
from fem_rom.model.twin import runs
from fem_rom.model.twin.balancing import truncated
from fem_rom.model.twin.continuous import continuous_form
from fem_rom.model.twin.runs import RunState, driven
from fem_rom.model.twin.simulator import Simulator, simulator_of
from fem_rom.model.twin.state_space import state_space_of
from fem_rom.parameters.box import Point, Points, agreed_points
from fem_rom.parameters.checks import checked_count
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike

type Signals = Mapping[str, Any] | None


class Model:
    """A reduced model, as `reduce`, `hopgd` and `load` return it.

    A point `mu` is a sequence in the order of `parameters`, or a mapping from name to value. Under MPI a
    solution is this rank's entries. Solutions, outputs and their gradients need no messages; all else is collective.

    A transient model's results are histories. They have an axis for the steps, after any for points or parameters.
    `steps` chooses among them as an index does.

    A point outside the box is an error. With `outside="clip"` a query answers for the nearest point of the box, and
    with `outside="extend"` it goes on from there in a straight line. `error` covers neither.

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
    def fields(self) -> tuple[str, ...]:
        """The names that `probe` and `maximum` accept: the solution's fields, and then the derived ones."""
        return *self._data.unknowns.names, *self._data.derived

    @property
    def units(self) -> dict[str, str]:
        """The unit of each name that has one. Assigning a mapping replaces them all, as for a file that has none."""
        return self._data.labels.units

    @units.setter
    def units(self, units: Mapping[str, str]) -> None:
        self._data = relabelled(self._data, units, self.description)

    @property
    def description(self) -> str:
        """What the model is of, in its author's words. It can be assigned."""
        return self._data.labels.description

    @description.setter
    def description(self, text: str) -> None:
        labels = dataclasses.replace(self._data.labels, description=checked_description(text))
        self._data = dataclasses.replace(self._data, labels=labels)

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

    def __call__(
        self, mu: Points = (), steps: Steps = None, *, inputs: Signals = None, start: Any = None, outside: str = "error"
    ) -> Array:
        """Return the solution: shape (n,) for one point, (P, n) for (P, s) points."""
        data = driven(self._data, inputs, start)
        if isinstance(mu, np.ndarray) and mu.ndim == 2:  # before the points are checked, which copies them
            queries.require_room(data, len(mu) * data.steps(steps).size)
        return answer(data.box, mu, outside, lambda points: queries.solutions(data, points, steps))

    def gradient(
        self, mu: Point, steps: Steps = None, *, inputs: Signals = None, start: Any = None, outside: str = "error"
    ) -> Array:
        """Return the derivatives of the solution by each parameter, with shape (s, n)."""
        data = driven(self._data, inputs, start)
        return answer_gradient(data.box, mu, outside, lambda point: queries.solution_slopes(data, point, steps))

    def output(
        self,
        name: str,
        mu: Points = (),
        steps: Steps = None,
        *,
        inputs: Signals = None,
        start: Any = None,
        outside: str = "error",
    ) -> Any:
        """Return an output: a number, or shape (P,). Its cost does not depend on n."""
        data = driven(self._data, inputs, start)
        return answer(data.box, mu, outside, lambda points: queries.output_values(data, name, points, steps))

    def output_gradient(
        self,
        name: str,
        mu: Point,
        steps: Steps = None,
        *,
        inputs: Signals = None,
        start: Any = None,
        outside: str = "error",
    ) -> Array:
        """Return the derivatives of an output by each parameter, with shape (s,)."""
        data = driven(self._data, inputs, start)
        return answer_gradient(data.box, mu, outside, lambda point: queries.output_slopes(data, name, point, steps))

    def output_error(self, name: str) -> float:
        """Return the estimated largest absolute error of an output over the box."""
        if (error := self._data.output(name).error) is None:
            raise FemRomError(f"The error of output {name!r} is not known: its file holds none. Build the model again.")
        return error

    def bound(self, mu: Points) -> Any:
        """Return a proven bound on the absolute error in the energy norm √a(e, e; mu): a number, or shape (P,).

        The model must come from `reduce(problem, certify=True)`. The cost does not depend on n.
        """
        return queries.bounds(self._data, self._data.box.points(mu), None)

    def output_bound(self, name: str, mu: Points) -> Any:
        """Return a proven bound on the absolute error of an output, as `bound` does for the solution."""
        self._data.output(name)
        return queries.bounds(self._data, self._data.box.points(mu), name)

    def probe(
        self,
        points: Any,
        mu: Points = (),
        field: str | None = None,
        steps: Steps = None,
        *,
        inputs: Signals = None,
        start: Any = None,
        outside: str = "error",
    ) -> Array:
        """Return a field or a derived field at m coordinates, with shape (m,) or (m, components).

        P points give a leading axis. By default all fields of the solution are read, in order. A tensor's components
        come row by row.
        """
        data = driven(self._data, inputs, start, is_collective=True)
        sensors = Sensors(data, points, field)
        readings = answer(data.box, mu, outside, lambda mus: queries.at_each(data, mus, steps, sensors), data.comm)
        return readings[..., 0] if readings.shape[-1] == 1 else readings

    def maximum(
        self,
        field: str,
        mu: Points = (),
        steps: Steps = None,
        *,
        region: Any = None,
        smooth: float | None = None,
        inputs: Signals = None,
        start: Any = None,
        outside: str = "error",
    ) -> Any:
        """Return the largest value of a field or a derived field at the nodes: a number, or shape (P,).

        If the field has components or is complex, this is its largest magnitude.

        Args:
            region: Where to look, on the mesh at rest. It is a function like `lambda x: x[0] > 0.5`, as DOLFINx takes
                to locate entities; or a box, as [lower corner, upper corner].
            smooth: Asks for a maximum without kinks, which is above the true one by at most this much.
        """
        data = driven(self._data, inputs, start, is_collective=True)
        peak = Peak(data, field, region, smooth)
        return answer(data.box, mu, outside, lambda mus: queries.at_each(data, mus, steps, peak), data.comm)

    def maximum_gradient(
        self,
        field: str,
        mu: Point,
        steps: Steps = None,
        *,
        region: Any = None,
        smooth: float | None = None,
        inputs: Signals = None,
        start: Any = None,
        outside: str = "error",
    ) -> Array:
        """Return the derivatives of the `maximum` by each parameter, with shape (s,).

        Without `smooth`, it has a kink where the peak passes from one node to another. There these are one node's.
        """
        data = driven(self._data, inputs, start, is_collective=True)
        peak = Peak(data, field, region, smooth)
        return answer_gradient(data.box, mu, outside, lambda at: queries.peak_slopes(data, peak, at, steps), data.comm)

    def maximum_position(
        self,
        field: str,
        mu: Points = (),
        steps: Steps = None,
        *,
        region: Any = None,
        at_rest: bool = False,
        inputs: Signals = None,
        start: Any = None,
    ) -> Array:
        """Return the coordinates at which a field has its `maximum`: shape (gdim,), or (P, gdim).

        On a mesh that moves they are those in its shape at `mu`. With `at_rest`, they are those that `probe` takes.
        """
        data = driven(self._data, inputs, start, is_collective=True)
        peak, mus = Peak(data, field, region), agreed_points(data.comm, data.box, mu)
        return queries.at_each(data, mus, steps, lambda ys, points: peak.positions(ys, points, at_rest))

    def eigenvalues(self, mu: Points, *, outside: str = "error") -> Array:
        """Return an eigenproblem's eigenvalues, ascending: shape (count,), or (P, count). No cost depends on n."""
        return answer(self._data.box, mu, outside, lambda points: queries.eigenvalues(self._data, points))

    def frequencies(self, mu: Points, *, outside: str = "error") -> Array:
        """Return √λ / 2π for each of the `eigenvalues`, with the sign of λ. In SI units these are in hertz."""
        eigen_system(self._data, "frequencies")
        return in_hertz(self.eigenvalues(mu, outside=outside))

    def eigenvalue_gradient(self, mu: Point, *, outside: str = "error") -> Array:
        """Return the derivatives of the `eigenvalues` by each parameter, with shape (s, count).

        Two ascending eigenvalues have a kink where they cross. Exactly there, only the sum of their slopes is defined.
        """
        system = eigen_system(self._data, "eigenvalue_gradient")
        return answer_gradient(self._data.box, mu, outside, system.eigenvalue_jacobian)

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

    def write_fmu(
        self,
        path: PathLike,
        mu: Point | None = None,
        *,
        inputs: Mapping[str, float] | None = None,
        outputs: Sequence[str] | None = None,
        probes: Any = None,
        field: str | None = None,
        platforms: Sequence[str] | None = None,
    ) -> None:
        """Write an FMU for co-simulation under FMI 2.0, with its sources. Its binaries need the `export` extra.

        Args:
            mu, inputs: The first values of the parameters and the inputs. The default is the middle of each range.
            outputs: The names of the outputs to export. The default is all.
            probes: Points whose readings are further outputs, in a list or by name. Each is a point, or a pair of a
                field's name and a point. For a model without a mesh, it is the number of an entry.
            field: The field that those probes read which name none. By default they read all fields of the solution.
            platforms: Those of "linux64", "win64" and "darwin64" to build binaries for. The default is all.
        """
        from fem_rom.export import writers

        writers.write_fmu(path, self._data, writers.Choices(mu, inputs, outputs, probes, field), platforms)

    def write_c(
        self, path: PathLike, *, outputs: Sequence[str] | None = None, probes: Any = None, field: str | None = None
    ) -> None:
        """Write the model as one C99 file that allocates nothing, and a header beside it. This needs no compiler.

        The keywords are those of `write_fmu`.
        """
        from fem_rom.export import writers

        writers.write_c(path, self._data, writers.Choices(None, None, outputs, probes, field))

    def write_html(
        self,
        path: PathLike,
        mu: Point | None = None,
        *,
        inputs: Mapping[str, float] | None = None,
        outputs: Sequence[str] | None = None,
        probes: Any = None,
        field: str | None = None,
        fields: Sequence[str] | None = None,
        deform: str | None = None,
        title: str | None = None,
        max_bytes: float = 25e6,
    ) -> None:
        """Write one web page that holds the model, and works offline. This needs the `export` extra.

        The keywords up to `field` are those of `write_fmu`.

        Args:
            fields: The fields and derived fields to draw, of which the first is shown first. The default is all.
            deform: A displacement by which the body is drawn moved.
            title: The page's heading. The default is the file's name.
            max_bytes: A larger page is an error, which says what to leave out.
        """
        from fem_rom.export import writers

        options = writers.PageOptions(writers.title_for(path, title), fields, deform, max_bytes)
        writers.write_html(path, self._data, writers.Choices(mu, inputs, outputs, probes, field), options)

    def _repr_html_(self) -> str | None:
        """Return the model's page, which a notebook shows."""
        from fem_rom.export import writers

        return writers.in_a_notebook(self._data, repr(self))

    def save(self, path: PathLike) -> None:
        """Write the model to one HDF5 file. If this fails, an earlier file at `path` stays whole."""
        runs.require_undriven(self._data, "save")
        storage.write(path, self._data)


def with_data[M: Model](model: M, data: ModelData) -> M:
    """Return a model of the same class, and with the same further attributes, that wraps other data."""
    twin = copy.copy(model)
    Model.__init__(twin, data)
    return twin


def with_labels[M: Model](model: M, labels: Labels) -> M:
    """Return the same model with these units and this description."""
    return with_data(model, dataclasses.replace(data_of(model), labels=labels))


def relabelled(data: ModelData, units: Any, description: Any) -> ModelData:
    """Return a model's data with a user's `units` and `description` in place of its own."""
    results = result_names(data.outputs, [*data.unknowns.names, *data.derived], whole_system(data) is not None)
    labels = Labels.checked(units, description, dict.fromkeys(data.frame_box.names), results)
    return dataclasses.replace(data, labels=labels)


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
