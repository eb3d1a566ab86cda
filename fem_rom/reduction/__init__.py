"""From a problem to a model: sampling plans, and the drivers of the solvers."""
