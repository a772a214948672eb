"""A smooth sky: a cubic B-spline on a square lattice of knots, with its slopes.

Knot (row, column) lies at y = row, x = column. A position needs the two knots on each side of it, so it must lie
within 1 <= x < width - 2, and likewise in y.
"""

import numpy as np
from scipy import ndimage

from undrift_steps.numerics.compiled import frozen, kernel, lean_kernel

Four = tuple[float, float, float, float]


def scan_spline(knots: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spline's value and its slopes along x and y at each position. They are NaN off the lattice."""
    value, slope_x, slope_y = (np.empty(np.shape(x)) for _ in range(3))
    x, y = (frozen(np.asarray(axis, np.float64).ravel()) for axis in (x, y))
    _scan_spline(value.ravel(), slope_x.ravel(), slope_y.ravel(), frozen(knots), x, y)
    return value, slope_x, slope_y


def fill_holes(image: np.ndarray) -> np.ndarray:
    """The image with each NaN replaced by a smooth mean of the nearest pixels that have a value."""
    known = np.isfinite(image)
    if known.all() or not known.any():
        return np.where(known, image, 0.0)
    height, width = image.shape
    padding = ((0, height % 2), (0, width % 2))
    sums, counts = (_halved(np.pad(values, padding)) for values in (np.where(known, image, 0.0), known * 1.0))
    coarse = fill_holes(np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0))
    fine = ndimage.uniform_filter(coarse.repeat(2, axis=0).repeat(2, axis=1), 3, mode="nearest")
    return np.where(known, image, fine[:height, :width])


def _halved(image: np.ndarray) -> np.ndarray:
    return image[::2, ::2] + image[1::2, ::2] + image[::2, 1::2] + image[1::2, 1::2]


def knots_through(image: np.ndarray) -> np.ndarray:
    """The knots of the spline that passes through the image's values."""
    return ndimage.spline_filter(image, order=3, mode="nearest")


@lean_kernel
def _shares(t: float) -> Four:
    """The shares of four knots in a position that lies `t` past the second."""
    rest = 1 - t
    first, last = rest * rest * rest * (1 / 6), t * t * t * (1 / 6)
    return first, 2 / 3 - t * t + 3 * last, 2 / 3 - rest * rest + 3 * first, last


@lean_kernel
def _share_slopes(t: float) -> Four:
    rest = 1 - t
    return -0.5 * rest * rest, t * (1.5 * t - 2), rest * (2 - 1.5 * rest), 0.5 * t * t


@lean_kernel
def _mix(knots: np.ndarray, at: np.uint64, shares: Four) -> float:
    one = np.uint64(1)  # unsigned indices spare the test for counting from the end
    near = shares[0] * knots[at] + shares[1] * knots[at + one]
    return near + shares[2] * knots[at + one + one] + shares[3] * knots[at + one + one + one]


@lean_kernel
def value_at(knots: np.ndarray, width: int, x: float, y: float) -> float:
    """For kernels: the value of the spline with these flattened knots."""
    column, row = int(x), int(y)
    along, across = _shares(x - column), _shares(y - row)
    corner = (row - 1) * width + column - 1
    value = 0.0
    for k in range(4):
        value += across[k] * _mix(knots, np.uint64(corner + k * width), along)
    return value


@lean_kernel
def slopes_at(knots: np.ndarray, width: int, x: float, y: float) -> tuple[float, float, float]:
    """For kernels: the value, and the slopes along x and y."""
    column, row = int(x), int(y)
    along, across = _shares(x - column), _shares(y - row)
    along_slopes, across_slopes = _share_slopes(x - column), _share_slopes(y - row)
    corner = (row - 1) * width + column - 1
    value = slope_x = slope_y = 0.0
    for k in range(4):
        at = np.uint64(corner + k * width)
        line = _mix(knots, at, along)
        value += across[k] * line
        slope_x += across[k] * _mix(knots, at, along_slopes)
        slope_y += across_slopes[k] * line
    return value, slope_x, slope_y


@lean_kernel
def add_at(knots: np.ndarray, width: int, x: float, y: float, value: float) -> None:
    """For kernels: the transpose of `value_at`."""
    column, row = int(x), int(y)
    along, across = _shares(x - column), _shares(y - row)
    corner = (row - 1) * width + column - 1
    for k in range(4):
        line = value * across[k]
        for j in range(4):
            knots[np.uint64(corner + k * width + j)] += line * along[j]


@kernel
def _scan_spline(
    value: np.ndarray, slope_x: np.ndarray, slope_y: np.ndarray, knots: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    height, width = knots.shape
    flat = knots.reshape(-1)
    for i in range(len(x)):
        if 1 <= x[i] < width - 2 and 1 <= y[i] < height - 2:
            value[i], slope_x[i], slope_y[i] = slopes_at(flat, width, x[i], y[i])
        else:
            value[i] = slope_x[i] = slope_y[i] = np.nan
