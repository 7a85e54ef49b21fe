"""Radar composites and GeoTIFF, each presented as a CF dataset that is read on demand."""
