"""Linear algebra on PETSc: systems, MUMPS, Chebyshev BiCG, projection and enrichment."""

from fem_rom import stack

stack.require("petsc4py.PETSc", "Solving needs PETSc, as installed with DOLFINx")
