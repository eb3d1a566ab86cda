"""`hopgd` with a function space, whose snapshots are known functions; and pictures of those in 3D."""

from mpi4py import MPI  # noqa: F401  before DOLFINx

import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from dolfinx import fem
from pdes import owned, unit_mesh

from fem_rom import FemRomError, hopgd, load, plots

NODES = np.linspace(1, 2, 4)


def functions(V, formula):
    result = [fem.Function(V) for _ in NODES]
    for u, k in zip(result, NODES, strict=True):
        u.interpolate(lambda x, k=k: formula(x, k))
    return result


@pytest.mark.any_ranks
def test_the_model_has_sensors_and_xdmf(shared_path):
    V = fem.functionspace(unit_mesh("triangle", 3), ("P", 2))
    us, sensors = functions(V, lambda x, k: k**2 * x[0] ** 2 + x[1]), np.array([[0.3, 0.7], [0.9, 0.1]])
    for snapshots, space in [(us, None), ([u.x.array for u in us], V), (np.array(list(map(owned, us))), V)]:
        model = hopgd(NODES, snapshots, tol=1e-9, space=space, fields=["T"], units={"T": "K"})
        assert model.probe(sensors, [1.5]) == pytest.approx(2.25 * sensors[:, 0] ** 2 + sensors[:, 1])
    V.mesh.geometry.x[:] *= 2  # the model has its own copy
    model.save(shared_path / "model.h5")
    model.write_xdmf(shared_path / "sweep.xdmf", [1.5])
    assert load(shared_path / "model.h5").maximum("T", [1.5]) == pytest.approx(3.25)
    with meshio.xdmf.TimeSeriesReader(shared_path / "sweep.xdmf") as reader:
        x, _ = reader.read_points_cells()
        assert next(iter(reader.read_data(0)[1].values())).ravel() == pytest.approx(2.25 * x[:, 0] ** 2 + x[:, 1])


@pytest.mark.any_ranks
def test_blocks_and_bad_snapshots():
    V = fem.functionspace(msh := unit_mesh("triangle", 3), ("P", 2))
    W = fem.functionspace(msh, ("P", 1, (2,)))
    us, ws = functions(V, lambda x, k: k * x[0]), functions(W, lambda x, k: k * x[:2])
    both = [np.append(owned(u), owned(w)) for u, w in zip(us, ws, strict=True)]
    assert hopgd(NODES, both, space=[V, W]).probe([[0.2, 0.4]], [1.5])[0] == pytest.approx([0.3, 0.3, 0.6])
    for snapshots, keywords, cause in [
        (both, {"space": V}, "Mismatched sizes: the space has"),
        (ws, {"space": V}, "Snapshot 0 is a function on another space"),
        ([us[0]] * 4, {}, "one object"),
        (both, {"space": msh}, "whole DOLFINx function space"),
        (both, {"space": W.sub(0)}, "Collapse"),
        (both, {"fields": ["T"]}, "as space=V"),
    ]:
        with pytest.raises(FemRomError, match=cause):
            hopgd(NODES, snapshots, **keywords)


def areas(triangles):
    edges = np.pad(triangles[:, 1:] - triangles[:, :1], ((0, 0), (0, 0), (0, 3 - triangles.shape[2])))
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


@pytest.mark.slow_cases
@pytest.mark.parametrize(("cell", "element"), [("tetrahedron", ("DG", 1)), ("hexahedron", ("P", 2))])
def test_the_surface_and_slices_of_a_cube(cell, element):
    V, slopes = fem.functionspace(unit_mesh(cell, 3), element), np.array([1, 2, 4])
    model = hopgd(NODES, functions(V, lambda x, k: k * slopes @ x), tol=1e-9)
    ax = plots.field(model, [1], ax=plt.subplots(1, 2)[1][0])
    assert ax.name == "3d" and len(ax.figure.axes) == 3 and ax.figure.axes[-1].get_ylim() == pytest.approx((0, 7))
    triangles, colours = ax.collections[0]._faces, ax.collections[0]._facecolor3d[:, :3]
    assert areas(triangles).sum() == pytest.approx(6)
    shades = colours / plt.get_cmap()(triangles.mean(axis=1) @ slopes / 7)[:, :3]
    assert np.median(np.ptp(shades, axis=1)) < 1e-9 and np.median(shades) > 0.7

    uniform = plots.field(model, x=np.ones(model.report.size)).collections[0]._facecolor3d[0, :3]
    assert np.ptp(uniform / plt.get_cmap()(0.5)[:3]) < 0.02  # the middle of its colour bar

    diagonal = np.array([[1, 1, 0] / np.sqrt(2), [0, 0, 1]])
    for cut, origin, axes, area in [
        ("z", [0, 0, 0.5], np.eye(3)[:2], 1),  # along the cells' faces
        (("x", 0.4), [0.4, 0, 0], np.eye(3)[1:], 1),
        (("y", 0), [0, 0, 0], np.eye(3)[::2], 1),
        (("y", 1), [0, 1, 0], np.eye(3)[::2], 1),
        (([0, 0, 0], [2, -2, 0]), [0, 0, 0], diagonal, np.sqrt(2)),
    ]:
        drawn = plots.field(model, [1], slice=cut).collections[0]
        flat = np.column_stack([drawn._triangulation.x, drawn._triangulation.y])
        assert areas(flat[drawn._triangulation.triangles]).sum() == pytest.approx(area)
        assert np.array(drawn.get_array()) == pytest.approx((origin + flat @ axes) @ slopes, abs=1e-7)
    for cut, cause in [(("z", 2), "z = 2 misses the body"), ("w", "must be like 'z'"), (0.5, "must be like 'z'")]:
        with pytest.raises(FemRomError, match=cause):
            plots.field(model, [1], slice=cut)
    plt.close("all")
