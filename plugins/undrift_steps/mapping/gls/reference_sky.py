"""The sky that GLS takes out of the timelines before it solves for the rest, and the weights that follow from it.

Along a leg the sky's slope within pixels changes slowly, so it would pass for 1/f noise. On a source no model of the
sky is good enough, and its misfit would be spread along the legs as a cross. So those samples get less weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from undrift import Timelines
from undrift_steps.model.geometry import is_array
from undrift_steps.model.residual import FLAT_SHARE, SkyFit
from undrift_steps.model.robust_map import RobustMap
from undrift_steps.model.sky import has_places
from undrift_steps.model.smooth_sky import MISFIT_REPEATS, SmoothSky
from undrift_steps.model.sources import find_sources, masked_sky
from undrift_steps.numerics.compiled import frozen
from undrift_steps.numerics.robust import thinned

CODES_PER_DOUBLING = 8
"""Weights are kept in a byte, in these steps."""
_MOST_DOWNWEIGHT = 20 * CODES_PER_DOUBLING  # a factor of a million


@dataclass(frozen=True)
class ReferenceSky:
    """The `image` that the samples show, once `smooth`, if there is that, has flattened them. Maps are flat."""

    image: np.ndarray
    weight: np.ndarray
    smooth: SmoothSky | None
    downweight: np.ndarray
    """For each pixel: by how many codes the weight of its samples is lowered."""
    scatter: float
    """The typical variance of a sample about it, slow noise included."""

    @cached_property
    def flat_part(self) -> np.ndarray:
        """What the samples show in each pixel beside the values of the smooth sky."""
        return frozen(self.image - self.smooth.average) if self.smooth else self.image

    @classmethod
    def fit(cls, data: Timelines, flat: RobustMap, stripes: np.ndarray, white: float) -> ReferenceSky:
        """From the `flat` map of the data, the `stripes` that it is known to have, and the rms of the `white` noise."""
        # A user's filters are applied as given. They need not tell the noise, so only a mask can name the sources.
        given = all("inverse_noise" in scan.detectors for scan in data.scans)
        fitted = SmoothSky.fit(data, flat, stripes, white, for_map=True) if has_places(data) and not given else None
        smooth, robust = fitted or (None, replace(flat, level=flat.level - stripes))
        codes = np.zeros(flat.level.shape)
        if not given and robust.sample_variance > 0:
            codes = _downweight(SkyFit.of_map(data, robust), white)
        # A dish's passes over a source disagree in ways that its few samples do not show.
        if given or not all(map(is_array, data.scans)):
            codes[masked_sky(data)] = _MOST_DOWNWEIGHT
        image, scatter = np.nan_to_num(robust.level), robust.sample_variance * flat.count.sum() / flat.weight.sum()
        return cls(frozen(image.ravel()), flat.weight.ravel(), smooth, frozen(codes.astype(np.uint8).ravel()), scatter)


def _downweight(fit: SkyFit, white: float) -> np.ndarray:
    """From the variance that the sky is expected to add to a sample."""
    white, seen = max(np.fmin(white, fit.scatter.noise), fit.rounding, np.finfo(float).tiny), fit.count > 0
    # Where slow noise widens the scatter, a source must stand out from that. It is followed for as long as it matters.
    edge = white / np.sqrt(MISFIT_REPEATS)
    sources = find_sources(fit.sky_rms, seen, fit.scatter.noise, edge=edge, most=1 - FLAT_SHARE)
    # What the sky adds everywhere is part of the measured noise.
    usual = np.quantile(thinned(fit.sky_rms[seen]), FLAT_SHARE)
    factor = (edge**2 + fit.sky_rms**2) / (edge**2 + usual**2)
    return np.round(CODES_PER_DOUBLING * np.log2(np.where(sources, factor, 1))).clip(0, _MOST_DOWNWEIGHT)
