"""Noise spectra of the form white^2 (1 + (knee / f)^slope). Frequencies are in cycles for each sample."""

import numpy as np
from scipy import fft

_SKIPPED = 4  # the slowest cosines, which the drift fit has taken
_SIGNIFICANT = 5.0  # the gain in log-likelihood for which a knee is believed


def model_spectrum(frequency: np.ndarray, white: np.ndarray, knee: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The variance for each unit of bandwidth, scaled so that white noise has its own variance."""
    return white**2 * (1 + (knee / frequency) ** slope)


def band_edges(samples: int) -> np.ndarray:
    """Bands of equal width in log frequency, for timelines of this length."""
    return np.geomspace(min(_SKIPPED / 2 / samples, 0.05), 0.5, 4 * int(np.log2(max(samples, 16))))


def band_sums(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each band: the number of cosines, and the sums of their power and of their log frequency."""
    length = fft.prev_fast_len(len(values), real=True) if len(values) > 2 * _SKIPPED else 0
    if not length:
        return np.zeros((3, len(edges) - 1))
    power = fft.dct(values[:length], norm="ortho") ** 2
    first = np.clip(np.ceil(edges * 2 * length).astype(int), _SKIPPED, length)
    counts = np.diff(first)
    middle = np.maximum(first[:-1] + first[1:] - 1, 1) / (4 * length)
    sums = np.add.reduceat(np.append(power, 0), first)[:-1] * (counts > 0)
    return np.array([counts, sums, counts * np.log(middle)])


def fit_spectra(counts: np.ndarray, power: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """(white, knee, slope) for each row of band powers, by Whittle's likelihood. White noise gets a knee of zero."""
    total = np.maximum(counts.sum(axis=1), 1)

    def score(knee: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = 1 + np.exp(slope[..., None] * (knee[..., None] - np.log(frequency)))
        variance = (counts * power / shape).sum(axis=-1) / total
        return total * np.log(np.maximum(variance, 1e-300)) + (counts * np.log(shape)).sum(axis=-1), variance

    rows = np.arange(len(power))
    lowest = np.log(frequency.min() / 2)
    knee, slope, knee_step, slope_step = np.full(len(power), lowest / 2), np.full(len(power), 1.75), -lowest / 10, 0.25
    for _ in range(7):  # a grid, which shrinks around its best point
        shifts = np.mgrid[-5:6, -5:6].reshape(2, -1, 1)
        knees, slopes = np.minimum(knee + knee_step * shifts[0], 5.0), np.clip(slope + slope_step * shifts[1], 0.5, 3.0)
        best = score(knees, slopes)[0].argmin(axis=0)
        knee, slope, knee_step, slope_step = knees[best, rows], slopes[best, rows], knee_step / 2.5, slope_step / 2.5
    (cost, variance), (white_cost, white_variance) = score(knee, slope), score(np.full(len(power), -np.inf), slope)
    coloured = white_cost - cost > 2 * _SIGNIFICANT
    return np.where(
        coloured, [np.sqrt(variance), np.exp(knee), slope], [np.sqrt(white_variance), 0 * knee, 0 * knee + 1]
    ).T
