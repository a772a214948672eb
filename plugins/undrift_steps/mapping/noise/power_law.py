"""Noise spectra of the form white^2 (1 + (knee / f)^slope). Frequencies are in cycles for each sample.

A spectrum is the variance for each unit of bandwidth, scaled so that white noise has its own variance.
"""

from dataclasses import dataclass

import numpy as np

SIGNIFICANT = 8.0
"""The gain in log-likelihood for which a power law is believed. Its two parameters reach it by chance once in 3,000."""
NYQUIST = 0.5
_SLOPES = (0.5, 3.0)


@dataclass(frozen=True)
class Bands:
    """Groups of neighbouring cosines: the index of each band's first, their `counts`, and their mean `frequency`."""

    starts: np.ndarray
    counts: np.ndarray
    frequency: np.ndarray

    @classmethod
    def of(cls, frequency: np.ndarray, ratio: float = 1.3, fewest: int = 4) -> Bands:
        """Bands of rising frequencies, each at least `ratio` wide and with at least `fewest` cosines."""
        starts = [0]
        while (start := max(starts[-1] + fewest, np.searchsorted(frequency, frequency[starts[-1]] * ratio))) <= (
            len(frequency) - fewest
        ):
            starts.append(int(start))
        counts = np.diff([*starts, len(frequency)])
        return cls(np.array(starts), counts, np.exp(np.add.reduceat(np.log(frequency), starts) / counts))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean in each band, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1) / self.counts

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Each band's value at each of its cosines."""
        return np.repeat(values, self.counts, axis=-1)


@dataclass(frozen=True)
class PowerLaw:
    """white * (floor + (knee / f)^slope), and the `gain` in log-likelihood over a knee of zero."""

    white: float
    knee: float
    slope: float
    gain: float

    def slow(self, frequency: np.ndarray) -> np.ndarray:
        return (self.knee / frequency) ** self.slope


def fit_power_law(
    frequency: np.ndarray, power: np.ndarray, counts: np.ndarray, floor: np.ndarray | float, free_white: bool
) -> PowerLaw:
    """Fit band powers by Whittle's likelihood. Without `free_white`, white is 1.

    With it, the knee stays below the Nyquist frequency: a spectrum that never flattens has no white level to measure.
    """

    def cost(log_knee: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shape = floor + np.exp(slope[:, None] * (log_knee[:, None] - np.log(frequency)))
        ratio = power / shape @ counts / counts.sum()
        white = np.maximum(ratio, np.finfo(float).tiny) if free_white else np.ones(len(ratio))
        return (counts.sum() * (ratio / white + np.log(white)) + np.log(shape) @ counts) / 2, white

    lowest, highest = np.log(frequency.min() / 30), np.log(NYQUIST if free_white else 1e3)
    knee, knee_step = (lowest + highest) / 2, (highest - lowest) / 20
    slope, slope_step = sum(_SLOPES) / 2, (_SLOPES[1] - _SLOPES[0]) / 20
    shifts = np.mgrid[-10:11, -10:11].reshape(2, -1)
    for _ in range(4):  # a grid, which shrinks around its best point
        knees = np.minimum(knee + knee_step * shifts[0], highest)
        slopes = np.clip(slope + slope_step * shifts[1], *_SLOPES)
        best = cost(knees, slopes)[0].argmin()
        knee, slope, knee_step, slope_step = knees[best], slopes[best], knee_step / 3, slope_step / 3
    costs, whites = cost(np.array([knee, -np.inf]), np.array([slope, slope]))
    gain = float(costs[1] - costs[0])
    if gain < SIGNIFICANT:
        return PowerLaw(float(whites[1]), 0.0, 1.0, gain)
    return PowerLaw(float(whites[0]), float(np.exp(knee)), float(slope), gain)
