"""Scores of a result."""
