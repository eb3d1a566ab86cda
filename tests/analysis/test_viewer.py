"""What the viewer hands to PyVista, against the model's own values. A mock stands for the window."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import pyvista

from fem_rom import FemRomError, load
from fem_rom.viewer import Viewer

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def no_window(monkeypatch):
    monkeypatch.setattr(pyvista, "Plotter", mock.MagicMock())


@pytest.mark.parametrize("name", ["v5_time.h5", "v6_time_pieces.h5"])
@pytest.mark.parametrize("field", ["T", "warm"])
def test_the_field_follows_each_slider(name, field):
    model = load(DATA / name)
    viewer = Viewer(model, [0.3, 0.7], field)
    drawn = viewer.plotter.add_mesh.call_args
    assert drawn.args[0] is viewer.grid
    assert drawn.kwargs["scalars"] == drawn.kwargs["scalar_bar_args"]["title"] == field

    sliders = viewer.plotter.add_slider_widget.call_args_list
    assert [(slider.kwargs["title"], tuple(slider.args[1]), slider.kwargs["value"]) for slider in sliders] == [
        ("k0", model.parameters["k0"], 0.3),
        ("k1", model.parameters["k1"], 0.7),
        ("time", (model.times[0], model.times[-1]), model.times[-1]),
    ]
    for axis, value, mu, step in [(0, 0.9, [0.9, 0.7], -1), (2, 0.2, [0.9, 0.7], 2), (1, 0.2, [0.9, 0.2], 2)]:
        sliders[axis].args[0](value)
        expected = model.probe(np.array(viewer.grid.points), mu, field, steps=step)
        assert np.array(viewer.grid[field]) == pytest.approx(expected)


def test_a_nonlinear_model_follows_a_slider():
    model = load(DATA / "v9_nonlinear.h5")
    viewer = Viewer(model, [0.8, 0.7], "conductivity")
    viewer.plotter.add_slider_widget.call_args_list[1].args[0](1.4)
    expected = model.probe(np.array(viewer.grid.points), [0.8, 1.4], "conductivity")
    assert np.array(viewer.grid["conductivity"]) == pytest.approx(expected)


def test_only_a_vector_field_moves_the_mesh():
    with pytest.raises(FemRomError, match="'T' is no vector field"):
        Viewer(load(DATA / "v5_time.h5"), deform="T")


def test_the_last_slider_chooses_the_mode():
    model = load(DATA / "v11_modes.h5")
    viewer = Viewer(model, [1.7, 2.4])
    slider = viewer.plotter.add_slider_widget.call_args_list[2]
    assert (slider.kwargs["title"], slider.args[1], slider.kwargs["value"]) == ("mode", (0, 2), 0)
    slider.args[0](1.8)
    assert np.array(viewer.grid["w"]) == pytest.approx(model.probe(np.array(viewer.grid.points), [1.7, 2.4])[2])
    caption = viewer.plotter.add_text.return_value.set_text.call_args.args[1]
    assert caption == f"mode 2, eigenvalue {model.eigenvalues([1.7, 2.4])[2]:.6g}"


def test_units_and_the_description_are_shown():
    plotter = Viewer(load(DATA / "v8_labels.h5").with_inputs({"current": 1, "wall": 1, "fan": 1})).plotter
    assert [slider.kwargs["title"] for slider in plotter.add_slider_widget.call_args_list] == [
        "k [W/(m K)]",
        "time [h]",
    ]
    assert plotter.add_mesh.call_args.kwargs["scalar_bar_args"]["title"] == "T [°C]"
    assert plotter.add_text.call_args_list[0].args == ("A heated wall.",)
