"""An import path of release 0.1.0, which experiments of users rely on."""
