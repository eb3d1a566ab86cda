"""Questions put to a finished model: estimation, sensitivity, and where to put sensors."""
