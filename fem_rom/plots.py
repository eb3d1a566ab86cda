"""Figures of models, in the manner of the Chebyshev HOPGD paper's. They need matplotlib: the 'plot' extra.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. Functions that take `names` show that
pair of parameters, by default the first two.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_rom.api.model import Model, data_of
from fem_rom.errors import FemRomError, MissingLibraryError
from fem_rom.model.fields.motion import moved
from fem_rom.model.modes import eigen_system
from fem_rom.model.pictures import Picture
from fem_rom.parameters import chebyshev
from fem_rom.parameters.box import Box, Point
from fem_rom.parameters.checks import checked_count
from fem_rom.runtime import memory
from fem_rom.runtime.arrays import Array
from fem_rom.runtime.parallel import gathered

try:
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm
    from matplotlib.patches import Rectangle
except ImportError as error:
    raise MissingLibraryError("Plots need matplotlib: pip install matplotlib") from error

__all__ = [
    "convergence",
    "eigenvalues",
    "error_map",
    "estimation_path",
    "factors",
    "field",
    "map_points",
    "nodes",
    "sensitivity",
]

_MOST_ON_A_SIDE = 5000


def _axes(ax: Any, **labels: str) -> Any:
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.set(**labels)
    return ax


def _pair(box: Box, names: Sequence[str] | None) -> list[int]:
    names = box.names[:2] if names is None else names
    if len(set(names)) != 2:
        raise FemRomError(f"This plot shows two different parameters, not {list(names)}.")
    return [box.index(name) for name in names]


def _axis(letter: str, box: Box, axis: int) -> dict[str, str]:
    """Return the label and the scale of the plot's x or y axis, where that shows a parameter."""
    is_logarithmic = box.is_wide[axis] and box.lower[axis] > 0
    return {f"{letter}label": box.names[axis], f"{letter}scale": "log" if is_logarithmic else "linear"}


def _across(box: Box, count: int) -> Array:
    """Return (count, s) values along each range, equally spaced on its scale."""
    by_decades = box.from_scale(np.linspace([0] * len(box), 1, count))
    return np.where(box.is_wide, by_decades, np.linspace(box.lower, box.upper, count))


def _plane(box: Box, names: Sequence[str] | None, ax: Any) -> tuple[list[int], Any]:
    """Return the numbers of a pair of parameters, and axes that are set up to show them."""
    pair = _pair(box, names)
    return pair, _axes(ax, **_axis("x", box, pair[0]), **_axis("y", box, pair[1]))


