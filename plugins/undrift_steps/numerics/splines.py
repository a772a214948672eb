"""A smooth sky: a cubic B-spline on a square lattice of knots, with its slopes.

Knot (row, column) lies at y = row, x = column. A position needs the two knots on each side of it, so it must lie
within 1 <= x < width - 2, and likewise in y.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from undrift_steps.numerics.compiled import frozen, kernel, lean_kernel
from undrift_steps.numerics.smoothing import grown
from undrift_steps.numerics.vectors import load_quad, prefetch, quad, store, total

_SWEEPS = 12  # enough for holes a few pixels wide
PLACE_ROWS = 6
# Positions, in which a knot has come from memory. The processor does not foresee a path across the rows.
_AHEAD = 32

Four = tuple[float, float, float, float]


def scan_spline(knots: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spline's value and its slopes along x and y at each position. They are NaN off the lattice."""
    value, slope_x, slope_y = (np.empty(np.shape(x)) for _ in range(3))
    x, y = (frozen(np.asarray(axis, np.float64).ravel()) for axis in (x, y))
    _scan_spline(value.ravel(), slope_x.ravel(), slope_y.ravel(), frozen(knots), x, y)
    return value, slope_x, slope_y


def fill_holes(image: np.ndarray) -> np.ndarray:
    """The image with each NaN replaced by a smooth mean of the nearest pixels that have a value."""
    filled = np.array(image, float, order="C")
    _fill_holes(filled)
    return filled


def _fill_holes(image: np.ndarray) -> None:
    known = np.isfinite(image)
    if not known.any():
        image[:] = 0
    elif not known.all():
        coarse = _halved(image)
        _fill_holes(coarse)
        _fill_from(image, coarse)


