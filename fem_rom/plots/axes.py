"""The axes on which a figure is drawn: the user's, or new ones."""

from typing import Any

import matplotlib.pyplot as plt

from fem_rom.errors import FemRomError


def plane_axes(ax: Any, **settings: str) -> Any:
    """Return ordinary axes with these labels and scales."""
    ax = ax or plt.subplots(layout="constrained")[1]
    if ax.name == "3d":
        raise FemRomError("This picture is flat, and ax has the projection '3d'. Pass ordinary axes.")
    ax.set(**settings)
    return ax


def space_axes(ax: Any, **settings: str) -> Any:
    """Return 3D axes with these labels. They take the place and the title of ordinary ones."""
    if ax is None:
        ax = plt.figure(layout="constrained").add_subplot(projection="3d")
    elif ax.name != "3d":
        figure, place, title = ax.figure, ax.get_subplotspec(), ax.get_title()
        bounds = ax.get_position().bounds
        ax.remove()
        ax = figure.add_subplot(place, projection="3d") if place else figure.add_axes(bounds, projection="3d")
        ax.set_title(title)
    ax.set(**settings)
    return ax
