"""Methods: each takes Frames and yields Flow, and none touches a file."""
