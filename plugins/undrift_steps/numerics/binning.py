"""The pointing matrix P and its transpose, on blocks of timelines."""

import numpy as np

from undrift_steps.numerics.compiled import compact, frozen, kernel

WEIGHT, SUM, SQUARES, COUNT = range(4)


def add_moments(
    moments: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray, exclude: int
) -> None:
    """Add to `moments`, (pixels, 4), the sums of w, w d, w d^2 and 1.

    Samples with a flag bit in `exclude`, no pixel or no weight are left out.
    """
    _add_moments(moments, frozen(signal), frozen(pixel), compact(flags), compact(weights), exclude)


@kernel
def _add_moments(
    moments: np.ndarray, signal: np.ndarray, pixel: np.ndarray, flags: np.ndarray, weights: np.ndarray, exclude: int
) -> None:
    flag_stride, weight_stride = np.uint64(flags.shape[1] > 1), np.uint64(weights.shape[1] > 1)
    for row in range(signal.shape[0]):
        for i in range(np.uint64(signal.shape[1])):
            p, weight = np.uint32(pixel[row, i]), weights[row, i * weight_stride]
            if p < len(moments) and not flags[row, i * flag_stride] & exclude and weight > 0:
                value = np.float64(signal[row, i])
                moments[p, WEIGHT] += weight
                moments[p, SUM] += weight * value
                moments[p, SQUARES] += weight * value * value
                moments[p, COUNT] += 1.0


def mean_of(moments: np.ndarray, unobserved: float = np.nan) -> np.ndarray:
    """The weighted mean in each pixel: the naive map (P'WP)^-1 P'W d."""
    weight = moments[:, WEIGHT]
    return np.divide(moments[:, SUM], weight, out=np.full(len(weight), unobserved), where=weight > 0)


def scatter_of(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Each pixel's weighted sum of squares about its mean, its degrees of freedom, and the typical ratio of the two.

    The typical ratio is the variance of a sample of unit weight. It is a median, so sources do not raise it.
    """
    squares = np.maximum(moments[:, SQUARES] - moments[:, SUM] * mean_of(moments, 0.0), 0.0)
    freedom = np.maximum(moments[:, COUNT] - 1, 0)
    if not (repeated := freedom > 0).any():
        return squares, freedom, np.nan
    k = freedom[repeated]
    return squares, freedom, float(np.median(squares[repeated] / (k * (1 - 2 / (9 * k)) ** 3)))  # chi-squared's median


def error_of(moments: np.ndarray) -> np.ndarray:
    """The standard error of each pixel's mean.

    A few samples tell their own scatter badly, so each pixel's is pooled with the typical one, which counts as ten.
    """
    squares, freedom, typical = scatter_of(moments)
    weight = np.where(moments[:, WEIGHT] > 0, moments[:, WEIGHT], np.nan)
    return np.sqrt((squares + 10 * typical) / (freedom + 10) / weight)


def scan_map(image: np.ndarray, pixel: np.ndarray, outside: float = 0.0) -> np.ndarray:
    """P m: the flat `image` at each sample, and `outside` where it has no pixel."""
    values = np.empty(pixel.shape)
    _scan_map(values.reshape(-1), frozen(image), frozen(pixel).reshape(-1), outside)
    return values


@kernel
def _scan_map(values: np.ndarray, image: np.ndarray, pixel: np.ndarray, outside: float) -> None:
    for i in range(len(pixel)):
        p = np.uint32(pixel[i])
        values[i] = image[p] if p < len(image) else outside
