"""Scripts as they are written for plain DOLFINx.

Each takes `constant(msh, name, lower, upper)` and a `LinearProblem` class, which are the two changes.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from pdes import COMM, MUMPS, unit_mesh
from ufl import div, dot, ds, dx, grad, inner, sym

OPTIONS = {"petsc_options_prefix": "script_", "petsc_options": {**MUMPS, "mat_mumps_icntl_14": 400}}


def boundary(msh):
    msh.topology.create_connectivity(msh.topology.dim - 1, msh.topology.dim)
    return mesh.exterior_facet_indices(msh.topology)


def real_space(msh, shape=()):
    return fem.functionspace(msh, basix.ufl.real_element(msh.basix_cell(), shape))


def cavity_forms(constant):
    msh = unit_mesh("triangle", 4)
    V, Q = fem.functionspace(msh, ("Lagrange", 2, (2,))), fem.functionspace(msh, ("Lagrange", 1))
    u, p, v, q = ufl.TrialFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    nu, drag = constant(msh, "nu", 0.1, 2), constant(msh, "drag", 0, 50)
    lid = fem.Function(V)
    lid.interpolate(lambda x: [4 * x[0] * (1 - x[0]) * np.isclose(x[1], 1), 0 * x[0]])
    bcs = [fem.dirichletbc(lid, fem.locate_dofs_topological(V, 1, boundary(msh)))]
    a00 = (nu * inner(grad(u), grad(v)) + drag * inner(u, v)) * dx
    a = [[a00, -inner(p, div(v)) * dx], [-inner(div(u), q) * dx, None]]
    L = [inner(fem.Constant(msh, np.array([0, -1], default_scalar_type)), v) * dx, ufl.ZeroBaseForm((q,))]
    return a, L, bcs, V, Q


def cavity(constant, LinearProblem):
    a, L, bcs, V, Q = cavity_forms(constant)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    a[1][1] = inner(fem.Constant(Q.mesh, default_scalar_type(0)) * p, q) * dx
    corner = fem.locate_dofs_geometrical(Q, lambda x: np.isclose(x[0] + x[1], 0))
    bcs.append(fem.dirichletbc(default_scalar_type(0), corner, Q))
    u = [fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")]
    return LinearProblem(a, L, bcs=bcs, u=u, kind="mpi", **OPTIONS)


def neumann(constant, LinearProblem):
    msh = unit_mesh("quadrilateral", 5)
    W = ufl.MixedFunctionSpace(fem.functionspace(msh, ("Lagrange", 2)), real_space(msh))
    (u, c), (v, d), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    k, g = constant(msh, "k", 0, 9), constant(msh, "g", 1, 2)
    a = ((1 + k * x[0]) * inner(grad(u), grad(v)) + inner(c, v) + inner(u, d)) * dx
    L = inner(x[1], v) * dx + inner(g, v) * ds + inner(0.5, d) * dx(msh)
    return LinearProblem(ufl.extract_blocks(a), ufl.extract_blocks(L), **OPTIONS)


def mixed_poisson(constant, LinearProblem):
    msh = unit_mesh("triangle", 4)
    V, Q = fem.functionspace(msh, ("RT", 2)), fem.functionspace(msh, ("DG", 1))
    W = ufl.MixedFunctionSpace(V, Q)
    (sigma, u), (tau, v), x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)
    k = constant(msh, "k", 0.1, 10)
    mass = inner(sigma / ufl.conditional(ufl.lt(x[1], 0.5), k, 1), tau) * dx
    a = ufl.extract_blocks(mass + inner(u, div(tau)) * dx + inner(div(sigma), v) * dx)
    P = ufl.extract_blocks(mass + inner(div(sigma), div(tau)) * dx + inner(u, v) * dx)
    flux = fem.Function(V)
    flux.interpolate(lambda x: [0 * x[0], np.sin(5 * x[0])])
    top = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[1], 1))
    bcs = [fem.dirichletbc(flux, fem.locate_dofs_topological(V, 1, top))]
    L = [ufl.ZeroBaseForm((tau,)), -inner(x[0], v) * dx]
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-14, "ksp_gmres_restart": 200, "pc_type": "fieldsplit"}
    options |= {"pc_fieldsplit_type": "additive", "ksp_gmres_modifiedgramschmidt": None}
    for field in ("sigma_0", "u_1"):
        options |= {f"fieldsplit_{field}_pc_type": "lu", f"fieldsplit_{field}_pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(
        a,
        L,
        bcs=bcs,
        u=[fem.Function(V, name="sigma"), fem.Function(Q, name="u")],
        P=P,
        kind="nest",
        petsc_options_prefix="mixed_",
        petsc_options=options,
        form_compiler_options={"table_rtol": 1e-8},
        jit_options={"timeout": 1000},
    )


def hybridized(constant, LinearProblem):
    msh = unit_mesh("triangle", 3)
    msh.topology.create_entities(1)
    facets = msh.topology.index_map(1)
    skeleton, to_parent = mesh.create_submesh(msh, 1, np.arange(facets.size_local + facets.num_ghosts, dtype="i"))[:2]
    V, M = fem.functionspace(msh, ("DG", 2)), fem.functionspace(skeleton, ("DG", 2))
    W = ufl.MixedFunctionSpace(V, M)
    (u, m), (v, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    cells = np.arange(msh.topology.index_map(2).size_local)
    sides = np.column_stack([np.repeat(cells, 3), np.tile(np.arange(3), len(cells))]).astype(np.int32).ravel()
    inside, around = ufl.Measure("dx", msh), ufl.Measure("ds", msh, subdomain_data=[(1, sides)])(1)
    n, x, k = ufl.FacetNormal(msh), ufl.SpatialCoordinate(msh), constant(msh, "k", 0, 4)
    c = 1 + k * x[0] * x[1]
    jumps = inner(64 / ufl.CellDiameter(msh) * (u - m), v - w) - inner(u - m, dot(grad(v), n))
    a = c * inner(grad(u), grad(v)) * inside + c * (jumps - inner(dot(grad(u), n), v - w)) * around
    L = inner(1 + x[0], v) * inside + inner(fem.Constant(skeleton, default_scalar_type(0)), w) * ufl.dx(skeleton)
    skeleton.topology.create_connectivity(1, 1)
    outer = to_parent.sub_topology_to_topology(boundary(msh), inverse=True)
    bc = fem.dirichletbc(default_scalar_type(1), fem.locate_dofs_topological(M, 1, outer), M)
    return LinearProblem(ufl.extract_blocks(a), ufl.extract_blocks(L), bcs=[bc], entity_maps=[to_parent], **OPTIONS)


def free_body_forms(constant):
    msh = unit_mesh("triangle", 4)
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    E, pressure = constant(msh, "E", 1e9, 2e11), constant(msh, "pressure", 1e5, 1e6)
    stiffness = ufl.conditional(ufl.lt(x[1], 0.5), E, 7e10)
    a = stiffness * (inner(sym(grad(u)), sym(grad(v))) + 0.75 * inner(div(u), div(v))) * dx
    return a, -pressure * inner(ufl.FacetNormal(msh), v) * ds, V


def free_body(constant, LinearProblem):
    a, L, V = free_body_forms(constant)
    R = real_space(V.mesh, (3,))
    (v, u), r, s, x = a.arguments(), ufl.TrialFunction(R), ufl.TestFunction(R), ufl.SpatialCoordinate(V.mesh)

    def rigid(c):
        return 1e11 * ufl.as_vector([c[0] - c[2] * x[1], c[1] + c[2] * x[0]])

    blocks = [[a, inner(rigid(r), v) * dx], [inner(u, rigid(s)) * dx, None]]
    return LinearProblem(blocks, [L, ufl.ZeroBaseForm((s,))], **OPTIONS)


def truss_forms(constant):
    points = np.array([[x, y] for x in range(5) for y in range(2)], float)
    bars = [[i + j, i + k] for i in range(0, 8, 2) for j, k in [(0, 2), (1, 3), (0, 3), (1, 2), (2, 3)]]
    element, mine = basix.ufl.element("Lagrange", "interval", 1, shape=(2,)), slice(None if COMM.rank == 0 else 0)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, 5)
    msh = mesh.create_mesh(COMM, np.array(bars)[mine], element, points[mine], partitioner, max_facet_to_cell_links=5)
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v, along = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.Jacobian(msh)[:, 0]
    t, braces, force = along / ufl.sqrt(dot(along, along)), constant(msh, "braces", 0.1, 2), constant(msh, "F", 1, 3)
    area = ufl.conditional(ufl.gt(ufl.real(abs(t[0] * t[1])), 0.1), braces, 1)
    a = area * inner(dot(grad(u) * t, t), dot(grad(v) * t, t)) * dx
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return a, force, [fem.dirichletbc(np.zeros(2, default_scalar_type), wall, V)], V


def truss(constant, LinearProblem):
    a, force, bcs, V = truss_forms(constant)
    tip = mesh.locate_entities(V.mesh, 0, lambda x: np.isclose(x[0], 4) & np.isclose(x[1], 0))
    dP = ufl.Measure("dP", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 0, tip, 1))
    L = inner(ufl.as_vector([0.5, -force]), ufl.TestFunction(V)) * dP(1)
    return LinearProblem(a, L, bcs=bcs, u=fem.Function(V, name="displacement"), **OPTIONS)


SCRIPTS = {script.__name__: script for script in (cavity, neumann, mixed_poisson, hybridized, free_body, truss)}
