"""The reduced model: x(mu) = y(mu) @ basis."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fem_rom.errors import ConvergenceError, FemRomError
from fem_rom.formats import storage, xdmf
from fem_rom.model.hopgd import decompose, layout_of, node_sizes
from fem_rom.model.matching import matched
from fem_rom.model.orthonormal import orthonormalized
from fem_rom.model.parts import Parts, system_of
from fem_rom.model.report import Report
from fem_rom.model.separated import Separated
from fem_rom.parameters.box import Box, Point, Points, agreed_points
from fem_rom.parameters.checks import checked_count, checked_tolerance, numeric
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.files import PathLike
from fem_rom.runtime.parallel import SERIAL, norms, together


class Model:
    """A reduced model, as `reduce`, `hopgd` and `load` return it.

    A point `mu` is a sequence in the order of `parameters`, or a mapping from name to value. Under MPI a
    solution is this rank's entries. Evaluation does not communicate; the other methods are collective.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's (lower, upper), in order."""
        return dict(self._parts.box.ranges)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names that `output` accepts."""
        return tuple(self._parts.outputs)

    @property
    def error(self) -> float | None:
        """The estimated largest relative error over the box; None for a model made from data alone."""
        return self._parts.report.error

    @property
    def report(self) -> Report:
        """How the model was built."""
        return self._parts.report

    def __repr__(self) -> str:
        error = "unknown" if self.error is None else f"{self.error:.1e}"
        return f"<Model of ({', '.join(self.parameters)}): n={self.report.size}, r={self.report.rank}, error {error}>"

    def __call__(self, mu: Points) -> Array:
        """The solution: shape (n,) for one point, (P, n) for (P, s) points."""
        parts = self._parts
        if isinstance(mu, np.ndarray) and mu.ndim == 2:
            self._require_room(len(mu))  # before the points are checked, which copies them
        points = parts.box.points(mu)
        if points.ndim == 1:
            return parts.coordinates(points[None])[0] @ parts.basis
        self._require_room(len(points))
        return parts.coordinates(points) @ parts.basis

    def _require_room(self, count: int) -> None:
        remedy = "Evaluate it in pieces, or use model.output or model.write_xdmf, which hold one at a time."
        basis = self._parts.basis
        memory.require(count * basis.shape[1] * basis.itemsize, f"A batch of {count:,} solutions", remedy)

    def gradient(self, mu: Point) -> Array:
        """The derivatives of the solution by each parameter, with shape (s, n)."""
        return self._parts.coordinates.jacobian(self._parts.box.point(mu)) @ self._parts.basis

    def output(self, name: str, mu: Points) -> Any:
        """A linear output: a number, or shape (P,). Its cost does not depend on n."""
        parts = self._parts
        if name not in self.outputs:
            raise FemRomError(f"Unknown output {name!r}. The model has: {', '.join(parts.outputs) or 'none'}.")
        points = parts.box.points(mu)
        coefficients, rows = parts.outputs[name]
        batch = np.atleast_2d(points)
        values = ((parts.coordinates(batch) @ rows.T) * coefficients(batch)).sum(axis=1)
        return values if points.ndim == 2 else values[0]

    def check(self, problem: Any, mus: Points) -> Array:
        """The true relative error at each point, (P,), from one direct solve each.

        In a mixed problem it is that of the worst field.
        """
        parts = self._parts
        system = parts.system_like(problem)
        if any(parts.comm.allgather(len(system._fields) != parts.basis.shape[1])):
            raise FemRomError("The problem's unknowns differ from the model's. Use load(path, problem).")
        labels = range(1 + max(parts.comm.allgather(int(system._fields.max(initial=0)))))
        errors = []
        for point in np.atleast_2d(agreed_points(parts.comm, parts.box, mus)):
            x = system.solve(point)
            pair = np.array([self(point) - x, x])
            wrong, sizes = np.array([norms(parts.comm, pair[:, system._fields == f]) for f in labels]).T
            errors.append((wrong / np.maximum(sizes, np.maximum(parts.floors, 1e-300))).max())
        return np.array(errors)

    def write_xdmf(self, path: PathLike, mus: Points, *, compare: Any = None) -> None:
        """Write one ParaView step per point, to `path` and an .h5 file beside it.

        With a problem as `compare`, each step also holds its direct solution and the difference.
        """
        points = np.atleast_2d(agreed_points(self._parts.comm, self._parts.box, mus))
        system = None if compare is None else self._parts.system_like(compare)

        def step(point: Array) -> xdmf.Step:
            vectors = {"": self(point)}
            if system is not None:
                vectors["_full"] = system.solve(point)
                vectors["_difference"] = vectors[""] - vectors["_full"]
            return vectors, dict(zip(self.parameters, point, strict=True))

        xdmf.write(path, self._parts.display(), map(step, points), len(points), self._parts.comm)

    def write_modes(self, path: PathLike) -> None:
        """Write one ParaView step per HOPGD mode; per basis vector, if the model keeps the projected system."""
        parts = self._parts
        modes = parts.coordinates.modes if isinstance(parts.coordinates, Separated) else np.eye(len(parts.basis))
        steps = (({"": mode @ parts.basis}, {"mode": k + 1.0}) for k, mode in enumerate(modes))
        xdmf.write(path, parts.display(), steps, len(modes), parts.comm)

    def save(self, path: PathLike) -> None:
        """Write the model to one HDF5 file. If this fails, an earlier file at `path` stays whole."""
        storage.write(path, self._parts)


