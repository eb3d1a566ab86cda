"""The command line on a transient model."""

import csv
import io

from mpi4py import MPI  # noqa: F401  before DOLFINx

import numpy as np
import pytest

import fem_rom

PROBLEM, MU = ("TransientAdvectionDiffusion", "--set", "n=40", "--set", "steps=12"), [0.4, 0.3]


@pytest.fixture
def model(cli):
    cli("build", *PROBLEM, "-o", "run.h5")
    return fem_rom.load("run.h5")


def test_info_check_and_eval(cli, model):
    assert "12 steps, from 0.01 to 0.12" in cli("info", "run.h5")
    assert cli("check", "run.h5", *PROBLEM, "--count", 2, "--json")["passed"]
    points = "--at", "0.4,0.3", "--at", "0,0"
    cli("eval", "run.h5", *points, "--steps", "1::5", "-o", "fields.npy")
    assert np.load("fields.npy") == pytest.approx(model([MU, [0, 0]])[:, 1::5])
    rows = list(csv.DictReader(io.StringIO(cli("eval", "run.h5", *points, "--steps", "0,-1", "--maximum", "u"))))
    assert [(float(row["mu1"]), round(float(row["time"]), 9)) for row in rows] == [
        (m, t) for m in (0.4, 0) for t in (0.01, 0.12)
    ]
    assert float(rows[1]["max u"]) == pytest.approx(model(MU)[-1].real.max())
    printed = cli("eval", "run.h5", *points, "--probe", "0.3", "--json")
    assert printed["times"] == model.times.tolist()
    assert np.array(next(iter(printed["outputs"].values()))) == pytest.approx(
        model.probe([0.3], [MU, [0, 0]])[..., 0].real
    )
    assert "no step 12" in cli("eval", "run.h5", *points, "--steps", 12, "--probe", 0.3, code=1)


def test_a_table_with_a_time_column(cli, model, tmp_path):
    places = [0.1, 0.3, 0.5, 0.7]
    readings = model.probe(places, MU).real
    rows = [
        (1e3 * t, x, value)
        for t, own in zip(model.times, readings, strict=True)
        for x, value in zip(places, own, strict=True)
    ]
    rows = [(0, 0.5, 1), *np.random.default_rng(0).permutation(rows)[:40].tolist()]
    (tmp_path / "log.csv").write_text("Time [ms],x,T\n" + "".join(f"{t:.6g},{x},{value}\n" for t, x, value in rows))
    found = cli("estimate", "run.h5", "log.csv", "--scale", "time=1e-3", "--noise", 1e-3, "--json")
    assert (found["mu"], found["used"], found["warnings"]) == (pytest.approx(MU, rel=1e-4), 40, {})
    assert "outside the model's run" in (message := cli("estimate", "run.h5", "log.csv", code=1)) and "in ms" in message

    (tmp_path / "twice.csv").write_text(
        "t,x,u\n" + "".join(f"{t / 1e3},{x},{value}\n" for t, x, value in rows[1:9] * 2)
    )
    found = cli("estimate", "run.h5", "twice.csv", "--noise", 1e-3, "--json")
    assert (found["used"], list(found["warnings"])) == (16, ["pooled"])

    (tmp_path / "still.csv").write_text("x,u\n0.5,1\n")
    assert "needs one column named time or t" in cli("estimate", "run.h5", "still.csv", code=1)
