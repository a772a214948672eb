"""The sky's slope within pixels, from the neighbouring pixels and from where in its pixel each sample lies."""

import numpy as np
from scipy import linalg, ndimage

from undrift_steps.numerics.binning import COUNT, SQUARES, SUM, WEIGHT
from undrift_steps.numerics.compiled import frozen, lean_kernel
from undrift_steps.numerics.smoothing import separable_filter
from undrift_steps.numerics.vectors import load_quad, prefetch, quad, store

SUMS = 8  # the last is spare
_AHEAD = 24  # samples, by which pixels are fetched early
_ENOUGH_PIXELS = 10_000  # for a median
_CURVATURE_IN_PIXEL = 1 / 400  # x^2 / 2 has a variance of 1 / 720 over a pixel, and x y adds about as much
_SMOOTHINGS = (0.7, 1.5, 5.0)  # pixels
_GAUSSIAN_REACH = 2.5  # sigma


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
            later = np.int64(pixel[row, min(i + _AHEAD, pixel.shape[1] - 1)])
            prefetch(sums, SUMS * later)
            prefetch(image, later)
            if p < len(sums) and not flags[row, i * flag_stride] and weight > 0:
                u, v = x[row, i] - np.floor(x[row, i] + 0.5), y[row, i] - np.floor(y[row, i] + 0.5)
                if abs(u + v) < np.inf:
                    wu, wv, residual = weight * u, weight * v, signal[row, i] - image[p]
                    at = SUMS * np.int64(p)
                    store(sums, at, load_quad(sums, at) + quad(wu, wv, wu * u, wu * v))
                    store(sums, at + 4, load_quad(sums, at + 4) + quad(wv * v, wu * residual, wv * residual, 0.0))


def fit_slopes(
    along_x: np.ndarray, along_y: np.ndarray, weight: np.ndarray, sums: np.ndarray, variance: float
) -> np.ndarray:
    """For each pixel (c, a, b), such that c + a x + b y is the sky less its mean there, from the `slope_bands`.

    The strengths of the finer bands are fitted. That of the first is not: an error of 1% in it would tilt the map.
    `variance` is a sample's.
    """
    bands, weight, sums = (frozen(along_x), frozen(along_y)), frozen(weight.ravel()), frozen(sums)
    count = along_x.shape[1]
    gram, pull, mix = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    _add_normal_equations(gram, pull, *bands, weight, sums)
    if pull[0] > gram[0, 0] / 2:  # else the sky is flat in each pixel, as that of a simulation may be
        mix[:] = 1, *linalg.pinvh(gram[1:, 1:] + variance * np.eye(count - 1)) @ (pull[1:] - gram[1:, 0])
    planes = np.empty((len(weight), 3))
    _mix_bands(planes, mix, *bands, weight, sums)
    return planes


@lean_kernel
def _add_normal_equations(
    gram: np.ndarray, pull: np.ndarray, a: np.ndarray, b: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> None:
    for p in range(len(weight)):
        if weight[p] > 0:
            x, y, xx, xy, yy = sums[p, 0], sums[p, 1], sums[p, 2], sums[p, 3], sums[p, 4]
            xx, xy, yy = xx - x / weight[p] * x, xy - x / weight[p] * y, yy - y / weight[p] * y
            for i in range(len(pull)):
                pull[i] += a[p, i] * sums[p, 5] + b[p, i] * sums[p, 6]
                for j in range(len(pull)):
                    gram[i, j] += a[p, j] * (a[p, i] * xx + b[p, i] * xy) + b[p, j] * (a[p, i] * xy + b[p, i] * yy)


@lean_kernel
def _mix_bands(
    planes: np.ndarray, mix: np.ndarray, a: np.ndarray, b: np.ndarray, weight: np.ndarray, sums: np.ndarray
) -> None:
    for p in range(len(weight)):
        along_x, along_y = 0.0, 0.0
        for i in range(len(mix)):
            along_x, along_y = along_x + mix[i] * a[p, i], along_y + mix[i] * b[p, i]
        planes[p, 0] = -(along_x * sums[p, 0] + along_y * sums[p, 1]) / weight[p] if weight[p] > 0 else 0.0
        planes[p, 1], planes[p, 2] = along_x, along_y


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


def slope_bands(image: np.ndarray, weight: np.ndarray, axis: int) -> np.ndarray:
    """The slope along one axis, (pixels, bands): first smoothed a little, then what each wider smoothing changes.

    Smoothing the differences, not the image, keeps a plane exact at the edges.
    """
    earlier, later = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
    trust = np.minimum(weight[later], weight[earlier]) / max(weight.max(), np.finfo(float).tiny)
    sums = np.zeros((2, *image.shape))
    for on_both_sides, values in zip(sums, (np.diff(image, axis=axis) * trust, trust), strict=True):
        on_both_sides[earlier] = values
        on_both_sides[later] += values
    bands, before = np.empty((image.size, len(_SMOOTHINGS))), np.zeros(image.size)
    for band, sigma in zip(bands.T, _SMOOTHINGS, strict=True):
        total, share = (_smoothed(x, sigma).ravel() for x in sums)
        slope = np.divide(total, share, out=np.zeros(image.size), where=share > 1e-6 * share.max())
        band[:], before = slope - before, slope
    return bands


def _smoothed(image: np.ndarray, sigma: float) -> np.ndarray:
    """With zeros beyond the edges. A wide Gaussian is slow, so a square of the same width stands in for it."""
    if sigma > 2:
        window = np.ones(2 * round(sigma * np.sqrt(3)) + 1)
    else:
        reach = round(_GAUSSIAN_REACH * sigma)
        window = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return separable_filter(image, window)
