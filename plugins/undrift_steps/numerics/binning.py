"""The pointing matrix P and its transpose, on blocks of timelines."""

import numpy as np

from undrift_steps.numerics.compiled import compact, frozen, kernel, lean_kernel
from undrift_steps.numerics.stretches import STRETCH, enter_stretch, new_stretch, visit_pixel
from undrift_steps.numerics.vectors import load_quad, quad, store

WEIGHT, SUM, SQUARES, COUNT = range(4)
_ENOUGH_PIXELS = 100_000  # for a median scatter to 1%, however few samples they have
_ROUNDING = 1e-11  # of a sum of squares: a scatter above it keeps three digits, over a thousand additions
_TYPICAL_SAMPLES = 10  # what the typical scatter counts as, beside a pixel's own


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
    stretch = new_stretch()
    for start in range(0, signal.shape[1], STRETCH):
        for row in range(len(signal)):
            for i in range(enter_stretch(stretch, signal, pixel, flags, weights, exclude, row, start)):
                p = visit_pixel(moments, stretch, i)
                if p < len(moments):
                    value, weight, at = stretch.value[i], stretch.weight[i], 4 * np.int64(p)
                    terms = quad(weight, weight * value, weight * value * value, 1.0)
                    store(moments, at, load_quad(moments, at) + terms)


def centre(moments: np.ndarray) -> bool:
    """Turn the finished sums of w d^2 into sums of squares about each pixel's mean, in place.

    Returns False if rounding has spoilt them, because the level is far above the scatter. The caller must then add
    up the differences from the means instead.
    """
    worst = _centre(moments)
    return not worst or bool(worst <= scatter_of(moments)[2])


@lean_kernel
def _centre(moments: np.ndarray) -> float:
    """Returns the largest rounding error among the pixels in which that exceeds the sum; 0 if there are none."""
    worst = 0.0
    for p in range(len(moments)):
        rounding = _ROUNDING * moments[p, SQUARES]
        mean = moments[p, SUM] / moments[p, WEIGHT] if moments[p, WEIGHT] > 0 else 0.0
        moments[p, SQUARES] = max(moments[p, SQUARES] - moments[p, SUM] * mean, 0.0)
        if rounding > moments[p, SQUARES] and moments[p, COUNT] > 1:
            worst = max(worst, rounding)
    return worst


def mean_of(moments: np.ndarray, unobserved: float = np.nan) -> np.ndarray:
    """The weighted mean in each pixel: the naive map (P'WP)^-1 P'W d."""
    weight = moments[:, WEIGHT]
    return np.divide(moments[:, SUM], weight, out=np.full(len(weight), unobserved), where=weight > 0)


def scatter_of(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Each pixel's weighted sum of squares about its mean, its degrees of freedom, and the typical ratio of the two.

    The typical ratio is the variance of a sample of unit weight. It is a median, so sources do not raise it. The
    moments must have been through `centre`.
    """
    squares, freedom, ratios = np.empty((3, len(moments)))
    count = _scatter_of(squares, freedom, ratios, frozen(moments))
    if not count:
        return squares, freedom, np.nan
    ratios = ratios[: count : count // _ENOUGH_PIXELS + 1]
    middle = len(ratios) // 2
    return squares, freedom, float(np.partition(ratios, middle)[middle])


@lean_kernel
def _scatter_of(squares: np.ndarray, freedom: np.ndarray, ratios: np.ndarray, moments: np.ndarray) -> int:
    count = 0
    for p in range(len(moments)):
        k = freedom[p] = max(moments[p, COUNT] - 1, 0.0)
        squares[p] = moments[p, SQUARES] if k else 0.0
        if k:
            ratios[count] = squares[p] / (k * (1 - 2 / (9 * k)) ** 3)  # chi-squared's median
            count += 1
    return count


def error_of(moments: np.ndarray) -> np.ndarray:
    """The standard error of each pixel's mean.

    A few samples tell their own scatter badly, so each pixel's is pooled with the typical one.
    """
    squares, freedom, typical = scatter_of(moments)
    weight = np.where(moments[:, WEIGHT] > 0, moments[:, WEIGHT], np.nan)
    return np.sqrt((squares + _TYPICAL_SAMPLES * typical) / ((freedom + _TYPICAL_SAMPLES) * weight))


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
