"""The comparison of a model with a problem: the checks that they belong together, and the model's true error."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from fem_rom.api.full_order import EigenFullOrderModel, ProblemBase, TransientFullOrderModel, full_order_model
from fem_rom.errors import FemRomError
from fem_rom.model.data import ModelData
from fem_rom.model.matching import matched
from fem_rom.model.modes import has_modes, whole_system
from fem_rom.model.systems.eigen.spectrum import Spectrum
from fem_rom.model.systems.timeline import Timeline, TimeSteps
from fem_rom.model.values import WholeField
from fem_rom.runtime.arrays import Array


def require_alike(data: ModelData, problem: ProblemBase) -> None:
    """Check that the problem can be the one that was reduced."""
    source = full_order_model(problem)
    if source.box.names != data.box.names:
        raise FemRomError(
            f"The model's parameters are {list(data.box.names)}, and the problem's {list(source.box.names)}."
        )
    if source.unknowns.size != data.report.size:
        raise FemRomError(
            f"The problem has a different mesh or space: {source.unknowns.size:,} unknowns, and the model "
            f"{data.report.size:,}."
        )
    timeline, full = data.coordinates.timeline, getattr(source, "timeline", Timeline())
    modes = eigen.window.count if (eigen := whole_system(data)) else 0
    if modes != (full_modes := source.timeline.steps.size if isinstance(source, EigenFullOrderModel) else 0):
        raise FemRomError(f"The model has {modes or 'no'} eigenmode(s), and the problem {full_modes or 'none'}.")
    if full.inputs.names != timeline.inputs.names:
        raise FemRomError(
            f"The model's inputs are {list(timeline.inputs.names)}, and the problem's {list(full.inputs.names)}."
        )
    times, full_times = timeline.schedule.times if isinstance(timeline, TimeSteps) else None, full.times
    if times is None or full_times is None or len(times) != len(full_times):
        is_alike = times is full_times
    else:
        is_alike = np.allclose(times, full_times, rtol=0, atol=1e-9 * abs(times).max())
    if not is_alike:
        raise FemRomError(f"The model {_timing(times)}, and the problem {_timing(full_times)}.")


def _timing(times: Array | None) -> str:
    return "is steady" if times is None else f"has {len(times):,} steps from time {times[0]:g} to {times[-1]:g}"


def aligned(data: ModelData, problem: ProblemBase) -> ModelData:
    """Return the model in the problem's numbering and partition. This is collective."""
    require_alike(data, problem)
    old, unknowns = data.unknowns, full_order_model(problem).unknowns
    if old is unknowns:
        return data
    data = dataclasses.replace(data, derived={n: floor for n, floor in data.derived.items() if n in unknowns.derived})
    # Where neither has a mesh, the rows are those of plain matrices, whose numbering does not depend on the ranks.
    if (old.has_nodal_mesh() and unknowns.has_nodal_mesh()) or not (old.mesh or unknowns.mesh):
        return matched(data, unknowns)
    if old.comm.size != unknowns.comm.size or any(old.comm.allgather(old.local_size != unknowns.local_size)):
        raise FemRomError("The problem's unknowns are divided among the ranks differently, and no mesh matches them.")
    return dataclasses.replace(data, unknowns=dataclasses.replace(unknowns, mesh=old.mesh or unknowns.mesh))


def full_order_frames(problem: ProblemBase, data: ModelData, point: Array, steps: Array) -> Iterator[Array]:
    """Yield the full-order solution at one point for each of the rising `steps` of a model's run. This is collective.

    A steady problem has no `history`, and its solution counts as step 0. Of an eigenproblem's shapes, which have no
    signs or directions of their own, those nearest to the model's are taken.
    """
    source, timeline = full_order_model(problem), data.coordinates.timeline
    if isinstance(source, TransientFullOrderModel):
        assert isinstance(timeline, TimeSteps)
        if timeline.is_resumed:
            raise FemRomError(
                "The full-order loop begins in its initial state, so a run with a start cannot be compared."
            )
        history: Iterable[Array] = source.history(point, source.timeline.like(timeline))
    elif isinstance(source, EigenFullOrderModel):
        history = _exact_modes(source, data, point)[0]
    else:
        history = [problem.solve(point)]
    wanted = set(steps.ravel().tolist())
    return (x for step, x in enumerate(history) if step in wanted)


def _exact_modes(source: EigenFullOrderModel, data: ModelData, point: Array) -> tuple[Array, Array]:
    """Return the exact counterparts of a model's shapes at one point, and the errors of its pairs."""
    system, exact = whole_system(data), source.spectrum(point)
    assert system
    own = Spectrum(system.eigenvalues(point[None])[0], system.at(point) @ data.basis)
    errors = exact.errors(own, data.unknowns.field_norms, system.scales, data.comm)
    if has_modes(data):
        return exact.nearest(own.shapes, data.comm), errors
    number = data.coordinates.number(point)  # type: ignore[attr-defined]
    own.shapes[number] = data.frame(point, None)[0]
    return exact.nearest(own.shapes, data.comm)[[number]], errors[[number]]


def true_errors(data: ModelData, problem: ProblemBase, points: Array) -> Array:
    """Return the relative errors of an `aligned` model against full-order solves at (P, s) points.

    The error is that of the worst field. Over a history, a field's largest error is relative to its largest size.
    A mode stands alone, and its eigenvalue's error counts too.
    """
    derived, errors = [WholeField(data, name) for name in data.derived], []
    floors = np.append(np.broadcast_to(data.floors, data.unknowns.field_count), list(data.derived.values()))
    for point in points:
        norms, exact, exact_derived = [], problem, derived
        if (source := full_order_model(problem)).unknowns.follows_earlier:
            exact = ProblemBase(source.exact_at(point))  # type: ignore[attr-defined]
            as_exact = dataclasses.replace(data, unknowns=full_order_model(exact).unknowns)
            exact_derived = [WholeField(as_exact, name) for name in data.derived]
        for y, at, x in zip(
            *data.frames(point[None]), full_order_frames(exact, data, point, data.steps()), strict=True
        ):
            reduced, pairs = data.solution(y, at), zip(derived, exact_derived, strict=True)
            of_derived = np.reshape([field.distance(at, reduced, other, x) for field, other in pairs], (-1, 2))
            norms.append(np.hstack([data.unknowns.field_norms(np.array([reduced - x, x])), of_derived.T]))
        if isinstance(eigen := full_order_model(exact), EigenFullOrderModel):
            differences, sizes = np.swapaxes(norms, 0, 1)
            of_derived = (differences / np.maximum(sizes, np.maximum(floors, 1e-300)))[:, data.unknowns.field_count :]
            errors.append(np.append(of_derived, _exact_modes(eigen, data, point)[1]).max())
        else:
            differences, sizes = np.max(norms, axis=0)
            errors.append((differences / np.maximum(sizes, np.maximum(floors, 1e-300))).max())
    return np.array(errors)
