"""Smoothing of images that have holes."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def local_averager(weights: np.ndarray, side: int) -> Callable[[np.ndarray], np.ndarray]:
    """What gives an image's weighted mean in a square of that odd side about each pixel, or zero without weight."""
    weights = weights.astype(np.float32)
    unused = weights <= 0
    in_square = ndimage.uniform_filter(weights, side, float, mode="constant")
    inverse = np.divide(1, in_square, out=np.zeros(weights.shape), where=in_square > 1e-9 * weights.max())

    def average(image: np.ndarray) -> np.ndarray:
        weighted = np.multiply(image, weights, dtype=float)
        weighted[unused] = 0  # it may be NaN there
        ndimage.uniform_filter(weighted, side, weighted, mode="constant")
        return np.multiply(weighted, inverse, out=weighted)

    return average


def footprint_of(observed: np.ndarray) -> np.ndarray:
    """The observed part of a map with the gaps between its legs closed."""
    padded = np.pad(observed, 2)
    return ndimage.binary_closing(padded, np.ones((5, 5), bool))[2:-2, 2:-2] | observed
