"""Web pages, in a real Chromium with no network."""

import re
import sys

import numpy as np
import processes
import pytest
from browser import OpenPage, assert_shows
from exported import DATA, KINDS, changed, sample, some_points, some_signals

import fem_rom
from fem_rom.api.model import data_of
from fem_rom.cli.main import main
from fem_rom.export.page.packing import COARSE, rounded_basis
from fem_rom.model.labels import Labels
from fem_rom.model.systems.projected import ProjectedSystem
from fem_rom.parameters.coefficients import Coefficients
from fem_rom.parameters.expressions import ONE, Expr


@pytest.mark.extended
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("splines", "loop in pieces")])
def test_each_kind_follows_its_sliders(kind, opened):
    model = sample(kind)
    frame = 0 if kind == "modes" else None if model.times is None else -1
    with opened(model) as page:
        before, first = page.picture(), page.values()
        for slider in page.view.locator(".control [type=range]").all():
            slider.click(position={"x": 60, "y": 10})
        page.wait()
        assert page.picture() != before and np.not_equal(page.values(), first).all()
        assert_shows(page, model, frame)
        place, value = page.pointed(0.47, 0.55)
        mu, run = page.run_of(model)
        if not data_of(model).nodal_mesh().motion:  # or the place would not be that of a probe
            exact, size = run.probe([place], mu, model.fields[0], frame), run.maximum(model.fields[0], mu, frame)
            assert value == pytest.approx(exact[0] if exact.ndim == 1 else np.linalg.norm(exact), abs=1e-5 * size)
        assert float(page.view.inner_text("#accuracy").split()[-1]) == pytest.approx(model.error, rel=0.06)


def test_a_run_is_played_and_stepped_by_keyboard(opened):
    model = sample("inputs")
    with opened(model) as page:
        page.enter([0.3, 2, 0.5, 7])
        assert_shows(page, model, -1)
        assert page.view.locator("#histories .curve").get_attribute("d").count("L") == len(model.times) - 1
        last = page.picture()
        page.view.focus("#play")
        page.tab.keyboard.press("Enter")
        page.view.get_by_role("button", name="Play").wait_for()
        assert page.picture() == last
        page.tab.keyboard.press("Tab")
        page.tab.keyboard.press("Home")
        page.tab.keyboard.press("ArrowRight")
        assert page.view.inner_text("#time") == "t = 0.1 h" and page.picture() != last
        assert_shows(page, model, 1)
        page.tab.keyboard.press("Tab")
        page.tab.keyboard.press("ArrowUp")
        page.tab.keyboard.press("Tab")
        page.tab.keyboard.press("ArrowRight")
        assert page.values()[0] == pytest.approx(0.318)
        page.view.focus("#picture")
        page.tab.mouse.move(0, 0)
        page.tab.keyboard.press("ArrowLeft")
        assert re.fullmatch(r"T = \S+ °C at \(0.4\d+, 0.\d+\) mm", page.view.inner_text("#pointed"))


def test_a_number_out_of_range_is_refused_on_a_phone(opened):
    with opened(sample("nonlinear"), {"width": 360, "is_mobile": True, "has_touch": True}) as page:
        before, box = page.outputs(), page.view.get_by_role("spinbutton").first
        box.fill("1e9")
        box.press("Enter")
        assert "Enter a number in the range" in page.view.get_by_role("alert").inner_text()
        assert page.outputs() == before
        page.view.tap("#picture")
        assert page.view.inner_text("#pointed").startswith("u = ")
        assert page.view.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.extended
def test_a_mode_is_chosen(opened):
    model = sample("modes")
    with opened(model) as page:
        page.enter(some_points(model, 5)[-1])
        before = page.picture()
        page.view.select_option("#mode", index=2)
        assert page.picture() != before
        assert_shows(page, model, 2)


@pytest.mark.extended
def test_the_model_of_one_run_has_its_signals_and_no_picture_if_so_asked(opened):
    run = sample("inputs").with_inputs(some_signals(sample("inputs"), 40))
    with opened(run, mu=[0.2], fields=[]) as page:
        assert page.values() == [0.2] and not page.view.is_visible("#frame")
        assert page.outputs()["loss"] == pytest.approx(run.output("loss", [0.2])[-1], rel=1e-10)


@pytest.mark.extended
def test_a_failure_is_shown_and_ends_when_the_parameters_change(opened):
    model = fem_rom.hopgd([-1, 2], [[1.0, 2, 3], [2, 4, 6]], names=["k"])
    theta, g = (Coefficients([own], data_of(model).box) for own in (Expr("parameter", data="k"), ONE))
    model = changed(model, coordinates=ProjectedSystem(theta, np.ones((1, 1, 1)), g, np.ones((1, 1))))
    with opened(model, probes={"last": 2}) as page:
        page.enter([0])
        assert "singular" in page.view.inner_text("#failure") and np.isnan(page.outputs()["last"])
        page.enter([2])
        assert not page.view.is_visible("#failure") and page.outputs()["last"] == pytest.approx(model([2])[2])
        (entry,), value = page.pointed()
        assert value == pytest.approx(np.interp(entry, range(3), model([2])))