def nodes(model: Model, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Mark the points at which a `Cross`, `Grid` or `hopgd` model has its snapshots."""
    if (points := data_of(model).nodes) is None:
        raise FemRomError("This model has no nodes: it was built for the whole box, not from a sampling.")
    pair, ax = _plane(data_of(model).box, names, ax)
    ax.plot(*points[:, pair].T, "o", color="black", markersize=4, clip_on=False)
    return ax


def convergence(line: Any, values: Sequence[float] | None = None, *, ax: Any = None) -> Any:
    """Plot BiCG's residual at each step, for several values on a line from `chebyshev_bicg` or `model.lines`."""
    lower, upper = line.path.bounds
    shown = np.linspace(lower, upper, 6) if values is None else np.asarray(values)
    ax = _axes(ax, xlabel="step", ylabel="relative residual", yscale="log")
    for value, history in zip(shown, line.history(shown).T, strict=True):
        ax.plot(np.maximum(np.append(1, history), 1e-17), "o-", markersize=3, label=f"{line.name} = {value:.3g}")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(fontsize="small")
    return ax


def factors(model: Model, name: str, modes: int = 3, *, ax: Any = None) -> Any:
    """Plot the first HOPGD factors of one parameter, each scaled to 1: values at the nodes, and their interpolant."""
    system, box = data_of(model).coordinates, data_of(model).box
    points = _across(box, 200)
    nodes, at_nodes, at_points = system.factor_curves(points)[axis := box.index(name)]
    ax = _axes(ax, ylabel="factor", **_axis("x", box, axis))
    for k, (curve, dots) in enumerate(zip(at_points.T[:modes], at_nodes.T, strict=False)):
        peak = dots[abs(dots).argmax()]
        (drawn,) = ax.plot(points[:, axis], (curve / peak).real, label=f"mode {k + 1}")
        ax.plot(nodes, (dots / peak).real, "o", markersize=4, color=drawn.get_color())
    ax.legend(fontsize="small")
    return ax


def eigenvalues(
    model: Model, name: str | None = None, *, mu: Point | None = None, as_frequencies: bool = False, ax: Any = None
) -> Any:
    """Plot an eigenproblem's eigenvalues against one parameter, by default the first.

    The other parameters are as in the point `mu`, or at the box's centre.
    """
    eigen_system(data_of(model), "plots.eigenvalues")
    box = data_of(model).box
    axis, points = (
        0 if name is None else box.index(name),
        np.tile(box.centre if mu is None else box.point(mu), (200, 1)),
    )
    points[:, axis] = _across(box, len(points))[:, axis]
    values = model.frequencies(points) if as_frequencies else model.eigenvalues(points)
    ax = _axes(ax, ylabel="frequency" if as_frequencies else "eigenvalue", **_axis("x", box, axis))
    curves = ax.plot(points[:, axis], values)
    if values.ndim > 1:
        labels = [f"mode {number}" for number in range(len(curves))]
        ax.legend(curves[::-1], labels[::-1], fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def map_points(model: Model, count: int = 20, *, names: Sequence[str] | None = None) -> Array:
    """Return count × count points on a pair of parameters, with the others at the box's centre.

    Wide ranges go by decades. `count` is at most 5,000.
    """
    box, count = data_of(model).box, checked_count("count", count)
    if count > _MOST_ON_A_SIDE:
        raise FemRomError(f"A map has at most {_MOST_ON_A_SIDE:,} points on a side, not {count:,}. 20 make a picture.")
    memory.require(8.0 * count**2 * (len(box) + 4), f"A map of {count:,} × {count:,} points", "Take a smaller count.")
    points = np.tile(box.centre, (count**2, 1))
    pair = _pair(box, names)
    points[:, pair] = chebyshev.grid(list(_across(box, count).T[pair]))
    return points


def error_map(
    model: Model,
    errors: Any,
    *,
    names: Sequence[str] | None = None,
    limits: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """Draw relative errors at `map_points`, such as `model.check` gives, with the paper's 1.5 % and 6 % contours.

    `limits` are the ends of the colour scale, so that several maps can share one.
    """
    count = round(np.size(errors) ** 0.5)
    if count < 2 or count**2 != np.size(errors):
        raise FemRomError(f"errors must have one value for each of map_points(model, count); got {np.size(errors)}.")
    pair, ax = _plane(data_of(model).box, names, ax)
    x, y = map_points(model, count, names=names)[:, pair].T.reshape(2, count, count)
    values = np.maximum(np.reshape(errors, (count, count)), 1e-16)
    # A cell reaches half-way to its neighbours on the axes' own scales.
    edges = [_edges(line, scale == "log") for line, scale in ((x[:, 0], ax.get_xscale()), (y[0], ax.get_yscale()))]
    norm = LogNorm(*limits or (max(values.min(), values.max() / 1e4), values.max()))
    ax.figure.colorbar(ax.pcolormesh(*edges, values.T, norm=norm), ax=ax, label="relative error")
    if levels := [level for level in (0.015, 0.06) if values.min() < level < values.max()]:
        ax.clabel(ax.contour(x, y, values, levels, colors="red", linewidths=1), fmt=lambda v: f"{100 * v:g} %")
    return ax


def _edges(centres: Array, is_logarithmic: bool) -> Array:
    """Return the edges of cells that reach half-way to their neighbours' centres."""
    if is_logarithmic:
        return np.exp(_edges(np.log(centres), False))
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def sensitivity(result: Any, *, ax: Any = None) -> Any:
    """Draw the Sobol indices that `fem_rom.sensitivity` gives, as bars."""
    rows, ax = np.arange(len(result.names)), _axes(ax, xlabel="share of the variance", title=result.output)
    ax.barh(rows - 0.2, result.first, 0.4, label="alone")
    ax.barh(rows + 0.2, result.total, 0.4, label="with interactions")
    ax.set_yticks(rows, result.names)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.legend(fontsize="small")
    return ax


def field(
    model: Model,
    mu: Point | None = None,
    *,
    x: Array | None = None,
    name: str | None = None,
    step: int | None = None,
    ax: Any = None,
) -> Any:
    """Draw a field or derived field in 1D or 2D, of the model at `mu` or of a solution `x`. Vectors show lengths.

    A mesh that moves has its shape at `mu`, which may be given beside `x`. A transient model is shown at `step`, by
    default its last; for an eigenproblem that is the mode, by default the lowest. `name` is that of a field, or of an
    array in XDMF. The call is collective, and ranks other than 0 draw nothing.
    """
    data = data_of(model)
    if mu is None and x is None:
        raise FemRomError("Give either a point mu or a solution vector x.")
    nodal_mesh = data.nodal_mesh()
    reduced, point = (x, None) if mu is None else data.frame(data.box.point(mu), data.one_step(step))
    whole = gathered(data.comm, np.asarray(reduced if x is None else x))
    if nodal_mesh is None:
        return ax
    picture = Picture(nodal_mesh, name, whole, point)
    nodal_mesh = moved(picture.nodal_mesh, point)
    if nodal_mesh.points.shape[1] > 2:
        raise FemRomError("This plot is for 1D and 2D. For 3D, use model.write_xdmf or fem-rom view.")
    name, cellwise, values = picture.name, picture.cellwise, picture(whole, point)
    cells = nodal_mesh.linear_cells
    if nodal_mesh.points.shape[1] == 1:
        ends = np.column_stack([values, values]) if cellwise else values[cells]
        gap = np.full((len(cells), 1), np.nan)
        ax = _axes(ax, xlabel="x", ylabel=name)
        segments = np.hstack([nodal_mesh.points[cells, 0], gap]).ravel(), np.hstack([ends, gap]).ravel()
        ax.plot(*segments, solid_capstyle="round")
        return ax
    if cells.shape[1] == 4:
        cells, values = np.vstack([cells[:, :3], cells[:, [0, 2, 3]]]), np.tile(values, 1 + cellwise)
    ax = _axes(ax, xlabel="x", ylabel="y", aspect="equal")
    if cells.shape[1] == 2:  # bars or facets in the plane
        bars = LineCollection(list(nodal_mesh.points[cells]), array=values if cellwise else values[cells].mean(axis=1))
        drawn = ax.add_collection(bars)
        ax.autoscale()
    else:
        colours: dict[str, Any] = {"facecolors": values} if cellwise else {"shading": "gouraud"}
        at_nodes = [] if cellwise else [values]
        drawn = ax.tripcolor(*nodal_mesh.points.T, *at_nodes, triangles=cells, rasterized=True, **colours)
    ax.figure.colorbar(drawn, ax=ax, label=name)
    return ax


def estimation_path(
    result: Any, truth: Point | None = None, *, names: Sequence[str] | None = None, ax: Any = None
) -> Any:
    """Draw the boxes, nodes and estimates of `estimate_successively`, and the true parameters if they are given."""
    box = Box(result.history[0].parameters)
    pair, ax = _plane(box, names, ax)
    for i, run in enumerate(result.history):
        run_box, colour = Box(run.parameters), plt.colormaps["viridis"](i / len(result.history))
        corner, widths = tuple(run_box.lower[pair]), run_box.width[pair]
        ax.add_patch(Rectangle(corner, *widths, fill=False, color=colour, linewidth=0.8))
        ax.plot(*run.nodes[:, pair].T, ".", color=colour, markersize=4)
    path = np.array([run.estimate.mu[pair] for run in result.history])
    ax.plot(*path.T, "p-", color="tab:orange", markersize=5, label="estimates")
    if truth is not None:
        ax.plot(*box.point(truth)[pair], "s", color="magenta", fillstyle="none", markersize=10, label="truth")
    ax.legend(fontsize="small")
    return ax
