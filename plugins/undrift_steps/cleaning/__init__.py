"""Steps that find glitches, jumps and bright sources, and that measure the noise."""
