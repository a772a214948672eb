"""The part of a smooth sky that a map's pixels cannot hold."""

import numpy as np
from scipy import ndimage

from undrift import Block, Grid
from undrift_steps.common.pointing import Placer
from undrift_steps.numerics.binning import scan_map


class SlopeInPixels:
    """Gives, at each sample, the smoothed image's slope times the sample's offset from its pixel's centre.

    It is zero where the samples' positions are not known.
    """

    def __init__(self, image: np.ndarray, weight: np.ndarray, grid: Grid, sigma: float) -> None:
        self._placer = None if grid.wcs is None else Placer(grid)
        self._slopes = []
        image, weight = image.reshape(grid.shape), weight.reshape(grid.shape)
        for axis in (1, 0):
            # Smoothing the differences, not the image, keeps a plane exact up to the edges.
            image_, weight_ = np.moveaxis(image, axis, 0), np.moveaxis(weight, axis, 0)
            trust = np.pad(np.minimum(weight_[1:], weight_[:-1]), [(0, 1), (0, 0)])
            steps = np.diff(image_, axis=0, append=image_[-1:])
            total, share = (ndimage.gaussian_filter(x, sigma, mode="constant") for x in (steps * trust, trust))
            self._slopes.append(np.moveaxis(total / np.where(share > 0, share, np.inf), 0, axis).ravel())

    def __call__(self, block: Block) -> np.ndarray | float:
        if self._placer is None or (block.scan.ra is None and block.scan.boresight is None):
            return 0.0
        x, y = (np.nan_to_num(at - np.floor(at + 0.5)) for at in self._placer(block))
        return scan_map(self._slopes[0], block.pixel) * x + scan_map(self._slopes[1], block.pixel) * y
