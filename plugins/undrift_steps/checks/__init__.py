"""The true errors of a map, and the checks that say whether it can be trusted."""
