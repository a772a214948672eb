"""Medians and robust scatters along timelines."""

import numpy as np

SIGMA_PER_MAD = 1.482602218505602


def median_where(values: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Each row's median over the samples `use`, in float64; NaN where there are none."""
    counts = np.count_nonzero(use, axis=1)
    work = np.array(values) if counts.min() == values.shape[1] else np.where(use, values, np.inf)
    medians = np.full(len(work), np.nan)
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        part, middle = work if len(rows) == len(work) else work[rows], count // 2
        part.partition(middle, axis=1)  # NumPy is many times faster for one rank than for the two of numpy.median
        upper = part[:, middle].astype(float)
        medians[rows] = upper if count % 2 else (upper + part[:, :middle].max(axis=1)) / 2
    return medians


def scatter_where(values: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Each row's standard deviation about zero, with outliers beyond 4 sigma left out; NaN where there are none."""
    size = abs(values)
    rough = SIGMA_PER_MAD * median_where(size, use)
    inside = use & (size <= 4 * np.where(rough > 0, rough, np.inf)[:, None])  # coarse steps can make the median zero
    counts = np.count_nonzero(inside, axis=1)
    squares = (np.where(inside, size, 0.0) ** 2).sum(axis=1)
    return np.sqrt(np.divide(squares, counts * 0.99893, out=np.full(len(counts), np.nan), where=counts > 0))


def white_level(values: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Each row's white noise, from the differences of neighbouring samples, which drifts hardly touch."""
    if values.shape[1] < 2:
        return np.full(len(values), np.nan)
    with np.errstate(invalid="ignore"):
        return scatter_where(np.diff(values, axis=1), use[:, 1:] & use[:, :-1]) / np.sqrt(2)
