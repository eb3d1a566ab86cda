"""A model's data in a form that can leave the process, as a pickle or for a file.

Python callables among the coefficients are replaced by Chebyshev series where plain data are needed.
"""

import functools
import pickle
from dataclasses import replace

import numpy as np

from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.twin.runs import driven
from fem_rom.model.unknowns import Unknowns
from fem_rom.parameters import chebyshev
from fem_rom.parameters.box import Box
from fem_rom.parameters.coefficients import Coefficients, names_used
from fem_rom.parameters.expressions import Expr, number
from fem_rom.parameters.features import narrow_features
from fem_rom.parameters.joint import StepTable
from fem_rom.parameters.roots import points_on_roots
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import Detached

_MOST_POINTS = 300_000


def pickled(model: ModelData) -> bytes:
    """Pickle the model without its communicator and its problem.

    Under MPI the result is this rank's part. The call does not communicate.
    """
    unknowns, comm = model.unknowns, model.comm
    if comm.size > 1:
        unknowns = replace(unknowns, comm=Detached(comm.rank, comm.size), mesh=None, own_cells=None)
    else:
        unknowns = Unknowns.whole(unknowns.size, model.nodal_mesh() if unknowns.has_nodal_mesh() else None)
    model = replace(model, unknowns=unknowns)
    try:
        return pickle.dumps(model)
    except Exception:  # a coefficient holds something like a mesh, and pickling that can raise anything
        return pickle.dumps(without_callables(model))


def without_callables(model: ModelData) -> ModelData:
    """Return the same model with no Python code in it, or raise an error if that would cost accuracy."""
    box = model.frame_box
    points = box.sample(300, np.random.default_rng(0))
    replacements: dict[Expr, Expr] = {}

    @functools.cache  # pieces share their coefficients
    def converted(coefficients: Coefficients) -> Coefficients:
        for node in coefficients.nodes:
            if node.op == "callable" and node not in replacements:
                replacements[node] = _stored(node, box, points, model.times)
            elif node not in replacements:
                replacements[node] = Expr(node.op, tuple(replacements[arg] for arg in node.args), node.data)
        return Coefficients([replacements[node] for node in coefficients.expressions], box)

    outputs = {name: output.with_coefficients(converted) for name, output in model.outputs.items()}
    coordinates, report = model.coordinates.with_coefficients(converted), model.report
    callables = [node for node in replacements if node.op == "callable"]
    if callables and coordinates is not model.coordinates:
        tried = points[:: 1 if model.times is None else 10, : len(model.box)]
        signals = {name: np.resize(points[:, box.index(name)], model.steps().size) for name in model.inputs.names}
        given = None if model.is_driven else signals
        runs = (driven(replace(model, coordinates=own), given) for own in (model.coordinates, coordinates))
        exact, stored = (run.coordinates.invariants(tried) for run in runs)
        norms = np.linalg.norm([exact, stored - exact], axis=-1)
        sizes, changes = norms.reshape(2, len(tried), -1).max(axis=2)  # over any steps
        change, error = float((changes / np.maximum(sizes, model.floors.max())).max()), report.error or 0
        if change > max(error / 10, (report.tol - error) / 2):
            raise refusal(callables[0], f"the solution changes by {change:.0e}")
        if change > error / 10:
            report = replace(report, error=error + change)
    certificate = model.certificate and model.certificate.with_coefficients(converted, points)
    return replace(model, coordinates=coordinates, outputs=outputs, report=report, certificate=certificate)


def refusal(node: Expr, cause: str) -> FemRomError:
    return FemRomError(
        f"The coefficient {node} is a Python function that cannot be stored to accuracy as a Chebyshev series: "
        f"{cause}. Write it as a UFL expression in Parameters, which is stored exactly. Nothing was written."
    )


def _stored(node: Expr, box: Box, points: Array, times: Array | None) -> Expr:
    """Replace a callable by a series; or by a table, if it depends on the time alone and is too rough for that."""
    try:
        return _series(node, box, points)
    except FemRomError:
        if times is None or names_used([node], box) != {box.names[-1]}:
            raise
    at_steps = np.column_stack([np.tile(box.centre[:-1], (len(times), 1)), times])
    return StepTable(box.names[-1], times, Coefficients([node], box)(at_steps)).entries()[0]


def _series(node: Expr, box: Box, points: Array) -> Expr:
    """Fit a Chebyshev series to a callable, in the parameters that it depends on, and check it at `points`."""
    f = Coefficients([node], box)
    points = np.vstack([points, narrow_features(f, box, [f]), points_on_roots(f)])
    values = f(points)[:, 0]
    scale = abs(values).max()

    def depends_on(axis: int) -> bool:
        moved = points.copy()
        moved[:, axis] = np.roll(points[:, axis], len(points) // 2)
        return bool((f(moved)[:, 0] != values).any())

    if not (axes := [axis for axis in range(len(box)) if depends_on(axis)]):
        return number(values[0])

    def scaled(t: Array) -> Array:
        unit = np.full((len(t), len(box)), 0.5)
        unit[:, axes] = (t + 1) / 2
        return f(box.from_unit(unit)) / scale

    first = {1: 33, 2: 17, 3: 9}.get(len(axes), 5)
    series = chebyshev.fit(scaled, [first] * len(axes), 1e-15, 16385 if len(axes) == 1 else _MOST_POINTS)
    names = tuple(box.names[axis] for axis in axes)
    if series is not None:
        stored = Expr("series", data=(names, series[..., 0] * scale))
        if abs(Coefficients([stored], box)(points)[:, 0] - values).max() <= 1e-12 * scale:
            return stored
    raise refusal(node, f"it is not smooth in {', '.join(names)}, or those are too many parameters")
