"""Boundary conditions that several problems share."""

from dolfinx import default_scalar_type, fem, mesh


def zero_on_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    """u = 0 on the whole boundary, holes included."""
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(default_scalar_type(0), dofs, V)
