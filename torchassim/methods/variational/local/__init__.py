"""4D-Var with covariances that follow the flow from place to place."""
