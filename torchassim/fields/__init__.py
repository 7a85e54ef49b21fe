"""Grids, Biot-Savart, warping and random fields, on batched tensors in pixels and frames."""
