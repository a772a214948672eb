"""Running a recipe: what to compute, what to reuse, and the output folder."""
