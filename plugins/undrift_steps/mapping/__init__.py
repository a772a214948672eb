"""Steps that put timelines on a grid, make maps and calibrate them."""
