"""The reduced eigenproblem: its dense solver, the measure of its errors, the signs of its shapes, and single modes."""
