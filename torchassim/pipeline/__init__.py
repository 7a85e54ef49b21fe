"""From frames to the pieces of a flow, and what is made of both. No Hydra, and no files."""
