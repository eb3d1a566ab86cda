"""A xylophone bar is undercut until its first three bending frequencies are 440 Hz times 1, 4 and 10."""

from pathlib import Path
from typing import Any

import common
import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym, tr

import fem_rom
from fem_rom import plots

TARGETS = 440.0 * np.array([1, 4, 10])
LENGTH, THICKNESS = 0.3, 0.02
YOUNG, POISSON, DENSITY = 7e10, 0.33, 2700.0


def bar(n: int) -> fem_rom.EigenProblem:
    """A free aluminium bar from the side, in SI units. Its underside is cut in the middle and beside it."""
    msh = mesh.create_rectangle(common.COMM, [[0, 0], [LENGTH, THICKNESS]], [20 * n, n], mesh.CellType.quadrilateral)
    V, x = fem.functionspace(msh, ("Lagrange", 2, (2,))), ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    length = fem_rom.Parameter(msh, "length", 0.25, 0.33)
    middle, sides = fem_rom.Parameter(msh, "middle", 0.5, 0.75), fem_rom.Parameter(msh, "sides", 0.4, 0.65)

    along = x[0] / LENGTH - 0.5
    cut = middle * ufl.exp(-((along / 0.08) ** 2)) + sides * ufl.exp(-(((abs(along) - 0.14) / 0.07) ** 2))
    displacement = ufl.as_vector([(length / LENGTH - 1) * x[0], cut * (THICKNESS - x[1])])
    strain = sym(grad(u))
    stress = YOUNG / (1 + POISSON) * (strain + POISSON / (1 - POISSON) * tr(strain) * ufl.Identity(2))
    a, m = inner(stress, grad(v)) * dx(degree=4), DENSITY * inner(u, v) * dx(degree=4)
    return fem_rom.EigenProblem(a, m, count=3, above=0, displacement=displacement, fields=["displacement"])


def run(folder: Path, n: int = 4) -> dict[str, Any]:
    problem = bar(n)
    model = fem_rom.reduce(problem, tol=1e-3)
    common.say(model.report)

    def cents(mu: Any) -> Any:
        return 1200 * np.log2(model.frequencies(mu) / TARGETS)

    def slopes(mu: Any) -> Any:
        return 600 / np.log(2) * (model.eigenvalue_gradient(mu) / model.eigenvalues(mu)).T

    lower, upper = np.transpose(list(model.parameters.values()))
    best = scipy.optimize.least_squares(cents, (lower + upper) / 2, slopes, (lower, upper), x_scale=upper - lower)
    common.say(
        f"\nAfter {best.nfev} queries:", *(f"{k} = {v:.4f}" for k, v in zip(model.parameters, best.x, strict=True))
    )

    confirmed = np.sqrt(problem.eigenvalues(best.x)) / (2 * np.pi)
    columns = zip(TARGETS, model.frequencies(best.x), confirmed, strict=True)
    rows = [[str(mode), *(f"{hertz:.3f}" for hertz in row)] for mode, row in enumerate(columns)]
    common.table(["mode", "target, Hz", "model", "SLEPc"], rows)

    model.write_xdmf(folder / "modes.xdmf", best.x)
    with common.figure(folder / "tuning.png", "The partials, Hz", "The third mode of the tuned bar") as (left, right):
        plots.eigenvalues(model, "middle", mu=best.x, as_frequencies=True, ax=left)
        left.plot(np.full(3, best.x[1]), TARGETS, "ko")
        plots.field(model.mode(2), best.x, ax=right)
    return {"frequencies": confirmed}


if __name__ == "__main__":
    common.main(run, n=(int, "the cells through the thickness (default: 4)"))
