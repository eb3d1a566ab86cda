"""The reduced basis of a time loop. Read `enrichment` first; `tuning` has the numbers that `basis` does not."""