@kernel
def _halved(image: np.ndarray) -> np.ndarray:
    """The mean of the known pixels in each square of four; NaN if it has none."""
    height, width = image.shape
    coarse = np.empty(((height + 1) // 2, (width + 1) // 2))
    for row in range(coarse.shape[0]):
        for column in range(coarse.shape[1]):
            summed, count = 0.0, 0
            for y in range(2 * row, min(2 * row + 2, height)):
                for x in range(2 * column, min(2 * column + 2, width)):
                    if abs(image[y, x]) < np.inf:
                        summed, count = summed + image[y, x], count + 1
            coarse[row, column] = summed / count if count else np.nan
    return coarse


@lean_kernel
def _fill_from(image: np.ndarray, coarse: np.ndarray) -> None:
    """Give each hole the mean of the `coarse` image under the nine pixels around it."""
    for y in range(image.shape[0]):
        own = coarse[y // 2]
        beside = coarse[min(max(y // 2 + 2 * (y % 2) - 1, 0), len(coarse) - 1)]
        for x in range(image.shape[1]):
            if not abs(image[y, x]) < np.inf:
                here, there = x // 2, min(max(x // 2 + 2 * (x % 2) - 1, 0), len(own) - 1)
                image[y, x] = (4 * own[here] + 2 * (own[there] + beside[here]) + beside[there]) / 9


def bend_through_holes(filled: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """A filled image whose `holes` beside known pixels go on as a thin plate would, with the slopes around them."""
    near = np.flatnonzero(np.pad(holes & grown(~holes, 2), 2))
    plate = np.pad(filled, 2, "reflect", reflect_type="odd")
    _relax(plate.reshape(-1), plate.shape[1], frozen(near))
    return plate[2:-2, 2:-2]


@lean_kernel
def _relax(plate: np.ndarray, width: int, places: np.ndarray) -> None:
    """Over-relaxed sweeps toward a biharmonic function."""
    for _ in range(_SWEEPS):
        for p in places:
            beside = plate[p - 1] + plate[p + 1] + plate[p - width] + plate[p + width]
            corners = plate[p - width - 1] + plate[p - width + 1] + plate[p + width - 1] + plate[p + width + 1]
            beyond = plate[p - 2] + plate[p + 2] + plate[p - 2 * width] + plate[p + 2 * width]
            plate[p] += 1.5 * ((8 * beside - 2 * corners - beyond) / 20 - plate[p])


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
def _all(value: float) -> Any:
    return quad(value, value, value, value)


@lean_kernel
def _shares_at_once(t: float) -> Any:
    """`_shares`, in one register."""
    cubic = quad(-1 / 6, 0.5, -0.5, 1 / 6) * _all(t) + quad(0.5, -1.0, 0.5, 0.0)
    return (cubic * _all(t) + quad(-0.5, 0.0, 0.5, 0.0)) * _all(t) + quad(1 / 6, 2 / 3, 1 / 6, 0.0)


@lean_kernel
def _mix_rows(knots: np.ndarray, corner: int, width: int, shares: Four) -> Any:
    """Four rows of four knots, added up in these shares."""
    lower = load_quad(knots, corner) * _all(shares[0]) + load_quad(knots, corner + width) * _all(shares[1])
    upper = load_quad(knots, corner + 2 * width) * _all(shares[2]) + load_quad(knots, corner + 3 * width) * _all(
        shares[3]
    )
    return lower + upper


@lean_kernel
def on_knots(x: float, y: float, width: int, height: int) -> bool:
    """For kernels: whether a position has the knots that it needs. NaN has not."""
    return (x >= 1) & (x < width - 2) & (y >= 1) & (y < height - 2)


@lean_kernel
def value_at(knots: np.ndarray, width: int, x: float, y: float) -> float:
    """For kernels: the value of the spline with these flattened knots."""
    column, row = np.floor(x), np.floor(y)
    corner = (int(row) - 1) * width + int(column) - 1
    return total(_mix_rows(knots, corner, width, _shares(y - row)) * _shares_at_once(x - column))


@lean_kernel
def locate(places: np.ndarray, xs: np.ndarray, ys: np.ndarray, width: int, height: int) -> None:
    """For kernels: fill `places`, (PLACE_ROWS, n or more), for `values_at` and `add_at`. This part vectorises."""
    corners, past, first, second, third, fourth = _rows_of(places)
    for i in range(len(xs)):
        inside = on_knots(xs[i], ys[i], width, height)
        x, y = np.float64(xs[i]) if inside else 1.0, np.float64(ys[i]) if inside else 1.0
        column, row = np.floor(x), np.floor(y)
        corners[i], past[i] = np.int32((row - 1) * width + column - 1), x - column if inside else np.nan
        first[i], second[i], third[i], fourth[i] = _shares(y - row)


@lean_kernel
def _rows_of(places: np.ndarray) -> Any:
    """The first of each position's knots, how far along x it lies past the second, and the shares of the four rows."""
    return places[0].view(np.int32), places[1], places[2], places[3], places[4], places[5]


@lean_kernel
def values_at(values: np.ndarray, knots: np.ndarray, width: int, places: np.ndarray) -> None:
    """For kernels: `value_at` for the positions that were located, and NaN off the lattice."""
    corners, past, first, second, third, fourth = _rows_of(places)
    for i in range(len(values)):
        line = _mix_rows(knots, corners[i], width, (first[i], second[i], third[i], fourth[i]))
        values[i] = total(line * _shares_at_once(past[i]))


@lean_kernel
def add_at(values: np.ndarray, knots: np.ndarray, width: int, places: np.ndarray) -> None:
    """For kernels: the transpose of `values_at`."""
    corners, past, first, second, third, fourth = _rows_of(places)
    for i in range(len(values)):
        prefetch(knots, corners[min(i + _AHEAD, len(values) - 1)] + width)
        line, across = _shares_at_once(past[i]) * _all(values[i]), (first[i], second[i], third[i], fourth[i])
        for k in range(4):
            at = corners[i] + k * width
            store(knots, at, load_quad(knots, at) + line * _all(across[k]))


@lean_kernel
def slopes_at(knots: np.ndarray, width: int, x: float, y: float) -> tuple[float, float, float]:
    """For kernels: the value, and the slopes along x and y."""
    column, row = np.floor(x), np.floor(y)
    corner = (int(row) - 1) * width + int(column) - 1
    line, along = _mix_rows(knots, corner, width, _shares(y - row)), _shares_at_once(x - column)
    first, second, third, fourth = _share_slopes(x - column)
    slope_y = total(_mix_rows(knots, corner, width, _share_slopes(y - row)) * along)
    return total(line * along), total(line * quad(first, second, third, fourth)), slope_y


@kernel
def _scan_spline(
    value: np.ndarray, slope_x: np.ndarray, slope_y: np.ndarray, knots: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    height, width = knots.shape
    flat = knots.reshape(-1)
    for i in range(len(x)):
        if on_knots(x[i], y[i], width, height):
            value[i], slope_x[i], slope_y[i] = slopes_at(flat, width, x[i], y[i])
        else:
            value[i] = slope_x[i] = slope_y[i] = np.nan
