"""Reduced models and their use, on NumPy, SciPy and h5py alone."""
