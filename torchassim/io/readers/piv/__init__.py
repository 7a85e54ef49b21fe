"""The files of PIV programs."""
