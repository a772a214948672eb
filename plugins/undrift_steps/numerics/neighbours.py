"""What a map's pixels say of their neighbours. Unobserved pixels are NaN."""

from collections.abc import Iterator

import numpy as np


def around(image: np.ndarray) -> Iterator[np.ndarray]:
    """The image shifted to each of the eight neighbours."""
    padded, (height, width) = np.pad(image, 1, constant_values=np.nan), image.shape
    return (padded[y : y + height, x : x + width] for y in range(3) for x in range(3) if (y, x) != (1, 1))


def steepest_step(image: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The largest difference between each pixel and a neighbour, less three sigma of that difference's noise."""
    steepest = np.zeros(image.shape)
    for other, other_variance in zip(around(image), around(variance), strict=True):
        np.fmax(steepest, abs(other - image) - 3 * np.sqrt(variance + other_variance), out=steepest)
    return steepest


def neighbours_median(image: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The median of the observed neighbours of the pixels `wanted`; NaN where there are fewer than two."""
    values = np.sort([other[wanted] for other in around(image)], axis=0)
    counts, places = np.isfinite(values).sum(axis=0), np.arange(values.shape[1])
    return np.where(
        counts > 1, (values[np.maximum(counts - 1, 0) // 2, places] + values[counts // 2, places]) / 2, np.nan
    )
