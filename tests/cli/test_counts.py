"""Absurd counts are refused before any work, by the command line and by the functions behind it."""

from pathlib import Path

import numpy as np
import pytest

import fem_rom
from fem_rom import plots

MODEL = Path(__file__).parents[1] / "data/v4_derived.h5"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["sensors", MODEL, 10**9], "at most 1,000 sensors"),
        (["check", MODEL, "ThermalBlock", "--count", 10**9], "limit of 100,000"),
        (["build", "ThermalBlock", "--cross", 10**9], "at most 100,000 nodes"),
        (["build", "ThermalBlock", "--grid", f"3,{10**400}"], "at most 100,000 nodes"),
    ],
)
def test_options(cli, arguments, cause):
    assert cause in cli(*arguments, code=1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda model: fem_rom.place_sensors(model, 1001), "at most 1,000 sensors"),
        (lambda model: plots.map_points(model, 10**6), "at most 5,000 points on a side"),
        (lambda model: plots.map_points(model, 2.5), "positive whole number"),
        (lambda model: fem_rom.Grid(3, range(10**12)), "at most 100,000 nodes"),
        (lambda model: model.output("energy", np.broadcast_to(1.0, (10**13, 2))), "points would need"),
    ],
)
def test_functions(call, cause):
    with pytest.raises(fem_rom.FemRomError, match=cause):
        call(fem_rom.load(MODEL))
