"""Training a prior, or a closure of the dynamics."""