def load(path: PathLike, problem: Any = None) -> Model:
    """Read a model that `Model.save` wrote.

    Without `problem`, solutions are whole vectors in the numbering of the build. With it, the call is
    collective, and they follow that problem's numbering and partition.
    """
    if problem is None:
        return Model(storage.read(path))
    system = system_of(problem)
    with together(system.comm):
        parts = storage.read(path) if system.comm.rank == 0 else None
    return Model(matched(parts, system))


def hopgd(
    nodes: Any,
    snapshots: Any,
    *,
    tol: float = 1e-4,
    names: Sequence[str] | None = None,
    max_modes: int = 500,
    comm: Any = None,
) -> Model:
    """A separated model of any snapshots.

    Args:
        nodes: (N, s) points on a cross or a full grid, in any order. They span the model's box.
        snapshots: The (N, n) vectors at them.
        tol: The relative error to reach at every node.
        names: Of the parameters; by default mu1, mu2, ...
        comm: An MPI communicator, if each rank holds only its part of the vectors.
    """
    start, tol, comm = time.perf_counter(), checked_tolerance(tol), comm or SERIAL
    max_modes = checked_count("max_modes", max_modes)
    with together(comm):
        nodes, snapshots = _checked_snapshots(nodes, snapshots)
    layout = layout_of(nodes)
    names = [f"mu{j + 1}" for j in range(nodes.shape[1])] if names is None else list(names)
    if len(set(names)) != len(names) or len(names) != nodes.shape[1]:
        raise FemRomError(f"names must be {nodes.shape[1]} different strings, not {names}.")
    ranges: Mapping[str, Any] = {name: axis[[0, -1]] for name, axis in zip(names, layout.axes, strict=True)}
    box = Box(ranges)
    basis, coordinates = orthonormalized(snapshots, comm)
    found = decompose(layout, coordinates, node_sizes(coordinates), tol, max_modes)
    separated, basis = Separated(box, layout.axes, found.factors, found.modes, "spline").compressed(basis)
    report = Report(
        method=f"HOPGD on {len(nodes)} snapshots",
        tol=tol,
        error=None,
        size=sum(comm.allgather(basis.shape[1])),
        rank=len(basis),
        modes=len(found.modes),
        times={"total": comm.bcast(time.perf_counter() - start)},
    )
    model = Model(Parts(box, basis, separated, report, nodes=nodes, comm=comm))
    if not found.error <= tol:
        raise ConvergenceError(found.shortfall(tol), model)
    return model


def _checked_snapshots(nodes: Any, snapshots: Any) -> tuple[Array, Array]:
    nodes, snapshots = numeric(nodes, "nodes", real=True), numeric(snapshots, "snapshots")
    nodes = nodes[:, None] if nodes.ndim == 1 else nodes
    if nodes.ndim != 2 or snapshots.ndim != 2 or len(nodes) != len(snapshots) or not nodes.size:
        raise FemRomError(
            f"Mismatched sizes: nodes must have shape (N, s) and snapshots (N, n); got {nodes.shape} and "
            f"{snapshots.shape}."
        )
    for what, array in (("Node", nodes), ("Snapshot", snapshots)):
        if len(bad := np.flatnonzero(~np.isfinite(array).all(axis=1))):
            raise FemRomError(f"{what} {bad[0]} holds NaN or an infinity: every entry must be finite.")
    return nodes, snapshots
