"""Fluxes in apertures, and the share of flux that a recipe keeps."""
