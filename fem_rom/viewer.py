"""A PyVista window with one slider per parameter."""

import functools
from typing import Any

import numpy as np

from fem_rom.errors import MissingLibraryError
from fem_rom.front.model import Model, data_of
from fem_rom.model.motion import moved
from fem_rom.parameters.box import Point

try:
    import pyvista
except ImportError as error:
    raise MissingLibraryError("The viewer needs PyVista, the 'view' extra: pip install pyvista") from error

_CELLS = {
    "interval": "LINE",
    "triangle": "TRIANGLE",
    "quadrilateral": "QUAD",
    "tetrahedron": "TETRA",
    "hexahedron": "HEXAHEDRON",
}
_SLIDERS_A_COLUMN = 6


class Viewer:
    """Shows one field. In 1D it is drawn as a graph; in 3D, as three slices inside the translucent body."""

    def __init__(
        self, model: Model, mu: Point | None = None, field: str | None = None, off_screen: bool = False
    ) -> None:
        box, display = data_of(model).box, data_of(model).unknowns.display()
        assert display is not None  # a model that was loaded alone has all of its mesh
        self.mu = box.centre.copy() if mu is None else box.point(mu)
        display = display.holder(model(self.mu), field)
        self._model, self._display = model, display
        self.name, self._cellwise, _ = display.chosen(model(self.mu), field)
        kind = getattr(pyvista.CellType, _CELLS[display.cell])
        self.grid = pyvista.UnstructuredGrid({kind: display.linear_cells}, display.points_3d)
        self._is_graph = display.points.shape[1] == 1 and not self._cellwise
        self._slices = pyvista.PolyData() if display.lattice.shape[1] == 3 else None
        self._mappers: list[Any] = []
        if self._is_graph:
            # One vertical scale for all parameters, or the graph would hide changes of size.
            sample = box.sample(24, np.random.default_rng(0))
            peak = np.median([abs(display.chosen(model(point), self.name)[2]).max() for point in sample])
            self._height = 0.4 * np.ptp(display.points) / (peak or 1)
        self._update()

        columns = -(-len(box) // _SLIDERS_A_COLUMN)
        self.plotter = plotter = pyvista.Plotter(
            off_screen=off_screen, window_size=[800 + 240 * columns, 720], title="fem-rom"
        )
        bar = {"title": self.name, "vertical": True, "position_x": 0.9, "position_y": 0.2, "height": 0.6, "fmt": "%.3g"}
        style = {"scalars": self.name, "line_width": 4, "lighting": False}
        if self._slices is not None:
            plotter.add_mesh(self._slices, show_scalar_bar=False, **style)
        plotter.add_mesh(self.grid, opacity=1 if self._slices is None else 0.3, scalar_bar_args=bar, **style)
        self._mappers = [actor.mapper for actor in plotter.actors.values() if isinstance(actor, pyvista.Actor)]
        if self._is_graph:
            ends = [(x, 0, 0) for x in (display.points.min(), display.points.max())]
            plotter.add_mesh(pyvista.Line(*ends), color="gray")
        plotter.view_xy() if display.points.shape[1] < 3 else plotter.view_isometric()
        panel = 240 / (800 + 240 * columns)
        plotter.camera.SetWindowCenter(0.12 - panel * columns, 0)
        self.sliders = []
        for axis, (name, bounds) in enumerate(box.ranges.items()):
            left, height = panel * (axis // _SLIDERS_A_COLUMN + 0.1), 0.9 - 0.15 * (axis % _SLIDERS_A_COLUMN)
            slider = plotter.add_slider_widget(
                functools.partial(self._move, axis),
                bounds,
                value=self.mu[axis],
                title=name,
                pointa=(left, height),
                pointb=(left + 0.8 * panel, height),
                interaction_event="always",
                style="modern",
                title_height=0.025,
                fmt="%.4g",
            )
            self.sliders.append(slider)

    def _move(self, axis: int, value: float) -> None:
        self.mu[axis] = value
        self._update()

    def _update(self) -> None:
        display = moved(self._display, self.mu)
        values = display.chosen(self._model(self.mu), self.name)[2]
        if display is not self._display:
            self.grid.points = display.points_3d
        (self.grid.cell_data if self._cellwise else self.grid.point_data)[self.name] = values
        if self._is_graph:
            self.grid.points[:, 1] = self._height * values
        if self._slices is not None:
            self._slices.copy_from(pyvista.merge(list(self.grid.slice_orthogonal()), merge_points=False))
        for mapper in self._mappers:
            mapper.scalar_range = values.min(), values.max()
