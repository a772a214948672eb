"""Where a map has bright, compact structure: there errors of pointing and gain add to the noise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from undrift_steps.numerics.robust import SIGMA_PER_MAD
from undrift_steps.numerics.smoothing import local_averager

_SIGNIFICANCE = 4.0  # the rms of the contrast over a beam's width, in sigma; noise alone does not reach it
_MOST_PIXELS = 0.2  # of the map: the rest is needed to measure the noise
_BACKGROUND_IN_BEAMS = 4
_ENOUGH_PIXELS = 50_000  # for a median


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

    in_beam, background = local_averager(weight, side), local_averager(weight, wide)
    nearby = local_averager(observed, side)
    depth = np.sqrt(nearby(weight).clip(min=0))

    def scatter(noise: np.ndarray) -> float:
        values = np.nan_to_num(noise)
        standing_out = ((in_beam(values) - background(values)) * depth)[np.isfinite(noise) & observed]
        sample = standing_out[:: len(standing_out) // _ENOUGH_PIXELS + 1]
        return float(SIGMA_PER_MAD * np.median(abs(sample))) if len(sample) else 0.0

    level = background(image)
    in_sigma = (in_beam(image) - level) * depth / (max(map(scatter, noise_maps)) or np.inf)
    strength = np.sqrt(nearby(in_sigma**2).clip(min=0))
    filled = np.where(observed, image, nearby(image))
    mask = strength > max(_SIGNIFICANCE, np.quantile(strength[observed], 1 - _MOST_PIXELS))
    return Sources(mask, strength, filled, filled - level, side)
