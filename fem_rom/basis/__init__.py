"""The reduced basis: projection, enrichment and error estimates."""
