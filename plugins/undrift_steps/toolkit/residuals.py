"""Data minus sky."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from undrift import Block, Timelines
from undrift_steps.numerics.binning import WEIGHT, mean_of, scan_map
from undrift_steps.toolkit.passes import bin_moments, scan_back

ALONE = 0.99  # of a pixel's weight; a sample that has more is fitted whole, whatever its noise


@dataclass(frozen=True, eq=False)
class Residuals:
    """Data minus sky. Make one with `Residuals.of(data)`, and call it on each block.

    Parameters
    ----------
    sky : ndarray
        The map, flat.
    inverse_weight : ndarray
        One over the sum of the weights in each pixel; NaN where there are none.
    """

    sky: np.ndarray
    inverse_weight: np.ndarray

    @classmethod
    def of(cls, data: Timelines, signal: Callable[[Block], np.ndarray] | None = None) -> Residuals:
        """Bin the naive map of the timelines, or of `signal(block)`, in one pass."""
        moments = bin_moments(data, signal)
        weight = moments[:, WEIGHT]
        return cls(mean_of(moments, 0.0), 1 / np.where(weight > 0, weight, np.nan))

    def __call__(self, block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, which of them measure the noise, and each sample's share of its pixel's weight.

        Bad and masked samples do not measure it, nor does one that has its pixel to itself. Theirs are zero.
        """
        with np.errstate(invalid="ignore"):
            share = block.weights * scan_map(self.inverse_weight, block.pixel, np.nan)
            use = (block.flags == 0) & (share > 0) & (share < ALONE)
            residuals = block.signal - scan_back(self.sky, block)
        return np.where(use, residuals, 0.0), use, np.where(use, share, 0.0)
