"""A PyVista window with one slider per parameter, and one for the time or the mode."""

import functools
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from fem_rom.api.model import Model, data_of
from fem_rom.errors import MissingLibraryError
from fem_rom.model.fields.motion import moved
from fem_rom.model.labels import in_unit
from fem_rom.model.modes import has_modes, mode_labels
from fem_rom.model.pictures import Picture, displacement, on_mesh
from fem_rom.parameters.box import Point
from fem_rom.runtime.arrays import Array

try:
    import pyvista
except ImportError as error:
    raise MissingLibraryError("The viewer needs PyVista, the 'view' extra: pip install pyvista") from error

_VTK_NAMES = {"interval": "LINE", "quadrilateral": "QUAD", "tetrahedron": "TETRA"}  # where they differ from Basix's
_SLIDER = {"interaction_event": "always", "style": "modern", "title_height": 0.025, "fmt": "%.4g"}
_SLIDERS_A_COLUMN, _STEPS_FOR_A_SCALE = 6, 8


class Viewer:
    """A window that shows one field of a model.

    In 1D the field is drawn as a graph; in 3D, as three slices inside the translucent body.

    With `deform`, the body is drawn solid, and moved by `factor` times that vector field. By default a typical
    displacement is then a tenth of its size. A transient model begins at `step`. Its colours hold for the run.
    A model with inputs is shown for one run, which `with_inputs` gives. For an eigenproblem `step` is the mode, and
    each has its own colours.
    """

    def __init__(
        self,
        model: Model,
        mu: Point | None = None,
        field: str | None = None,
        off_screen: bool = False,
        deform: str | None = None,
        factor: float | None = None,
        step: int | None = None,
    ) -> None:
        self._data = data = data_of(model)
        box, whole, self.step = data.box, data.nodal_mesh(), data.one_step(step)
        assert whole is not None  # a model that was loaded alone has all of its mesh
        self.mu = box.from_scale(np.full(len(box), 0.5)) if mu is None else box.point(mu)
        self._box, self._picture = box, Picture(whole, field, *data.frame(self.mu, self.step))
        nodal_mesh, self.name, self._cellwise = self._picture.nodal_mesh, self._picture.name, self._picture.cellwise
        # One scale for all parameters, or the picture would hide changes of size.
        sample = box.sample(24, np.random.default_rng(0))
        self._deform, self._factor = None if deform is None else displacement(nodal_mesh, deform), factor or 1.0
        if self._deform and factor is None:
            peak = self._typical(functools.partial(on_mesh, nodal_mesh, self._deform), sample)
            self._factor = float(f"{0.1 * np.ptp(nodal_mesh.points, axis=0).max() / (peak or 1):.1g}")
        kind = pyvista.CellType[_VTK_NAMES.get(nodal_mesh.cell, nodal_mesh.cell.upper())]
        self.grid = pyvista.UnstructuredGrid({kind: nodal_mesh.linear_cells}, nodal_mesh.points_3d)
        self._is_graph = nodal_mesh.points.shape[1] == 1 and not self._cellwise and not deform
        self._slices = pyvista.PolyData() if nodal_mesh.lattice.shape[1] == 3 and not deform else None
        self._mappers: list[Any] = []
        self._caption: Any = None
        if self._is_graph:
            peak = self._typical(self._picture, sample)
            self._height = 0.4 * np.ptp(nodal_mesh.points) / (peak or 1)
        self._evaluate()

        names = [name for name in data.frame_box.names if name not in data.inputs.names]
        names += ["mode"] * (has_modes(data) and data.steps().size > 1)
        columns = -(-len(names) // _SLIDERS_A_COLUMN)
        width = 800 + 240 * columns
        self.plotter = plotter = pyvista.Plotter(off_screen=off_screen, window_size=[width, 720], title="fem-rom")
        bar = {
            "title": data.labels.result(self._picture.field_name, self.name),
            "vertical": True,
            "position_x": 0.9,
            "position_y": 0.2,
            "height": 0.6,
            "fmt": "%.3g",
        }
        style = {"scalars": self.name, "line_width": 4, "lighting": False}
        if self._slices is not None:
            plotter.add_mesh(self._slices, show_scalar_bar=False, **style)
        plotter.add_mesh(self.grid, opacity=1 if self._slices is None else 0.3, scalar_bar_args=bar, **style)
        self._mappers = [actor.mapper for actor in plotter.actors.values() if isinstance(actor, pyvista.Actor)]
        if self._is_graph:
            ends = [(x, 0, 0) for x in (nodal_mesh.points.min(), nodal_mesh.points.max())]
            plotter.add_mesh(pyvista.Line(*ends), color="gray")
        if deform:
            plotter.add_text(f"moved by {self._factor:g} × {deform}", position="upper_right", font_size=10)
        if summary := textwrap.shorten(data.labels.description.split("\n\n")[0], 90):
            plotter.add_text(summary, position="upper_edge", font_size=9, name="description")
        self._caption = plotter.add_text(self._mode_text(), position="lower_right", font_size=10)
        plotter.view_xy() if nodal_mesh.points.shape[1] < 3 else plotter.view_isometric()
        panel = 240 / width
        plotter.camera.SetWindowCenter(0.12 - panel * columns, 0)
        self.sliders = []
        for axis, name in enumerate(names):
            left, height = panel * (axis // _SLIDERS_A_COLUMN + 0.1), 0.9 - 0.15 * (axis % _SLIDERS_A_COLUMN)
            move, bounds, value = self._slider(axis)
            where = {"pointa": (left, height), "pointb": (left + 0.8 * panel, height)}
            title = data.labels.parameter(name)
            self.sliders.append(plotter.add_slider_widget(move, bounds, value=value, title=title, **where, **_SLIDER))
            self._label(axis)

    def _slider(self, axis: int) -> tuple[Callable[[float], None], tuple[float, float], float]:
        """Return the callback, the ends and the position of the slider for a parameter, or for the time or the mode."""
        box = self._data.frame_box
        if axis == len(self.mu) and has_modes(self._data):
            return self._move_to_mode, (0, len(self._y) - 1), self.step or 0
        if axis == len(self.mu):
            times = self._at[:, -1]
            is_a_run = self._data.inputs.names and len(times) > 1  # which need not be as long as the box
            ends = (float(times[0]), float(times[-1])) if is_a_run else box.ranges[box.names[-1]]
            return self._move_in_time, ends, float(times[self.step or 0])
        if box.is_wide[axis]:
            return functools.partial(self._move, axis), (0, 1), self._box.to_scale(self.mu)[axis]
        return functools.partial(self._move, axis), box.ranges[box.names[axis]], self.mu[axis]

    def _some_steps(self, values: Callable[[Array, Array], Array], y: Array, at: Array) -> Array:
        """Return the least and the largest value in a few frames of a history, among them the one of largest norm."""
        steps = {*range(len(y) - 1, -1, -1 - len(y) // _STEPS_FOR_A_SCALE), int(np.linalg.norm(y, axis=1).argmax())}
        shown = (values(self._data.solution(y[i], at[i]), at[i]).real for i in steps)
        extremes = [[frame.min(), frame.max()] for frame in shown]
        return np.array([np.min(extremes), np.max(extremes)])

    def _typical(self, values: Callable[[Array, Array], Array], points: Array) -> float:
        """Return the median over some points of the values' largest magnitude."""
        runs = (self._data.frames(point[None]) for point in points[:: 1 if self.step is None else 4])
        return float(np.median([abs(self._some_steps(values, *run)).max() for run in runs]))

    def _move(self, axis: int, value: float) -> None:
        box = self._box
        self.mu[axis] = box.from_scale(np.full(len(box), value))[axis] if box.is_wide[axis] else value
        self._label(axis)
        self._evaluate()

    def _move_in_time(self, time: float) -> None:
        self.step = int(abs(self._at[:, -1] - time).argmin())
        self._update()

    def _move_to_mode(self, number: float) -> None:
        self.step = round(number)
        self._update()

    def _mode_text(self) -> str:
        (labels,) = mode_labels(self._data, self.mu, np.array([self.step or 0]))
        units = self._data.labels.of_results
        return ", ".join(in_unit(f"{name} {value:.6g}", units.get(name)) for name, value in labels.items())

    def _evaluate(self) -> None:
        """Compute the frames at the present parameters, and redraw."""
        self._y, self._at = self._data.frames(self.mu[None])
        is_history = self._data.times is not None
        self._limits = self._some_steps(self._picture, self._y, self._at).tolist() if is_history else []
        self._update()

    def _label(self, axis: int) -> None:
        """Label a slider that goes by decades with its value, where VTK would show its position."""
        if axis < min(len(self.sliders), len(self.mu)) and self._box.is_wide[axis]:
            self.sliders[axis].GetRepresentation().SetLabelFormat(f"{self.mu[axis]:.4g}")
        elif axis == len(self.mu) and has_modes(self._data):
            self.sliders[axis].GetRepresentation().SetLabelFormat("%.0f")

    def _update(self) -> None:
        """Redraw the present frame."""
        at, at_rest = self._at[self.step or 0], self._picture.nodal_mesh
        x = self._data.solution(self._y[self.step or 0], at)
        values, points = self._picture(x, at), moved(at_rest, at).points_3d
        if self._deform:
            moves = self._factor * on_mesh(at_rest, self._deform, x, at).real.reshape(len(points), -1)
            points[:, : moves.shape[1]] += moves
        self.grid.points = points
        (self.grid.cell_data if self._cellwise else self.grid.point_data)[self.name] = values
        if self._is_graph:
            self.grid.points[:, 1] = self._height * values
        if self._slices is not None:
            self._slices.copy_from(pyvista.merge(list(self.grid.slice_orthogonal()), merge_points=False))
        if self._caption is not None:
            self._caption.set_text("lower_right", self._mode_text())
        for mapper in self._mappers:
            mapper.scalar_range = min([values.min(), *self._limits]), max([values.max(), *self._limits])
