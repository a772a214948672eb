"""Recipes: reading their YAML, checking them against the steps, and describing them to editors."""
