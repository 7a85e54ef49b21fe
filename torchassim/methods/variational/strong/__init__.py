"""Strong-constraint 4D-Var, on vorticity and a pseudo-image."""
