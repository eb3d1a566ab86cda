"""`eval` reads the tables that it writes, whatever the names in them."""

import csv
from pathlib import Path

from mpi4py import MPI  # noqa: F401  before PETSc

import numpy as np
import pytest

import fem_rom


@pytest.mark.parametrize(
    ("parameters", "outputs"),
    [
        (["#k", "c"], ["mean", "#K"]),
        (["%k", "k"], ["k", "output k"]),
        (["// k", "K"], ["k", "d k / d K"]),
        (["k", "c"], ["x;k;c", "c | k"]),
        (["=k", "'=k"], ["=K", "'=k"]),
        (["k ", "k"], [" k", "k [mm]"]),
        (["0.25", "0.75"], ["1", "#N/A"]),
        ([",", '"'], [";", "|"]),
    ],
)
def test_any_names(cli, parameters, outputs):
    functionals = dict(zip(outputs, np.eye(2), strict=True))
    loads = [(lambda mu, name=name: 10 + mu[name], row) for name, row in zip(parameters, np.eye(2), strict=True)]
    system = fem_rom.System([(1, np.eye(2))], loads, parameters=dict.fromkeys(parameters, (0, 1)), outputs=functionals)
    fem_rom.reduce(system).save("m.h5")
    cli("eval", "m.h5", "--at", "0.25,0.75", "--at", "1,0", "--gradients", "-o", "out.csv")
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert len(set(header)) == len(header)
    assert [float(cell) for cell in rows[0][:3]] == pytest.approx([0.25, 0.75, 10.25])
    assert cli("eval", "m.h5", "--csv", "out.csv", "--gradients") == Path("out.csv").read_text()

    # A spreadsheet may save it again with other delimiters.
    with open("again.csv", "w", newline="") as file:
        csv.writer(file, delimiter="\t").writerows([header, *rows])
    assert cli("eval", "m.h5", "--csv", "again.csv", "--json")["points"] == [[0.25, 0.75], [1, 0]]


def test_columns_with_one_name_stay_apart(cli):
    model = Path(__file__).parents[1] / "data/v4_derived.h5"
    places = [[0.3, 0.6], [0.3000001, 0.6]]
    printed = cli("eval", model, "--at", "1,1", "--probe", "0.3,0.6", "--probe", "0.3000001,0.6", "--json")["outputs"]
    values = [*printed["u at 0.3 0.6"], *printed["u at 0.3 0.6 2"]]
    assert values == pytest.approx(fem_rom.load(model).probe(places, [1, 1]), rel=1e-12)
