"""Data minus sky."""

from collections.abc import Callable

import numpy as np

from undrift import Block, Timelines
from undrift_steps.numerics.binning import WEIGHT, mean_of, scan_map
from undrift_steps.toolkit.passes import bin_moments


class Residuals:
    """Gives each block minus the scanned naive map of `signal`."""

    def __init__(self, data: Timelines, signal: Callable[[Block], np.ndarray] | None = None) -> None:
        moments = bin_moments(data, signal)
        self._sky = mean_of(moments, 0.0)
        self._inverse_weight = 1 / np.where(moments[:, WEIGHT] > 0, moments[:, WEIGHT], np.nan)

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, which of them tell of the noise, and each sample's share in its own pixel.

        Bad and masked samples do not tell, nor does one that has its pixel to itself. Their residuals are zero.
        """
        with np.errstate(invalid="ignore"):
            share = block.weights * scan_map(self._inverse_weight, block.pixel, np.nan)
            use = (block.flags == 0) & (share > 0) & (share < 0.99)
            return np.where(use, block.signal - scan_map(self._sky, block.pixel), 0.0), use, np.where(use, share, 0.0)
