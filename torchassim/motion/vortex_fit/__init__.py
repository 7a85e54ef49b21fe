"""Vortex and source particles, fitted to a pair of frames."""
