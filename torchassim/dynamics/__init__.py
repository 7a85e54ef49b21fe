"""How a flow evolves."""
