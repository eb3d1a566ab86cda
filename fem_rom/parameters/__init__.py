"""The parameter box, and scalar functions on it: coefficient expressions and Chebyshev series."""
