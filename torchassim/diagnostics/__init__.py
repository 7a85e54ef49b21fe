"""Scores of a result, and the verdict on it."""
