"""Steps that calibrate pointing, gains and maps."""
