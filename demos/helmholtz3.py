"""The paper's third experiment: the parameters behind a Helmholtz solution."""

import warnings
from pathlib import Path
from typing import Any

import common
import numpy as np
import scipy.io

import fem_rom
from fem_rom.problems import Helmholtz3

TRUTH = [0.87, 0.12]
PUBLISHED = [[0.4187, 0.9740], [0.02666, 1.0509], [0.000571, 0.01699]]


def authors_system(path: Path) -> fem_rom.System:
    """The matrices of param_est.mat, from the authors' repository siobhanie/ChebyshevHOPGD."""
    # SciPy warns that it will change the kind of sparse matrix that it returns. Either kind will do.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        data = scipy.io.loadmat(path)
    terms = [
        (1, data["A0"]),
        (lambda mu: np.sin(mu["mu1"]) ** 2, data["A1"]),
        (lambda mu: np.cos(mu["mu2"]) ** 2, data["A2"]),
    ]
    return fem_rom.System(terms, data["b"], parameters={"mu1": (0, 1), "mu2": (0, 1)})


def run(folder: Path, n: int = 99, mat: Path | None = None) -> dict[str, Any]:
    common.say("Helmholtz 3: successive Cross(7) models, and one whole-box model")
    problem = Helmholtz3(n) if mat is None else authors_system(mat)
    return common.compare_estimates(problem, problem.solve(TRUTH), TRUTH, PUBLISHED, folder)


if __name__ == "__main__":
    common.main(run, n=(int, "cells a side (default: 99)"), mat=(Path, "use the authors' param_est.mat instead"))
