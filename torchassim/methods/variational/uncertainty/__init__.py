"""Error bars of a variational fit."""
