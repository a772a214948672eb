"""How far a sample is expected to lie from the sky:

    variance = noise^2 + (slope x pointing error)^2 + (level x gain error)^2

The three numbers are fitted to the scatter of the samples in each pixel. Where the sky is taken as flat within pixels,
a sample's place in its pixel counts as a pointing error. On compact sources the last two terms look alike, so only
their sum is measured: self_calibrate tells them apart.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from undrift_steps.numerics.robust import FEWEST_FOR_VARIANCE, thinned
from undrift_steps.numerics.smoothing import grown

IN_PIXEL = 12**-0.5
"""The rms distance of a sample from the centre of its pixel, along one axis."""
ROUNDING = 1e-6
"""Of the brightest pixel: the noise of data that have none."""

_THIN = 0.4  # of the usual pixel's samples
_ROUNDS = 12
_OUTLYING_VARIANCE = 5.0  # times the fitted one: a pixel counts as no more, so that glitches do not move the fit


@dataclass(frozen=True)
class Scatter:
    """The rms of the `noise`, of the `pointing_error` along one axis in pixels, and of the `gain_error`."""

    noise: float
    pointing_error: float
    gain_error: float = 0.0

    def from_sky(self, slope: np.ndarray, level: np.ndarray | float = 0.0) -> np.ndarray:
        """The rms that the sky adds to the noise."""
        return np.sqrt((self.pointing_error * slope) ** 2 + (self.gain_error * level) ** 2)

    def variance(self, slope: np.ndarray, level: np.ndarray | float = 0.0) -> np.ndarray:
        return self.noise**2 + self.from_sky(slope, level) ** 2

    @classmethod
    def fit(cls, rms: np.ndarray, slope: np.ndarray, level: np.ndarray, count: np.ndarray, least: float) -> Scatter:
        """To the `rms` of each pixel's `count` samples. All are maps; the noise is `least` or more."""
        pixels = np.flatnonzero(off_the_rim(count))
        usual = max(float(np.median(rms.flat[thinned(pixels)])), least)
        if not usual > 0:
            return cls(0.0, 0.0)
        # The few steepest pixels tell the most, so as many of those are taken as of all the rest.
        some = thinned(pixels)
        steep = slope.take(pixels) > np.quantile(slope.flat[some], max(1 - len(some) / len(pixels) / 2, 0.5))
        used = np.concatenate([thinned(pixels[steep]), thinned(pixels[~steep])])
        terms = np.column_stack([np.ones(len(used)), slope.flat[used] / usual, level.flat[used] / usual]) ** 2
        variance = (rms.flat[used] / usual) ** 2
        root_count = np.sqrt(np.minimum(count.flat[used], FEWEST_FOR_VARIANCE))  # more fit the formula no better
        factors = np.array([1.0, IN_PIXEL**2, 0.0])
        for _ in range(_ROUNDS):
            expected = terms @ factors + (least / usual) ** 2
            weight = root_count / expected  # a variance's error is in proportion to itself
            clipped = np.minimum(variance, _OUTLYING_VARIANCE * expected)
            factors = optimize.nnls(terms * weight[:, None], clipped * weight)[0]
        noise, pointing_error, gain_error = np.sqrt(factors)
        return cls(max(usual * noise, least), pointing_error, gain_error)


def off_the_rim(count: np.ndarray) -> np.ndarray:
    """The observed pixels with no thinly covered neighbour. On the rim a glitch passes for steep sky."""
    seen = count > 0
    thin = seen & (count < _THIN * np.median(thinned(count[seen])))
    inner = seen & ~grown(thin, 1)
    return inner if inner.any() else seen
