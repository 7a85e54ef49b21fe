"""Progress, TensorBoard and figures."""
