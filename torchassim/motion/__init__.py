"""Two-frame estimators of displacement."""
