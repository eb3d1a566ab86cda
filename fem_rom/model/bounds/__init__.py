"""Proven error bounds, as a model evaluates them. `reduction/bounds/` computes what they rest on."""
