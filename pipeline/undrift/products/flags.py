"""Why a sample is left out."""

from enum import IntFlag
from typing import Any

import numpy as np


class Flag(IntFlag):
    """The bits of `Scan.flags`. Any but MASKED makes a sample bad: out of the drift fit and out of the map.

    In arithmetic with arrays a flag is a uint16, as the flags of a scan are, so ``flags |= Flag.PLUGIN`` works.
    """

    INPUT = 1  # flagged by the caller or the input file, for no finer reason
    NOT_FINITE = 2  # NaN or infinite signal, pointing, time or weight
    DEAD = 4  # a dead, constant or unusable detector
    SATURATED = 8
    OFF_SCAN = 16  # a turnaround, slew or calibration block
    POINTING = 32  # a position that cannot be right
    GLITCH = 64
    JUMP = 128
    UNFITTED = 256  # masked, where the unmasked samples cannot fix the drift
    PLUGIN = 512  # for other people's steps
    MASKED = 32768  # out of the drift fit, in the map

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # NumPy takes a subclass of int for an int64, which it refuses to put in a uint16.
        numbers = [np.uint16(value.value) if isinstance(value, Flag) else value for value in inputs]
        return getattr(ufunc, method)(*numbers, **options)


BAD = 0x7FFF
"""The bits that make a sample bad."""
