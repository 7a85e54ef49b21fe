"""The ensemble Kalman filters, which give each answer as its frame arrives."""
