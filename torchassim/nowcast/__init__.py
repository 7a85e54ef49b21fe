"""Carrying images along a flow: forecasts, filled gaps, and the flow between its records."""
