"""How a flow shows in images."""
