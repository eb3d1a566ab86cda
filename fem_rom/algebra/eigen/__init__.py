"""The full-order eigenproblem: its affine pencil, the counting of its eigenvalues, and its solution by SLEPc."""
