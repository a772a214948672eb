"""Generalised least squares (GLS): the noise model, and the map that is best under it."""
