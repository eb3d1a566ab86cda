"""Time-harmonic waves. This needs the complex build of DOLFINx."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import conditional, ds, dx, exp, grad, inner, lt

from fem_rom import FemRomError, Parameter, Problem


class AbsorbingHelmholtz(Problem):
    """-∇²u - k²c²u = f with ∂u/∂n = iku, on n cells a side. c is `index` in a square lens, and 1 outside."""

    def __init__(self, n: int = 32, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        if not np.issubdtype(default_scalar_type, np.complexfloating):
            raise FemRomError("AbsorbingHelmholtz needs the complex build: install the 'fenicsx-complex' extra.")
        msh = mesh.create_unit_square(comm, n, n)
        V = fem.functionspace(msh, ("Lagrange", 2))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        k, index = Parameter(msh, "k", 5, 12), Parameter(msh, "index", 1, 1.4)

        c = conditional(ufl.And(lt(abs(x[0] - 0.625), 0.125), lt(abs(x[1] - 0.5), 0.25)), index, 1)
        a = (inner(grad(u), grad(v)) - (k * c) ** 2 * inner(u, v)) * dx - 1j * k * inner(u, v) * ds
        L = inner(exp(-200 * ((x[0] - 0.25) ** 2 + (x[1] - 0.4) ** 2)), v) * dx
        super().__init__(a, L, parameters=[k, index], outputs={"boundary_mean": inner(0.25, v) * ds})