@pytest.mark.extended
def test_a_run_without_outputs_has_a_curve_and_opens_before_it_has_died_away(opened):
    model = changed(sample("inputs"), outputs={})
    run = model.with_inputs({"current": 0, "wall": np.r_[0, 2, np.zeros(60)], "fan": 20})
    with opened(run, mu=[1]) as page:
        assert page.view.inner_text("#time") == "t = 0.1 h"
        assert page.outputs() == pytest.approx({"probe": run.maximum("T", [1], 1)}, rel=0.1)


@pytest.mark.extended
def test_names_stay_text_also_in_a_notebook(browser, tmp_path):
    model, name = sample("inputs"), '</script><img src=x onerror="throw 1"><!-- {} "&amp;\' Reduced model \\1'
    labels = Labels({"k": name, "time": name}, {name: name, "T": name, "x": name}, name)
    model = changed(model, outputs={name: data_of(model).outputs["loss"]}, labels=labels)
    model.write_html(path := tmp_path / "page.html", title=name, probes={name + "2": [0.5, 0.5]})
    assert not re.search("https?:", path.read_text())
    with OpenPage(browser, path) as page:
        assert page.tab.title() == page.view.inner_text("h1") == page.view.inner_text("#description") == name
        assert list(page.outputs()) == [name, name + "2"] and not page.view.locator("img").count()
    path.write_text(f"<!doctype html><meta charset=utf-8>{model._repr_html_()}")
    with OpenPage(browser, path) as page:
        page.enter([0.3, 2, 0.5, 7])
        assert page.view.parent_frame and page.view.inner_text("#description") == name
        assert_shows(page, model, -1)


def test_without_the_compiler_a_notebook_says_so_and_source_is_still_written(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "ziglang", None)
    model = sample("inputs")
    assert re.search(r"&lt;Model of \(k\).*pip install ziglang", model._repr_html_())
    with pytest.raises(fem_rom.FemRomError, match="'export' extra"):
        model.write_fmu(tmp_path / "wall.fmu")
    model.write_fmu(tmp_path / "wall.fmu", platforms=[])
    model.write_c(tmp_path / "wall.c")
    assert {path.name for path in tmp_path.iterdir()} == {"wall.fmu", "wall.c", "wall.h"}


def test_rounding_is_relative_to_a_fields_variation_for_any_coordinates():
    rng = np.random.default_rng(0)
    values = 300 + rng.normal(size=(5, 2, 1000)) * np.array([1, 1e-2, 1e-4, 1, 1])[:, None, None]
    vectors, mix = rounded_basis(values, is_coarse=True)
    for y in [1, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 1, 0, 0]:
        exact = np.tensordot(y, values, 1)
        assert np.std(mix @ y @ vectors - exact.ravel()) == pytest.approx(COARSE * exact.std(), rel=0.1)


def test_the_command(tmp_path, capsys):
    paths = [tmp_path / f"wall.{ending}" for ending in ("fmu", "html", "c")]
    command = ["export", str(DATA / "v8_labels.h5"), *(f"--output={path}" for path in paths), "--platform=linux64"]
    assert main([*command, "--at=0.25", "--input=fan=3", "--probe=a=b=excess@0.5,0.5", "--show=T", "--title=Wall"]) == 0
    assert capsys.readouterr().out.count("Wrote") == 4
    assert '"start":0.25' in (page := paths[1].read_text()) and '"start":3.0' in page and "<h1>Wall</h1>" in page
    assert 'WALL_OUTPUT_A_B = 1, // "a=b"' in (tmp_path / "wall.h").read_text()
    for arguments, message in [
        (["-o", "wall.pdf"], "must end in .fmu, .html or .c"),
        (["-o", str(paths[0]), "--title", "Wall"], "--title is for .html files"),
        (["-o", str(paths[1]), "--max-mb", "0.01"], "--show none"),
        (["-o", str(paths[1]), "--input", "fan=speed"], "no table of --inputs"),
    ]:
        assert main([*command[:2], *arguments]) == 1 and message in capsys.readouterr().err
    assert paths[1].read_text() == page


def test_exports_import_nothing_heavy(tmp_path):
    script = f"""
import sys, fem_rom
fem_rom.load({str(DATA / "v9_nonlinear.h5")!r}).write_html("page.html")
print([name for name in ("dolfinx", "ufl", "petsc4py", "mpi4py", "matplotlib") if name in sys.modules])
"""
    assert processes.python("-c", script, cwd=tmp_path).stdout == "[]\n"
