"""The reductor for eigenproblems, with its estimator, its count of the eigenvalues, and its stable bases."""
