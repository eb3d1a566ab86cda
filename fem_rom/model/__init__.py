"""A model's data and its evaluation, on NumPy and SciPy alone: HOPGD, projected systems, fields on a mesh."""
