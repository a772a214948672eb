"""Smoothing of images that have holes."""

import numpy as np
from scipy import ndimage

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def local_mean(values: np.ndarray, weights: np.ndarray, side: int) -> np.ndarray:
    """The weighted mean in a square of that odd side about each pixel; zero where the square has no weight."""
    weights = weights.astype(float)
    total = ndimage.uniform_filter(np.where(weights > 0, values, 0.0) * weights, side, mode="constant")
    weight = ndimage.uniform_filter(weights, side, mode="constant")
    return np.divide(total, weight, out=np.zeros(values.shape), where=weight > 1e-9 * weights.max())


def footprint_of(observed: np.ndarray) -> np.ndarray:
    """The observed part of a map with the gaps between its legs closed."""
    padded = np.pad(observed, 2)
    return ndimage.binary_closing(padded, np.ones((5, 5), bool))[2:-2, 2:-2] | observed
