"""Methods that describe a flow by a few vortices, and follow each."""
