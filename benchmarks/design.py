"""The cost and the quality of `mesh_motion`, for a round hole whose radius halves and doubles."""

import functools
from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from tables import header, row
from timing import timed
from ufl import dx, grad, inner, sym

import fem_rom

RADIUS, HOLE = 0.2, 1


def _holed(dim: int, h: float) -> Any:
    """Mesh the unit square or cube around a hole in its middle, which is the origin."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    box = occ.addRectangle(-0.5, -0.5, 0, 1, 1) if dim == 2 else occ.addBox(-0.5, -0.5, -0.5, 1, 1, 1)
    occ.cut([(dim, box)], [(dim, occ.addDisk(0, 0, 0, RADIUS, RADIUS) if dim == 2 else occ.addSphere(0, 0, 0, RADIUS))])
    occ.synchronize()
    faces = gmsh.model.getEntitiesInBoundingBox(*[-0.3] * 3, *[0.3] * 3, dim - 1)
    gmsh.model.addPhysicalGroup(dim - 1, [face for _, face in faces], HOLE)
    gmsh.model.addPhysicalGroup(dim, [part for _, part in gmsh.model.getEntities(dim)])
    gmsh.option.setNumber("Mesh.MeshSizeMax", h)
    gmsh.model.mesh.generate(dim)
    data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=dim)
    gmsh.finalize()
    return data.mesh, data.facet_tags


def _least_stretch(msh: Any, displacement: Any) -> float:
    """Return the least factor on a length in any cell, which is negative if one is inverted."""
    dim = msh.geometry.dim
    cells = np.arange(msh.topology.index_map(dim).size_local)
    F = np.eye(dim) + fem.Expression(grad(displacement), np.zeros((1, dim))).eval(msh, cells).real[:, 0]
    return float((np.linalg.svd(F, compute_uv=False)[:, -1] * np.sign(np.linalg.det(F))).min())


def design() -> None:
    """Compare with one direct solve of linear elasticity on the same nodes."""
    header("Mesh motion", "case", "nodes", "s", "÷ direct solve", "least stretch")
    for dim, h in [(2, 0.005), (3, 0.035)]:
        msh, tags = _holed(dim, h)
        V = fem.functionspace(msh, ("Lagrange", 1, (dim,)))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
        a, L = (inner(sym(grad(u)), grad(v)) + inner(u, v)) * dx, inner(x, v) * dx
        unit = timed(LinearProblem(a, L, petsc_options=options, petsc_options_prefix="unit_").solve)[0]
        for name, lower, upper in [("by a tenth", 0.9, 1.1), ("halves and doubles", 0.5, 2.0)]:
            factor = fem_rom.Parameter(msh, "factor", lower, upper)
            extend = functools.partial(fem_rom.mesh_motion, msh, tags, {HOLE: (factor - 1) * x})
            if upper < 2:
                extend()  # which compiles the forms
            cost, displacement = timed(extend)
            stretches = []
            for value in (lower, upper):
                factor.value = value
                stretches.append(_least_stretch(msh, displacement))
            row(f"{dim}D, {name}", len(msh.geometry.x), cost, cost / unit, min(stretches))
