"""Simulated Herschel observations with a known sky."""
