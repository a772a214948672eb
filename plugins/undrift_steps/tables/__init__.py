"""Readers of scans that are kept as tables."""
