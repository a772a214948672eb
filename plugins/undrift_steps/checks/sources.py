"""Where a map has bright, compact structure: there errors of pointing and gain add to the noise."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from undrift_steps.model.sky import Sky
from undrift_steps.model.sources import Contrast, find_sources
from undrift_steps.numerics.robust import thinned
from undrift_steps.toolkit import each_in_threads

_SIGNIFICANCE = 4.0  # the rms of the contrast over a beam's width, in sigma; noise alone does not reach it
_MOST_PIXELS = 0.2  # of the map: the rest is needed to measure the noise


@dataclass(frozen=True)
class Sources:
    """The `mask` of the sources, with the map's `contrast`, and its `slopes` along x and y, (2, ny, nx)."""

    mask: np.ndarray
    contrast: Contrast
    slopes: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray, white: np.ndarray, noise_maps: Sequence[np.ndarray], beam: float) -> Sources:
        """Against the noisiest of `noise_maps`. `white` is the white-noise error, and `beam` is in pixels."""
        tasks: list[Callable[[], Any]] = [
            lambda: Contrast.of(image, white, noise_maps, beam),
            lambda: np.array(Sky.through(image).at_centres()[1:], np.float32),
        ]
        contrast, slopes = each_in_threads(operator.call, tasks)
        mask = find_sources(contrast.strength, white > 0, _SIGNIFICANCE, most=_MOST_PIXELS)
        return cls(mask, contrast, slopes)

    def above_confusion(self, observed: np.ndarray) -> np.ndarray:
        """The sources that also stand out from the sky's own structure."""
        usual = np.median(thinned(self.contrast.strength[observed]))
        return self.mask & (self.contrast.strength > _SIGNIFICANCE * usual)

    @property
    def brightest(self) -> float:
        return float(self.contrast.height[self.mask].max())
