"""Exports: a web page beside NumPy, and an FMU's step beside the simulator's."""

import ctypes
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from cases import test_points
from nonlinear_loops import NEWTON_LOOPS, STEPS
from playwright.sync_api import sync_playwright
from tables import header, row
from timing import query_times, race, timed
from twins import Board

import fem_rom
from fem_rom import problems

PLACE = [0.04, 0.02]
# Gives the least mean milliseconds at some points: of the field's values, and of all that a slider sets off.
IN_THE_PAGE = """async (points) => {
    const whole = await page;
    const { solutions, pictures } = whole;
    const least = (work) => Math.min(...Array.from({ length: 10 }, () => {
        const start = performance.now();
        for (const point of points) work(point);
        return (performance.now() - start) / points.length;
    }));
    return [
        least((point) => solutions.compute(point, () => pictures.valuesIn(solutions.frames[0]))),
        least((point) => { whole.values = point; whole.compute(); }),
    ];
}"""


def page_case(problem: Any, folder: Path, browser: Any, **options: Any) -> tuple[Any, ...]:
    model, points, path = (
        fem_rom.reduce(problem, **options),
        np.tile(test_points(problem), (3, 1)),
        folder / "page.html",
    )
    seconds, _ = timed(lambda: model.write_html(path))
    tab = browser.new_page(viewport={"width": 1280, "height": 800})
    opening, _ = timed(lambda: (tab.goto(path.as_uri()), tab.wait_for_selector("main[aria-busy=false]")))
    field, redraw = tab.evaluate(IN_THE_PAGE, points.tolist())
    tab.close()
    numpys = 1e3 * query_times({"field": model}, points)["field"]
    sizes = model.report.size, model.report.rank, path.stat().st_size / 1e6
    return *sizes, seconds, opening, field, field / numpys, redraw


def step_case(model: fem_rom.Model, folder: Path, master: Any, is_held: bool = False) -> tuple[Any, ...]:
    """Time a run that reads one output, or a probe, in each step. Random inputs change in each, unless `is_held`."""
    assert model.times is not None
    path, probes = folder / f"model{len(list(folder.iterdir()))}.fmu", None if model.outputs else {"probe": PLACE}
    model.write_fmu(path, probes=probes, platforms=["linux64"])
    description, steps, output = fmpy.read_model_description(path), len(model.times), (*model.outputs, "probe")[0]
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, path.with_suffix("")), description)
    variables = {variable.name: variable for variable in description.modelVariables}
    references = np.array([variables[name].valueReference for name in (*model.inputs, output)], np.uint32)
    lower, upper = np.reshape(list(model.inputs.values()), (-1, 2)).T
    signals = np.random.default_rng(0).uniform(lower, upper, (1 if is_held else steps, len(lower)))
    signals = np.ascontiguousarray(np.broadcast_to(signals, (steps, len(lower))))
    named = [dict(zip(model.inputs, values, strict=True)) for values in signals.tolist()]
    simulator, last = model.simulator([float(variables[name].start) for name in model.parameters]), {}
    fmu.setupExperiment()
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    first, dll = fmu.getFMUstate(), fmu.dll
    arguments = [ctypes.c_void_p(fmu.component), dll.fmi2SetReal, dll.fmi2DoStep, dll.fmi2GetReal, references.ctypes]
    arguments += [len(lower), signals.ctypes, steps, ctypes.c_double(model.times[0])]

    def in_c() -> None:
        fmu.setFMUstate(first)
        last["C"] = master.run(*arguments)

    def in_python() -> None:
        simulator.reset()
        for inputs in named:
            simulator.step(inputs)
            last["Python"] = simulator.output(output) if model.outputs else simulator.probe([PLACE])[0]

    ours, theirs = race({"C": in_c, "Python": in_python}, 15).values()
    return (
        model.report.rank,
        1e6 * ours / steps,
        1e6 * theirs / steps,
        ours / theirs,
        abs(last["C"] / last["Python"] - 1),
    )


def exports() -> None:
    with tempfile.TemporaryDirectory() as name, sync_playwright() as driver, warnings.catch_warnings(action="ignore"):
        folder, browser = Path(name), driver.chromium.launch(executable_path=shutil.which("chromium"))
        names = "n", "rank", "page MB", "writing s", "opening s", "field ms", "÷ NumPy", "with drawing ms"
        header("Web pages", "model", *names)
        row("Helmholtz 1", *page_case(helmholtz := problems.Helmholtz1(), folder, browser))
        row("the same, the paper's model", *page_case(helmholtz, folder, browser, sampling=fem_rom.Cross(7)))
        row("Thermal block", *page_case(problems.ThermalBlock(n=336), folder, browser))
        browser.close()

        source, library = Path(__file__).with_name("fmu_master.c"), folder / "master.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
        master = ctypes.CDLL(library)
        master.run.restype = ctypes.c_double
        header("Steps of an FMU", "model", "rank", "FMU µs", "simulator µs", "ratio", "difference")
        board, with_fan = Board(40).problem, fem_rom.reduce(Board(40, has_fan=True).problem, tol=1e-4)
        for tol in 1e-2, 1e-4, 1e-7:
            row(f"Board, tol={tol:g}", *step_case(fem_rom.reduce(board, tol=tol), folder, master))
        row("with the cooling as an input that changes", *step_case(with_fan, folder, master))
        row("and that is held", *step_case(with_fan, folder, master, is_held=True))
        for name, script in NEWTON_LOOPS.items():
            row(name.capitalize(), *step_case(fem_rom.reduce(script(STEPS).problem, tol=1e-4), folder, master))
