"""Questions put to a finished model: parameter estimation."""
