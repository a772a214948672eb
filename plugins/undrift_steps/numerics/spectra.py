"""Noise spectra of the form white^2 (1 + (knee / f)^slope). Frequencies are in cycles for each sample.

A spectrum is the variance for each unit of bandwidth, scaled so that white noise has its own variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

SIGNIFICANT = 8.0
"""The gain in log-likelihood for which a power law is believed. Its two parameters reach it by chance once in 3,000."""
NYQUIST = 0.5
_SLOPES = (0.5, 3.0)
_RELAXATION_RATIO = 17  # between the states' corner frequencies; 1/f is then matched to 20%, and the map's noise to 1%
_FASTEST_CORNER = 0.1
_LINE_HEIGHT = 25  # over the running median of the power; noise that all detectors share reaches 15 by chance
_LINE_WINDOW = 101  # cosines in that median
_LINE_REACH = 0.012  # on either side, within which power belongs to the same line: gaps between legs give it sidebands
_FAINTEST_LINE = 0.01  # of the white noise's variance
_PURE_TONE_WIDTH = 2  # cosines, over which the scan's finite length spreads even a pure tone
_MOST_LINES = 3


def model_spectrum(frequency: np.ndarray, white: float, knee: float, slope: float) -> np.ndarray:
    return white**2 * (1 + (knee / frequency) ** slope)


@dataclass(frozen=True)
class Bands:
    """Groups of neighbouring cosines: the index of each band's first, their `counts`, and their mean `frequency`."""

    starts: np.ndarray
    counts: np.ndarray
    frequency: np.ndarray

    @classmethod
    def of(cls, frequency: np.ndarray, ratio: float = 1.3, fewest: int = 4) -> "Bands":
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


def relaxation_rates(lowest: float) -> np.ndarray:
    """For each sample: the rates of decay of a few states that can add up to a power law above `lowest`."""
    slowest = min(1.5 * lowest, _FASTEST_CORNER / 2)
    count = int(np.ceil(np.log(_FASTEST_CORNER / slowest) / np.log(_RELAXATION_RATIO))) + 1
    return 2 * np.pi * np.geomspace(slowest, _FASTEST_CORNER, count)


def relaxation_spectra(rates: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """The spectrum of a state of unit variance, (rates, frequencies)."""
    memory = np.exp(-rates)[:, None]
    return (1 - memory**2) / ((1 - memory) ** 2 + 4 * memory * np.sin(np.pi * frequency) ** 2)


def relaxation_variances(rates: np.ndarray, lowest: float, knee: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The states' variances, (detectors, rates), whose spectra add up nearest to each (knee / f)^slope."""
    if not len(rates):
        return np.empty((len(knee), 0))
    frequency = np.geomspace(lowest, NYQUIST, 40)
    spectra = relaxation_spectra(rates, frequency).T
    coarse_knee = np.exp(np.round(np.log(np.maximum(knee, 1e-30)), 1))  # nearby knees share one fit, rescaled
    pairs, which = np.unique([coarse_knee, slope], axis=1, return_inverse=True)
    fits = []
    for one_knee, one_slope in pairs.T:
        slow = (one_knee / frequency) ** one_slope
        fits.append(optimize.nnls(spectra / (1 + slow[:, None]), slow / (1 + slow))[0])
    return np.array(fits)[which.ravel()] * ((knee / coarse_knee) ** slope * (knee > 0))[:, None]


def find_lines(power: np.ndarray) -> list[tuple[float, float, float]]:
    """Narrow lines in the mean power of all cosines: each one's frequency, its width, and its variance."""
    length = len(power)
    if length < 2 * _LINE_WINDOW:
        return []
    smooth = ndimage.uniform_filter1d(power, 3)
    floor = np.maximum(ndimage.median_filter(smooth, _LINE_WINDOW, mode="nearest"), np.finfo(float).tiny)
    white, reach = np.median(power[length // 2 :]), max(round(2 * length * _LINE_REACH), 8)
    height = smooth / floor
    height[: _LINE_WINDOW // 2] = 0
    lines: list[tuple[float, float, float]] = []
    while len(lines) < _MOST_LINES and height.max() > _LINE_HEIGHT:
        peak = int(height.argmax())
        near = slice(max(peak - reach, _LINE_WINDOW // 2), peak + reach)
        excess = np.maximum(power[near] - floor[near], 0)
        low, middle, high = near.start + np.searchsorted(np.cumsum(excess), excess.sum() * np.array([0.25, 0.5, 0.75]))
        if excess.sum() / length > _FAINTEST_LINE * white:
            width = max(high - low - _PURE_TONE_WIDTH, 0.25)
            lines.append((middle / (2 * length), width / (2 * length), excess.sum() / length))
        height[max(peak - 2 * reach, 0) : peak + 2 * reach] = 0
    return lines


def line_spectrum(frequency: np.ndarray, centre: float, width: float, variance: float) -> np.ndarray:
    """A Lorentzian of that full width at half height."""
    return variance / (np.pi * width) / (1 + (2 * (frequency - centre) / width) ** 2)


def best_waveform(cosines: np.ndarray, frequency: np.ndarray, waveforms: np.ndarray, least_gain: float) -> int | None:
    """Which of some waveforms' cosines, (n, frequencies), a series holds beside noise of any spectrum; None if none."""
    bands = Bands.of(frequency, ratio=1.6, fewest=6)

    def power(values: np.ndarray) -> np.ndarray:
        return np.maximum(bands.mean(values**2), np.finfo(np.float32).tiny)

    left = np.broadcast_to(cosines, waveforms.shape)
    for _ in range(5):
        weighted = waveforms / bands.spread(power(left))
        left = cosines - waveforms * (weighted @ cosines / np.sum(weighted * waveforms, axis=1))[:, None]
    gains = np.log(power(cosines) / power(left)) @ bands.counts / 2
    return int(gains.argmax()) if gains.max() > least_gain else None
