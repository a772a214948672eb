"""Smoothing of images that have holes."""

from collections.abc import Callable

import numpy as np

from undrift_steps.numerics.compiled import frozen, lean_kernel

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def separable_filter(image: np.ndarray, window: np.ndarray) -> np.ndarray:
    """The sum under a symmetric window of odd length, along both axes, with zeros beyond the edges.

    It is several times faster than SciPy's filters, which copy each column.
    """
    result, line = np.zeros(image.shape), np.empty(image.shape[1] + len(window) - 1)
    _separable_filter(result, line, frozen(np.asarray(image, float)), frozen(window))
    return result


@lean_kernel
def _separable_filter(result: np.ndarray, line: np.ndarray, image: np.ndarray, window: np.ndarray) -> None:
    height, width, reach = len(image), np.uint64(image.shape[1]), len(window) // 2
    for y in range(height):
        for x in range(len(line)):
            line[x] = 0.0
        for other in range(max(y - reach, 0), min(y + reach + 1, height)):
            factor = window[other - y + reach]
            for x in range(width):
                line[x + np.uint64(reach)] += factor * image[other, x]
        for shift in range(np.uint64(len(window))):
            factor = window[shift]
            for x in range(width):
                result[y, x] += factor * line[x + shift]


def local_averager(weights: np.ndarray, side: int) -> Callable[[np.ndarray], np.ndarray]:
    """What gives an image's weighted mean in a square of that odd side about each pixel, or zero without weight."""
    weights, window = weights.astype(np.float32), np.full(side, 1 / side)
    unused = weights <= 0
    in_square = separable_filter(weights, window)
    inverse = np.divide(1, in_square, out=np.zeros(weights.shape), where=in_square > 1e-9 * weights.max())

    def average(image: np.ndarray) -> np.ndarray:
        weighted = np.multiply(image, weights, dtype=float)
        weighted[unused] = 0  # it may be NaN there
        total = separable_filter(weighted, window)
        return np.multiply(total, inverse, out=total)

    return average


def grown(pixels: np.ndarray, reach: int) -> np.ndarray:
    """A mask with so many pixels added all round, corners included. SciPy's filters take ten times as long."""
    result = pixels.copy()
    for lines in (result, result.T):
        for _ in range(reach):
            lines[1:] |= lines[:-1]
            lines[:-1] |= lines[1:]
    return result


def footprint_of(observed: np.ndarray) -> np.ndarray:
    """The observed part of a map with the gaps between its legs closed."""
    return ~grown(~grown(np.pad(observed, 2), 2), 2)[2:-2, 2:-2]
