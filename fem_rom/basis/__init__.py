"""The reduced basis. Read `enrichment` first: it is the algorithm, and `tuning` has all its numbers."""
