"""Where a map has bright, compact structure: there errors of pointing and gain add to the noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from undrift_steps.numerics.robust import SIGMA_PER_MAD
from undrift_steps.numerics.smoothing import local_mean

_SIGNIFICANCE = 4.0  # the rms of the contrast over a beam's width, in sigma; noise alone does not reach it
_MOST_PIXELS = 0.2  # of the map: the rest is needed to measure the noise
_BACKGROUND_IN_BEAMS = 4


@dataclass(frozen=True)
class Sources:
    """Each array is (ny, nx). Holes in a source count as part of it."""

    mask: np.ndarray
    strength: np.ndarray
    """How far the sky about each pixel stands out, in sigma."""
    filled: np.ndarray
    """The map, with its holes filled from their neighbours."""
    contrast: np.ndarray
    """That, less its local background."""
    side: int
    """The odd number of pixels, 3 at least, that is nearest to the beam's width."""


def find_sources(image: np.ndarray, white: np.ndarray, noise_maps: Sequence[np.ndarray], beam: float) -> Sources:
    """Find them against the noisiest of `noise_maps`. `white` is the white-noise error, and `beam` is in pixels."""
    observed = np.isfinite(image) & (white > 0)
    side = max(3, 2 * round((beam - 1) / 2) + 1)
    wide = _BACKGROUND_IN_BEAMS * side + 1
    weight = np.where(observed, (np.median(white[observed]) / np.where(observed, white, 1)) ** 2, 0).clip(max=1)
    image = image - np.median(image[observed])

    def standing_out(values: np.ndarray) -> np.ndarray:
        return (local_mean(values, weight, side) - local_mean(values, weight, wide)) * depth

    depth = np.sqrt(local_mean(weight, observed, side).clip(min=0))
    sigma = max(_scatter(standing_out(np.nan_to_num(noise))[np.isfinite(noise) & observed]) for noise in noise_maps)
    filled = np.where(observed, image, local_mean(image, observed, side))
    contrast = filled - local_mean(image, weight, wide)
    strength = np.sqrt(local_mean(standing_out(image) ** 2, observed, side).clip(min=0)) / (sigma or np.inf)
    mask = strength > max(_SIGNIFICANCE, np.quantile(strength[observed], 1 - _MOST_PIXELS))
    return Sources(mask, strength, filled, contrast, side)


def _scatter(values: np.ndarray) -> float:
    return float(SIGMA_PER_MAD * np.median(abs(values[:: len(values) // 50_000 + 1]))) if len(values) else 0.0
