"""Medians and robust scatters along timelines."""

import math

import numpy as np

from undrift_steps.numerics.compiled import frozen, lean_kernel

SIGMA_PER_MAD = 1.482602218505602
_CLIP = 4.0  # sigma
_CLIPPED_VARIANCE = 0.99893  # of a unit Gaussian that is cut off there
_ENOUGH_DIFFERENCES = 2000  # for a white level to 2%
_ENOUGH_VALUES = 20_000  # for a median scatter to 1%
FEWEST_FOR_MEDIAN = 5
"""The values from which a median tells what is usual, with two of them wrong."""
FEWEST_FOR_VARIANCE = 30
"""The values from which a variance is known to a quarter of itself."""


def thinned(values: np.ndarray) -> np.ndarray:
    """Evenly spaced values of a long array, enough for its quantiles."""
    return values[:: len(values) // _ENOUGH_VALUES + 1]


def median_where(values: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Each row's median over the samples `use`, in float64; NaN where there are none."""
    return _middle_values(np.where(use, values, np.nan)).mean(axis=0, dtype=float)


def scatter_where(values: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Each row's standard deviation about zero, with outliers beyond 4 sigma left out; NaN where there are none."""
    sizes = np.where(use, abs(values), np.nan)
    rough = SIGMA_PER_MAD * _middle_values(sizes).mean(axis=0, dtype=float)
    # Coarse steps of the digitiser can make the median zero.
    limits, variances = _CLIP * np.where(rough > 0, rough, np.inf), np.empty(len(sizes))
    _mean_squares(variances, frozen(sizes), limits)
    return np.sqrt(variances / _CLIPPED_VARIANCE)


@lean_kernel
def _mean_squares(means: np.ndarray, sizes: np.ndarray, limits: np.ndarray) -> None:
    """Those of the sizes within each row's limit."""
    for row in range(len(sizes)):
        squares, count, limit = 0.0, 0, limits[row]
        for i in range(sizes.shape[1]):
            size = np.float64(sizes[row, i])
            count += size <= limit
            kept = size if size <= limit else 0.0
            squares += kept * kept
        means[row] = squares / count


def white_level(values: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Each row's white noise, from the differences of neighbouring samples, which drifts hardly touch."""
    if values.shape[1] < 2:
        return np.full(len(values), np.nan)
    every = max(1, values.shape[1] // _ENOUGH_DIFFERENCES) | 1
    later, earlier = np.s_[:, 1::every], np.s_[:, :-1:every]
    with np.errstate(invalid="ignore"):
        return scatter_where(values[later] - values[earlier], use[later] & use[earlier]) / np.sqrt(2)


def nan_median(values: np.ndarray) -> np.ndarray:
    """The median along the last axis, without the NaNs. It is many times faster than NumPy's, and never warns."""
    lower, upper = _middle_values(values)
    return (lower + upper) / 2


def median_scatter(values: np.ndarray) -> np.ndarray:
    """The standard deviation about zero along the last axis, from the median size. NaNs and zeros do not count.

    A difference from a median is often exactly zero, since a median is one of its samples.
    """
    sizes = abs(values)
    sizes[sizes == 0] = np.nan
    return SIGMA_PER_MAD * nan_median(sizes)


@lean_kernel
def insert_sorted(ordered: np.ndarray, count: int, value: float) -> None:
    """For kernels: put a value among the first `count` of a few that are in order. No branch depends on them."""
    for j in range(count):
        other = ordered[j]
        ordered[j] = other if other < value else value
        value = other if other > value else value
    ordered[count] = value


@lean_kernel
def median_of_sorted(ordered: np.ndarray, count: int) -> float:
    """For kernels: that of the first `count`; NaN if that is none."""
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count > 0 else np.nan


def _middle_values(values: np.ndarray) -> np.ndarray:
    """The lower and the upper median along the last axis, without the NaNs: (2, ...).

    They are found by their bits, since the least and the largest of integers vectorise, and those of floats do not.
    """
    real, whole = (np.float32, np.int32) if values.dtype == np.float32 else (np.float64, np.int64)
    shape, length = values.shape[:-1], values.shape[-1]
    bits = frozen(np.asarray(values, real)).view(whole).reshape(math.prod(shape), length)
    middle = np.empty((2, len(bits)), whole)
    _find_middles(middle, np.empty(length, whole), bits, real(np.inf).view(whole), whole(np.iinfo(whole).max))
    return middle.view(real).reshape(2, *shape)


@lean_kernel
def _find_middles(middle: np.ndarray, keys: np.ndarray, bits: np.ndarray, infinity: int, last: int) -> None:
    """By bisection on `keys`: integers in the order of the floats. `last`, the largest of them, is a NaN."""
    whole = keys.dtype.type
    for row in range(len(bits)):
        for i in range(len(keys)):
            keys[i] = last if whole(bits[row, i] & last) > infinity else _in_order(bits[row, i], last)
        count = _count_up_to(keys, infinity)
        if not count:
            middle[0, row] = middle[1, row] = last
            continue
        high, low = _beside(keys, infinity, last)[0], _beside(keys, whole(~last), last)[1]
        rank, up_to_high = (count + 1) // 2, count
        while low < high and up_to_high > rank:
            pivot = whole((low & high) + ((low ^ high) >> 1))  # their mean, without overflow
            up_to_pivot = _count_up_to(keys, pivot)
            if up_to_pivot < rank:
                low = whole(pivot + 1)
            else:
                high, up_to_high = pivot, up_to_pivot
        lower, following = _beside(keys, high, last)
        middle[0, row] = _in_order(lower, last)
        middle[1, row] = _in_order(lower if up_to_high > count // 2 else following, last)


@lean_kernel
def _in_order(bits: int, last: int) -> int:
    """A float's key from its bits, or the reverse. The bits of negative floats run backward."""
    return bits ^ last if bits < 0 else bits


@lean_kernel
def _count_up_to(keys: np.ndarray, pivot: int) -> int:
    count = keys.dtype.type(0)
    for i in range(len(keys)):
        count = keys.dtype.type(count + (keys[i] <= pivot))
    return count


@lean_kernel
def _beside(keys: np.ndarray, pivot: int, last: int) -> tuple[int, int]:
    """The largest key up to the pivot, and the least above it."""
    first = keys.dtype.type(~last)
    below, above = first, last
    for i in range(len(keys)):
        below = max(below, keys[i] if keys[i] <= pivot else first)
        above = min(above, last if keys[i] <= pivot else keys[i])
    return below, above
