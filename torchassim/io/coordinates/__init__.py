"""The input's axes in space and time, and their units."""
