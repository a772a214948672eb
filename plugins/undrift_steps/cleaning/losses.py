"""Warnings for steps that discard much, or that cut into a source."""

from functools import partial

import numpy as np
from scipy import ndimage

from undrift import warn
from undrift_steps.model.residual import SkyFit
from undrift_steps.model.sources import Contrast, find_sources
from undrift_steps.model.strips import by_strips
from undrift_steps.numerics.smoothing import footprint_of, grown
from undrift_steps.toolkit import beam_in_pixels, grid_of

MOST_DISCARDED = 0.03  # of the good samples; real glitches and interference seldom take more
_MOST_OF_A_CORE = 0.1  # of its samples
_SOURCE_HEIGHT = 20.0  # sigma of one sample
_FEWEST_IN_A_CORE = 50  # samples; fewer could all be those of one glitch


def warn_of_losses(what: str, remedy: str, lost: np.ndarray, fit: SkyFit) -> None:
    """Warn if the samples `lost` from each pixel, for the reason `what`, are many, or are much of a source's core."""
    share = lost.sum() / fit.count.sum()
    if share > MOST_DISCARDED:
        warn(f"{share:.1%} of the good samples were flagged as {what}. If the data are not so bad, {remedy}.")
    if not ((lost > _MOST_OF_A_CORE * fit.count) & (fit.sky_rms > fit.flat)).any():
        return
    cores, number = ndimage.label(_cores(fit))
    had, gone = (np.bincount(cores.ravel(), values.ravel(), number + 1)[1:] for values in (fit.count, lost))
    shares = np.where(had >= _FEWEST_IN_A_CORE, gone / had, 0.0)
    if (shares > _MOST_OF_A_CORE).any():
        y, x = np.mean(np.nonzero(cores == shares.argmax() + 1), axis=1)
        place = f"pixel ({x:.0f}, {y:.0f})"
        if (wcs := grid_of(fit.data).wcs) is not None:
            place = f"{wcs.pixel_to_world(x, y).to_string(precision=4)} degrees"
        warn(
            f"{shares.max():.0%} of the samples on the bright spot at {place} were flagged as {what}. If it is a "
            f"source that varies or moves, its flux will be wrong: {remedy}."
        )


def _cores(fit: SkyFit) -> np.ndarray:
    """The pixels above half the height of a bright, compact source."""
    seen = fit.count > 0
    contrast = Contrast.of(fit.level, 1.0 * seen, [], beam_in_pixels(fit.data.meta, grid_of(fit.data)))
    peak = by_strips(partial(ndimage.maximum_filter, size=2 * contrast.side + 1), contrast.height, reach=contrast.side)
    # On the rim of the map one visit may have a pixel to itself, so that any fault looks like a source.
    inner = ~grown(~np.pad(footprint_of(seen), 1), contrast.side)[1:-1, 1:-1]
    return find_sources(peak, seen, _SOURCE_HEIGHT * fit.scatter.noise) & (contrast.height > peak / 2) & seen & inner
