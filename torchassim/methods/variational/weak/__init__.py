"""Weak-constraint 4D-Var with homogeneous covariances."""
