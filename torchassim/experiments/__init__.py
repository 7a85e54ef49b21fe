"""Simulated flows and cameras."""
