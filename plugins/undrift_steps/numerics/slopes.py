"""The sky's slope within pixels, from the neighbouring pixels and from where in its pixel each sample lies."""

import numpy as np
from scipy import linalg, ndimage

from undrift_steps.numerics.binning import COUNT, SQUARES, SUM, WEIGHT
from undrift_steps.numerics.compiled import lean_kernel
from undrift_steps.numerics.vectors import load_quad, quad, store

SUMS = 8  # the last is spare
_ENOUGH_PIXELS = 10_000  # for a median
_CURVATURE_IN_PIXEL = 1 / 400  # x^2 / 2 has a variance of 1 / 720 over a pixel, and x y adds about as much
_SMOOTHINGS = (0.7, 1.5, 5.0)  # pixels


@lean_kernel
def add_offset_sums(
    sums: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    image: np.ndarray,
    signal: np.ndarray,
    pixel: np.ndarray,
    flags: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add to `sums`, (pixels, SUMS), the weighted sums of x, y, xx, xy, yy, x residual and y residual.

    Here x and y count from the pixel's centre, and the residual is the signal less the flat `image`.
    Samples with any flag are left out. Flags and weights are in `compact` form.
    """
    flag_stride, weight_stride = flags.shape[1] > 1, weights.shape[1] > 1
    for row in range(pixel.shape[0]):
        for i in range(pixel.shape[1]):
            p, weight = np.uint32(pixel[row, i]), weights[row, i * weight_stride]
            if p < len(sums) and not flags[row, i * flag_stride] and weight > 0:
                u, v = x[row, i] - np.floor(x[row, i] + 0.5), y[row, i] - np.floor(y[row, i] + 0.5)
                if abs(u + v) < np.inf:
                    wu, wv, residual = weight * u, weight * v, signal[row, i] - image[p]
                    at = SUMS * np.int64(p)
                    store(sums, at, load_quad(sums, at) + quad(wu, wv, wu * u, wu * v))
                    store(sums, at + 4, load_quad(sums, at + 4) + quad(wv * v, wu * residual, wv * residual, 0.0))


def fit_slopes(image: np.ndarray, weight: np.ndarray, sums: np.ndarray, variance: float) -> tuple[np.ndarray, ...]:
    """Flat maps a, b and c, such that a x + b y + c is the sky less its mean in each pixel.

    The slopes are the image's own, smoothed. The detail that this loses is put back in bands, whose strengths are
    fitted. That of the whole is not: an error of 1% in it would tilt the map. `variance` is a sample's.
    """
    slopes = np.array([_slopes(image, weight, axis) for axis in (1, 0)]).swapaxes(0, 1)
    bands = np.diff(slopes, axis=0, prepend=0)
    inverse = np.divide(1, weight, out=np.zeros(weight.shape), where=weight > 0).ravel()
    x, y, xx, xy, yy, xr, yr = np.ascontiguousarray(sums.T[:-1])
    gram = np.empty((len(bands),) * 2)
    for row, (a, b) in enumerate(bands):
        mean = (a * x + b * y) * inverse
        gram[row] = bands[:, 0] @ (a * xx + b * xy - mean * x) + bands[:, 1] @ (a * xy + b * yy - mean * y)
    pull, mix = bands[:, 0] @ xr + bands[:, 1] @ yr, np.zeros(len(bands))
    if pull[0] > gram[0, 0] / 2:  # else the sky is flat in each pixel, as that of a simulation may be
        mix[:] = 1, *linalg.pinvh(gram[1:, 1:] + variance * np.eye(len(gram) - 1)) @ (pull[1:] - gram[1:, 0])
    a, b = np.tensordot(mix, bands, 1)
    return a, b, -(a * x + b * y) * inverse


def variance_about_planes(
    moments: np.ndarray, sums: np.ndarray, planes: np.ndarray, image: np.ndarray, weight: np.ndarray
) -> float:
    """The typical variance of samples about each pixel's plane, (c, a, b), in some of the pixels that have `weight`."""
    chosen = np.flatnonzero((weight > 0) & (moments[:, COUNT] > 2))
    if not len(chosen := chosen[:: len(chosen) // _ENOUGH_PIXELS + 1]):
        return np.inf
    (x, y, xx, xy, yy, xr, yr, _), (_, a, b), total = sums[chosen].T, planes[chosen].T, moments[chosen, WEIGHT]
    along = a * x + b * y
    shared = a * xr + b * yr - along * (moments[chosen, SUM] / total - image[chosen])
    squares = moments[chosen, SQUARES] - 2 * shared + a * a * xx + 2 * a * b * xy + b * b * yy - along**2 / total
    return float(np.median(squares / total))


def curvature_share(image: np.ndarray, weight: np.ndarray, variance: float) -> float:
    """How much the image's curvature within pixels adds to `variance`, for the average sample; at most 1 for any."""
    curvature = np.diff(image, 2, axis=0)[:, 1:-1] ** 2 + np.diff(image, 2, axis=1)[1:-1] ** 2
    if not (known := np.isfinite(curvature)).any() or not variance > 0:
        return 0.0
    shares = np.minimum(curvature[known] * _CURVATURE_IN_PIXEL / variance, 1)
    return float(np.average(shares, weights=weight[1:-1, 1:-1][known]))


def roughness(image: np.ndarray) -> np.ndarray:
    """The largest difference between each pixel and its eight neighbours, of those that are not NaN."""
    highest = ndimage.maximum_filter(np.nan_to_num(image, nan=-np.inf), 3)
    lowest = ndimage.minimum_filter(np.nan_to_num(image, nan=np.inf), 3)
    return np.nan_to_num(np.fmax(highest - image, image - lowest))


def _slopes(image: np.ndarray, weight: np.ndarray, axis: int) -> list[np.ndarray]:
    """Along one axis, at each smoothing. Smoothing the differences, not the image, keeps a plane exact at the edges."""
    image, weight = np.moveaxis(image, axis, 0), np.moveaxis(weight, axis, 0)
    trust = np.minimum(weight[1:], weight[:-1]) / max(weight.max(), np.finfo(float).tiny)
    padded = (np.pad(x, [(1, 1), (0, 0)]) for x in (np.diff(image, axis=0) * trust, trust))
    sums = [np.ascontiguousarray(np.moveaxis(x[1:] + x[:-1], 0, axis)) for x in padded]
    slopes = []
    for sigma in _SMOOTHINGS:
        total, share = (_smoothed(x, sigma) for x in sums)
        slopes.append((total / np.where(share > 1e-6 * share.max(), share, np.inf)).ravel())
    return slopes


def _smoothed(image: np.ndarray, sigma: float) -> np.ndarray:
    """With zeros beyond the edges. A wide Gaussian is slow, so a square of the same width stands in for it."""
    if sigma > 2:
        return ndimage.uniform_filter(image, 2 * round(sigma * np.sqrt(3)) + 1, mode="constant")
    return ndimage.gaussian_filter(image, sigma, mode="constant", truncate=2.5)
