"""The paper's Chebyshev BiCG: all solutions along a line of the box."""
