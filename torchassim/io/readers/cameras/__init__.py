"""What high-speed cameras, video cameras and microscopes write."""
