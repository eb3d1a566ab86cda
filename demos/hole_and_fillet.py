"""The hole and the fillet of a tension bar are reshaped for the least peak stress, while it loses 1 % of its weight."""

from pathlib import Path
from typing import Any

import common
import gmsh
import numpy as np
import scipy.optimize
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from ufl import dx, grad, inner, sym, tr

import fem_rom
from fem_rom import plots

# A quarter of the bar, in millimetres. It narrows at the shoulder, and is pulled at its end.
LENGTH, SHOULDER, WIDE, NARROW = 90.0, 40.0, 30.0, 18.0
RADIUS, FILLET = 8.0, 6.0
YOUNG, POISSON, PULL = 7e4, 0.33, 100.0
HOLE_TAG, FILLET_TAG, LEFT, BOTTOM, END, EDGES = range(1, 7)


def meshed(a: float, b: float, fillet: float, h: float) -> Any:
    """Mesh the bar with a hole of half-axes a and b, and a fillet of that length, in curved cells of size h there."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ

    def ellipse(x: float, y: float, width: float, height: float) -> list[tuple[int, int]]:
        along = [1, 0, 0] if width >= height else [0, 1, 0]
        return [(2, occ.addDisk(x, y, 0, max(width, height), min(width, height), zAxis=[0, 0, 1], xAxis=along))]

    def rectangle(x: float, y: float) -> list[tuple[int, int]]:
        """All that is above and to the right of a corner."""
        return [(2, occ.addRectangle(x, y, 0, LENGTH, WIDE))]

    cuts = ellipse(0, 0, a, b) + ellipse(SHOULDER + fillet, NARROW + FILLET, fillet, FILLET)
    occ.cut(rectangle(0, 0), cuts + rectangle(SHOULDER, NARROW + FILLET) + rectangle(SHOULDER + fillet, NARROW))
    occ.synchronize()
    curves: dict[int, list[int]] = {}
    for _, curve in gmsh.model.getEntities(1):
        x, y, _ = np.round(occ.getCenterOfMass(1, curve), 6)
        straight = LEFT if x == 0 else BOTTOM if y == 0 else END if x == LENGTH else EDGES
        curved = HOLE_TAG if x < SHOULDER else FILLET_TAG
        curves.setdefault(straight if gmsh.model.getType(1, curve) == "Line" else curved, []).append(curve)
    for tag, own in curves.items():
        gmsh.model.addPhysicalGroup(1, own, tag)
    gmsh.model.addPhysicalGroup(2, [face for _, face in gmsh.model.getEntities(2)])
    distance, size = gmsh.model.mesh.field.add("Distance"), gmsh.model.mesh.field.add("MathEval")
    gmsh.model.mesh.field.setNumbers(distance, "CurvesList", curves[HOLE_TAG] + curves[FILLET_TAG])
    gmsh.model.mesh.field.setString(size, "F", f"{h} * (1 + 0.4 * F{distance})")
    gmsh.model.mesh.field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    data = model_to_mesh(gmsh.model, common.COMM, 0, gdim=2)
    gmsh.finalize()
    return data.mesh, data.facet_tags


def stress(w: Any) -> Any:
    return YOUNG / (1 + POISSON) * (sym(grad(w)) + POISSON / (1 - POISSON) * ufl.div(w) * ufl.Identity(2))


def von_mises(w: Any) -> Any:
    return ufl.sqrt(1.5 * inner(stress(w), stress(w)) - 0.5 * abs(tr(stress(w))) ** 2)


def forms(msh: Any, tags: Any) -> dict[str, Any]:
    """State plane stress, with symmetry on the left and at the bottom."""
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    held = [fem.locate_dofs_topological(V.sub(i), 1, tags.find(tag)) for i, tag in enumerate((LEFT, BOTTOM))]
    return {
        "a": inner(stress(u), grad(v)) * dx(degree=4),
        "L": inner(PULL, v[0]) * ufl.ds(END, subdomain_data=tags),
        "bcs": [fem.dirichletbc(default_scalar_type(0), dofs, V.sub(i)) for i, dofs in enumerate(held)],
        "u": fem.Function(V, name="displacement"),
    }


def bar(h: float) -> fem_rom.Problem:
    msh, tags = meshed(RADIUS, RADIUS, FILLET, h)
    x, stated = ufl.SpatialCoordinate(msh), forms(msh, tags)
    a, b = fem_rom.Parameter(msh, "a", 7, 16, unit="mm"), fem_rom.Parameter(msh, "b", 7, 12, unit="mm")
    fillet = fem_rom.Parameter(msh, "fillet", 5, 24, unit="mm")
    motions = {
        HOLE_TAG: ((a / RADIUS - 1) * x[0], (b / RADIUS - 1) * x[1]),
        FILLET_TAG: ((fillet / FILLET - 1) * (x[0] - SHOULDER), 0),
    }
    return fem_rom.Problem(
        **stated,
        displacement=fem_rom.mesh_motion(msh, tags, motions, sliding=[LEFT, BOTTOM, EDGES]),
        outputs={"area": 1 * dx(domain=msh, degree=2)},
        derived={"von_mises": von_mises(stated["u"])},
        units={"displacement": "mm", "von_mises": "MPa", "area": "mm²", "x": "mm"},
        description=f"A quarter of an aluminium bar with a hole and a shoulder, pulled by {PULL:g} MPa at its end.",
    )


def peak_on_a_new_mesh(mu: Any, h: float) -> float:
    """Mesh a shape afresh, and find its peak stress with DOLFINx alone."""
    msh, tags = meshed(mu[0], mu[1], mu[2], h)
    uh = LinearProblem(**forms(msh, tags), petsc_options={"pc_type": "lu"}, petsc_options_prefix="afresh_").solve()
    nodes = uh.function_space.element.interpolation_points
    values = fem.Expression(von_mises(uh), nodes).eval(msh, np.arange(msh.topology.index_map(2).size_local))
    return max(common.COMM.allgather(values.real.max()))


def run(folder: Path, h: float = 0.6) -> dict[str, Any]:
    model = fem_rom.reduce(bar(h), tol=1e-3)
    common.say(model.report)

    start = np.array([RADIUS, RADIUS, FILLET])
    query: dict[str, Any] = {"smooth": 0.05 * PULL, "outside": "extend"}
    weight = {
        "type": "ineq",
        "fun": lambda mu: (0.99 * model.output("area", start) - model.output("area", mu, outside="extend")).real,
        "jac": lambda mu: -model.output_gradient("area", mu, outside="extend").real,
    }
    best = scipy.optimize.minimize(
        lambda mu: model.maximum("von_mises", mu, **query),
        start,
        jac=lambda mu: model.maximum_gradient("von_mises", mu, **query),
        bounds=list(model.parameters.values()),
        constraints=[weight],
        method="SLSQP",
    )
    common.say(f"\n{best.message}, after {best.nfev} queries.")

    hole, fillet = (lambda x: x[0] < SHOULDER - 5), (lambda x: x[0] >= SHOULDER - 5)
    peaks, afresh, rows = [], [], []
    for name, mu in (("before", start), ("after", best.x)):
        peaks.append(model.maximum("von_mises", mu))
        afresh.append(peak_on_a_new_mesh(mu, h / 2))
        stresses = [*(model.maximum("von_mises", mu, region=region) for region in (hole, fillet)), afresh[-1]]
        rows.append([name, *(f"{value:.2f}" for value in (*mu, model.output("area", mu).real, *stresses))])
    common.table(["", "a", "b", "fillet", "area", "at the hole", "at the fillet", "peak on a new mesh"], rows)
    common.say(
        f"\nAt the optimum, the model and the new mesh differ by {common.percent(abs(peaks[1] / afresh[1] - 1))}."
    )

    titles = (f"{name}: {peak:.0f} MPa" for name, peak in zip(("Before", "After"), peaks, strict=True))
    with common.figure(folder / "shapes.png", *titles, height=2) as axes:
        for ax, mu in zip(axes, (start, best.x), strict=True):
            plots.field(model, mu, name="von_mises", ax=ax)
            ax.plot(*model.maximum_position("von_mises", mu), "o", color="red", fillstyle="none")
            for drawn in ax.collections:
                drawn.set_clim(0, peaks[0])
    model.write_xdmf(folder / "shapes.xdmf", [start, best.x])
    model.save(folder / "bar.h5")
    return {"peaks": peaks, "afresh": afresh, "success": best.success}


if __name__ == "__main__":
    common.main(run, h=(float, "the size of the cells at the hole and the fillet, in mm (default: 0.6)"))
