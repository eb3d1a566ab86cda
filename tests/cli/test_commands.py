import csv
import json
import re
import shutil
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import processes
import pytest

import fem_rom

DATA = Path(__file__).parents[1] / "data"
FLOW, KNOWN = DATA / "v1_mixed.h5", json.loads((DATA / "expected.json").read_text())["v1_mixed.h5"]
ROD = """
import ufl
from dolfinx import default_scalar_type, fem, mesh
from mpi4py import MPI
import fem_rom

class Rod(fem_rom.Problem):
    def __init__(self, n=8, load=1.0):
        V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, n), ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        k = fem_rom.Parameter(V.mesh, '=k<&>"', -1, 1)
        L = ufl.inner(fem.Constant(V.mesh, default_scalar_type(load)), v) * ufl.dx
        a = (ufl.inner(u.dx(0), v.dx(0)) + (3 + k) * ufl.inner(u, v)) * ufl.dx
        super().__init__(a, L, parameters=[k], outputs={"@sum, total": ufl.inner(1.0, v) * ufl.dx})
"""


def test_eval_prints_the_bounds_beside_the_outputs(cli):
    Path("rod.py").write_text(ROD)
    assert cli("build", "rod.py", "--certify", "--tol", 1e-3, "-o", "rod.h5", "--json")["certified"]
    assert "proven" in cli("info", "rod.h5")
    header, row = csv.reader(cli("eval", "rod.h5", "--at", 0.5).splitlines())
    assert header[-2:] == ["'@sum, total bound", "energy error bound"]
    model = fem_rom.load("rod.h5")
    assert list(map(float, row[-2:])) == [model.output_bound("@sum, total", [[0.5]])[0], model.bound([[0.5]])[0]]
    assert abs(float(row[1]) - 1 / 3.5) <= float(row[-2]) < 1e-3
    assert cli("eval", "rod.h5", "--at", 0.5, "--json")["outputs"]["energy error bound"] == [float(row[-1])]


def test_a_users_file_from_build_to_export(cli):
    Path("rod.py").write_text(ROD)
    built = cli("build", "rod.py", "--set", "n=5", "--set", "load=2.0", "--tol", 1e-8, "-o", "rod.h5", "--json")
    assert built["report"]["size"] == 6
    assert cli("info", "rod.h5", "--json")["error"] == built["error"] <= 1e-8
    assert cli("check", "rod.h5", "rod.py:Rod", "--set", "n=5", "--set", "load=2.0", "--json")["largest"] <= 1e-8
    assert "is above" in cli("check", "rod.h5", "rod.py", "--set", "n=5", code=1)

    cli("eval", "rod.h5", "--at", "-1", "--at", 0.5, "-o", "a.csv", "-o", "a.npy", "-o", "a.xdmf", "--modes", "m.xdmf")
    header, *rows = csv.reader(Path("a.csv").read_text().splitlines())
    assert header[0] == "'=k<&>\""
    assert header[1].startswith("'@sum, total")
    assert np.array(rows, float)[:, :2] == pytest.approx(np.array([[-1, 1], [0.5, 2 / 3.5]]))
    assert np.load("a.npy") == pytest.approx(np.outer([1, 2 / 3.5], np.ones(6)))
    assert ElementTree.parse("a.xdmf").find(".//Attribute[@Center='Grid']").get("Name") == '=k<&>"'
    assert cli("eval", "rod.h5", "--csv", "a.csv") == Path("a.csv").read_text()

    np.save("seen.npy", np.load("a.npy")[1])
    assert cli("estimate", "rod.h5", "seen.npy", "--json")["mu"] == pytest.approx([0.5])


def test_the_gallery_with_the_papers_sampling(cli):
    assert "Grid(5, 3)" in cli("build", "advection-diffusion-fd", "--set", "n=50", "--grid", "5,3")
    assert "model.best.h5" in cli("build", "AdvectionDiffusionFD", "--tol", 1e-15, code=1)
    assert (fem_rom.load("model.h5").report.size, fem_rom.load("model.best.h5").report.size) == (49, 9999)


