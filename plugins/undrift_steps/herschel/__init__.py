"""Readers of Herschel's PACS and SPIRE timelines."""
