"""The formats of the input: images, video, arrays, NetCDF and velocity fields."""
