"""What a map's pixels say of their neighbours. Unobserved pixels are NaN."""

import numpy as np

from undrift_steps.numerics.compiled import frozen, kernel
from undrift_steps.numerics.robust import nan_median

_NOISE_MARGIN = 3.0  # sigma: the largest of eight differences seldom reaches it by chance
_BAND = 32  # rows


def neighbours_of(image: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The eight neighbours of each of the pixels `wanted`, (pixels, 8); NaN beyond the edge."""
    down, right = np.delete(np.indices((3, 3)).reshape(2, -1) - 1, 4, axis=1)
    y, x = np.divmod(np.flatnonzero(wanted)[:, None], image.shape[1])
    y, x = y + down, x + right
    inside = (y >= 0) & (y < image.shape[0]) & (x >= 0) & (x < image.shape[1])
    return np.where(inside, image.take(y * image.shape[1] + x, mode="clip"), np.nan)


def neighbours_median(image: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The median of the observed neighbours of the pixels `wanted`; NaN where there are fewer than two."""
    medians = [np.empty(0)]
    # In bands, since all the neighbours of a sparse map would take many times the map's memory.
    for top in range(0, len(image), _BAND):
        above = min(top, 1)
        band = image[top - above : top + _BAND + 1]
        here = np.zeros(band.shape, bool)
        here[above : above + _BAND] = wanted[top : top + _BAND]
        values = neighbours_of(band, here)
        medians.append(np.where(np.count_nonzero(~np.isnan(values), axis=1) > 1, nan_median(values), np.nan))
    return np.concatenate(medians)


def steepest_step(image: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The largest difference between each pixel and a neighbour, less three sigma of that difference's noise."""
    steepest = np.zeros(image.shape)
    _steepest_step(steepest, frozen(image), frozen(variance))
    return steepest


@kernel
def _steepest_step(steepest: np.ndarray, image: np.ndarray, variance: np.ndarray) -> None:
    height, width = image.shape
    for y in range(height):
        for other_y in range(max(y - 1, 0), min(y + 2, height)):
            for shift in range(-1, 2):
                for x in range(max(-shift, 0), min(width - shift, width)):
                    here, there = np.uint64(x), np.uint64(x + shift)
                    noise = np.sqrt(variance[y, here] + variance[other_y, there])
                    step = abs(image[other_y, there] - image[y, here]) - _NOISE_MARGIN * noise
                    steepest[y, here] = step if step > steepest[y, here] else steepest[y, here]
