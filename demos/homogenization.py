"""The effective conductivity of two periodic composites, from their cell problems, over six decades of contrast.

For a mean gradient along axis i, the temperature is x_i + χ_i(x), with a periodic χ_i. The effective tensor is the mean
flux, K_ij = ∫ k (δ_ij + ∂_j χ_i) dx, over the unit cell. Both χ_i are solved at once, as the components of one field.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fem_rom
from fem_rom import plots


def cell_problem(n: int, is_filler: Callable[[np.ndarray], np.ndarray]) -> fem_rom.Problem:
    msh = mesh.create_unit_square(common.COMM, n, n)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    tags = mesh.meshtags(msh, 2, cells, is_filler(mesh.compute_midpoints(msh, 2, cells).T).astype(np.int32))
    matrix, filler = fem_rom.Parameter(msh, "matrix", 0.1, 10), fem_rom.Parameter(msh, "filler", 0.01, 100)
    k = fem_rom.piecewise(msh, tags, {0: matrix, 1: filler})

    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, chi = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V, name="chi")
    bcs = [
        fem_rom.periodic(V, lambda x: np.isclose(x[0], 1), lambda x: [x[0] - 1, x[1], x[2]]),
        fem_rom.periodic(V, lambda x: np.isclose(x[1], 1), lambda x: [x[0], x[1] - 1, x[2]]),
    ]
    constants = [fem.Function(V), fem.Function(V)]
    for i, constant in enumerate(constants):
        constant.x.array[i::2] = 1

    flux = k * (ufl.Identity(2) + grad(chi))
    a, L = k * inner(grad(u), grad(v)) * dx, -k * inner(ufl.Identity(2), grad(v)) * dx
    outputs = {"Kxx": flux[0, 0] * dx, "Kxy": flux[0, 1] * dx}
    return fem_rom.Problem(a, L, bcs=bcs, nullspace=constants, u=chi, outputs=outputs)


def laminate(matrix: Any, filler: Any) -> list[Any]:
    """Kxx and Kxy of equal layers at 45°, which have the arithmetic mean along them and the harmonic mean across."""
    along, across = (matrix + filler) / 2, 2 / (1 / matrix + 1 / filler)
    return [(along + across) / 2, (along - across) / 2]


def squares(matrix: Any, filler: Any) -> list[Any]:
    """Kxx and Kxy of a square array of squares that fill a quarter of the plane, by Obnosov's formula."""
    return [matrix * np.sqrt((matrix + 3 * filler) / (3 * matrix + filler)), 0 * matrix]


COMPOSITES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "laminate": (lambda x: (x[0] - x[1]) % 1 < 0.5, laminate),
    "squares": (lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.25, squares),
}


def run(folder: Path, n: int = 64) -> dict[str, float]:
    if n % 4:
        raise fem_rom.FemRomError(f"n must be a multiple of 4, so that the cells follow the materials; not {n}.")
    contrast = np.logspace(-3, 3, 61)
    matrix = contrast ** (-1 / 3)
    points, rows, differences = np.column_stack([matrix, matrix * contrast]), [], {}
    with common.figure(
        folder / "homogenization.png", "Kxx over the matrix's conductivity", "|χ| of the squares"
    ) as axes:
        for name, (is_filler, closed_form) in COMPOSITES.items():
            model = fem_rom.reduce(cell_problem(n, is_filler), tol=1e-7)
            found, exact = np.real([model.output(key, points) for key in ("Kxx", "Kxy")]), closed_form(*points.T)
            differences[name] = float((abs(found - exact) / exact[0]).max())
            rows.append([name, f"{model.report.size:,}", str(model.report.rank), f"{differences[name]:.1e}"])
            (line,) = axes[0].loglog(contrast, exact[0] / matrix, label=f"{name}: closed form")
            axes[0].loglog(contrast[::4], (found[0] / matrix)[::4], "o", color=line.get_color(), label="model")
        axes[0].set(xlabel="filler / matrix")
        axes[0].legend(fontsize="small")
        plots.field(model, [1, 100], ax=axes[1])
    common.table(["composite", "unknowns", "rank", "from the closed form"], rows)
    common.say("\nThe laminate's χ lies in the finite element space. The squares' has singular corners, and does not.")
    return differences


if __name__ == "__main__":
    common.main(run, n=(int, "the cells along each side, a multiple of 4 (default: 64)"))