def test_estimates_from_a_table_of_sensors(cli):
    rows = [
        [f"s{i}", p, *xy, u, v]
        for i, (xy, (u, v, p)) in enumerate(zip(KNOWN["sensors"], KNOWN["readings"], strict=True))
    ]
    rows[2][1] = ""
    lines = [";".join(map(str, row)).replace(".", ",") for row in rows]
    Path("s.csv").write_text("\n".join(["Tank 3", "id;Pressure;X;Y;velocity_x;velocity_y", *lines]), "utf-16")
    for options, used in [((), 23), (("--field", "pressure", "--noise", 1e-3), 7)]:
        found = cli("estimate", FLOW, "s.csv", "--json", *options)
        assert found["mu"] == pytest.approx(KNOWN["mu"], rel=1e-4)
        assert (found["used"], found["missing"]) == (used, 1)
    Path("s.csv").write_text("x,y,a,b\n0.5,0.5,1,2\n")
    assert "--columns" in cli("estimate", FLOW, "s.csv", "--field", "pressure", code=1)


@pytest.mark.soak
def test_a_long_sweep_streams(cli):
    np.savetxt("long.csv", np.linspace([0.1, 1], [1, 100], 100_000), header="viscosity,drag", delimiter=",", fmt="%.6f")
    tracemalloc.start()
    cli("eval", FLOW, "--csv", "long.csv", "-o", "long.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    fields = np.load("long.npy", mmap_mode="r")
    assert fields[-1] == pytest.approx(fem_rom.load(FLOW)([1, 100]))
    assert peak < fields.nbytes / 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["info", "absent.h5"], "no such file"),
        (["build", "Nothing"], "Unknown problem 'Nothing'.*ThermalBlock"),
        (["build", "ThermalBlock", "--set", "size=3"], "it takes: n, columns"),
        (["build", "broken.py"], "broken.py, line 2: ZeroDivisionError"),
        (["build", "AdvectionDiffusionFD", "-o", "broken.py/model.h5"], "not a folder"),
        (["eval", FLOW], "--at or --csv"),
        (["eval", FLOW, "--at", "5,5"], "'viscosity' = 5.0 is outside"),
        (["eval", FLOW, "--at", "1,1", "-o", "a.txt"], "must end in"),
        (["eval", FLOW, "--csv", "points.csv", "-o", "points.csv"], "would be overwritten"),
        (["estimate", FLOW, "absent.npy"], "Cannot read absent.npy"),
    ],
)
def test_failures_are_one_short_message(cli, arguments, cause):
    Path("broken.py").write_text("x = 1\nx / 0\n")
    Path("points.csv").write_text("viscosity,drag\n1,1\n")
    message = cli(*arguments, code=1)
    assert re.fullmatch(f"fem-rom: .*{cause}.*\n", message)


@pytest.mark.extended
def test_ctrl_c_during_a_build_keeps_the_earlier_model(tmp_path):
    earlier = Path(shutil.copy(FLOW, tmp_path / "model.h5"))
    build = ["build", "ThermalBlock", "--set", "columns=4", "--set", "rows=3", "--tol", "1e-9", "--debug"]
    command = [sys.executable, "-m", "fem_rom", *build]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
    ) as process:
        next(line for line in process.stderr if "enrichment" in line)
        process.send_signal(signal.SIGINT)
        message = process.communicate(timeout=processes.HANG)[1]
    assert (process.returncode, message.splitlines()[-1]) == (130, "fem-rom: interrupted")
    assert (list(tmp_path.iterdir()), earlier.read_bytes()) == ([earlier], FLOW.read_bytes())


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs Xvfb: apt-get install xvfb xauth")
@pytest.mark.extended
def test_the_viewer_follows_its_sliders(tmp_path):
    from pdes import on_space

    from fem_rom.problems import ThermalBlock, TransientAdvectionDiffusion

    names = ["P3 interval", "DG0", "Q1 hexahedron vector"]
    for name in names:
        fem_rom.reduce(on_space(name)).save(tmp_path / f"{name}.h5")
    fem_rom.reduce(ThermalBlock(4, rows=1, lower=1e-4)).save(tmp_path / "wide.h5")
    fem_rom.reduce(TransientAdvectionDiffusion(20, steps=5)).save(tmp_path / "run.h5")
    script = Path(__file__).with_name("drag_slider.py")
    done = processes.run("xvfb-run", "-a", sys.executable, script, *(f"{name}.h5" for name in names), cwd=tmp_path)
    assert done.stdout.count("the field followed") == 3
    assert (tmp_path / "view.png").read_bytes().startswith(b"\x89PNG")
