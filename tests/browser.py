"""A real Chromium that has no network, and the page of a model in it."""

import contextlib
import shutil

import numpy as np
import pytest
from exported import expected, largest_error

from fem_rom.api.model import data_of
from fem_rom.export.page.visible import VisiblePart
from fem_rom.model.fields.formulas import Formula
from fem_rom.model.fields.motion import moved
from fem_rom.model.values import values_of

NAMES = "chromium", "chromium-browser", "google-chrome"
# Chromium's own services are off too, and no name resolves.
FLAGS = ["--disable-gpu", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    if not (path := next(filter(None, map(shutil.which, NAMES)), None)):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=FLAGS)


class OpenPage:
    """An exported page. Leaving its context checks that it had no errors and asked for nothing but its own file."""

    def __init__(self, browser, path, width=900, **device):
        self._context = browser.new_context(offline=True, viewport={"width": width, "height": 800}, **device)
        self.tab, self._faults = self._context.new_page(), []
        self.tab.set_default_timeout(600_000)
        self.tab.on("pageerror", self._faults.append)
        self.tab.on("console", lambda message: self._faults.append(message.text))
        self.tab.on("request", lambda request: request.url == path.as_uri() or self._faults.append(request.url))
        self.tab.goto(path.as_uri())
        self.view = next(iter(self.tab.main_frame.child_frames), self.tab.main_frame)
        self.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._context.close()
        assert self._faults == []

    def wait(self):
        self.view.wait_for_selector("main[aria-busy=false], #failure:not([hidden])", state="attached")

    def enter(self, values):
        """Type values into the number boxes of the parameters and the inputs, in their order."""
        for box, value in zip(self.view.get_by_role("spinbutton").all(), values, strict=True):
            box.fill(repr(float(value)))
        self.wait()

    def values(self):
        return self.view.eval_on_selector_all("[type=number]", "boxes => boxes.map((box) => box.valueAsNumber)")

    def run_of(self, model):
        """Return the point in the number boxes, and the model with the inputs in them."""
        values, count = self.values(), len(model.parameters)
        inputs = dict(zip(model.inputs, values[count:], strict=True))
        return values[:count], model.with_inputs(inputs) if inputs else model

    def outputs(self):
        read = "all => all.map((own) => [own.ariaLabel, Number(own.dataset.value)])"
        return dict(self.view.eval_on_selector_all("#outputs output", read))

    def picture(self):
        """Return what the canvas or the graph shows."""
        return self.view.evaluate("picture.hidden ? graph.innerHTML : picture.toDataURL()")

    def pointed(self, across=0.5, down=0.5):
        """Point at a place of the picture, and return the coordinates and the value that the page gives for it."""
        frame = self.view.locator("#frame").bounding_box()
        self.tab.mouse.move(frame["x"] + across * frame["width"], frame["y"] + down * frame["height"])
        readout = self.view.locator("#pointed")
        assert readout.is_visible()
        return np.array(readout.get_attribute("data-position").split(","), float), float(
            readout.get_attribute("data-value")
        )


_FIELDS = """page.then(({ pictures: { model, fields } }) => model.fields.map((field) => ({
    name: field.name,
    parts: field.parts,
    values: fields.values(field).map((array) => Array.from(array)),
    positions: Array.from(fields.positions(model.meshes[field.mesh])),
})))"""


def assert_shows(page, model, frame=None, tol=1e-6):
    """Check the outputs, the mesh and every value of each field against Python's, for the page's number boxes."""
    mu, run = page.run_of(model)
    if model.outputs:
        wanted = {name: (own[frame] if np.ndim(own) else own, size) for name, (own, size) in expected(run, mu).items()}
        mode = "" if frame is None or model.times is not None else f"[{frame}]"
        assert largest_error({name + mode: value for name, value in page.outputs().items()}, wanted) < 1e-9
    data, shown = data_of(run), page.view.evaluate(_FIELDS)
    x, at = data.frame(np.array(mu), data.one_step(frame))
    assert {own["name"] for own in shown} == set(model.fields)
    for own in shown:
        ((nodal_mesh, field),) = data.nodal_mesh().named(own["name"])
        is_formula = isinstance(field, Formula) or bool(field.piola)
        part = VisiblePart.of(nodal_mesh, bool(nodal_mesh.derived) or any(f.piola for f in nodal_mesh.fields))
        exact = values_of(nodal_mesh, field, x, at)
        if is_formula and not field.cellwise:
            by_cell = (
                exact.reshape(*nodal_mesh.cells.shape, -1) if isinstance(field, Formula) else exact[nodal_mesh.cells]
            )
            visible = by_cell[part.owners].T.reshape(field.components, -1)
        else:
            visible = exact[part.owners if field.cellwise else part.nodes].T
        values = np.tensordot([1, 1j][: own["parts"]], np.reshape(own["values"], (own["parts"], *visible.shape)), 1)
        assert abs(values - visible).max() <= tol * abs(exact).max(), field.name
        points = moved(nodal_mesh, at).points
        assert own["positions"] == pytest.approx(points[part.nodes].T.ravel(), abs=1e-6 * np.ptp(points))
