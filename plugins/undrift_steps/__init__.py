"""undrift's built-in steps. Each can be called from Python, and run by name in a recipe."""
